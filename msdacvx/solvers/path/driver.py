"""The driver, which runs a solver over a grid of λs and has every solution certified.

Every path, single solve and cross-validation fold goes through `solve_grid`.

Finding the floor costs more than most paths do. So the driver first tries a grid on a limited
budget, and asks for the λs above the floor only if that attempt stalls.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from msdacvx._utils.errors import ProxError, warn
from msdacvx._utils.rows import SparseRows, lengths, stack
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.check import Candidates, Status, check
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Budget, Request, Solver, SolverChoice
from msdacvx.solvers.clarabel import InteriorPoint, RowNormInteriorPoint
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.fista import AcceleratedProximalGradient, LargeSupport
from msdacvx.solvers.floor import Floor, bracket_floor, floor_among, lambda_max
from msdacvx.solvers.newton.atoms import AtomNewton
from msdacvx.solvers.newton.dual import DualNewton
from msdacvx.solvers.newton.rows import Subproblem, newton_direction
from msdacvx.solvers.newton.sets import SetNewton
from msdacvx.solvers.path.own import own_path
from msdacvx.solvers.path.presolve import Presolved, presolve, unreduced
from msdacvx.solvers.path.solution import Path
from msdacvx.solvers.reweighting import LocalLinearApproximation
from msdacvx.solvers.settings import settings

_BEFORE_ATOMS = (SetNewton, LargeSupport, DualNewton, CoordinateDescent)
_REFERENCES = (RowNormInteriorPoint, InteriorPoint)
# By the user's ``solver=``. The first that accepts the penalty is used.
SOLVERS: dict[str, tuple[type[Solver], ...]] = {
    "auto": (*_BEFORE_ATOMS, AtomNewton, AcceleratedProximalGradient, *_REFERENCES),
    "cd": (*_BEFORE_ATOMS, AcceleratedProximalGradient),
    "cvxpy": _REFERENCES,
}
# The most Newton steps of refinement at one λ.
_REFINEMENT_STEPS = 6
# A larger support is not worth a factorisation.
_MOST_ROWS = 1500
# A KKT residual above this is not caused by rounding.
_LARGEST_RESIDUAL = 0.5


def choose_solver(presolved: Presolved, name: str) -> Solver:
    penalty = presolved.penalty
    if not penalty.is_convex:
        steps = choose_solver(unreduced(penalty.convex_start()), name)
        return LocalLinearApproximation(presolved, steps)
    refusal = None
    for solver in SOLVERS[name]:
        try:
            if (refusal := solver.accepts(penalty)) is None:
                return solver(presolved)
        except ProxError as error:
            if name != "auto":
                raise
            warn(f"Using a slower solver, which needs only the expression. {error}")
    raise ValueError(f"{refusal} Otherwise use solver='auto'.")


class AboveFloor(NamedTuple):
    floor: Floor
    lambdas: Floats
    cut_short: bool
    ray: Floats | None = None  # The proof that the next λ has no solution, if the user needs one.


@dataclass(frozen=True, eq=False)
class Grid:
    """Given λs. Each that has a solution gets one, however near the floor."""

    lambdas: Floats

    def first_attempt(self, presolved: Presolved, request: Request) -> Request:
        """A small budget, unless there are too few features for a floor to be likely."""
        singular = presolved.n_usable > presolved.problem.freedom and not presolved.penalty.ridge
        return request._replace(budget=Budget.SMALL) if singular else request

    def needs_floor(self, status: Status) -> bool:
        return status is Status.STALLED

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        """``guess`` is a gradient whose large rows are likely to set the floor."""
        floor = floor_among(presolved, self.lambdas)
        above = self.lambdas[self.lambdas >= floor.lower]
        return AboveFloor(floor, above, len(above) < len(self.lambdas), floor.ray)


@dataclass(frozen=True, eq=False)
class ClearGrid(Grid):
    """λs that are known to be above the floor. They get the full budget, which never stalls."""

    floor: Floor

    def first_attempt(self, presolved: Presolved, request: Request) -> Request:
        return request._replace(floor=self.floor.lower)


class FoldGrid(Grid):
    """The full data's default grid, used on a fold and cut short above the fold's own floor."""

    def first_attempt(self, presolved: Presolved, request: Request) -> Request:
        """Exit early if the support nears n−K, as it must before there can be a ray."""
        problem = presolved.original.problem
        if problem.has_unpenalised_solution:
            return request
        if presolved.penalty.atoms and presolved.penalty.atoms.has_squares:
            # Squares rule out rays, as a ridge does, so a large support says little of the floor.
            return super().first_attempt(presolved, request)
        limit = problem.freedom * (1 + problem.freedom / problem.n_features)
        limit = int(limit * settings.early_exit_share) - presolved.n_eliminated
        if presolved.is_wide and not presolved.penalty.ridge and limit < request.max_features:
            return request._replace(budget=Budget.EARLY_EXIT, exit_support=max(limit, 0))
        return super().first_attempt(presolved, request)

    def needs_floor(self, status: Status) -> bool:
        return status in (Status.STALLED, Status.UNBOUNDED)

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        floor = bracket_floor(presolved, settings.rough_floor, guess)
        clear = self.lambdas[self.lambdas > floor.lower * settings.floor_clearance]
        return AboveFloor(floor, clear, len(clear) < len(self.lambdas))


class DefaultGrid(FoldGrid):
    """Geometric from λ_max. Where the floor cuts into it, its points are spread out above that."""

    @classmethod
    def below(
        cls, top: float, n_lambdas: int, min_ratio: float | None, presolved: Presolved
    ) -> "DefaultGrid":
        if min_ratio is None:
            min_ratio = 0.2 if presolved.has_few_samples else 1e-3
        return cls(np.geomspace(top, top * min_ratio, n_lambdas))

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        top, last, clearance = self.lambdas[0], self.lambdas[-1], settings.floor_clearance
        floor = bracket_floor(presolved, settings.rough_floor, guess)
        if floor.lower <= last <= floor.upper or floor.lower * clearance**2 > top:
            floor = bracket_floor(presolved, settings.fine_floor, guess)
        if last > min(floor.upper, clearance * floor.lower):
            return AboveFloor(floor, self.lambdas, False)
        # End a little above the floor, but below λ_max even if the two are close.
        end = min(clearance * floor.lower, np.sqrt(floor.upper) * np.sqrt(top))
        end = max(end, min(floor.upper * (1 + settings.fine_floor), clearance * floor.lower))
        lambdas = np.geomspace(top, end, len(self.lambdas)) if end < top else np.array([top])
        return AboveFloor(floor, lambdas, True)


def solve_grid(presolved: Presolved, grid: Grid, request: Request) -> Path:
    """Solve and certify at decreasing λs, for as long as they are above the floor."""
    if callable(request.solver):
        return own_path(presolved.original, request, partial(solve_grid, presolved, grid))
    lambdas, ray, cut_short, upper = grid.lambdas, None, False, None
    solver = choose_solver(presolved, request.solver)
    request = request._replace(max_features=request.max_features - presolved.n_eliminated)

    first = grid.first_attempt(presolved, request)
    found = _attempt(solver, lambdas, first)
    if grid.needs_floor(found.status):
        floor, lambdas, cut_short, end = grid.above_floor(presolved, _gradient(presolved, found))
        ray, upper = None if end is None else SparseRows.of(end), floor.upper
        likely = found.features if first.budget is Budget.EARLY_EXIT else request.likely
        request = request._replace(accuracy=request.tol, floor=floor.lower, likely=likely)
        found = _attempt(solver, lambdas, request)

    # Postsolve and certify. A working set can miss a feature, which only the checker sees.
    penalty, tol = presolved.original, request.tol
    while True:
        _clear_above_lambda_max(presolved, found)
        features, thetas = presolved.postsolve(found.features, found.thetas)
        points = replace(found, features=features, thetas=thetas)
        residuals = check(penalty, replace(points, is_provisional=True), tol)
        if len(failed := residuals.fails(tol).nonzero()[0]) == 0:
            break
        failed = failed[np.argsort(-residuals.kkt_residual[failed])]
        if not (repaired := solver.repair(found, failed, request)):
            # The conic checker may yet accept them, unless it plainly refuses the worst.
            if penalty.atoms and check(penalty, points.only(failed[0]), tol).kkt_residual < 1e-3:
                residuals = check(penalty, points, tol)
            if request.max_iter > settings.patience:  # Else the user's limit is the likely cause.
                thetas, residuals = refine(penalty, points, residuals, tol)
            break
        found = repaired

    points = replace(points, thetas=thetas, hints=None)
    if points.status is Status.COMPLETED and cut_short:
        points = replace(points, status=Status.UNBOUNDED, ray=ray)
    p = penalty.problem.n_features
    return Path(points, residuals, tol, p, penalty.source, solver.advice, upper)


def _attempt(solver: Solver, lambdas: Floats, request: Request) -> Candidates:
    if (ray := solver.presolved.ray) is not None:
        return solver.gather(lambdas, [], Status.UNBOUNDED, ray)
    if request.max_features < 0:
        return solver.gather(lambdas, [], Status.SUPPORT_LIMIT)
    if len(lambdas) == 0:
        return solver.gather(lambdas, [], Status.COMPLETED)
    return solver.solve(lambdas, request)


def _clear_above_lambda_max(presolved: Presolved, found: Candidates) -> None:
    """Set the penalised rows to zero, in place, at λ_max and above.

    A solver aims at a slightly smaller λ, so it can leave tiny rows there. The refitted classifier
    ignores the size of θ, and would use them in full.
    """
    penalty = presolved.penalty
    if len(found.lambdas) and penalty.is_built_in and penalty.is_convex:
        penalised = penalty.weights[found.features] > 0
        if found.thetas[0, penalised].any():
            found.thetas[np.ix_(found.lambdas >= lambda_max(presolved), penalised)] = 0


def _gradient(presolved: Presolved, found: Candidates) -> Floats | None:
    """δ − Σθ where an attempt ended. Its largest rows are likely to set the floor."""
    if len(found.thetas) == 0 or not np.isfinite(found.thetas[-1]).all():
        return None
    last = found.point(-1, presolved.problem.n_features)
    return presolved.problem.gradient(last.support, last.rows)


def solve_lambdas(penalty: BoundPenalty, lambdas: Floats, request: Request) -> Path:
    """`solve_grid` for given λs. λ = 0 removes the penalty, and so is presolved separately."""
    if callable(request.solver):
        return own_path(penalty, request, partial(solve_lambdas, penalty, lambdas))
    positive, parts = lambdas[lambdas > 0], []
    if len(positive):
        parts.append(solve_grid(presolve(penalty), Grid(positive), request))
    if len(positive) < len(lambdas) and all(part.stop_reason == "completed" for part in parts):
        remainder = replace(presolve(penalty.at_zero()), original=penalty)
        parts.append(solve_grid(remainder, Grid(lambdas[len(positive) :]), request))
    if len(parts) == 1:
        return parts[0]
    (head, tail), (p, n_contrasts) = parts, penalty.problem.delta.shape
    features, thetas = stack(head.points.each(p) + tail.points.each(p), n_contrasts)
    points = replace(tail.points, lambdas=lambdas[: len(thetas)], features=features, thetas=thetas)
    residuals = Residuals.join([head.residuals, tail.residuals], n_contrasts)
    return replace(tail, points=points, residuals=residuals)


def solve_one(penalty: BoundPenalty, lam: float, request: Request) -> Path:
    """One λ, to more digits than asked for where rounding allows."""
    if callable(request.solver):
        return own_path(penalty, request, partial(solve_one, penalty, lam))
    closer = max(request.tol * settings.single_accuracy, settings.finest_accuracy)
    grid = np.array([lam])
    path = solve_lambdas(penalty, grid, request._replace(accuracy=min(request.tol, closer)))
    if closer < request.tol and not path.certified.all():
        return solve_lambdas(penalty, grid, request) if penalty.has_prox else path
    return path


def recheck(penalty: BoundPenalty, path: Path, index: int, tol: float) -> Path:
    """One point of a path from a user's prox, as judged by the penalty's expression.

    A point that the prox accepts and the expression plainly refuses discredits the whole path.
    """
    point, lambdas = path.points.only(index), path.lambdas[[index]]
    residuals = check(penalty, point, tol)
    # A smaller miss may be Clarabel's own error, and an infinite one means that it gave no answer.
    if max(1e-3, 100 * tol) < (miss := residuals.kkt_residual[0]) < np.inf and lambdas[0] > 0:
        by_prox = check(replace(penalty, trust_prox=True), point, path.tol)
        if not by_prox.fails(path.tol)[0]:
            raise ValueError(
                f"The penalty's prox disagrees with its expression: at λ = {lambdas[0]:.6g}, the "
                f"θ that the prox gives misses the expression's optimality conditions by "
                f"{miss:.2g}. Find the fault with check_penalty, or remove the prox."
            )
    path = replace(path, roundings=path.roundings[index : index + 1])
    return replace(path, points=point, residuals=residuals, tol=tol, penalty=penalty.source)


def refuse_wrong_prox(penalty: BoundPenalty, path: Path, solver: SolverChoice = "auto") -> None:
    """Raise if a user's prox is the reason why a path is not certified."""
    is_used = solver == "cd" or (solver == "auto" and penalty.has_row_prox)
    if is_used and penalty.atoms and penalty.has_usable_prox and not path.certified.all():
        recheck(penalty, path, int(path.residuals.kkt_residual.argmax()), path.tol)


