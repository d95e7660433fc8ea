"""The public calls: check the arguments, set up the problem and report the result."""

from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx._rows import SparseRows
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.two_class import LeastSquares
from msdacvx.errors import InfeasibleError, warn_unconverged
from msdacvx.formulations import regression_data, require_two_classes
from msdacvx.problem import Problem
from msdacvx.results import Solution
from msdacvx.two_class.least_squares import solve_least_squares
from msdacvx.two_class.linear_program import solve_lpd


def lpd(problem: Problem, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ. Below λ_floor this raises `InfeasibleError`."""
    Z, delta = _moments(problem, "LPD")
    lam, tol = validate.non_negative(lam, "lam"), validate.fraction(tol, "tol")
    with np.errstate(all="ignore"):  # An overflow fails the certificate.
        theta, certificate = solve_lpd(Z, delta, lam, tol)
    return _solution("LPD", lam, theta, float(np.abs(theta).sum()), certificate)


def road(problem: Problem, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise θ'Σθ + λ‖θ‖₁ subject to θ'δ = 1."""
    Z, delta = _moments(problem, "ROAD")
    lam, tol = validate.non_negative(lam, "lam"), validate.fraction(tol, "tol")
    if not delta.any():
        raise InfeasibleError("The class means are equal, so ROAD's θ'δ = 1 cannot be met.")
    return _least_squares("ROAD", LeastSquares(Z, np.zeros(len(Z)), lam, delta), tol)


def dsda(X: Any, y: Any, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise Σ_i (y_i − θ₀ − x_i'θ)² + λ‖θ‖₁, with the sorted labels coded 1 and 2."""
    X, codes = regression_data(X, y)
    lam, tol = validate.non_negative(lam, "lam"), validate.fraction(tol, "tol")
    A = X - X[0]  # The intercept absorbs any shift, and this one is exact for a constant column.
    A -= A.mean(axis=0)
    squares = LeastSquares(A, codes[:, 0] - codes.mean(), lam, uncentred=X)
    return _least_squares("DSDA", squares, tol)


def _moments(problem: Problem, method: str) -> tuple[Floats, Floats]:
    require_two_classes(problem, method)
    return problem.factor.columns(np.arange(problem.n_features)), problem.delta[:, 0]


def _least_squares(method: str, squares: LeastSquares, tol: float) -> Solution:
    with np.errstate(all="ignore"):  # An overflow fails the certificate.
        theta, certificate = solve_least_squares(squares, tol)
        objective = squares.objective(theta)
    return _solution(method, squares.lam, theta, objective, certificate)


def _solution(
    method: str, lam: float, theta: Floats, objective: float, certificate: Certificate
) -> Solution:
    if not certificate.ok:
        warn_unconverged(f"{method} at λ = {lam:.6g}. {certificate.statement}")
    return Solution(lam, objective, certificate, SparseRows.of(theta[:, None]))
