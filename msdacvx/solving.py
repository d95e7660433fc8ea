"""The functions that users call to solve, certify and bound MSDA."""

from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Certificate, SparseRows
from msdacvx.certificates.reasons import singular_among, with_reasons
from msdacvx.errors import FloorWarning, UnboundedError, warn, warn_unconverged
from msdacvx.penalties import Penalty
from msdacvx.penalties.reweighted import FoldedConcave
from msdacvx.problem import Problem
from msdacvx.results import Path, Solution
from msdacvx.rule import Projections
from msdacvx.solvers.dispatch import route
from msdacvx.solvers.floor import Floor
from msdacvx.solvers.grid import trace_default_grid
from msdacvx.solvers.route import Route
from msdacvx.solvers.trace import MAX_ITER, Limits, Trace


def lambda_max(problem: Problem, penalty: Penalty | None = None) -> float:
    """The smallest λ at which every penalised row of θ is zero; infinity if there is none."""
    return route(problem, penalty).lambda_max


def lambda_floor(problem: Problem, penalty: Penalty | None = None, rtol: float = 1e-3) -> Floor:
    """Bracket the λ below which the objective is unbounded, so that upper ≤ (1 + rtol)·lower."""
    floor = route(problem, penalty).floor(validate.fraction(rtol, "rtol"))
    if floor.upper > floor.lower * (1 + rtol):
        cause = singular_among(problem, problem.delta, 0.0, np.empty(0, np.intp))
        warn_unconverged(
            f"The floor lies in [{floor.lower:.10g}, {floor.upper:.10g}], "
            f"which is wider than rtol={rtol:g}. {cause}".strip()
        )
    return floor


def solve(
    problem: Problem,
    lam: float,
    penalty: Penalty | None = None,
    solver: str = "auto",
    tol: float = 1e-6,
    *,
    max_iter: int = MAX_ITER,
) -> Solution:
    """Minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Ω(θ) at one λ.

    Parameters
    ----------
    penalty : Penalty, optional
        The group lasso by default.
    solver : {"auto", "cd", "cvxpy"}
        Compiled descent, or the Clarabel reference. "auto" uses descent where the penalty allows.
    tol : float
        The bound on the certificate's KKT residual and relative gap.
    max_iter : int
        Descent's limit on sweeps and Newton steps at each λ.

    Raises
    ------
    UnboundedError
        Below the floor. Its ``ray`` is the proof.

    Examples
    --------
    >>> problem = Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> solve(problem, lam=1.0).theta.round(6)
    array([[1.5]])
    """
    return solve_as_path(route(problem, penalty, solver), lam, tol, max_iter)[0]


def solve_as_path(way: Route, lam: float, tol: float, max_iter: int) -> Path:
    trace = _trace_one(way, validate.non_negative(lam, "lam"), _limits(way, tol, max_iter))
    if trace.ray is not None:
        raise UnboundedError(_why_unbounded(way, lam, trace.ray), trace.ray.dense())
    return as_path(way, trace, tol)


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
    """Solve along decreasing λs. The other arguments are those of `solve`.

    Parameters
    ----------
    lambdas : array, optional
        Taken largest first. The path ends, with a `FloorWarning`, before the first that has no
        solution. By default the grid is geometric from λ_max to ``min_ratio`` times that; where
        the floor cuts into it, the points are spread down to within 10% above the floor.
    min_ratio : float, optional
        By default 0.2 when p ≥ n-K, else 0.001.
    max_features : int, optional
        End the path before the first solution with more features than this.
    """
    way = route(problem, penalty, solver)
    limits = _limits(way, tol, max_iter, max_features)
    if lambdas is not None:
        grid = decreasing(lambdas)
        trace = way.finish(way.trace(grid, limits, tol), limits)
        if trace.ray is not None:
            reason = _why_unbounded(way, grid[len(trace.lambdas)], trace.ray)
            warn(
                f"The path ends after {len(trace.lambdas)} of {len(grid)} λs. {reason}",
                FloorWarning,
            )
        return as_path(way, trace, tol)
    n_lambdas = validate.count(n_lambdas, "n_lambdas")
    min_ratio = None if min_ratio is None else validate.fraction(min_ratio, "min_ratio")
    if way.lambda_max == np.inf:
        floor = way.floor(0.05)
        if floor.lower == np.inf:
            raise UnboundedError(
                "No λ has a solution: the unpenalised features alone separate the classes "
                "perfectly. Give them positive weights.",
                floor.ray,
            )
        raise ValueError(f"No λ makes θ zero under {way.penalty!r}, so pass the lambdas to use.")
    trace = way.finish(trace_default_grid(way, n_lambdas, min_ratio, limits), limits)
    if trace.stop_reason == "floor" and not trace.thetas.any():
        _warn_of_constant_columns(problem)
    return as_path(way, trace, tol)


