"""The oracle estimator, and Lemma 3's condition for it to solve the whole problem.

The oracle estimator is MSDA restricted to a given support. It solves the unrestricted problem too
if every feature outside that support meets its KKT condition.
"""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, UnboundedError
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.verdict import Verdict
from msdacvx.api.solution import Solution
from msdacvx.api.solve import checked_request, lambda_max, solve, solve_as_path, solve_path
from msdacvx.penalties import GroupLasso, Penalty
from msdacvx.penalties.base import thresholds
from msdacvx.penalties.bound import BoundRowNorm
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER
from msdacvx.solvers.driver import bind_with_pilot
from msdacvx.theory.conditions import require_row_norm

_TOL, _SCAN_TOL = 1e-9, 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class OracleCheck(Verdict):
    """What `check_oracle` found. It is true only when ``holds`` is.

    Attributes
    ----------
    holds : bool
        Whether ``theta`` is certified and ``margin`` is positive by more than the tolerance. Then
        ``theta`` solves the whole problem.
    margin : float
        λ less the largest ‖δ_j − (Σθ)_j‖ outside the support given; for another penalty, the
        largest dual norm over the row's weight.
    exact_support : bool
        Whether the condition holds, and the exact solution is shown to have no zero row in that
        support. A row of ``theta`` that is within its own error of zero does not count.
    theta : ndarray of shape (p, K-1)
        The oracle estimator.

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
        A built-in sum of row norms, with any weights and ridge. The group lasso by default.

    Returns
    -------
    OracleCheck
        With the oracle estimator.

    Raises
    ------
    UnboundedError
        If the oracle estimator does not exist.
    ValueError
        If ``support`` is not a set of the problem's features, or the penalty is of another kind.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> [mx.theory.check_oracle(problem, [0], lam).holds for lam in (3.0, 1.0)]
    [True, False]
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    inside = support_mask(support, problem.n_features)
    whole = require_row_norm(bind_with_pilot(penalty, problem), "check_oracle")
    return _judge(whole, inside, _solve_on(whole, inside, lam))


def support_mask(support: Any, n_features: int) -> Indices:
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
        Where Lemma 3's condition holds. The last reaches infinity, since θ = 0 there.
    exact_support : list of (float, float)
        Where MSDA also selects all of the support.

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


def oracle_range(problem: Problem, support: Any, *, n_lambdas: int = 200) -> OracleRange:
    """Find the λs at which `check_oracle` holds.

    It scans λ from λ_max down to 1e-4 of it, and bisects each change to six digits. An interval
    that lies between two points of the scan is missed. One that reaches its end is cut there.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    support : positions, or a mask of shape (p,)
        The features that the oracle estimator may use.
    n_lambdas : int, default 200
        The length of the scan, at least 2.

    Returns
    -------
    OracleRange
        Intervals of λ.

    Raises
    ------
    ValueError
        If ``support`` is not a set of the problem's features.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> [(low, high)] = mx.theory.oracle_range(problem, [0]).exact_support
    >>> round(low, 3), round(high, 3)
    (2.0, 4.0)
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    inside = support_mask(support, problem.n_features)
    top = lambda_max(problem) or 1.0
    grid = np.geomspace(1.01 * top, 1e-4 * top, validate.count(n_lambdas, "n_lambdas", 2))
    restricted = GroupLasso(np.where(inside, 1, np.inf))
    with warnings.catch_warnings(action="ignore", category=FloorWarning):
        path = solve_path(problem, grid, penalty=restricted, tol=_SCAN_TOL)
    whole = require_row_norm(bind_with_pilot(None, problem), "oracle_range")
    checks = [_judge(whole, inside, oracle) for oracle in path]

    def intervals(name: str) -> list[tuple[float, float]]:
        def passes(lam: float) -> bool:
            try:
                oracle = solve(problem, lam, restricted, tol=_SCAN_TOL)
            except UnboundedError:
                return False
            return getattr(_judge(whole, inside, oracle), name)

        # The path stops at the floor, and the condition counts as failing below it.
        states = [getattr(check, name) for check in checks] + [False] * (len(grid) - len(checks))
        edges = [np.inf] if states[0] else []
        for i in np.flatnonzero(np.diff(states)):
            high, low = float(grid[i]), float(grid[i + 1])
            while high > low * (1 + 1e-6):
                middle = (high + low) / 2
                high, low = (middle, low) if passes(middle) == states[i] else (high, middle)
            edges.append(high if states[i] else low)
        edges = (edges + [float(grid[-1])] * states[-1])[::-1]
        return list(zip(edges[::2], edges[1::2], strict=True))

    return OracleRange(intervals("holds"), intervals("exact_support"))


