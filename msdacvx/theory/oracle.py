"""The oracle estimator, and Lemma 3's condition for it to solve the whole problem.

The oracle estimator is MSDA restricted to a given support. It solves the unrestricted problem too
if every feature outside that support meets its KKT condition. That is tested row by row where the
penalty has a row prox. For any other penalty the whole problem is solved, and its support is read.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import ProxError, warn
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices, Verdict
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import thresholds
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.floor import lambda_max
from msdacvx.solvers.path.driver import recheck, refuse_wrong_prox, solve_lambdas, solve_one
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.requests import checked_request, solve_as_path
from msdacvx.solvers.path.solution import Path, Solution, finished
from msdacvx.theory.conditions import require_convex

_TOL, _SCAN_TOL = 1e-9, 1e-7
_CONIC_TOL = 1e-6  # What a certificate from a cone program reaches reliably.
_FAILED = {"holds": False, "exact_support": False}


@dataclass(frozen=True, eq=False, repr=False)
class OracleCheck(Verdict):
    """What `check_oracle` found. It is true only when ``holds`` is.

    Attributes
    ----------
    holds : bool
        Whether ``theta`` is certified and ``margin`` is positive by more than the tolerance. Then
        ``theta`` solves the whole problem. For a penalty with no row prox, whether a certified
        solution of the whole problem is zero outside the support.
    margin : float
        λ less the largest ‖δ_j − (Σθ)_j‖ outside the support given; for another penalty, the
        largest dual norm over the row's weight. NaN for a penalty that couples rows.
    exact_support : bool
        Whether the condition holds, and the exact solution is shown to have no zero row in that
        support. A row of ``theta`` that is within its own error of zero does not count.
    theta : ndarray of shape (p, K-1)
        The oracle estimator.
    decided : bool
        False if the condition does not hold only because ``margin`` is within the tolerance of
        zero, or ``theta`` is not certified.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> check = mx.theory.check_oracle(problem, [0], lam=3.0)
    >>> check.margin, check.exact_support, check.theta.round(6).tolist()
    (1.0, True, [[1.0], [0.0]])
    """

    holds: bool
    margin: float
    exact_support: bool
    theta: Floats = field(repr=False)
    decided: bool = field(default=True, repr=False)


def check_oracle(
    problem: Problem, support: Any, lam: float, penalty: Penalty | None = None
) -> OracleCheck:
    """Test Lemma 3's condition: solve MSDA on a support, and look at the other rows' gradients.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    support : positions, or a mask of shape (p,)
        The features that the oracle estimator may use.
    lam : float
        λ, at least 0.
    penalty : Penalty, optional
        Any convex penalty. The group lasso by default.

    Returns
    -------
    OracleCheck
        With the oracle estimator.

    Raises
    ------
    UnboundedError
        If the oracle estimator does not exist.
    ValueError
        If ``support`` is not a set of the problem's features, or the penalty is concave.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> [mx.theory.check_oracle(problem, [0], lam).holds for lam in (3.0, 1.0)]
    [True, False]
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    inside = _support_mask(support, problem.n_features)
    whole = _bind(penalty, problem, "check_oracle")
    if whole.has_row_prox:
        oracle = _solve_on(whole, inside, lam)
        verdict = _judge(whole, inside, oracle)
    else:
        found = _solutions(whole, np.array([validate.non_negative(lam, "lam")]), _TOL, len(inside))
        verdict = _judge(whole, inside, found[0]) if found else _FAILED
        oracle = found[0] if verdict["holds"] else _solve_on(whole, inside, lam)
    margin, certificate = _margin(whole, inside, oracle), oracle.certificate
    in_doubt = not certificate.ok or abs(margin) <= certificate.tol * oracle.lam
    decided = verdict["holds"] or not in_doubt
    return OracleCheck(**verdict, margin=margin, theta=oracle.theta, decided=decided)


