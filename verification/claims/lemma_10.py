"""Lemma 10: if Σ a_i² ≤ κ² < 1 and |b| < (1−κ)/√N, then Σ(a_i + b)² < 1."""

from fractions import Fraction

import numpy as np

from verification.ledger import CORRECTED, Claim, Erratum, require
from verification.trials import (
    within_bound,
)

CLAIM = Claim(
    "A.2",
    "Lemma 10",
    CORRECTED,
    "exact counterexample; seeded boundary search",
    Erratum(
        "It suffices that b < (1−κ)/√N.", "That must hold for |b|.", "N = 1, a = κ = 1/2, b = −2."
    ),
)


def right(b, limit):
    return abs(b) < limit


def wrong(b, limit):
    return b < limit


def refute():
    a = kappa = Fraction(1, 2)
    require(wrong(-2, 1 - kappa) and (a - 2) ** 2 >= 1, "the printed form holds")


def check(allowed):
    generator, sums = np.random.default_rng(0), []
    for _ in range(5000):
        size, kappa = generator.integers(1, 6), generator.uniform()
        # The worst a is constant, so stay near that.
        a = generator.choice([-1, 1]) + 0.1 * generator.standard_normal(size)
        limit = (1 - kappa) / np.sqrt(size)
        b = limit * generator.choice([-1, 1]) * generator.uniform(0.95, 1.05)
        if allowed(b, limit):
            sums.append(np.sum((kappa * a / np.linalg.norm(a) + b) ** 2))
    return within_bound(sums)
