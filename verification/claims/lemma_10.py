"""Lemma 10: if Σ a_i² ≤ κ² < 1 and |b| < (1−κ)/√N, then Σ(a_i + b)² < 1.

By the triangle inequality, the root of that sum is at most κ + |b|√N.
"""

from fractions import Fraction

import numpy as np

from verification.ledger import (
    CORRECTED,
    PROOF,
    SEARCH,
    TYPO,
    Claim,
    Erratum,
    require,
)
from verification.trials import (
    within_bound,
)

CLAIM = Claim(
    "A.2",
    "Lemma 10",
    CORRECTED,
    (
        PROOF,
        SEARCH,
    ),
    "in its script; near the boundary",
    Erratum(
        TYPO,
        "It suffices that b < (1−κ)/√N.",
        "That must hold for |b|.",
        "N = 1, a = κ = 1/2, b = −2.",
        "Its one use, where b is a size.",
    ),
)


def right(b, kappa, size):
    return abs(b) < (1 - kappa) / np.sqrt(size)


def wrong(b, kappa, size):
    return b < (1 - kappa) / np.sqrt(size)


MUTATIONS = [("abs(b)", "b"), ("(1 - kappa)", "1"), (" / np.sqrt(size)", "")]


def refute():
    a = kappa = Fraction(1, 2)
    require(wrong(-2, kappa, 1) and (a - 2) ** 2 >= 1, "the printed form holds")


def check(allowed):
    generator, sums = np.random.default_rng(0), []
    for _ in range(5000):
        size, kappa = generator.integers(1, 6), generator.uniform()
        # The worst a is constant, so stay near that.
        a = generator.choice([-1, 1]) + 0.1 * generator.standard_normal(size)
        limit = (1 - kappa) / np.sqrt(size)
        b = limit * generator.choice([-1, 1]) * generator.uniform(0.95, 1.05)
        if allowed(b, kappa, size):
            sums.append(np.sum((kappa * a / np.linalg.norm(a) + b) ** 2))
    return within_bound(sums)
