"""Proposition 2, with constants: how likely an entry of d̂, or of S, is to err by ε.

It needs variances of at most v. Each of the K classes has m samples or more. docs/theorems.md has
the proof.
"""

from functools import cache

import numpy as np

import msdacvx as mx
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
)
from verification.trials import moment_errors, within_bound

CLAIM = Claim(
    "A.2",
    "Proposition 2's tails",
    HYPOTHESIS,
    (
        PROOF,
        SEARCH,
    ),
    "[the proof](theorems.md#the-probability); quantiles at three sample sizes",
    Erratum(
        MISSING,
        "The constants are generic, and nothing bounds the variances.",
        "The constants depend on the largest variance; see [the "
        "tails](theorems.md#the-probability).",
        "Σ = diag(1, n, …, n), θ = e_1, p = ⌊2 log n⌋ and λ = n^(−1/4) meet (C0)-(C4). The "
        "support is recovered in none of 30 samples, at n = 400 and at 400,000.",
        "All of it, for bounded variances.",
    ),
)


def right(epsilon, K, m, v):
    in_delta = 2 * np.exp(-m * epsilon**2 / (4 * v))
    return in_delta, 2 * np.exp(-K * (m - 1) * epsilon**2 / (4 * v * (v + epsilon)))


def wrong(epsilon, K, m, v):
    return right(epsilon, K, m, 1)


MUTATIONS = [
    ("(4 * v))", "(2 * v))"),
    ("(4 * v))", "4)"),
    ("-m * epsilon", "-K * m * epsilon"),
    ("4 * v * (v", "v * (v"),
    ("4 * v * (v", "4 * (v"),
    ("(v + epsilon)", "epsilon"),
    ("(v + epsilon)", "v"),
]


def refute():
    for n in (400, 400_000):
        p = int(2 * np.log(n))
        sigma = np.diag([1.0, *[n] * (p - 1)])
        population = mx.theory.Population.from_coefficients([np.zeros(p), np.eye(p)[0]], sigma)
        found = mx.theory.recovery_probability(population, n, n**-0.25, n_trials=30)
        require(found.estimate == 0, "the support is recovered after all")


@cache
def errors(m):
    return moment_errors(3 * m, 200_000 if m == 2 else 5000, m)


def check(bound):
    ratios, v = [], 9
    for m in (2, 10, 160):
        # The errors of features with variance v.
        for which, found in enumerate(np.array(errors(m)) * [[np.sqrt(v)], [v]]):
            for tail in (0.5, 0.1, 100 / len(found)):
                ratios.append(
                    tail / max(bound(np.quantile(found, 1 - tail), 3, m, v)[which], 1e-300)
                )
    return within_bound(ratios)