def solve_at_heights(presolved: Presolved, heights: Floats, rtol: float, request: Request) -> Path:
    """Solve at λ = floor + height·(λ_max − floor), with the floor bracketed to ``rtol``."""
    top, floor = lambda_max(presolved), bracket_floor(presolved, rtol)
    if not 0 < top < np.inf:
        return solve_lambdas(presolved.original, np.zeros(len(heights)), request)
    base = min(floor.upper, top)
    lambdas = np.maximum(top - (1 - heights) * (top - base), base)
    path = solve_grid(presolved, ClearGrid(lambdas, floor), request)
    if base > 0 and path.stop_reason == "completed":
        path = replace(path, points=replace(path.points, status=Status.UNBOUNDED))
    return replace(path, floor=base)


def refine(
    penalty: BoundPenalty, candidates: Candidates, residuals: Residuals, tol: float
) -> tuple[Floats, Residuals]:
    """The θs and residuals, after iterative refinement of those that rounding left just short.

    The solvers take residuals from a block of Σ, whose rounding a strong shared factor magnifies.
    Newton steps with residuals from Z reach the accuracy to which θ can be stored.
    """
    lambdas, features, thetas = candidates.lambdas, candidates.features, candidates.thetas
    short = residuals.fails(tol) & (lambdas > 0)
    short &= residuals.kkt_residual < _LARGEST_RESIDUAL
    if not short.any() or not penalty.is_group_lasso:
        return thetas, residuals
    thetas, parts = thetas.copy(), [residuals.at(i) for i in range(len(thetas))]
    for i in np.flatnonzero(short):
        used = np.flatnonzero(thetas[i].any(axis=1))
        if not 0 < len(used) <= _MOST_ROWS:
            continue
        support, theta = features[used], thetas[i, used]
        for _ in range(_REFINEMENT_STEPS):
            theta = _refinement_step(penalty, lambdas[i], support, theta, tol)
            found = check(penalty, Candidates(lambdas[i : i + 1], support, theta[None]), tol)
            if found.optimality_error[0] < parts[i].optimality_error[0]:
                thetas[i, used], parts[i] = theta, found
            if found.optimality_error[0] <= tol or not theta.any(axis=1).all():
                break
    return thetas, Residuals.join(parts, thetas.shape[2])


def _refinement_step(
    penalty: BoundPenalty, lam: float, support: Indices, theta: Floats, tol: float
) -> Floats:
    whole, factor = unreduced(penalty), penalty.problem.factor
    thresholds = lam * whole.targets(support, tol / 2)[0]
    gram = factor.gram(support, support) + penalty.ridge * np.eye(len(support))
    delta, curvature = penalty.problem.delta[support], whole.curvature[support]
    pull = (thresholds / lengths(theta))[:, None] * theta
    products = factor.correlate(factor.project(support, theta.T), support).T
    slope = products - delta + penalty.ridge * theta + pull
    # With so short a step, the envelope's Hessian is the penalty's to three digits.
    steps = np.divide(1e-3 * lengths(theta), thresholds, out=1 / curvature, where=thresholds > 0)
    model = Subproblem(penalty.row_prox, gram, curvature, delta, support, thresholds)
    points = theta + steps[:, None] * pull
    direction = newton_direction(model, points, steps, slope, np.zeros(len(support)))
    return theta if direction is None else theta + direction
