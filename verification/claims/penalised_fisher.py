"""The l1-penalised Fisher direction maximises η'Σ_bη, penalised by λΣ_j|σ_j η_j|, over ‖η‖ ≤ 1.

A sparsity penalty must give no weight to a feature on which the classes do not differ.
"""

from fractions import Fraction

import numpy as np

from verification.ledger import (
    CORRECTED,
    SEARCH,
    TYPO,
    Claim,
    Erratum,
    require,
    searched,
)

CLAIM = Claim(
    "2.1",
    "Penalised Fisher objective",
    CORRECTED,
    (SEARCH,),
    "p = 2",
    Erratum(
        TYPO,
        "The penalty is added to the objective that is maximised.",
        "The penalty is subtracted.",
        "Σ_b = diag(2, 0), λ = σ_j = 1. As printed, (24/25, 7/25) beats (1, 0): the penalty "
        "rewards a useless feature.",
        "Everything: it only describes a competitor.",
    ),
)


def right(between, lam, first, second):
    return between * first**2 - lam * (abs(first) + abs(second))


def wrong(between, lam, first, second):
    return between * first**2 + lam * (abs(first) + abs(second))


def refute():
    dense = Fraction(24, 25), Fraction(7, 25)
    require(dense[0] ** 2 + dense[1] ** 2 == 1, "the point is not feasible")
    require(wrong(2, 1, *dense) > wrong(2, 1, 1, 0), "the sparse direction wins")


def check(objective):
    angles = np.linspace(0, np.pi / 2, 2001)
    for between, share in np.random.default_rng(0).uniform(0.01, 1, (500, 2)):
        best = objective(between, share * between, np.cos(angles), np.sin(angles)).argmax()
        require(best == 0, "the useless feature gets weight")
    searched(500)
    return "the useless feature is dropped in 500 of 500"