def _support_mask(support: Any, n_features: int) -> Indices:
    given = np.asarray(sorted(support) if isinstance(support, set | frozenset) else support)
    if given.dtype == bool and given.shape == (n_features,):
        return given
    whole = given.ndim == 1 and (given.size == 0 or given.dtype.kind in "iu")
    if not whole or ((given < 0) | (given >= n_features)).any():
        raise ValueError(f"support must be a mask, or positions from 0 to {n_features - 1}.")
    return np.isin(np.arange(n_features), given)


@dataclass(frozen=True)
class OracleRange:
    """What `oracle_range` found: intervals (low, high) of λ, in increasing order.

    Attributes
    ----------
    holds : list of (float, float)
        Where Lemma 3's condition holds. The last reaches infinity if it holds at λ_max.
    exact_support : list of (float, float)
        Where MSDA also selects all of the support.
    rtol : float
        Each end is a λ at which the check passed. Unless the scan ended there, the check did not
        pass at a λ within this relative distance beyond it.
    scanned : (float, float)
        The least and the greatest λ that the scan solved at. Nothing is known below the least.
    claim : str
        That of the solutions' certificates: "fixed_point" if they come from a prox of your own.
        Up to four of those are also checked against the expression.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> [(low, high)] = mx.theory.oracle_range(problem, [0], n_lambdas=10).holds
    >>> round(low, 3), high
    (2.0, inf)
    """

    holds: list[tuple[float, float]]
    exact_support: list[tuple[float, float]]
    rtol: float
    scanned: tuple[float, float]
    claim: str


