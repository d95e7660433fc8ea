"""`lpd`, `road` and `dsda`: the sparse discriminant methods related to MSDA, with certificates."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError, warn_unconverged
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.lpd_road_dsda import Columns, LeastSquares, row_norms
from msdacvx.formulations import regression_data, require_two_classes
from msdacvx.problem import Problem
from msdacvx.solvers.least_squares import solve_least_squares
from msdacvx.solvers.lpd import DantzigProgram, GroupDantzig, LinearProgram, solve_lpd
from msdacvx.solvers.path.solution import Solution


def lpd(problem: Problem, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise Σ_j ‖θ_j‖ subject to every ‖(Σθ − δ)_j‖ ≤ λ, and certify the solution.

    This is the Dantzig form of MSDA. For two classes it is Cai and Liu's linear program: minimise
    ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ.

    Parameters
    ----------
    problem : Problem
        Σ and δ, of any number of classes.
    lam : float
        λ, at least 0.
    tol : float, default 1e-6
        The bound on the certificate's KKT residual and relative gap.

    Returns
    -------
    Solution
        With θ of shape (p, K-1). If it is not certified, it comes with a ``ConvergenceWarning``.

    Raises
    ------
    InfeasibleError
        Below the floor. Its ``ray`` is the proof.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.lpd(problem, lam=1.0).theta.round(4).tolist()
    [[3.0], [1.0]]
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    lam, tol = validate.non_negative(lam, "lam"), validate.fraction(tol, "tol")
    with np.errstate(all="ignore"):  # An overflow fails the certificate.
        theta, certificate = solve_lpd(lpd_program(problem, lam), tol)
    return _solution("LPD", lam, theta, float(row_norms(theta).sum()), certificate)


def road(problem: Problem, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise θ'Σθ + λ‖θ‖₁ subject to θ'δ = 1, and certify the solution.

    Parameters
    ----------
    problem : Problem
        Σ and δ, of two classes.
    lam : float
        λ, at least 0.
    tol : float, default 1e-6
        The bound on the certificate's KKT residual and relative gap.

    Returns
    -------
    Solution
        With θ of shape (p, 1). If it is not certified, it comes with a ``ConvergenceWarning``.

    Raises
    ------
    InfeasibleError
        If δ is zero.
    ValueError
        If there are more than two classes.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.road(problem, lam=1.0).theta.round(4).tolist()
    [[0.25], [0.0]]
    """
    require_two_classes(problem, "ROAD")
    lam, tol = validate.non_negative(lam, "lam"), validate.fraction(tol, "tol")
    return _least_squares("ROAD", road_squares(problem, lam), tol)


def dsda(X: Any, y: Any, lam: float, *, tol: float = 1e-6) -> Solution:
    """Minimise Σ_i (y_i − θ₀ − x_i'θ)² + λ‖θ‖₁, and certify the solution.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        Labels of two classes. In sorted order they are coded 1 and 2.
    lam : float
        λ, at least 0.
    tol : float, default 1e-6
        The bound on the certificate's KKT residual and relative gap.

    Returns
    -------
    Solution
        With θ of shape (p, 1). If it is not certified, it comes with a ``ConvergenceWarning``.
        It does not hold θ₀.

    Raises
    ------
    ValueError
        If there are more than two classes, or `Problem.from_data` refuses the data.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.dsda([[0], [0], [2], [2]], list("aabb"), lam=2.0).theta.round(4)
    array([[0.25]])
    """
    X, codes = regression_data(X, y)
    lam, tol = validate.non_negative(lam, "lam"), validate.fraction(tol, "tol")
    A = X - X[0]  # The intercept absorbs any shift, and this one is exact for a constant column.
    A -= A.mean(axis=0)
    squares = LeastSquares(A, codes[:, 0] - codes.mean(), lam, uncentred=X)
    return _least_squares("DSDA", squares, tol)


def lpd_program(problem: Problem, lam: float) -> DantzigProgram:
    columns, delta = Columns(_factor(problem)), problem.delta
    if delta.shape[1] == 1:
        return LinearProgram(columns, delta[:, 0], lam)
    return GroupDantzig(columns, delta, lam)


def road_squares(problem: Problem, lam: float) -> LeastSquares:
    if not problem.delta.any():
        raise InfeasibleError("The class means are equal, so ROAD's θ'δ = 1 cannot be met.")
    Z = _factor(problem)
    return LeastSquares(Z, np.zeros(len(Z)), lam, problem.delta[:, 0])


def dsda_squares(problem: Problem, lam: float) -> LeastSquares:
    """DSDA's regression, with the centred samples rebuilt from Z and the class means."""
    summary = problem.summary
    if summary is None or not summary.is_plain:
        raise ValueError("DSDA needs the samples. Build the problem with Problem.from_data(X, y).")
    y = summary.codes - summary.codes.mean()
    difference = problem.delta[:, 0] / summary.encoding.matrix[1, 0]
    A = np.sqrt(problem.freedom) * _factor(problem) + np.outer(y, difference)
    return LeastSquares(A, y, lam)


def _factor(problem: Problem) -> Floats:
    return problem.factor.columns(np.arange(problem.n_features))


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
    return Solution(lam, objective, certificate, SparseRows.of(theta.reshape(len(theta), -1)))
