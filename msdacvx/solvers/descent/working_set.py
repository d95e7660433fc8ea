"""A growing set of features, and a path of solutions on them."""

from collections.abc import Callable

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import nearest_ray
from msdacvx.problem.factor import SparseFactor
from msdacvx.solvers.base import Budget, Request, Status
from msdacvx.solvers.descent.gram import GramBlock
from msdacvx.solvers.descent.large_descent import LargeDescent
from msdacvx.solvers.descent.sweeps import (
    PAUSED,
    RUNAWAY,
    SOLVED,
    STALLED,
    SUPPORT_LIMIT,
    Block,
    descend,
)
from msdacvx.solvers.newton import Subproblem, newton_iterates
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


class WorkingSet:
    def __init__(
        self, presolved: Presolved, lambdas: Floats, accuracy: float, gram: GramBlock
    ) -> None:
        self.presolved, self.lambdas, self.accuracy, self._gram = presolved, lambdas, accuracy, gram
        self.prox = presolved.penalty.row_prox
        self.ray: SparseRows | None = None
        self._unbounded_below = 0.0  # The ray says nothing about a λ above this.
        self._failing = False
        self._large: LargeDescent | None = None
        self._path = np.empty((len(lambdas), presolved.problem.delta.shape[1], 0))
        self._read_rows()

    @property
    def thetas(self) -> Floats:
        """A writable view of the path, (len(lambdas), len(features), K-1)."""
        return self._padded_path().swapaxes(1, 2)

    def _padded_path(self) -> Floats:
        self._path = _padded(self._path, len(self.features))  # Not in `add`: it is often unused.
        return self._path

    def add(self, new: Indices) -> None:
        self._gram.add(new)
        self._large = None
        self._read_rows()

    def _read_rows(self) -> None:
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
        """The features used at some points, and θ on them, laid out as the checker likes."""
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
        """Solve at ``lambdas[first:stop]``. Returns the index reached."""
        index, spent, fallbacks, budget = first, 0, 0, request.budget
        while index < stop:
            patience = max(settings.patience, len(self.features) // 2)
            # A point under way is finished alone, as some of its sweeps are gone.
            lambdas = self.lambdas[: index + 1 if spent else stop]
            allowed = min(patience - spent % patience, request.max_iter - spent)
            reached, outcome, sweeps = self._sweep(
                self.tolerances,
                lambdas,
                self._padded_path(),
                index,
                warm,
                (allowed, request.support_limit),
            )
            if reached > index:
                spent, fallbacks, self._failing = 0, 0, False
            index, spent, warm = reached, spent + sweeps, outcome != SOLVED
            report(index)
            if outcome == SUPPORT_LIMIT:
                return index, Status.SUPPORT_LIMIT
            if outcome != STALLED:
                continue
            if budget is Budget.EARLY_EXIT:
                return index, Status.STALLED
            if budget is Budget.SMALL and fallbacks and spent < request.max_iter:
                return index, Status.STALLED
            most = 1 if self._failing else settings.newton_fallbacks
            if spent >= request.max_iter or fallbacks >= most:
                self._give_up(index)
                index, spent, fallbacks, warm = index + 1, 0, 0, False
                continue
            fallbacks, brief = fallbacks + 1, budget is Budget.SMALL or self._failing
            steps = settings.few_newton_steps if brief else settings.newton_steps
            spent += self._newton(index, min(steps, request.max_iter - spent))
            if self.lambdas[index] < self._unbounded_below:
                return index, Status.UNBOUNDED
        return stop, Status.COMPLETED

    def solve_roughly(self, lam: float, start: Floats, max_features: int) -> Floats | None:
        """A rough solution, from a start on the leading features. None if that is not easy."""
        tolerances = np.maximum(self.tolerances, settings.rough_accuracy * self.weights)
        path = _padded(start.T[None].copy(), len(self.features))
        outcome, left = PAUSED, settings.rough_sweeps
        while outcome == PAUSED:
            _, outcome, sweeps = self._sweep(
                tolerances, np.array([lam]), path, 0, True, (left, max_features)
            )
            left -= sweeps
        return path[0].T if outcome == SOLVED else None

    def _sweep(
        self,
        tolerances: Floats,
        lambdas: Floats,
        path: Floats,
        index: int,
        warm: bool,
        limits: tuple[int, int],
    ) -> tuple[int, int, int]:
        """See `sweeps.descend` for the arguments."""
        if len(self.features) > settings.largest_cached_block:
            if warm or self._is_large(path[max(index - 1, 0)]):
                if self._large is None:
                    self._large = LargeDescent(self.presolved, self._gram.for_large_sweeps())
                targets = self.weights, tolerances
                return self._large.solve(targets, lambdas, path, index, warm, limits)
            lambdas = lambdas[: index + 1]
        block = Block(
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
        return descend(block, lambdas, path, index, warm, limits)

    def _is_large(self, theta: Floats) -> bool:
        """The kernel sweeps only the rows in use, but it needs all of Σ in double precision."""
        if isinstance(self.presolved.problem.factor, SparseFactor):
            return True
        return bool(np.count_nonzero(theta.any(axis=0)) > settings.largest_cached_support)

    def _give_up(self, index: int) -> None:
        """The checker will refuse this point. The next gets little effort, as whatever defeated
        this one, such as rounding or a wrong prox, will likely defeat it too.
        """
        self._failing, theta = True, self.thetas[index]
        limit = 1e3 * RUNAWAY * self.presolved.original.problem.delta_size
        if not (self.curvature * np.abs(theta).max(axis=1) < limit).all():
            theta[:] = 0

    def _newton(self, index: int, max_steps: int) -> int:
        """Take Newton steps until the point is solved or shown unbounded; return their number."""
        lam, theta, steps, size = self.lambdas[index], self.thetas[index], 0, len(self.features)
        if not np.isfinite(theta).all():
            return 0
        gram = self._gram.entries()[:size, :size]
        whole = Subproblem(
            self.prox, gram, self.curvature, self.delta.T, self.features, lam * self.weights
        )
        lowered = whole._replace(thresholds=settings.newton_near_entry * whole.thresholds)
        rows = np.flatnonzero(lowered.coordinate_step(theta)[0].any(axis=1) | theta.any(axis=1))
        if len(rows) == 0:
            return 0
        part, best, best_step = whole.on(rows), np.inf, 0
        for steps, (candidate, residual, move) in enumerate(newton_iterates(part, theta[rows]), 1):
            error = (residual / self.tolerances[rows]).max() / lam
            # The residual says little until it is small; then it shows when rounding takes over.
            if error < best or best * self.accuracy > 1e-5:
                best, best_step, theta[rows] = error, steps, candidate
            if self._is_ray(part, move, lam) or self._is_ray(part, candidate, lam):
                break
            if best <= 0.1 or steps >= min(max_steps, best_step + 5):
                break
        return steps

    def _is_ray(self, part: Subproblem, move: Floats, lam: float) -> bool:
        # Only a move that looks like a ray already is worth a projection. Fewer columns than n−K
        # are seldom dependent, though they often come near it.
        moving, presolved = np.flatnonzero(move.any(axis=1)), self.presolved
        level = 1e-4 if len(moving) >= presolved.problem.freedom else 1e-8
        flat = np.vdot(move, part.gram @ move) <= level * (part.curvature @ move**2).sum()
        direction = SparseRows(part.features[moving], move[moving], presolved.problem.n_features)
        if not flat or np.vdot(part.delta, move) <= lam * presolved.penalty.least_ray_cost(
            direction
        ):
            return False
        ray = nearest_ray(presolved.problem, direction)
        gain = np.vdot(presolved.problem.delta[ray.support], ray.rows)
        if gain <= lam * presolved.penalty.least_ray_cost(ray):
            return False
        if (below := presolved.unbounded_below(ray) / (1 + 1e-12)) > max(
            lam, self._unbounded_below
        ):
            self.ray, self._unbounded_below = presolved.postsolve_ray(ray), below
        return lam < self._unbounded_below


def _padded(path: Floats, size: int) -> Floats:
    if path.shape[2] == size:
        return path
    padded = np.zeros((*path.shape[:2], size))
    padded[:, :, : path.shape[2]] = path
    return padded