def oracle_range(
    problem: Problem,
    support: Any,
    *,
    penalty: Penalty | None = None,
    n_lambdas: int | None = None,
    rtol: float | None = None,
) -> OracleRange:
    """Find the λs at which `check_oracle` holds.

    It scans λ from λ_max down to 1e-4 of it, and bisects each change. An interval that lies between
    two points of the scan can be missed. One that reaches its end is cut there. For a penalty with
    no row prox, the scan ends once θ has 20 features more than twice the support's size.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    support : positions, or a mask of shape (p,)
        The features that the oracle estimator may use.
    penalty : Penalty, optional
        Any convex penalty. The group lasso by default.
    n_lambdas : int, optional
        The length of the scan, at least 2. By default 200, or 60 for a penalty with no row prox.
    rtol : float, optional
        The relative width that each change is bisected to. By default 1e-6 for a built-in sum of
        row norms, and otherwise 1e-3.

    Returns
    -------
    OracleRange
        Intervals of λ.

    Raises
    ------
    ValueError
        If ``support`` is not a set of the problem's features, the penalty is concave, or its
        prox disagrees with its expression.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> [(low, high)] = mx.theory.oracle_range(problem, [0]).exact_support
    >>> round(low, 3), round(high, 3)
    (2.0, 4.0)
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    inside = _support_mask(support, problem.n_features)
    whole = _bind(penalty, problem, "oracle_range")
    if n_lambdas is None:
        n_lambdas = 200 if whole.has_row_prox else 60
    if rtol is None:
        rtol = 1e-6 if whole.is_row_norm else 1e-3
    n_lambdas = validate.count(n_lambdas, "n_lambdas", 2)
    ratio = 1 + validate.fraction(rtol, "rtol")
    checked, whole = whole, whole.trusting_prox(objectives=False)
    solved = _restricted(whole, inside) if whole.has_row_prox else whole
    top = lambda_max(presolve(whole))
    # Where no λ zeroes every row there is no λ_max, and the scan starts from the size of δ.
    start = (top if top < np.inf else 10 * problem.delta_size) or 1.0
    grid = np.geomspace(1.01 * start, 1e-4 * start, n_lambdas)
    most = min(2 * int(inside.sum()) + 20, len(inside))
    path = _solutions(solved, grid, _SCAN_TOL, most)
    refuse_wrong_prox(solved, path)
    if whole is not checked:  # A few solutions from the prox are checked against the expression.
        checked = _restricted(checked, inside) if whole.has_row_prox else checked
        for index in range(len(path) // 8, len(path), len(path) // 4 + 1):
            recheck(checked, path, index, _CONIC_TOL)
    # The path stops at the floor, and the condition counts as failing below it.
    checks = [_judge(whole, inside, solution) for solution in path]
    checks += [_FAILED] * (len(grid) - len(path))

    @cache
    def check_at(lam: float) -> dict[str, bool]:
        found = _solutions(solved, np.array([lam]), _SCAN_TOL, most)
        return _judge(whole, inside, found[0]) if found else _FAILED

    scan = dict(zip(grid.tolist(), checks, strict=True))

    def intervals(name: str) -> list[tuple[float, float]]:
        lambdas = sorted(scan, reverse=True)
        states = [scan[lam][name] for lam in lambdas]
        highest = np.inf if top < np.inf else float(grid[0])
        edges = [highest] if states[0] else []
        for i in np.flatnonzero(np.diff(states)):
            high, low = lambdas[i], lambdas[i + 1]
            while high > low * ratio and low < (middle := (high + low) / 2) < high:
                high, low = (middle, low) if check_at(middle)[name] == states[i] else (high, middle)
            edges.append(high if states[i] else low)
        if states[-1]:
            edges.append(float(grid[-1]))
        edges.reverse()
        return list(zip(edges[::2], edges[1::2], strict=True))

    holds = intervals("holds")
    # A narrow interval of exact support is most likely just above where a false feature enters.
    scan |= {low: check_at(low) for low, _ in holds if low not in scan}
    return OracleRange(
        holds,
        intervals("exact_support"),
        rtol=rtol,
        scanned=(path[-1].lam, path[0].lam) if path else (np.nan, np.nan),
        claim=path[-1].certificate.claim if path else "optimal",
    )


def _bind(penalty: Penalty | None, problem: Problem, check: str) -> BoundPenalty:
    bound = require_convex(bind(penalty, problem), check)
    if bound.has_row_prox and not bound.is_built_in:
        try:
            bound.row_prox  # noqa: B018
        except ProxError as error:
            warn(f"Using a slower solver, which needs only the expression. {error}")
            return replace(bound, has_row_prox=False)
    return bound


def _restricted(penalty: BoundPenalty, kept: Indices) -> BoundPenalty:
    """The penalty with the rows outside the mask ``kept`` held at zero."""
    weights = np.where(kept, penalty.weights, np.inf)
    if penalty.has_row_prox:
        return penalty.with_weights(weights)
    # A prox of all of θ does not give the prox with rows held at zero, so only Ω is kept.
    return penalty.by_expression(weights)


def _request(penalty: BoundPenalty, tol: float, max_features: int | None = None) -> Request:
    tol = tol if penalty.is_row_norm else _CONIC_TOL
    return checked_request(penalty.problem, "auto", tol, MAX_ITER, max_features)


def _solve_on(penalty: BoundPenalty, kept: Indices, lam: float) -> Solution:
    return solve_as_path(_restricted(penalty, kept), lam, _request(penalty, _TOL))[0]


def _solutions(penalty: BoundPenalty, grid: Floats, tol: float, most: int) -> Path:
    """Solve down a grid, until the floor or a solution with more than ``most`` features."""
    request = _request(penalty, tol, most)
    result = (
        solve_one(penalty, grid[0], request)
        if len(grid) == 1
        else solve_lambdas(penalty, grid, request)
    )
    return finished(result, penalty.problem)


def _gradient(penalty: BoundPenalty, solution: Solution) -> Floats:
    return penalty.problem.gradient(solution.support, solution.theta[solution.support])


def _margin(penalty: BoundPenalty, inside: Indices, oracle: Solution) -> float:
    gradient = _gradient(penalty, oracle) * ~inside[:, None]
    if penalty.has_row_prox:
        return float(oracle.lam - penalty.dual_norms(gradient).max())
    from msdacvx.theory import limit

    if penalty.is_built_in or limit.rows_of_parts(penalty.conic.omega, gradient.shape) is None:
        return np.nan
    try:
        derivative = limit.tangent_at(
            penalty.conic.omega, 0 * gradient, penalty.problem.squared_units
        )
        return float(oracle.lam - limit.dual_norms(derivative, gradient).max())
    except limit.UndecidedError:
        return np.nan


def _judge(penalty: BoundPenalty, inside: Indices, solution: Solution) -> dict[str, bool]:
    """The verdicts on the oracle estimator, or without a row prox on the whole problem's θ."""
    active, certificate = solution.support, solution.certificate
    if not (certificate.ok and inside[active].all()):
        return _FAILED
    if penalty.has_row_prox:
        gradient, limit = _gradient(penalty, solution), (1 - certificate.tol) * solution.lam
        if penalty.is_row_norm:
            enters = penalty.dual_norms(gradient) >= limit
        else:
            steps, rows = np.full(len(inside), limit), np.arange(len(inside))
            moved = penalty.row_prox(np.ascontiguousarray(gradient), steps, rows).any(axis=1)
            enters = moved & np.isfinite(penalty.weights)
        if enters[~inside].any():
            return _FAILED
    exact = len(active) == inside.sum() and _support_is_sure(penalty, solution)
    return {"holds": True, "exact_support": bool(exact)}


