"""A user's request: its arguments checked, its path solved, and any lack of a solution explained.

The public functions and the estimators both come here.
"""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, UnboundedError, warn
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Status
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import Request, SolverChoice
from msdacvx.solvers.floor import bracket_floor, lambda_max
from msdacvx.solvers.path.driver import SOLVERS, DefaultGrid, solve_grid, solve_lambdas, solve_one
from msdacvx.solvers.path.presolve import Presolved, presolve
from msdacvx.solvers.path.solution import Path, finished
from msdacvx.solvers.settings import settings


def checked_request(
    problem: Problem,
    solver: SolverChoice,
    tol: float,
    max_iter: int,
    max_features: int | None = None,
) -> Request:
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    tol = validate.fraction(tol, "tol")
    max_iter = validate.count(max_iter, "max_iter")
    limit = problem.n_features if max_features is None else max_features
    limit = validate.count(limit, "max_features", 0)
    if not callable(solver):
        validate.one_of(solver, "solver", [*SOLVERS])
    return Request(tol, tol, max_iter, limit, solver)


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


def bound_path(
    penalty: BoundPenalty, lambdas: Any, n_lambdas: int, min_ratio: float | None, request: Request
) -> Path:
    """The path at the user's λs, or on the default grid. `solve_path` describes the arguments."""
    problem = penalty.problem
    if lambdas is not None:
        grid = np.sort(checked_lambdas(lambdas))[::-1].copy()
        path = solve_lambdas(penalty, grid, request)
        if path.stop_reason == "floor":
            reason = why_unbounded(penalty, grid[len(path)], path)
            warn(f"The path ends after {len(path)} of {len(grid)} λs. {reason}", FloorWarning)
        return finished(path, problem)

    n_lambdas = validate.count(n_lambdas, "n_lambdas")
    min_ratio = None if min_ratio is None else validate.fraction(min_ratio, "min_ratio")
    presolved = presolve(penalty)
    if (top := lambda_max(presolved)) == np.inf:
        raise why_no_grid(presolved)
    if top == 0:
        path = solve_lambdas(penalty, np.zeros(1), request)
    else:
        path = solve_grid(
            presolved, DefaultGrid.below(top, n_lambdas, min_ratio, presolved), request
        )
    selects_nothing = path.stop_reason == "floor" and not path.points.thetas.any()
    if selects_nothing and (cause := constant_columns(problem)):
        message = f"No feature can be selected: {cause}, which raises the floor to λ_max."
        warn(f"{message} Leave that out of X.", FloorWarning)
    return finished(path, problem)


def solve_as_path(penalty: BoundPenalty, lam: float, request: Request) -> Path:
    """A path of one λ. Below the floor it raises `UnboundedError`."""
    lam = validate.non_negative(lam, "lam")
    path = solve_one(penalty, lam, request)
    if (ray := path.points.ray) is not None:
        raise UnboundedError(why_unbounded(penalty, lam, path), ray.dense())
    return finished(path, penalty.problem)


def why_unbounded(penalty: BoundPenalty, lam: float, path: Path) -> str:
    problem, ray = penalty.problem, path.points.ray
    if ray is None:
        return f"By the penalty's prox, λ = {lam:.6g} is below the floor. Use a larger λ."
    if path.points.status is Status.DIVERGED:
        return (
            f"At λ = {lam:.6g} a reweighting step is unbounded: the features that "
            f"{penalty.source!r} charges least separate the training classes. Use a larger λ, "
            "or give the penalty a ridge."
        )
    gains = (problem.delta[ray.support] * ray.rows).sum(axis=1)
    cause = constant_columns(problem, ray.support[gains > 1e-6 * gains.sum()]) or (
        "Σ is singular to working precision, and the training classes can be separated with no "
        "variance within them"
    )
    return (
        f"λ = {lam:.6g} is below the floor, where the objective is unbounded: {cause}. "
        "Use a larger λ; lambda_floor gives the limit."
    )


def constant_columns(problem: Problem, among: Indices | None = None) -> str:
    """A clause on the columns that alone separate the classes; empty if there are none."""
    flat = np.flatnonzero((problem.factor.variances == 0) & problem.delta.any(axis=1))
    flat = flat if among is None else np.intersect1d(flat, among)
    if len(flat) == 0:
        return ""
    columns = validate.describe_columns(flat, problem.feature_names)
    return f"within every class the values of {columns} are constant, yet differ between them"


def why_no_grid(presolved: Presolved) -> ValueError:
    floor = bracket_floor(presolved, settings.rough_floor)
    if floor.lower == np.inf and presolved.penalty.is_convex:
        return UnboundedError(
            "No λ has a solution: the unpenalised features alone separate the classes "
            "perfectly. Give them positive weights.",
            floor.ray,
        )
    source = presolved.original.source
    return ValueError(
        f"No λ makes θ zero under {source!r}, so pass the lambdas to use. The usual causes are a "
        "penalty with no kink at 0, and constraints that exclude 0."
    )
