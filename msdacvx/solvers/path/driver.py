"""The driver, which runs a solver over a grid of λs and has every solution certified.

Every path, single solve and cross-validation fold goes through `solve_grid`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import SparseRows, stack
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.check import Candidates, check
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Budget, Iterates, Request, Solver, Status
from msdacvx.solvers.floor import bracket_floor, lambda_max
from msdacvx.solvers.path.grids import ClearGrid, DefaultGrid, GivenGrid, Grid
from msdacvx.solvers.path.presolve import Presolved, presolve
from msdacvx.solvers.path.refinement import refine
from msdacvx.solvers.path.table import choose_solver
from msdacvx.solvers.settings import settings

_STOP_REASONS = {
    Status.COMPLETED: "completed",
    Status.SUPPORT_LIMIT: "max_features",
    Status.UNBOUNDED: "floor",
    Status.DIVERGED: "floor",
}


class PathResult(NamedTuple):
    """Checked solutions at the leading λs of a grid, on the union of their supports.

    Pickles restore it by position, so new fields go last and have defaults.
    """

    lambdas: Floats
    features: Indices
    thetas: Floats  # (len(lambdas), len(features), K-1)
    residuals: Residuals
    stop_reason: str = "completed"
    ray: SparseRows | None = None
    diverged: bool = False  # The ray is of a reweighting step, and says nothing of the floor.
    advice: str = Solver.advice
    floor: float | None = None  # An upper bound on the floor, if one was computed.

    def point(self, index: int, n_features: int) -> SparseRows:
        return SparseRows.on(self.features, self.thetas[index], n_features)


def solve_grid(presolved: Presolved, grid: Grid, request: Request) -> PathResult:
    """Solve and certify at decreasing λs, for as long as they are above the floor."""
    lambdas, ray, cut_short, upper = grid.lambdas, None, False, None
    solver = choose_solver(presolved, request.solver)
    request = request._replace(max_features=request.max_features - presolved.n_eliminated)

    # Finding the floor costs more than most paths do, so first try to do without it.
    first = grid.first_attempt(presolved, request)
    iterates = _attempt(solver, lambdas, first)
    if grid.needs_floor(iterates.status):
        floor, lambdas, cut_short, end = grid.above_floor(presolved, _gradient(presolved, iterates))
        ray, upper = None if end is None else SparseRows.of(end), floor.upper
        likely = iterates.features if first.budget is Budget.EARLY_EXIT else request.likely
        request = request._replace(accuracy=request.tol, floor=floor.lower, likely=likely)
        iterates = _attempt(solver, lambdas, request)

    # Postsolve and certify. A working set can miss a feature, which only the checker sees.
    while True:
        solved = lambdas[: len(iterates.thetas)]
        _clear_above_lambda_max(presolved, solved, iterates)
        candidates = Candidates(solved, *presolved.postsolve(*iterates[:2]), hints=iterates.hints)
        residuals = check(presolved.original, candidates, request.tol)
        thetas, failed = candidates.thetas, residuals.fails(request.tol).nonzero()[0]
        if len(failed) == 0:
            break
        failed = failed[np.argsort(-residuals.kkt_residual[failed])]
        if not (repaired := solver.repair(lambdas, iterates, failed, request)):
            if request.max_iter > settings.patience:  # Else the user's limit is the likely cause.
                thetas, residuals = refine(presolved.original, candidates, residuals, request.tol)
            break
        iterates = repaired

    status = iterates.status
    if status is Status.COMPLETED and cut_short:
        status = Status.UNBOUNDED
    else:
        ray = iterates.ray
    reason, diverged = _STOP_REASONS[status], status is Status.DIVERGED
    return PathResult(
        solved, candidates.features, thetas, residuals, reason, ray, diverged, solver.advice, upper
    )


def _attempt(solver: Solver, lambdas: Floats, request: Request) -> Iterates:
    n_contrasts, ray = solver.presolved.problem.delta.shape[1], solver.presolved.ray
    if ray is not None:
        return Iterates.of([], n_contrasts, Status.UNBOUNDED, ray)
    if request.max_features < 0:
        return Iterates.of([], n_contrasts, Status.SUPPORT_LIMIT)
    if len(lambdas) == 0:
        return Iterates.of([], n_contrasts, Status.COMPLETED)
    return solver.solve(lambdas, request)


def _clear_above_lambda_max(presolved: Presolved, lambdas: Floats, iterates: Iterates) -> None:
    """Set the penalised rows to zero, in place, at λ_max and above.

    A solver aims at a slightly smaller λ, so it can leave tiny rows there. The refitted classifier
    ignores the size of θ, and would use them in full.
    """
    penalty = presolved.penalty
    if len(lambdas) and penalty.is_built_in and penalty.is_convex:
        penalised = penalty.weights[iterates.features] > 0
        if iterates.thetas[0, penalised].any():
            iterates.thetas[np.ix_(lambdas >= lambda_max(presolved), penalised)] = 0


def _gradient(presolved: Presolved, iterates: Iterates) -> Floats | None:
    """δ − Σθ where an attempt ended. Its largest rows are likely to set the floor."""
    if len(iterates.thetas) == 0 or not np.isfinite(iterates.thetas[-1]).all():
        return None
    last = SparseRows.on(iterates.features, iterates.thetas[-1], presolved.problem.n_features)
    return presolved.problem.gradient(last.support, last.rows)


def solve_lambdas(penalty: BoundPenalty, lambdas: Floats, request: Request) -> PathResult:
    """`solve_grid` for given λs. λ = 0 removes the penalty, and so is presolved separately."""
    positive, results = lambdas[lambdas > 0], []
    if len(positive):
        results.append(solve_grid(presolve(penalty), GivenGrid(positive), request))
    if len(positive) < len(lambdas) and all(part.stop_reason == "completed" for part in results):
        remainder = replace(presolve(penalty.at_zero()), original=penalty)
        results.append(solve_grid(remainder, GivenGrid(lambdas[len(positive) :]), request))
    if len(results) == 1:
        return results[0]
    p, n_contrasts = penalty.problem.delta.shape
    points = [part.point(i, p) for part in results for i in range(len(part.lambdas))]
    residuals = Residuals.join([part.residuals for part in results], n_contrasts)
    features, thetas = stack(points, n_contrasts)
    solved = lambdas[: len(points)]
    return results[-1]._replace(
        lambdas=solved, features=features, thetas=thetas, residuals=residuals
    )


def solve_one(penalty: BoundPenalty, lam: float, request: Request) -> PathResult:
    """One λ, to more digits than asked for where rounding allows."""
    closer = max(request.tol * settings.single_accuracy, settings.finest_accuracy)
    grid = np.array([lam])
    result = solve_lambdas(penalty, grid, request._replace(accuracy=min(request.tol, closer)))
    if closer < request.tol and result.residuals.fails(request.tol).any():
        return solve_lambdas(penalty, grid, request) if penalty.has_prox else result
    return result


def recheck(penalty: BoundPenalty, result: PathResult, index: int, tol: float) -> PathResult:
    """One point of a path that trusted a prox, as judged by the penalty's expression.

    A point that the prox accepts and the expression plainly refuses discredits the whole path.
    """
    point = result.point(index, penalty.problem.n_features)
    lambdas, thetas = result.lambdas[[index]], point.rows[None]
    residuals = check(penalty, Candidates(lambdas, point.support, thetas), tol)
    miss, is_fixed_point = residuals.kkt_residual[0], not result.residuals.fails(tol)[index]
    # A smaller miss may be Clarabel's own error, and an infinite one means that it gave no answer.
    if is_fixed_point and max(1e-3, 100 * tol) < miss < np.inf:
        raise ValueError(
            f"The penalty's prox disagrees with its expression: at λ = {lambdas[0]:.6g}, the θ "
            f"that the prox gives misses the expression's optimality conditions by {miss:.2g}. "
            "Find the fault with check_penalty, or remove the prox."
        )
    return result._replace(
        lambdas=lambdas, features=point.support, thetas=thetas, residuals=residuals, ray=None
    )


def solve_default_grid(
    presolved: Presolved, top: float, n_lambdas: int, min_ratio: float | None, request: Request
) -> PathResult:
    if top == 0:
        return solve_lambdas(presolved.original, np.zeros(1), request)
    return solve_grid(presolved, DefaultGrid.below(top, n_lambdas, min_ratio, presolved), request)


def solve_at_heights(
    presolved: Presolved, heights: Floats, rtol: float, request: Request
) -> PathResult:
    """Solve at λ = floor + height·(λ_max − floor), with the floor bracketed to ``rtol``."""
    top, floor = lambda_max(presolved), bracket_floor(presolved, rtol)
    if not 0 < top < np.inf:
        return solve_lambdas(presolved.original, np.zeros(len(heights)), request)
    base = min(floor.upper, top)
    lambdas = np.maximum(top - (1 - heights) * (top - base), base)
    result = solve_grid(presolved, ClearGrid(lambdas, floor), request)
    at_floor = base > 0 and result.stop_reason == "completed"
    return result._replace(floor=base, stop_reason="floor" if at_floor else result.stop_reason)
