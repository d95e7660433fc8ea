"""Lemma 3: if the oracle's gradient is below λ off D, the oracle solves the whole problem.

Assumes that the oracle estimator exists. It is unique if S_DD is positive definite.
"""

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.ledger import (
    EXACT,
    HOLDS,
    PROOF,
    REMARK,
    Claim,
    Erratum,
    require,
)

CLAIM = Claim(
    "A.2",
    "Lemma 3",
    HOLDS,
    (
        PROOF,
        EXACT,
    ),
    "[the proof](theorems.md#theorem-1); proved supports on both sides of the boundary",
    Erratum(
        REMARK,
        "The oracle estimator is taken to exist.",
        "It must be assumed to. S_DD positive definite makes it exist and be unique.",
        "S_DD = 0, d̂_D = 2, λ = 1. The oracle's objective is −θ for θ > 0.",
        "Its use in Theorem 1, where φε < 1 makes S_DD positive definite. The argument has no "
        "fault, so this is not counted.",
    ),
)


def right(oracle, lam):
    return oracle.holds


def wrong(oracle, lam):
    return oracle.margin > -0.01 * lam


def refute():
    theta = sp.Symbol("theta", positive=True)
    require(sp.limit(-2 * theta + abs(theta), theta, sp.oo) == -sp.oo, "the oracle exists")


def check(condition):
    cases = 0
    for number in range(1, 7):
        model = mx.theory.paper_model(number, p=40)
        X, y = model.sample(100, number)
        problem = mx.Problem.from_data(X, y)
        edge = mx.theory.oracle_range(problem, model.support, n_lambdas=40).holds[-1][0]
        for lam in edge * np.array([0.9, 0.999, 1.001, 1.1]):
            oracle = mx.theory.check_oracle(problem, model.support, lam)
            proof = mx.prove(X, y, mx.solve(problem, lam))
            require(proof.ok, proof.statement)
            # The unique minimiser is the oracle exactly when its support lies within D.
            solves = set(proof.support) <= set(model.support)
            require(condition(oracle, lam) == solves, f"the condition misjudges Model {number}")
            cases += 1
    return f"the condition decides optimality in {cases} of {cases}"
