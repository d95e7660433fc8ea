"""Proposition 2's proof splits σ̂_ij into a sum about the true means and one over classes."""

import sympy as sp

from verification.exact import LABELS, general, mean, moments, vanishes
from verification.ledger import (
    CORRECTED,
    SYMBOLIC,
    TYPO,
    Claim,
    Erratum,
    require,
)

CLAIM = Claim(
    "A.2",
    "Proposition 2, the split of σ̂_ij",
    CORRECTED,
    (SYMBOLIC,),
    "n = 5 and K = 2 only",
    Erratum(
        TYPO,
        "σ̂_ij = σ̂⁰_ij + Σ_k n_k(μ̂_ki − μ_ki)(μ̂_kj − μ_kj)/(n−K).",
        "The second term is subtracted. The proposition is not affected.",
        "True means 0 and 1, samples {0, 2} and {1, 3}. S is 2, and the printed side is 6.",
        "The proposition, which bounds the term's size alone.",
    ),
)

right, wrong = -1, 1  # The second term's sign.


def split(sign, classes, means):
    total = sp.zeros(classes[0].cols)
    for X, mu in zip(classes, means, strict=True):
        about_truth = X - sp.ones(X.rows, 1) * mu
        total += about_truth.T * about_truth + sign * X.rows * mean(about_truth).T * mean(
            about_truth
        )
    return total / (sum(X.rows for X in classes) - 2)


def refute():
    X = sp.Matrix([0, 2, 1, 3])
    printed = split(wrong, [X[:2, :], X[2:, :]], [sp.Matrix([0]), sp.Matrix([1])])
    require((moments(X, LABELS)[0][0], printed[0]) == (2, 6), "the values are not as stated")


def check(sign):
    X = general("x", 5, 2)
    side = split(sign, [X[:2, :], X[2:, :]], [general("a", 1, 2), general("b", 1, 2)])
    require(vanishes(moments(X, sp.Matrix([1, 1, 2, 2, 2]))[0] - side), "the sides differ")
    return "the two sides are equal"
