"""LPD, ROAD and DSDA, each solved from its own formulation and certified.

Clarabel's answer has no exact zeros. Complementary slackness picks its support, and the
optimality equations on that support then remove the remaining error.
"""

from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx import formulations
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Certificate, SparseRows
from msdacvx.certificates.two_class import LeastSquares, check_least_squares, check_lpd
from msdacvx.errors import InfeasibleError, SolverError, warn_unconverged
from msdacvx.penalties import GroupLasso
from msdacvx.problem import Problem
from msdacvx.results import Solution
from msdacvx.solvers.floor import floor_among
from msdacvx.solvers.task import Task


def lpd(problem: Problem, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ. Below λ_floor this raises `InfeasibleError`."""
    lam, unit = validate.non_negative(lam, "lam"), problem.delta_size or 1.0
    scaled = problem.scaled(np.full(problem.n_features, 1 / unit))
    formulation, level = formulations.lpd(scaled, lam / unit), lam / unit
    try:
        formulations.run_clarabel(formulation.problem)
    except (InfeasibleError, SolverError) as failure:
        floor = floor_among(Task(problem, GroupLasso()), np.array([lam]))
        if not floor.lower > lam:
            raise SolverError(f"No LPD solution at λ = {lam:g}. {failure}") from None
        raise InfeasibleError(
            f"LPD is infeasible at λ = {lam:.6g}: the floor is at least {floor.lower:.6g}.",
            floor.ray,
        ) from None
    upper, lower, _ = (
        constraint.dual_value[:, 0] for constraint in formulation.problem.constraints
    )
    theta, dual = formulation.theta.value[:, 0], lower - upper
    Z, delta = _factor(scaled), scaled.delta[:, 0]
    variances = scaled.factor.variances
    # Of a variable and the slack in its partner's constraint, one is zero: the smaller.
    support = np.abs(theta) * variances > 1 - np.abs(Z.T @ (Z @ dual))
    tight = np.abs(dual) * variances > level - np.abs(Z.T @ (Z @ theta) - delta)
    support &= lam < problem.delta_size
    tight &= lam < problem.delta_size
    theta, dual = theta * support, dual * tight
    block = Z[:, tight].T @ Z[:, support]
    theta[support] += _solve(block, (delta - level * np.sign(dual))[tight] - block @ theta[support])
    dual[tight] += _solve(block.T, np.sign(theta[support]) - block.T @ dual[tight])
    theta, dual = theta / unit, dual / unit**2
    certificate = check_lpd(Z * unit, problem.delta[:, 0], lam, theta, dual, tol)
    return _solution("LPD", lam, theta, float(np.abs(theta).sum()), certificate)


def road(problem: Problem, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise θ'Σθ + λ‖θ‖₁ subject to θ'δ = 1."""
    lam, unit = validate.non_negative(lam, "lam"), problem.delta_size
    if unit == 0:
        raise InfeasibleError("The class means are equal, so ROAD's θ'δ = 1 cannot be met.")
    formulation = formulations.road(
        problem.scaled(np.full(problem.n_features, 1 / unit)), lam / unit
    )
    formulations.run_clarabel(formulation.problem)
    Z = _factor(problem)
    squares = LeastSquares(Z, np.zeros(len(Z)), lam, problem.delta[:, 0])
    return _finish("ROAD", squares, formulation.theta.value[:, 0] / unit, tol)


def dsda(X: Any, y: Any, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise Σ_i (y_i − θ₀ − x_i'θ)² + λ‖θ‖₁, with the sorted labels coded 1 and 2."""
    lam = validate.non_negative(lam, "lam")
    X, codes = formulations.regression_data(X, y)
    X = X - X[0]  # The intercept absorbs any shift, and this one is exact for a constant column.
    X -= X.mean(axis=0)
    unit = float(X.std(axis=0).max()) or 1.0
    formulation = formulations.dsda(X / unit, y, lam / unit)
    formulations.run_clarabel(formulation.problem)
    squares = LeastSquares(X, codes[:, 0] - codes.mean(), lam)
    return _finish("DSDA", squares, formulation.theta.value[:, 0] / unit, tol)


def _factor(problem: Problem) -> Floats:
    return problem.factor.compact_columns(np.arange(problem.n_features))


def _solve(matrix: Floats, target: Floats) -> Floats:
    """The shortest least-squares solution, so that a non-unique answer stays near Clarabel's."""
    return np.linalg.lstsq(matrix, target)[0] if matrix.size else np.zeros(matrix.shape[1])


def _finish(method: str, squares: LeastSquares, theta: Floats, tol: float) -> Solution:
    A, _, lam, normal = squares
    curvature = 2 * (A**2).sum(axis=0)
    relevant = (curvature > 0) | (normal is not None and normal != 0)
    curvature[curvature == 0] = curvature.max() or 1.0
    for _attempt in range(5):
        pull = squares.gradient(theta) + curvature * theta
        support = (np.abs(pull) > lam * (1 + 1e-12)) & relevant
        theta = theta * support
        scale = np.sqrt(curvature[support])
        columns = A[:, support] / scale
        system = 2 * columns.T @ columns
        target = (squares.gradient(theta) - lam * np.sign(pull))[support] / scale
        if normal is not None:
            border = normal[support] / scale
            length = np.linalg.norm(border) or 1.0
            system = np.block([[system, border[:, None] / length], [border / length, 0]])
            target = np.append(target, (1 - normal @ theta) / length)
        theta[support] += _solve(system, target)[: len(scale)] / scale
        certificate = check_least_squares(squares, theta, tol)
        if certificate.ok:
            break
    return _solution(method, lam, theta, squares.objective(theta), certificate)


def _solution(
    method: str, lam: float, theta: Floats, objective: float, certificate: Certificate
) -> Solution:
    if not certificate.ok:
        warn_unconverged(f"{method} at λ = {lam:.6g}. {certificate.statement}")
    return Solution(lam, objective, certificate, SparseRows.of(theta[:, None]))
