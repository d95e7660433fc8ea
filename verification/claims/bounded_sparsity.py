"""With Δ fixed, (C1) and (C4) bound θmin from below, and the number d of true features from above.

b is the least Mahalanobis distance between two classes, and C1 is θmax/θmin. docs/theorems.md has
the proof.
"""

from functools import cache

import numpy as np

import msdacvx as mx
from verification.ledger import CORRECTED, PROOF, RESTRICTION, SEARCH, Claim, Erratum, require
from verification.trials import boundary_trials, within_bound

CLAIM = Claim(
    "3",
    "Growing d under (C1)-(C4)",
    CORRECTED,
    (PROOF, SEARCH),
    "[the proof](theorems.md#the-conditions-bound-the-sparsity); random and extreme populations",
    Erratum(
        RESTRICTION,
        "The discussion of (C2) and (C3) lets d grow like n^(1/2−α), and θmin's lower bound tend "
        "to 0.",
        "With Δ fixed and classes at least b apart, (C1) and (C4) give θmin ≥ b²/(2C₁Δ) and "
        "d ≤ 2(K−1)C₁Δ²/b². So part 2 of Theorem 2 covers only bounded d.",
        "Σ = I, μ_2 = −μ_1, and d entries of θ equal to 1/d. Then Δ = 1 and (C1) holds, but the "
        "classes are 1/√d apart, so (C4) fails as d grows. The bound shows that every such "
        "attempt fails.",
        "Both theorems. Theorem 1 and the repaired Theorem 2 do not assume (C4), so d may grow "
        "there, though the classes then draw together.",
    ),
)


def right(b, C1, Delta, K):
    """The least θmin, and the greatest d."""
    return b**2 / (2 * C1 * Delta), 2 * (K - 1) * C1 * Delta**2 / b**2


def wrong(b, C1, Delta, K):
    """The same without the ratio that (C1) bounds."""
    return right(b, 1, Delta, K)


MUTATIONS = [
    ("(2 * C1 * Delta)", "(C1 * Delta)"),
    ("(2 * C1 * Delta)", "(2 * Delta)"),
    ("(2 * C1 * Delta)", "(2 * C1)"),
    ("2 * (K - 1)", "(K - 1)"),
    ("* C1 * Delta**2", "* Delta**2"),
    ("Delta**2", "Delta"),
    (" / b**2", ""),
]


def two_classes(theta, variance):
    theta = np.append(theta, 0)
    return mx.theory.Population.from_coefficients(
        [-theta / 2, theta / 2], variance * np.eye(len(theta))
    )


def refute():
    for d in (1, 16, 256):
        population = two_classes(np.full(d, 1 / d), 1)
        require(np.isclose(mx.theory.constants(population).delta, 1), "Δ is not 1")
        separation = mx.theory.regularity(population, 1).separation
        require(np.isclose(separation, d**-0.5), "the classes are not 1/√d apart")


@cache
def cases():
    """With variances of 2, equal coefficients attain both bounds."""
    thetas = np.full(8, 0.01), np.full(8, 10.0), [10.0, 1.0]
    populations = [two_classes(theta, 2) for theta in thetas]
    populations += [trial.population for trial in boundary_trials(1e-5, 1e-2)[:200]]
    return [
        (mx.theory.constants(each), mx.theory.regularity(each, 1).separation, len(each.means))
        for each in populations
    ]


def check(bounds):
    ratios = []
    for c, separation, K in cases():
        least, most = bounds(separation, c.theta_max / c.theta_min, c.delta, K)
        ratios.append(max(least / c.theta_min, c.d / most) / (1 + 1e-12))
    return within_bound(ratios)
