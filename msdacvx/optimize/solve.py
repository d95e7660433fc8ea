"""The functions that users call to solve and bound MSDA."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, UnboundedError, warn, warn_unconverged
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.certificates.reasons import singular_among
from msdacvx.optimize.explanations import constant_columns, why_no_grid, why_unbounded
from msdacvx.optimize.solution import Path, Solution, as_path
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers import floor
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.path.driver import solve_default_grid, solve_lambdas, solve_one
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.table import SOLVERS


def solve_path(
    problem: Problem,
    lambdas: Any = None,
    n_lambdas: int = 100,
    min_ratio: float | None = None,
    max_features: int | None = None,
    penalty: Penalty | None = None,
    solver: str = "auto",
    tol: float = 1e-6,
    *,
    max_iter: int = MAX_ITER,
) -> Path:
    """Solve along decreasing λs, and certify each solution.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    lambdas : array of shape (n_lambdas,), optional
        Taken largest first. The path ends, with a `FloorWarning`, before the first that has no
        solution. By default the grid is geometric from λ_max to ``min_ratio`` times that; where
        the floor cuts into it, the points are spread down to within 10% above the floor.
    n_lambdas : int, default 100
        The length of the default grid.
    min_ratio : float, optional
        Where the default grid ends: by default 0.2 when p ≥ n-K, else 0.001.
    max_features : int, optional
        End the path before the first solution with more features than this.
    penalty : Penalty, optional
        The group lasso by default.
    solver : {"auto", "cd", "cvxpy"}, default "auto"
        As in `solve`.
    tol : float, default 1e-6
        The bound on each certificate's KKT residual and relative gap.
    max_iter : int, default 100000
        The limit on sweeps and Newton steps at each λ.

    Returns
    -------
    Path
        A sequence of solutions. Any that is not certified comes with a ``ConvergenceWarning``.

    Raises
    ------
    UnboundedError
        If no ``lambdas`` are given and no λ has a solution.
    ValueError
        If no ``lambdas`` are given and no λ makes θ zero, so that there is no default grid.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> [solution.support.tolist() for solution in mx.solve_path(problem, [5, 3, 1])]
    [[], [0], [0, 1]]
    """
    bound = bind(penalty, problem)
    request = checked_request(problem, solver, tol, max_iter, max_features)
    return bound_path(bound, lambdas, n_lambdas, min_ratio, request)


def bound_path(
    bound: BoundPenalty, lambdas: Any, n_lambdas: int, min_ratio: float | None, request: Request
) -> Path:
    problem, tol = bound.problem, request.tol
    if lambdas is not None:
        grid = np.sort(checked_lambdas(lambdas))[::-1].copy()
        result = solve_lambdas(bound, grid, request)
        if result.stop_reason == "floor":
            solved = len(result.lambdas)
            reason = why_unbounded(bound, grid[solved], result)
            warn(f"The path ends after {solved} of {len(grid)} λs. {reason}", FloorWarning)
        return as_path(bound, result, tol)

    n_lambdas = validate.count(n_lambdas, "n_lambdas")
    min_ratio = None if min_ratio is None else validate.fraction(min_ratio, "min_ratio")
    presolved = presolve(bound)
    if (top := floor.lambda_max(presolved)) == np.inf:
        raise why_no_grid(presolved)
    result = solve_default_grid(presolved, top, n_lambdas, min_ratio, request)
    selects_nothing = result.stop_reason == "floor" and not result.thetas.any()
    if selects_nothing and (cause := constant_columns(problem)):
        message = f"No feature can be selected: {cause}, which raises the floor to λ_max."
        warn(f"{message} Leave that out of X.", FloorWarning)
    return as_path(bound, result, tol)


def solve(
    problem: Problem,
    lam: float,
    penalty: Penalty | None = None,
    solver: str = "auto",
    tol: float = 1e-6,
    *,
    max_iter: int = MAX_ITER,
) -> Solution:
    """Minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Ω(θ) at one λ, and certify the solution.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    lam : float
        λ, at least 0.
    penalty : Penalty, optional
        The group lasso by default.
    solver : {"auto", "cd", "cvxpy"}, default "auto"
        A method that uses the penalty's prox, or the Clarabel reference. "auto" takes the first
        where the penalty allows.
    tol : float, default 1e-6
        The bound on the certificate's KKT residual and relative gap.
    max_iter : int, default 100000
        The limit on sweeps and Newton steps.

    Returns
    -------
    Solution
        If it is not certified, it comes with a ``ConvergenceWarning``.

    Raises
    ------
    UnboundedError
        Below the floor. Its ``ray`` is the proof.
    SolverError
        If the reference solver finds neither a solution nor a ray.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> mx.solve(problem, lam=1.0).theta.round(6)
    array([[1.5]])
    """
    bound = bind(penalty, problem)
    return solve_as_path(bound, lam, checked_request(problem, solver, tol, max_iter))[0]


def solve_as_path(bound: BoundPenalty, lam: float, request: Request) -> Path:
    lam = validate.non_negative(lam, "lam")
    result = solve_one(bound, lam, request)
    if result.ray is not None:
        raise UnboundedError(why_unbounded(bound, lam, result), result.ray.dense())
    return as_path(bound, result, request.tol)


def lambda_max(problem: Problem, penalty: Penalty | None = None) -> float:
    """Find the smallest λ at which every penalised row of θ is zero.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    penalty : Penalty, optional
        The group lasso by default.

    Returns
    -------
    float
        Infinity if there is no such λ. Where a penalty of your own is too large for the conic
        solver, it comes from the prox, with a warning.

    Raises
    ------
    ValueError
        If the penalty does not suit the problem.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.lambda_max(mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[[3, 4], [1, 1]]))
    5.0
    """
    return floor.lambda_max(presolve(bind(penalty, problem)))


def lambda_floor(
    problem: Problem, penalty: Penalty | None = None, rtol: float = 1e-3
) -> floor.Floor:
    """Bracket the λ below which the objective is unbounded.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    penalty : Penalty, optional
        The group lasso by default.
    rtol : float, default 1e-3
        The width to aim at: upper ≤ (1 + rtol)·lower.

    Returns
    -------
    Floor
        With a witness for each end. A wider one comes with a ``ConvergenceWarning``. Where a
        penalty of your own is too large for the conic solver, it is estimated from the prox, with a
        warning.

    Raises
    ------
    ValueError
        If the penalty does not suit the problem.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0])
    >>> round(mx.lambda_floor(problem).lower, 3)
    1.0
    """
    presolved = presolve(bind(penalty, problem))
    found = floor.bracket_floor(presolved, validate.fraction(rtol, "rtol"))
    if found.upper > found.lower * (1 + rtol):
        cause = singular_among(problem, problem.delta, 0.0, np.empty(0, np.intp))
        warn_unconverged(
            f"The floor lies in [{found.lower:.10g}, {found.upper:.10g}], "
            f"which is wider than rtol={rtol:g}. {cause}".strip()
        )
    return found


def checked_request(
    problem: Problem, solver: str, tol: float, max_iter: int, max_features: int | None = None
) -> Request:
    validate.instance(problem, Problem, "problem", "a Problem: call Problem.from_data(X, y) first")
    tol = validate.fraction(tol, "tol")
    max_iter = validate.count(max_iter, "max_iter")
    limit = problem.n_features if max_features is None else max_features
    limit = validate.count(limit, "max_features", 0)
    return Request(tol, tol, max_iter, limit, validate.one_of(solver, "solver", ["auto", *SOLVERS]))


def checked_lambdas(lambdas: Any) -> Floats:
    grid = np.atleast_1d(validate.finite_array(lambdas, "lambdas"))
    if grid.ndim != 1 or len(grid) == 0 or grid.min() < 0:
        raise ValueError("lambdas must be a non-empty list of numbers, none of them negative.")
    return grid


def as_rows(problem: Problem, matrix: Any, name: str) -> SparseRows:
    array = validate.finite_array(matrix.toarray() if validate.is_sparse(matrix) else matrix, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape != problem.delta.shape:
        raise ValueError(f"{name} has shape {array.shape}, not (p, K-1) = {problem.delta.shape}.")
    return SparseRows.of(array)
