"""Proposition 1's first map extends to any K.

Let ROAD_K(μ) minimise tr(θ'Sθ) + μΣ_j‖θ_j‖ subject to ⟨d̂, θ⟩ = 1, and let c0 = ⟨d̂, MSDA(λ)⟩.
Then MSDA(λ) = c0·ROAD_K(2λ/c0) for a non-zero solution. The derivation for K = 2 uses only that
the penalty is a norm, so that its subgradients do not change when θ is scaled.
"""

import cvxpy as cp
import numpy as np

import msdacvx as mx
from verification.exact import vanishes
from verification.kkt import C0, LAM, derive_road_map
from verification.ledger import (
    HOLDS,
    SEARCH,
    SYMBOLIC,
    Claim,
    require,
    searched,
)

CLAIM = Claim(
    "+",
    "Proposition 1 for K > 2, with a group-lasso ROAD",
    HOLDS,
    (
        SYMBOLIC,
        SEARCH,
    ),
    "from the KKT conditions; Clarabel along paths",
)


def right(lam, c0):
    return 2 * lam / c0


def wrong(lam, c0):
    return lam / c0


def group_road(X, y, delta, level):
    means = np.array([X[y == label].mean(axis=0) for label in np.unique(y)])
    Z, theta = (X - means[y - 1]) / np.sqrt(len(y) - len(means)), cp.Variable(delta.shape)
    objective = cp.sum_squares(Z @ theta) + level * cp.mixed_norm(theta, 2, 1)
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(cp.multiply(delta, theta)) == 1])
    problem.solve(cp.CLARABEL)
    require(problem.status == cp.OPTIMAL, f"Clarabel's status is {problem.status}")
    return theta.value


def check(road_lam):
    require(
        vanishes(derive_road_map()[1] - road_lam(LAM, C0)), "the KKT conditions give another map"
    )
    errors = []
    for number, per_class in [(1, 30), (2, 8), (6, 10)]:
        X, y = mx.theory.paper_model(number, p=50).sample(per_class, number)
        problem = mx.Problem.from_data(X, y)
        for msda in mx.solve_path(problem, n_lambdas=6)[1:]:
            c0 = np.vdot(problem.delta, msda.theta)
            road = group_road(X, y, problem.delta, road_lam(msda.lam, c0))
            errors.append(np.abs(c0 * road - msda.theta).max() / np.abs(msda.theta).max())
    # An unpolished interior-point answer is good to about the root of its gap of 1e-8.
    require(max(errors) < 1e-3, f"the solutions differ by {max(errors):.1e}")
    searched(len(errors))
    return f"agree to {max(errors):.0e} at {len(errors)} λs, K = 4 and 6"
