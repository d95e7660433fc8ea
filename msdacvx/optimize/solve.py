"""The functions that users call to solve and bound MSDA."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn_unconverged
from msdacvx.certificates.precision import singular_among
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.solvers import floor
from msdacvx.solvers.base import MAX_ITER, SolverChoice
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.requests import (
    bound_path,
    checked_request,
    solve_as_path,
)
from msdacvx.solvers.path.solution import Path, Solution


def solve_path(
    problem: Problem,
    lambdas: Any = None,
    n_lambdas: int = 100,
    min_ratio: float | None = None,
    max_features: int | None = None,
    penalty: Penalty | None = None,
    solver: SolverChoice = "auto",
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
    solver : {"auto", "cd", "cvxpy"} or callable, default "auto"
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


def solve(
    problem: Problem,
    lam: float,
    penalty: Penalty | None = None,
    solver: SolverChoice = "auto",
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
    solver : {"auto", "cd", "cvxpy"} or callable, default "auto"
        The quickest method that suits the penalty, one that uses its prox, or the Clarabel
        reference. Or your own, for a convex penalty: a function from a case to θ, as for
        `testing.check_solver`. ``case.start`` is a warm start. Its θ is certified and returned, at
        most with negligible parts set to zero, as the certificate then says.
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
        If the reference solver finds neither a solution nor a ray, or your own gives no finite θ.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> mx.solve(problem, lam=1.0).theta.round(6)
    array([[1.5]])
    """
    bound = bind(penalty, problem)
    return solve_as_path(bound, lam, checked_request(problem, solver, tol, max_iter))[0]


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
    if found.upper > found.lower * (1 + rtol) and presolved.penalty.atoms is not None:
        found = floor.bracket_floor(presolved, min(rtol, 1e-5))  # So narrow a search is Clarabel's.
    if found.upper > found.lower * (1 + rtol):
        cause = singular_among(problem, problem.delta, 0.0, np.empty(0, np.intp))
        warn_unconverged(
            f"The floor lies in [{found.lower:.10g}, {found.upper:.10g}], "
            f"which is wider than rtol={rtol:g}. {cause}".strip()
        )
    return found
