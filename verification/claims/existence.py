"""Equation (10) defines an estimator: it has a minimiser above λ_floor, and none below."""

import sympy as sp

import msdacvx as mx
from verification.exact import moments, vanishes
from verification.ledger import (
    EXACT,
    HYPOTHESIS,
    MISSING,
    PROOF,
    Claim,
    Erratum,
    require,
)

CLAIM = Claim(
    "2.2",
    "Existence of the estimator (10)",
    HYPOTHESIS,
    (
        PROOF,
        EXACT,
    ),
    "[derived](certificates.md#the-floor), and proved on six samples",
    Erratum(
        MISSING,
        "Nothing is said of existence: the estimator is defined as the minimiser of (10) at any λ.",
        "It has one for λ > λ_floor, and is unbounded for λ < λ_floor; see [the "
        "floor](certificates.md#the-floor).",
        "Classes {(1,1), (−1,−1)} and {(1,−1)}. Along θ = t·(1,−1) the objective is 2t(λ − 1), "
        "so λ_floor = 1.",
        "The estimator above the floor, which is 0 when S is invertible.",
    ),
)


def right(problem):
    return mx.lambda_floor(problem).upper


def wrong(problem):
    return 0.9 * right(problem)


def refute():
    S, delta = moments(sp.Matrix([[1, 1], [-1, -1], [1, -1]]), sp.Matrix([1, 1, 2]))
    t, lam = sp.symbols("t lam", positive=True)
    theta = t * sp.Matrix([1, -1])
    objective = theta.dot(S * theta) / 2 - delta.dot(theta) + lam * theta.norm(1)
    require(vanishes(objective - 2 * t * (lam - 1)), "the objective does not fall along the ray")


def check(floor):
    for number in range(1, 7):
        X, y = mx.theory.paper_model(number, p=60).sample(6, number)
        problem = mx.Problem.from_data(X, y)
        lam = floor(problem)
        require(mx.prove_unbounded(X, y, 0.99 * lam).ok, "not proved unbounded below the floor")
        require(not mx.prove_unbounded(X, y, 1.01 * lam).ok, "unbounded above the floor")
        require(mx.prove(X, y, mx.solve(problem, 1.01 * lam)).ok, "no minimiser proved above it")
    return "6 samples: a minimiser at 1.01 λ_floor, unbounded at 0.99"
