"""Equation (8): the Bayes directions minimise Σ_k ½θ_k'Σθ_k − (μ_k − μ_1)'θ_k.

Assumes that Σ is positive definite. The sum splits over k, so one term is enough.
"""

import sympy as sp

from verification.exact import general, symmetric, vanishes
from verification.ledger import (
    HOLDS,
    SYMBOLIC,
    Claim,
    require,
)

CLAIM = Claim("2.2", "Population objective (8)", HOLDS, (SYMBOLIC,), "p = 3 only")


def right(sigma, delta):
    return sigma.adjugate() * delta / sigma.det()


def wrong(sigma, delta):
    return sigma * delta


def check(minimiser):
    sigma, delta, theta = symmetric("s", 3), general("d", 3), general("t", 3)
    objective = theta.dot(sigma * theta) / 2 - delta.dot(theta)
    point = dict(zip(theta, minimiser(sigma, delta), strict=True))
    require(vanishes(objective.diff(theta).subs(point)), "the gradient is not zero there")
    require(vanishes(sp.hessian(objective, list(theta)) - sigma), "the Hessian is not Σ")
    return "zero gradient at Σ⁻¹δ, and the Hessian is Σ"
