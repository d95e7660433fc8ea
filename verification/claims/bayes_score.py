"""Equation (3): the Bayes rule in terms of θ_k = Σ⁻¹(μ_k − μ_1).

Assumes the model of (2). Subtracting class 1's score leaves the midpoint of μ_k and μ_1.
"""

import sympy as sp

from verification.exact import general, symmetric, vanishes
from verification.ledger import (
    CORRECTED,
    FALSE,
    SYMBOLIC,
    Claim,
    Erratum,
    require,
)

CLAIM = Claim(
    "2.1",
    "Bayes rule (3)",
    CORRECTED,
    (SYMBOLIC,),
    "p = 2 only",
    Erratum(
        FALSE,
        "The score is θ_k'(x − μ_k/2) + log π_k.",
        "The score is θ_k'(x − (μ_k + μ_1)/2) + log π_k.",
        "Σ = 1, means 2 and 4, equal priors, x = 5/2. The Bayes rule says class 1, and (3) says"
        " class 2.",
        "The directions θ_k, and the classifier, which refits LDA and never uses this score. It"
        " is right when μ_1 = 0.",
    ),
)


def right(x, theta, mu, first):
    return theta.dot(x - (mu + first) / 2)


def wrong(x, theta, mu, first):
    return theta.dot(x - mu / 2)


def refute():
    case = [sp.Matrix([value]) for value in (sp.Rational(5, 2), 2, 4, 2)]
    require(right(*case) < 0 < wrong(*case), "the two rules agree")


def check(score):
    x, mu, first, precision = general("x", 2), general("m", 2), general("f", 2), symmetric("w", 2)
    log_odds = ((x - first).dot(precision * (x - first)) - (x - mu).dot(precision * (x - mu))) / 2
    require(vanishes(log_odds - score(x, precision * (mu - first), mu, first)), "not the log odds")
    return "the score is the log odds against class 1"