def _support_is_sure(penalty: BoundPenalty, oracle: Solution) -> bool:
    """Whether the exact solution has the computed one's support, allowing for its error.

    Let H be Σ + ridge·I on the support, and r the residual of the optimality conditions. By strong
    convexity the error in θ has an H-norm of at most √(r'H⁻¹r). That bounds the error of each row,
    and of the gradient outside the support. A row that the bound leaves in doubt, or every row if H
    is singular, is tested by solving again without that row.
    """
    problem, active = penalty.problem, oracle.support
    if len(active) == 0:
        return True
    rows = oracle.theta[active]
    hessian = problem.factor.gram(active, active) + penalty.ridge * np.eye(len(active))
    if (inverse := _inverse_unless_singular(hessian)) is None:
        shortest_first = active[np.argsort(lengths(rows))]
        return penalty.is_row_norm and all(_is_needed(penalty, oracle, j) for j in shortest_first)
    if not penalty.is_row_norm:  # With no closed form, r is taken at the certificate's tolerance.
        error = oracle.certificate.tol * oracle.lam * np.sqrt(abs(inverse).sum())
        return bool((lengths(rows) > np.sqrt(np.diag(inverse)) * error).all())
    gradient, limits = _gradient(penalty, oracle), thresholds(oracle.lam, penalty.weights)
    residuals = penalty.norm.distance(gradient[active] - penalty.ridge * rows, rows, limits[active])
    residuals += 1e-14 * (lengths(problem.delta[active]) + abs(hessian) @ lengths(rows))
    error = np.sqrt(residuals @ abs(inverse) @ residuals)
    columns = problem.factor.gram(np.arange(problem.n_features), active)
    reach = np.sqrt(abs(np.einsum("jk,jk->j", columns @ inverse, columns)))
    highest = penalty.norm.dual(gradient) + penalty.equivalence_constant * reach * error
    if np.delete(highest > limits, active).any():
        return False
    doubtful = active[lengths(rows) <= np.sqrt(np.diag(inverse)) * error]
    return all(_is_needed(penalty, oracle, j) for j in doubtful)


def _inverse_unless_singular(matrix: Floats) -> Floats | None:
    units = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    if not units.all() or np.linalg.eigvalsh(matrix / units)[0] < 1e-10:
        return None
    return np.linalg.inv(matrix / units) / units


def _is_needed(penalty: BoundPenalty, oracle: Solution, row: int) -> bool:
    """Whether the minimum is certainly higher without this row, so that every solution has it."""
    kept = np.isin(np.arange(len(penalty.weights)), oracle.support[oracle.support != row])
    without = _solve_on(penalty, kept, oracle.lam)
    rise = without.objective - without.certificate.gap - oracle.objective
    return bool(rise > 1e-12 * abs(oracle.objective))
