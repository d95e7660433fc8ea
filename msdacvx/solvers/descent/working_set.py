"""A growing set of features, and a path of solutions on them.

The method at each λ is chosen by progress. Sweeps come first. Where they stall, Douglas-Rachford
splitting is tried if it suits the problem, and then Newton's method.

Sweeps stall where Σ is nearly singular on the support, as with near-copies of features or just
above the floor, and below the floor, where there is no solution. Newton's steps then converge, or
tend to a ray. The group lasso has a method of its own, and so has a sum of known atoms. Any other
prox has a general one.
"""

from collections.abc import Callable

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Status
from msdacvx.certificates.rays import nearest_ray
from msdacvx.problem import Problem
from msdacvx.problem.factor import SparseFactor
from msdacvx.solvers.base import Budget, Request, Unbounded, raise_if_unbounded
from msdacvx.solvers.descent import sweeps
from msdacvx.solvers.descent.large_descent import LargeDescent, suits_splitting
from msdacvx.solvers.descent.products import GramBlock
from msdacvx.solvers.descent.sweeps import PAUSED, RUNAWAY, SOLVED, STALLED, SUPPORT_LIMIT, Limits
from msdacvx.solvers.newton.atoms import Point, WorkingSets, extrapolated
from msdacvx.solvers.newton.rows import Subproblem, newton_iterates, solve_group_lasso
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

# A λ is given up after this many fall-backs on Newton's method.
_MOST_FALLBACKS = 6
# On fewer features, Python's share of an iteration makes splitting slower than Newton's method.
_LEAST_SPLIT = 150
# A zero row takes part if its gradient reaches this share of its threshold.
_NEAR_ENTRY = 0.7


