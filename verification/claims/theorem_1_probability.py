"""Theorem 1, part 2: under (C0), with 1/√n ≪ λ ≪ θmin, recovery has probability tending to 1.

It needs bounded variances. The search looks at the trend, with λ = 2·n^(−1/3).
"""

import numpy as np

import msdacvx as mx
from verification.claims import proposition_2
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
    searched,
)
from verification.trials import confounded

CLAIM = Claim(
    "3",
    "Theorem 1's probability",
    HYPOTHESIS,
    (
        PROOF,
        SEARCH,
    ),
    "[the proof](theorems.md#part-2), for bounded variances; 50 samples at each of three n",
    Erratum(
        MISSING,
        "Part 2 assumes (C0)-(C3), none of which bounds the variances.",
        "The variances must be bounded; see [part 2](theorems.md#part-2).",
        "That of Proposition 2's tails.",
        "All of part 2, for bounded variances.",
        cause="proposition_2",
    ),
)

right, wrong = 0.5, 1.2  # κ
refute = proposition_2.refute


def check(kappa):
    population, rates = confounded(kappa), []
    for n in (300, 3000, 30000):
        lam, hits = 2 * n ** (-1 / 3), 0
        for seed in range(50):
            solution = mx.solve(mx.Problem.from_data(*population.sample(n // 3, (n, seed))), lam)
            close = np.abs(solution.theta - population.theta).max() <= 4 * lam
            hits += close and solution.support.tolist() == [0, 1]
        rates.append(hits / 50)
    figure = f"recovery rates {', '.join(f'{rate:.2f}' for rate in rates)} at n = 300, 3000, 30000"
    require(rates == sorted(rates) and rates[-1] >= 0.9, figure)
    searched(150)
    return figure
