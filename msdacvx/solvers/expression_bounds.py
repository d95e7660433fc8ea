"""λ_max and the floor of a penalty known only by its cvxpy expression.

Both maximise ⟨δ, V⟩ over a level set of Ω: a small one for λ_max, which depends on Ω near 0, and
a large one in the null space of Z for the floor. For a norm the size makes no difference.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import SparseRows
from msdacvx.certificates.expression import ExpressionChecker
from msdacvx.certificates.rays import nearest_ray, ray_level, row_space
from msdacvx.errors import SolverError, UnboundedError
from msdacvx.formulations import run_clarabel
from msdacvx.solvers.floor import Floor


def expression_lambda_max(checker: ExpressionChecker) -> float:
    problem, size = checker.problem, _level_size(checker, 1e-3)
    if problem.delta_size == 0:
        return 0.0
    direction, zero = cp.Variable(problem.delta.shape), np.zeros(problem.delta.shape)
    with suppress(UnboundedError, SolverError):  # Either means that Ω is flat in some direction.
        best = _maximise(checker, direction, size, [])
        slope = (checker.value(1e-9 * size * direction.value) - checker.value(zero)) / (1e-9 * size)
        # The estimate is a lower bound. Raise it until θ = 0 is certified.
        for excess in (1e-8, 1e-6, 1e-4, 1e-2, 1) if slope > 1e-3 else ():
            lam = best / min(slope, 1) * (1 + excess)
            if checker.check(lam, SparseRows.of(zero), 1e-6)[0].relative_gap[0] == 0:
                return lam
    return np.inf


def expression_floor(checker: ExpressionChecker) -> Floor:
    problem = checker.problem
    p, scale = problem.n_features, np.sqrt(problem.squared_units)[:, None]
    basis, values = row_space(problem.factor.compact_columns(np.arange(p)) / scale.T)
    if basis.shape[1] == p or problem.delta_size == 0:
        return Floor(
            0.0, 0.0, None, basis @ (basis.T @ (problem.delta / scale) / values**2) / scale
        )
    direction, size, typical = (
        cp.Variable(problem.delta.shape),
        _level_size(checker, 1e3),
        scale.mean(),
    )
    constraints = [(basis * scale / typical).T @ direction == 0] if basis.size else []
    dual: Floats | None = np.zeros(problem.delta.shape)
    try:
        upper = _maximise_far(checker, direction, size, constraints) * (1 + 1e-7)
        if basis.size:
            multiplier = constraints[0].dual_value * problem.delta_size / typical
            dual = basis @ (multiplier / values**2) / scale
    except UnboundedError:  # A null direction that costs nothing.
        _maximise(checker, direction, 1e-8 * size, [*constraints, cp.abs(direction) <= 1e6])
        upper, dual = np.inf, None
    ray = nearest_ray(problem, SparseRows.of(direction.value))
    lower = ray_level(problem, ray, checker.growth(ray.dense()))
    upper = 0.0 if lower == 0 and upper <= 1e-8 * problem.delta_size else upper
    return Floor(lower, max(upper, lower), ray.dense() if lower > 0 else None, dual)


def _level_size(checker: ExpressionChecker, share: float) -> float:
    return 1.0 if checker.is_homogeneous else share * checker.unit


def _maximise_far(
    checker: ExpressionChecker,
    direction: Any,
    size: float,
    constraints: list[Any],
) -> float:
    """A level set of any size bounds the floor; a larger one is tighter, but harder to solve."""
    for shrinkage in (1, 30):
        with suppress(SolverError):
            return _maximise(checker, direction, size / shrinkage, constraints)
    return _maximise(checker, direction, size / 1000, constraints)


def _maximise(
    checker: ExpressionChecker,
    direction: Any,
    size: float,
    constraints: list[Any],
) -> float:
    problem = checker.problem
    rise = checker.in_units(direction, size) - checker.value(0 * problem.delta) / size
    gain = cp.sum(cp.multiply(problem.delta / problem.delta_size, direction))
    conic = cp.Problem(cp.Maximize(gain), [rise <= 1, *constraints])
    run_clarabel(conic)
    return float(conic.value * problem.delta_size)
