"""Proposition 1, (16): DSDA(aλ) = a·MSDA(λ)/(2(n−2)), with a = 2(n−2)m/(n − 2 + m·c0).

Assumes K = 2, labels coded 1 and 2, and m = n1·n2/n.
"""

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import LABELS, SAMPLES, centred, general, lasso, moments, vanishes
from verification.kkt import C0, DELTA, LAM, LEVEL, S_THETA, SCALE, SUBGRADIENT, match_coefficients
from verification.ledger import (
    CORRECTED,
    FALSE,
    SEARCH,
    SYMBOLIC,
    Claim,
    Erratum,
    require,
)
from verification.trials import agreement_along_paths

CLAIM = Claim(
    "2.3",
    "Proposition 1, (16): DSDA",
    CORRECTED,
    (
        SYMBOLIC,
        SEARCH,
    ),
    "from the KKT conditions (the scatter identity at n = 5, p = 2 only); certified solves "
    "along paths",
    Erratum(
        FALSE,
        "MSDA(λ) = c0/c1(aλ)·DSDA(aλ), with a = n|c1(λ)|/|c0|.",
        "With labels 1 and 2 and m = n1·n2/n, a = 2(n−2)m/(n − 2 + m·c0), and DSDA(aλ) = "
        "a·MSDA(λ)/(2(n−2)).",
        "The data of (15), λ = 1. The printed a = 21/34 gives (774/779, 397/779), not (1, 1/2);"
        " a = 2/3 is right.",
        "Each direction of MSDA is one of DSDA. In the authors' own form, a = 2(n−2)·c1(aλ)/c0.",
    ),
)


def right(n, m, c0, c1):
    return 2 * (n - 2) * m / (n - 2 + m * c0)


def wrong(n, m, c0, c1):
    return n * abs(c1) / abs(c0)


def refute():
    S, delta = moments(SAMPLES, LABELS)
    X, msda = centred(SAMPLES), lasso(S, delta, 1)

    def dsda(lam):
        return lasso(2 * X.T * X, 2 * X.T * LABELS, lam)

    c0 = delta.dot(msda)
    printed, corrected = (f(4, 1, c0, delta.dot(dsda(1))) for f in (wrong, right))
    require((printed, corrected) == (sp.Rational(21, 34), sp.Rational(2, 3)), "a is not as stated")
    side = c0 * dsda(printed) / delta.dot(dsda(printed))
    require(side == sp.Matrix([774, 397]) / 779 != msda, "the printed side is not as stated")
    require(dsda(corrected) == corrected * msda / 4, "the corrected side differs from MSDA")


def check(factor):
    X, y, m = general("x", 5, 2), sp.Matrix([1, 1, 2, 2, 2]), sp.Rational(6, 5)
    S, delta = moments(X, y)
    require(
        vanishes(centred(X).T * centred(X) - 3 * S - m * delta * delta.T),
        "X'X is not (n−2)S + m·d̂d̂'",
    )
    require(vanishes(centred(X).T * y - m * delta), "X'y is not m·d̂")

    n, m, c1 = sp.symbols("n m c1", positive=True)
    gradient = (
        2 * SCALE * ((n - 2) * S_THETA + m * DELTA * C0) - 2 * m * DELTA + LEVEL * SUBGRADIENT
    )
    scale, level = match_coefficients(gradient)
    a = factor(n, m, C0, c1)
    require(
        vanishes(level - a * LAM) and vanishes(scale - a / (2 * (n - 2))),
        "the KKT conditions give another map",
    )

    def from_dsda(X, y, problem, msda):
        n, n1 = len(y), np.sum(y == y.min())
        a = factor(n, n1 * (n - n1) / n, np.vdot(problem.delta, msda.theta), None)
        return 2 * (n - 2) / a * mx.dsda(X, y, a * msda.lam).theta

    return agreement_along_paths(from_dsda)
