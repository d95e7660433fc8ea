"""κ, φ, the Bayes error and Theorem 1's ceiling θmin/(8φ) of Models 1-6, at p = 800.

A figure must match to its last digit. Models 3 and 4 draw u at random, so their figures are
medians: they must lie in the 99.9% confidence interval of the median of 41 draws.
"""

from functools import cache

import numpy as np
from scipy.stats import binom

import msdacvx as mx
from verification.ledger import HOLDS, Claim, require

CLAIM = Claim(
    "4.1", "Constants of Models 1-6", HOLDS, "computed; Bayes errors by normal probabilities"
)

right = {
    "κ": ([0.5, 0.190, 0.799, 0.940, 0.5, 0.8], 1e-3),
    "φ": ([3, 6, 2.8, 7.353, 3, 9], 1e-3),
    "Bayes %": ([11.01, 13.33, 8.75, 5.17, 8.46, 14.31], 1e-2),
    "ceiling": ([0.067, 0.052, 0.035, 0.013, 0.050, 0.017], 1e-3),
}
wrong = right | {"Bayes %": ([11.0, 13.3, 8.8, 5.3, 8.3, 14.2], 1e-2)}  # Table 1's, from test sets.


@cache
def measured(number):
    models = [
        mx.theory.paper_model(number, seed=seed) for seed in range(41 if number in (3, 4) else 1)
    ]
    pairs = [(mx.theory.constants(model), model.bayes_error()) for model in models]
    return np.sort([(c.kappa, c.phi, 100 * error, c.ceiling) for c, error in pairs], axis=0)


def check(table):
    figures = []
    for column, (name, (stated, digit)) in enumerate(table.items()):
        draws = [measured(number)[:, column] for number in range(1, 7)]
        for number, (value, ours) in enumerate(zip(stated, draws, strict=True), 1):
            rank = max(int(binom.ppf(0.0005, len(ours), 0.5)) - 1, 0)
            low, high = ours[rank] - digit / 2, ours[-1 - rank] + digit / 2
            require(
                low <= value <= high,
                f"Model {number}: {name} is {np.median(ours):.5g}, not {value}",
            )
        figures.append(f"{name} {' '.join(f'{np.median(ours):.4g}' for ours in draws)}")
    return "; ".join(figures[::2])
