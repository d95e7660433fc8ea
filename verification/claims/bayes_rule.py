"""Equation (2): the Bayes rule maximises (x − μ_k/2)'Σ⁻¹μ_k + log π_k.

Assumes Gaussian classes with a common, invertible Σ.
"""

import sympy as sp

from verification.exact import general, symmetric
from verification.ledger import (
    HOLDS,
    SYMBOLIC,
    Claim,
    require,
)

CLAIM = Claim("1", "Bayes rule (2)", HOLDS, (SYMBOLIC,), "p = 2 only")


def right(x, mu, precision):
    return (x - mu / 2).dot(precision * mu)


def wrong(x, mu, precision):
    return (x - mu).dot(precision * mu)


def check(score):
    x, mu, precision = general("x", 2), general("m", 2), symmetric("w", 2)
    log_density = -(x - mu).dot(precision * (x - mu)) / 2
    remainder = sp.expand(log_density - score(x, mu, precision))
    require(not remainder.free_symbols & mu.free_symbols, "the remainder depends on the class")
    return "log density less score is free of μ_k"