class WorkingSet:
    """Sweeps need Σ only on these features. Every other row of θ is held at zero."""

    def __init__(
        self, presolved: Presolved, lambdas: Floats, accuracy: float, gram: GramBlock
    ) -> None:
        self.presolved, self.lambdas, self.accuracy, self._gram = presolved, lambdas, accuracy, gram
        self.prox = presolved.penalty.row_prox
        self.ray: SparseRows | None = None
        self._failing = False  # Whether the last λ was given up.
        # Newton's method takes this many λs before sweeps are tried again. The number doubles each
        # time that they stall again at once.
        self._newton_turns, self._next_newton_turns = 0, 1
        self._path = np.empty((len(lambdas), presolved.problem.delta.shape[1], 0))
        self._read_rows()

    @property
    def thetas(self) -> Floats:
        """A writable view of the path, (len(lambdas), len(features), K-1)."""
        return self._padded_path().swapaxes(1, 2)

    def _padded_path(self) -> Floats:
        """Padding waits until the path is needed, as features are often added several times."""
        self._path = _padded(self._path, len(self.features))
        return self._path

    def add(self, new: Indices) -> None:
        self._gram.add(new)
        self._read_rows()

    def _read_rows(self) -> None:
        self._large: LargeDescent | None = None
        self._fallback, self._is_split = Fallback(self.presolved), False
        self.features = self._gram.features
        self.delta = self.presolved.problem.delta.T.take(self.features, axis=1)
        self.curvature = self.presolved.curvature[self.features]
        self.weights, self.tolerances = self.presolved.targets(self.features, self.accuracy)

    def start_from(self, start: SparseRows) -> None:
        """Put ``start`` first on the path."""
        self.add(start.support[~np.isin(start.support, self.features)])
        order = self.features.argsort()
        self.thetas[0, order[self.features[order].searchsorted(start.support)]] = start.rows

    def extract(self, points: Indices) -> tuple[Indices, Floats]:
        """The features used at some points, and θ on them, with the layout of `rows.stack`."""
        if len(self.features) >= self.presolved.n_usable:
            # No feature can be missing, so the checker may as well have the products' memory.
            self._large = None
            self._gram.release_products()
        path = self._padded_path()
        path = path if len(points) == len(path) else path[points]
        used = np.nonzero((path != 0).any(axis=(0, 1)))[0]
        return self.features[used], path.swapaxes(0, 1).take(used, axis=2).transpose(1, 2, 0)

    def gradient(self, theta: Floats) -> Floats:
        """δ − Σθ over all p rows, for a θ on the working set."""
        active = np.nonzero(theta.any(axis=1))[0]
        return self.presolved.problem.gradient(self.features[active], theta[active])

    def solve(
        self,
        first: int,
        stop: int,
        request: Request,
        *,
        warm: bool = False,
        report: Callable[[int], object] = lambda done: None,
    ) -> tuple[int, Status]:
        """Solve at ``lambdas[first:stop]``, and return the index reached with the reason.

        With ``warm``, the first λ starts from its own entry of the path.
        """
        index, is_early = first, request.budget is Budget.EARLY_EXIT
        yields_to_newton = self.presolved.penalty.is_group_lasso and not is_early
        while index < stop:
            # On Newton's turn, a λ gets only its extrapolated start before the fall-back.
            patience = 0 if self._newton_turns else max(settings.patience, len(self.features) // 2)
            limits = Limits(
                min(patience, request.max_iter), request.support_limit, yields_to_newton
            )
            reached, outcome, spent = self._sweep(self.lambdas[:stop], index, warm, limits)
            if reached > index:
                self._failing, self._next_newton_turns = False, 1
            index, warm = reached, False
            if outcome == SUPPORT_LIMIT:
                return index, Status.SUPPORT_LIMIT
            if outcome == STALLED and is_early:
                return index, Status.STALLED
            if outcome == STALLED and 0 < spent < request.max_iter and self._start_splitting(index):
                warm, self._next_newton_turns = True, 1
            elif outcome == STALLED:
                if (status := self._fall_back(index, request, spent)) is not Status.COMPLETED:
                    return index, status
                if np.count_nonzero(self.thetas[index].any(axis=1)) > request.support_limit:
                    return index, Status.SUPPORT_LIMIT
                index += 1
            report(index)
        return stop, Status.COMPLETED

    def solve_roughly(self, lam: float, start: Floats, max_features: int) -> Floats | None:
        """A rough solution, from a start on the leading features. None if that is not easy."""
        tolerances = np.maximum(self.tolerances, settings.rough_accuracy * self.weights)
        path = _padded(start.T[None].copy(), len(self.features))
        limits = Limits(settings.rough_sweeps, max_features)
        outcome = self._sweep(np.array([lam]), 0, True, limits, (tolerances, path))[1]
        return path[0].T if outcome == SOLVED else None

    def _sweep(
        self,
        lambdas: Floats,
        index: int,
        warm: bool,
        limits: Limits,
        rough: tuple[Floats, Floats] | None = None,
    ) -> tuple[int, int, int]:
        """Like `sweeps.descend`, but never paused. ``rough`` has other tolerances and a path."""
        tolerances, path = rough or (self.tolerances, self._padded_path())
        is_large_set = len(self.features) > settings.largest_cached_block
        if self._is_split or (is_large_set and (warm or self._is_large(path[max(index - 1, 0)]))):
            targets = self.weights, tolerances
            return self._large_descent().solve(targets, lambdas, path, index, warm, limits)
        block = sweeps.Block(
            self.prox.handle,
            self.presolved.penalty.inner_radius,
            self._gram.entries(),
            self.delta,
            self.curvature,
            self.features,
            self.features.argsort(),
            self.weights,
            tolerances,
        )
        lambdas = lambdas[: index + 1] if is_large_set else lambdas
        index, outcome, spent = sweeps.descend(block, lambdas, path, index, warm, limits)
        while outcome == PAUSED:  # This λ is finished alone, as some of its sweeps are spent.
            left = limits._replace(sweeps=limits.sweeps - spent)
            index, outcome, more = sweeps.descend(
                block, lambdas[: index + 1], path, index, True, left
            )
            spent += more
        return index, outcome, spent

    def _is_large(self, theta: Floats) -> bool:
        """`descend` sweeps only the rows in use, so it suits a large set with a small support.

        It needs Σ in double precision, which would take too much memory beside a sparse X.
        """
        if isinstance(self.presolved.problem.factor, SparseFactor):
            return True
        return bool(np.count_nonzero(theta.any(axis=0)) > settings.largest_cached_support)

    def _large_descent(self) -> LargeDescent:
        if self._large is None:
            self._large = LargeDescent(self.presolved, self._gram.for_large_sweeps())
        return self._large

    def _start_splitting(self, index: int) -> bool:
        theta = self.thetas[index]
        is_tall = _LEAST_SPLIT < len(theta) < self.presolved.problem.freedom
        if self._is_split or not (is_tall and suits_splitting(theta)):
            return False
        self._is_split = self._large_descent().start_splitting(theta)
        return self._is_split

    def _fall_back(self, index: int, request: Request, spent: int) -> Status:
        """Alternate Newton's method and sweeps, at a λ where ``spent`` sweeps have stalled."""
        lam, theta, size = self.lambdas[index], self.thetas[index], len(self.features)
        gram, thresholds = self._gram.entries()[:size, :size], lam * self.weights
        whole = Subproblem(self.prox, gram, self.curvature, self.delta.T, self.features, thresholds)
        is_brief = request.budget is Budget.SMALL or self._failing
        most_steps = settings.few_newton_steps if is_brief else settings.newton_steps
        for _ in range(1 if is_brief else _MOST_FALLBACKS):
            if spent >= request.max_iter or not np.isfinite(theta).all():
                break
            allowed, max_steps = lam * self.tolerances, min(most_steps, request.max_iter - spent)
            try:
                steps, is_solved = self._fallback.solve(lam, whole, theta, allowed, max_steps)
            except Unbounded as end:
                self.ray = end.ray
                return Status.UNBOUNDED
            if is_solved and self._newton_turns:
                self._newton_turns -= 1
            elif is_solved:
                self._newton_turns = self._next_newton_turns
                self._next_newton_turns *= 2
            else:
                limits = Limits(min(settings.patience, request.max_iter - spent - steps), size)
                _, outcome, more = self._sweep(self.lambdas[: index + 1], index, True, limits)
                is_solved, spent = outcome == SOLVED, spent + steps + more
            if is_solved:
                self._failing = False
                return Status.COMPLETED
        if request.budget is Budget.SMALL and spent < request.max_iter:
            return Status.STALLED
        # The checker will refuse this point. The next λ gets little effort, since the cause, such
        # as rounding or a wrong prox, will probably defeat that one too.
        self._failing, limit = True, 1e3 * RUNAWAY * self.presolved.original.problem.delta_size
        if not (self.curvature * np.abs(theta).max(axis=1) < limit).all():
            theta[:] = 0
        return Status.COMPLETED


def _padded(path: Floats, size: int) -> Floats:
    if path.shape[2] == size:
        return path
    padded = np.zeros((*path.shape[:2], size))
    padded[:, :, : path.shape[2]] = path
    return padded


class Fallback:
    """Serves one working set, until that set grows. It remembers its last solutions."""

    def __init__(self, presolved: Presolved) -> None:
        self._presolved = presolved
        self._sets: WorkingSets | None = None
        self._latest: list[Point] = []

    def solve(
        self, lam: float, whole: Subproblem, theta: Floats, allowed: Floats, max_steps: int
    ) -> tuple[int, bool]:
        """Improve θ in place. Raises `Unbounded` if a ray is found.

        Returns the steps taken, and whether each row's residual is known to be within ``allowed``.
        """
        if not self._presolved.penalty.is_group_lasso:
            if self._solve_atoms(lam, whole, theta, allowed, max_steps):
                return 1, True
            return self._solve_any_prox(lam, whole, theta, allowed, max_steps), False
        outcome = solve_group_lasso(whole, theta, allowed, max_steps, RUNAWAY)
        if not outcome.is_solved:
            _raise_if_ray(self._presolved, lam, whole, theta)
        return outcome.steps, outcome.is_solved

    def _solve_atoms(
        self, lam: float, whole: Subproblem, theta: Floats, allowed: Floats, max_steps: int
    ) -> bool:
        """False if the penalty is not a sum of atoms, or if the method fails."""
        presolved, features = self._presolved, whole.features
        if self._sets is None and (omega := presolved.penalty.row_atoms(features)) is not None:
            part = Problem(presolved.problem.factor.subset(features), whole.delta, len(features))
            weighted = omega.with_row_weights(whole.thresholds / lam)
            self._sets = WorkingSets(part, weighted, presolved.penalty.ridge, whole.curvature)
        if self._sets is None or max_steps < settings.few_newton_steps:
            return False
        is_near = bool(self._latest) and 0.7 * self._latest[-1].lam < lam < self._latest[-1].lam
        guess = extrapolated(self._latest, lam) if is_near else self._sets.at(lam, theta)
        point = self._sets.solve(
            guess,
            (0.02 * allowed / self._sets.terms(guess)).min(),
            10 * max_steps,
            is_near=True,
            on_drift=lambda move: _raise_if_ray(presolved, lam, whole, move.dense()),
        )
        if point.is_solved:
            theta[:] = whole.coordinate_step(point.theta)[0]  # The prox makes zeros and ties exact.
            self._latest = [*self._latest[-1:], point]
        return point.is_solved

    def _solve_any_prox(
        self, lam: float, whole: Subproblem, theta: Floats, allowed: Floats, max_steps: int
    ) -> int:
        lowered = whole._replace(thresholds=_NEAR_ENTRY * whole.thresholds)
        rows = np.flatnonzero(lowered.coordinate_step(theta)[0].any(axis=1) | theta.any(axis=1))
        if len(rows) == 0:
            return 0
        part, steps, best, best_step = whole.on(rows), 0, np.inf, 0
        for steps, (candidate, residual, move) in enumerate(newton_iterates(part, theta[rows]), 1):
            error = (residual / allowed[rows]).max()
            # The residual says little until it is small; then it shows when rounding takes over.
            if error < best or best * allowed.max() > 3e-6 * lam:
                best, best_step, theta[rows] = error, steps, candidate
            _raise_if_ray(self._presolved, lam, part, move)
            _raise_if_ray(self._presolved, lam, part, candidate)
            if best <= 0.1 or steps >= min(max_steps, best_step + 5):
                break
        return steps


def _raise_if_ray(presolved: Presolved, lam: float, part: Subproblem, move: Floats) -> None:
    """Projecting a move on the null space is costly, so it must look like a ray already."""
    problem, cost = presolved.problem, presolved.penalty.least_ray_cost
    moving = np.flatnonzero(move.any(axis=1))
    # Fewer columns than n−K are seldom dependent, though they often come near it.
    level = 1e-4 if len(moving) >= problem.freedom else 1e-8
    is_flat = np.vdot(move, part.gram @ move) <= level * (part.curvature @ move**2).sum()
    direction = SparseRows(part.features[moving], move[moving], problem.n_features)
    if not is_flat or np.vdot(part.delta, move) <= lam * cost(direction):
        return
    ray = nearest_ray(problem, direction)
    if np.vdot(problem.delta[ray.support], ray.rows) > lam * cost(ray):
        raise_if_unbounded(presolved, lam, ray)
