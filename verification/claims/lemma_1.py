"""Lemma 1, (18): with the other rows fixed, row j's minimiser is θ̃_j·(1 − λ/(S_jj‖θ̃_j‖))₊.

Assumes S_jj > 0. The minimiser points along θ̃_j, so only its length is unknown.
"""

import sympy as sp

from verification.exact import general, lasso, symmetric, vanishes
from verification.ledger import (
    CORRECTED,
    SYMBOLIC,
    TYPO,
    Claim,
    Erratum,
    require,
)

CLAIM = Claim(
    "2.4",
    "Lemma 1, (18)",
    CORRECTED,
    (SYMBOLIC,),
    "the reduction to θ̃ at p = K = 3 only",
    Erratum(
        TYPO,
        "The threshold is λ.",
        "The threshold is λ/S_jj, as (17) implies.",
        "p = 1, S = 2, d̂ = 4, λ = 1. (18) gives 1, and the minimiser is 3/2.",
        "(17), and the authors' Fortran, which divides by S_jj.",
    ),
)


def right(lam, variance):
    return lam / variance


def wrong(lam, variance):
    return lam


def refute():
    optimum = lasso(sp.Matrix([2]), sp.Matrix([4]), 1)[0]
    require(2 - wrong(1, 2) == 1 != optimum == sp.Rational(3, 2), "the values are not as stated")


def check(threshold):
    S, delta, theta = symmetric("s", 3), general("d", 3, 2), general("t", 3, 2)
    loss = (theta.T * S * theta).trace() / 2 - (delta.T * theta).trace()
    offset = theta[0, :] - (delta[0, :] - S[0, 1:] * theta[1:, :]) / S[0, 0]
    require(
        vanishes((loss - S[0, 0] * offset.dot(offset) / 2).diff(theta[0, :])),
        "(17) is not the row's objective",
    )

    length, target, variance, lam = sp.symbols("r ‖θ̃‖ S_jj λ", positive=True)
    [best] = sp.solve((variance * (length - target) ** 2 / 2 + lam * length).diff(length), length)
    require(vanishes(best - (target - threshold(lam, variance))), "the threshold is not that")
    return f"the best length is ({sp.expand(best)})₊"