def _solve_on(penalty: BoundRowNorm, kept: Indices, lam: float) -> Solution:
    """Solve with the rows outside the mask ``kept`` held at zero."""
    restricted = penalty.with_weights(np.where(kept, penalty.weights, np.inf))
    request = checked_request(penalty.problem, "auto", _TOL, MAX_ITER)
    return solve_as_path(restricted, lam, request)[0]


def _judge(penalty: BoundRowNorm, inside: Indices, oracle: Solution) -> OracleCheck:
    theta, active = oracle.theta, oracle.support
    gradient = penalty.problem.gradient(active, theta[active])
    margin = float(oracle.lam - penalty.dual_norms(gradient)[~inside].max(initial=0))
    clear = bool(margin > oracle.certificate.tol * oracle.lam or inside.all())
    holds = oracle.certificate.ok and clear
    exact = holds and len(active) == inside.sum() and _support_is_sure(penalty, oracle, gradient)
    return OracleCheck(holds, margin, bool(exact), theta)


def _support_is_sure(penalty: BoundRowNorm, oracle: Solution, gradient: Floats) -> bool:
    """Whether the exact solution has the computed one's support, allowing for its error.

    Let H be Σ + ridge·I on the support, and r the residual of the optimality conditions. By strong
    convexity the error in θ has an H-norm of at most √(r'H⁻¹r). That bounds the error of each row,
    and of the gradient outside the support. A row that the bound leaves in doubt, or every row if H
    is singular, is tested by solving again without that row.
    """
    problem, active = penalty.problem, oracle.support
    if len(active) == 0:
        return True
    rows, limits = oracle.theta[active], thresholds(oracle.lam, penalty.weights)
    columns = problem.factor.gram(np.arange(problem.n_features), active)
    hessian = columns[active] + penalty.ridge * np.eye(len(active))
    doubtful = np.argsort(lengths(rows))
    if (inverse := _inverse_unless_singular(hessian)) is not None:
        smooth_part = gradient[active] - penalty.ridge * rows
        residuals = penalty.norm.distance(smooth_part, rows, limits[active])
        residuals += 1e-14 * (lengths(problem.delta[active]) + abs(hessian) @ lengths(rows))
        error = np.sqrt(residuals @ abs(inverse) @ residuals)
        reach = np.sqrt(abs(np.einsum("jk,jk->j", columns @ inverse, columns)))
        highest = penalty.norm.dual(gradient) + penalty.equivalence_constant * reach * error
        if np.delete(highest > limits, active).any():
            return False
        doubtful = np.flatnonzero(lengths(rows) <= np.sqrt(np.diag(inverse)) * error)
    return all(_is_needed(penalty, oracle, row) for row in active[doubtful])


def _inverse_unless_singular(matrix: Floats) -> Floats | None:
    units = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    if not units.all() or np.linalg.eigvalsh(matrix / units)[0] < 1e-10:
        return None
    return np.linalg.inv(matrix / units) / units


def _is_needed(penalty: BoundRowNorm, oracle: Solution, row: int) -> bool:
    """Whether the minimum is certainly higher without this row, so that every solution has it."""
    kept = np.isin(np.arange(len(penalty.weights)), oracle.support[oracle.support != row])
    without = _solve_on(penalty, kept, oracle.lam)
    rise = without.objective - without.certificate.gap - oracle.objective
    return bool(rise > 1e-12 * abs(oracle.objective))
