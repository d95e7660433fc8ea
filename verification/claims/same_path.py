"""For two classes, MSDA's path has every direction of DSDA's if S is invertible.

Let θ ≠ 0 solve DSDA at λ, with the labels 1 and 2, and let m = n1·n2/n and c1 = d̂'θ. Its optimality
condition is 2(n−2)Sθ − 2m(1 − c1)d̂ + λt = 0, for a subgradient t. The inner product of that with θ
gives c1(1 − c1) > 0. Dividing by 2m(1 − c1) then shows that (n−2)θ/(m(1 − c1)) solves MSDA at
λ/(2m(1 − c1)). If S is invertible, that is MSDA's only solution there. Otherwise a whole stretch of
DSDA's path can map to λ_floor, where MSDA has many minimisers and so defines no estimator.
"""

from functools import cache

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import centred, lasso, moments, vanishes
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
    searched,
)

CLAIM = Claim(
    "2.3",
    "The same solution path as DSDA",
    HYPOTHESIS,
    (PROOF, SEARCH),
    "in its script; certified solves along DSDA's paths",
    Erratum(
        MISSING,
        "For two classes, MSDA has the same solution path as ROAD and DSDA.",
        "It has DSDA's directions if S is invertible, which needs p ≤ n − 2. Otherwise MSDA's path "
        "ends at the floor, and DSDA's can go on to directions that no λ above the floor gives.",
        "Classes {(1,1), (−1,−1)} and {(3,1)}, so λ_floor = 1. Above it MSDA is ((3−λ)/2, 0) or 0, "
        "and never selects the second feature. DSDA at λ = 2/5 is (1/4, −1/20).",
        "Each direction of MSDA is one of DSDA. DSDA's further directions are among the infinitely "
        "many minimisers that MSDA has at the floor itself.",
    ),
)


def right(n, p):
    return p <= n - 2


def wrong(n, p):
    return True


def refute():
    X, y = sp.Matrix([[1, 1], [-1, -1], [3, 1]]), sp.Matrix([1, 1, 2])
    (S, delta), lam, ray = moments(X, y), sp.Symbol("lam"), sp.Matrix([1, -1])
    require(vanishes(S * ray) and delta.dot(ray) == ray.norm(1), "no ray is unbounded below λ = 1")
    # For 1 < λ < 3 the second gradient, λ − 2, is inside (−λ, λ), so this θ is the only solution.
    gradient = delta - S * sp.Matrix([(3 - lam) / 2, 0])
    require(vanishes(gradient - sp.Matrix([lam, lam - 2])), "MSDA's path is not as stated")
    dsda = lasso(2 * centred(X).T * centred(X), 2 * centred(X).T * y, sp.Rational(2, 5))
    require(dsda == sp.Matrix([5, -1]) / 20, "DSDA is not as stated")


@cache
def cases():
    """(n, p, whether MSDA has the direction at a λ above its floor), along DSDA's paths."""
    found = []
    for p, n1, n2 in (10, 12, 20), (10, 5, 8), (20, 4, 5):
        X, y = mx.theory.paper_model(6, p=p).sample([n1, n2, 0, 0], 0)
        problem, n, m = mx.Problem.from_data(X, y), n1 + n2, n1 * n2 / (n1 + n2)
        floor = mx.lambda_floor(problem).upper
        for lam in 2 * m * mx.lambda_max(problem) * np.geomspace(0.9, 1e-3, 6):
            theta = mx.dsda(X, y, lam).theta
            scale = m * (1 - np.vdot(problem.delta, theta))
            level, theta = lam / (2 * scale), (n - 2) * theta / scale
            reached = level > 1.001 * floor and np.allclose(
                mx.solve(problem, level).theta, theta, atol=1e-4 * np.abs(theta).max()
            )
            found.append((n, p, reached))
    return found


def check(hypothesis):
    reached = [reached for n, p, reached in cases() if hypothesis(n, p)]
    searched(len(reached))
    require(all(reached), "DSDA has a direction that MSDA's path lacks")
    return f"MSDA has DSDA's direction at {len(reached)} λs"
