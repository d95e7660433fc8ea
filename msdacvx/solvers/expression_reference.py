"""Reference solutions for a penalty known only by its cvxpy expression.

Clarabel solves with all but some rows held at zero, and the certificate says which to release.
Ω always sees the whole of θ, so it need not be separable.
"""

from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import sparse

from msdacvx._types import Indices
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.expression import ExpressionChecker
from msdacvx.errors import SolverError
from msdacvx.formulations import run_clarabel
from msdacvx.penalties.base import lengths
from msdacvx.solvers.task import strongest

_MIN_INTAKE = 50


def solve_expression(
    checker: ExpressionChecker, lam: float, start: SparseRows, tol: float
) -> tuple[SparseRows, Figures]:
    problem, features = checker.problem, start.support
    if len(features) == 0 and (figures := checker.check(lam, start, tol)[0]).shortfall[0] <= tol:
        return start, figures
    scores = lengths(problem.gradient(start.support, start.rows))
    level = lam * (1 - 0.1 * tol)  # As in descent, so that θ is its own dual witness.
    while True:
        scores[features] = -1
        features = np.union1d(features, strongest(scores, -1, max(_MIN_INTAKE, len(features))))
        theta = _solve_on(checker, level, features)
        # Faint rows are dropped only if the certificate then still holds.
        sizes = np.sqrt(problem.squared_units[features]) * lengths(theta.rows)
        reach = (lengths(problem.delta) / np.sqrt(problem.squared_units)).max()
        clear = sizes > 1e-5 * sizes.max() + 1e-7 * reach
        if not clear.all():
            with suppress(SolverError):
                pruned = _solve_on(checker, level, features[clear])
                if (figures := checker.check(lam, pruned, tol)[0]).shortfall[0] <= tol:
                    return pruned, figures
        figures, scores = checker.check(lam, theta, tol)
        if figures.shortfall[0] <= tol or len(features) == problem.n_features:
            return theta, figures


def _solve_on(checker: ExpressionChecker, lam: float, features: Indices) -> SparseRows:
    problem, count = checker.problem, len(features)
    p, width = problem.delta.shape
    if count == 0:
        return SparseRows(features, np.zeros((0, width)), p)
    scale = np.sqrt(problem.squared_units[features])
    Z, delta = (
        problem.factor.compact_columns(features) / scale,
        problem.delta[features] / scale[:, None],
    )
    size = np.abs(delta).max() or 1.0
    rows = cp.Variable((count, width))
    theta = (
        sparse.csr_array((size / scale / checker.unit, (features, np.arange(count))), (p, count))
        @ rows
    )
    loss = cp.sum_squares(Z @ rows) / 2 - cp.sum(cp.multiply(delta / size, rows))
    run_clarabel(
        cp.Problem(
            cp.Minimize(loss + lam * checker.unit / size**2 * checker.in_units(theta, checker.unit))
        )
    )
    return SparseRows(features, rows.value * (size / scale)[:, None], p)