def certify(
    problem: Problem,
    theta: Any,
    lam: float,
    penalty: Penalty | None = None,
    tol: float = 1e-6,
    *,
    dual: Any = None,
) -> Certificate:
    """Judge a θ of shape (p, K-1) from any source.

    With ``dual``, that witness Φ is checked and no solver runs. Otherwise a solver looks for one.
    """
    way, lam = route(problem, penalty), validate.non_negative(lam, "lam")
    limits = _limits(way, tol, MAX_ITER)
    candidate = as_rows(problem, theta, "theta")
    witness = candidate if dual is None else as_rows(problem, dual, "dual")
    figures = way.check(lam, candidate, witness, tol)
    if dual is None and figures.claim[0] != "stationary" and not figures.relative_gap[0] <= tol:
        trace = _trace_one(way, lam, limits)
        if len(trace.lambdas):
            found = SparseRows(*trace.point(0), problem.n_features)
            if (better := way.check(lam, candidate, found, tol)).gap[0] < figures.gap[0]:
                figures, witness = better, found
    point = np.array([lam]), candidate.support, candidate.rows[None]
    return with_reasons(problem, *point, figures, tol).certificate(0, tol, witness)


def decreasing(lambdas: Any) -> Floats:
    grid = np.atleast_1d(validate.finite_array(lambdas, "lambdas"))
    if grid.ndim != 1 or len(grid) == 0 or grid.min() < 0:
        raise ValueError("lambdas must be a non-empty list of numbers, none of them negative.")
    return np.sort(grid)[::-1].copy()


def as_path(way: Route, trace: Trace, tol: float) -> Path:
    figures = trace.figures
    failed = np.flatnonzero(~(figures.shortfall <= tol))
    if len(failed):
        figures = with_reasons(way.problem, *trace[:3], figures, tol)
        trace = trace._replace(figures=figures)
        worst = failed[figures.shortfall[failed].argmax()]
        warn_unconverged(
            f"{len(failed)} of {len(trace.lambdas)} solutions fall short, the worst at "
            f"λ = {trace.lambdas[worst]:.6g}. "
            f"{figures.certificate(worst, tol, None).statement} {way.advice}"
        )
    projections = Projections.of(way.problem, trace.features, trace.thetas, figures.within)
    return Path(trace, tol, way.problem.n_features, way.penalty, projections)


def _limits(way: Route, tol: float, max_iter: int, max_features: int | None = None) -> Limits:
    if max_features is None:
        max_features = way.problem.n_features
    return Limits(
        validate.fraction(tol, "tol"),
        validate.count(max_iter, "max_iter"),
        validate.count(max_features, "max_features", 0),
    )


def _trace_one(way: Route, lam: float, limits: Limits) -> Trace:
    # For a single λ three more digits cost little, and settle the support near a knot.
    accuracy = min(limits.tol, max(limits.tol * 1e-3, 1e-10))
    trace = way.trace(np.array([lam]), limits, accuracy)
    if accuracy < limits.tol and not (trace.figures.shortfall <= limits.tol).all():
        trace = way.trace(np.array([lam]), limits, limits.tol)
    return way.finish(trace, limits)


def as_rows(problem: Problem, matrix: Any, name: str) -> SparseRows:
    array = validate.finite_array(matrix, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape != problem.delta.shape:
        raise ValueError(f"{name} has shape {array.shape}, not (p, K-1) = {problem.delta.shape}.")
    return SparseRows.of(array)


def _warn_of_constant_columns(problem: Problem) -> None:
    flat = np.flatnonzero((problem.factor.variances == 0) & problem.delta.any(axis=1))
    if len(flat):
        columns = validate.describe_columns(flat, problem.feature_names)
        warn(
            f"No feature can be selected: within every class the values of {columns} are constant, "
            "yet differ between them, which raises the floor to λ_max. Leave that out of X.",
            FloorWarning,
        )


def _why_unbounded(way: Route, lam: float, ray: SparseRows) -> str:
    if isinstance(way.penalty, FoldedConcave):
        return (
            f"At λ = {lam:.6g} a reweighting step is unbounded: the features that "
            f"{way.penalty!r} charges least separate the training classes. Use a larger λ."
        )
    problem = way.problem
    gains = (problem.delta[ray.support] * ray.rows).sum(axis=1)
    flat = ray.support[(problem.factor.variances[ray.support] == 0) & (gains > 1e-6 * gains.sum())]
    cause = (
        "Σ is singular to working precision, and the training classes can be separated with no "
        "variance within them"
    )
    if len(flat):
        columns = validate.describe_columns(flat, problem.feature_names)
        cause = f"within every class the values of {columns} are constant, yet differ between them"
    return (
        f"λ = {lam:.6g} is below the floor, where the objective is unbounded: {cause}. "
        "Use a larger λ; lambda_floor gives the limit."
    )
