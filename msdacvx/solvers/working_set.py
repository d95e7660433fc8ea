"""A growing set of features, and a path of solutions on them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import SparseRows
from msdacvx.certificates.rays import nearest_ray
from msdacvx.solvers import kernel
from msdacvx.solvers.gram import GramBlock
from msdacvx.solvers.newton import Subproblem, newton_iterates
from msdacvx.solvers.sparse_descent import SparseDescent, is_too_large_for_gram
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits

# Sweeps that cost about as much as a rescue by Newton's method.
_PATIENCE = 300
_NEWTON_STEPS, _HASTY_NEWTON_STEPS = 150, 15
_RESCUES = 6
_PROBE_ACCURACY, _PROBE_SWEEPS = 3e-3, 60
_NEAR = 0.7  # Newton steps also move the zero rows that are this close to entering.


class WorkingSet:
    def __init__(self, task: Task, lambdas: Floats, accuracy: float, *, hasty: bool) -> None:
        """A hasty solve stops, with the reason "hard", at a point that resists a short rescue."""
        self.task, self.lambdas, self.accuracy, self.hasty = task, lambdas, accuracy, hasty
        self.prox = task.prox
        self.features = np.empty(0, np.intp)
        self.ray: SparseRows | None = None
        self._ray_level = 0.0  # The ray says nothing about a λ above this.
        self._failing = False
        self._block = GramBlock(task.reduced.factor, task.ridge)
        self._path = np.empty((len(lambdas), task.problem.delta.shape[1], 0))
        self.add(self.features)

    @property
    def thetas(self) -> Floats:
        """A writable view of the path, (len(lambdas), len(features), K-1)."""
        return self._padded_path().swapaxes(1, 2)

    def _padded_path(self) -> Floats:
        self._path = _padded(self._path, len(self.features))  # Not in `add`: leaps need no path.
        return self._path

    @property
    def gram(self) -> Floats:
        return self._block.covering(self.features)[: len(self.features), : len(self.features)]

    def add(self, new: Indices) -> None:
        task = self.task
        self.features = np.concatenate([self.features, new])
        self.delta = np.ascontiguousarray(task.reduced.delta[self.features].T)
        self.curvature = task.curvature[self.features]
        if len(task.free):
            diagonal = task.reduced.factor.variances[self.features]
            self.curvature = np.where(diagonal > 0, diagonal, self.curvature)
        self.weights, self.tolerances = task.targets(self.features, self.accuracy)

    def extract(self, points: Indices) -> tuple[Indices, Floats]:
        """The features used at some points, and θ on them, laid out as the checker likes."""
        path = self._padded_path()
        path = path if len(points) == len(path) else path[points]
        used = np.flatnonzero(np.einsum("ikj->j", path != 0))
        return self.features[used], path.swapaxes(0, 1).take(used, axis=2).transpose(1, 2, 0)

    def retarget(self, task: Task) -> None:
        """Change to a task with the same Σ, keeping the Gram matrix and the solutions."""
        self.task = task
        self.add(self.features[:0])

    def gradient(self, theta: Floats) -> Floats:
        """δ − Σθ over all p rows, for a θ on the working set."""
        active = np.flatnonzero(theta.any(axis=1))
        return self.task.reduced.gradient(self.features[active], theta[active])

    def solve(
        self,
        first: int,
        stop: int,
        limits: Limits,
        *,
        warm: bool = False,
        report: Callable[[int], object] = lambda done: None,
    ) -> tuple[int, str]:
        """Solve at ``lambdas[first:stop]``. Returns the index reached, and the reason."""
        index, spent, rescues = first, 0, 0
        while index < stop:
            patience = max(_PATIENCE, len(self.features) // 2)
            # A point under way is finished alone, as part of its budget is gone.
            lambdas = self.lambdas[: index + 1 if spent else stop]
            budget = min(patience - spent % patience, limits.max_iter - spent)
            reached, status, sweeps = self._sweep(
                self.tolerances,
                lambdas,
                self._padded_path(),
                index,
                warm,
                budget,
                limits.max_features,
            )
            if reached > index:
                spent, rescues, self._failing = 0, 0, False
            index, spent, warm = reached, spent + sweeps, status != kernel.SOLVED
            report(index)
            if status == kernel.CROWDED:
                return index, "max_features"
            if status == kernel.STALLED:
                if limits.scout:
                    return index, "hard"
                if self.hasty and rescues and spent < limits.max_iter:
                    return index, "hard"
                if spent >= limits.max_iter or rescues >= (1 if self._failing else _RESCUES):
                    self._give_up(index)
                    index, spent, rescues, warm = index + 1, 0, 0, False
                    continue
                rescues += 1
                steps = _HASTY_NEWTON_STEPS if self.hasty or self._failing else _NEWTON_STEPS
                spent += self._rescue(index, min(steps, limits.max_iter - spent))
                if self.lambdas[index] < self._ray_level:
                    return index, "floor"
        return stop, "completed"

    def probe(self, lam: float, start: Floats, max_features: int) -> Floats | None:
        """A rough solution, from a start on the leading features. None if that is not easy."""
        tolerances = np.maximum(self.tolerances, _PROBE_ACCURACY * self.weights)
        path = _padded(start.T[None].copy(), len(self.features))
        status, left = kernel.PAUSED, _PROBE_SWEEPS
        while status == kernel.PAUSED:
            _, status, sweeps = self._sweep(
                tolerances, np.array([lam]), path, 0, True, left, max_features
            )
            left -= sweeps
        return path[0].T if status == kernel.SOLVED else None

    def _sweep(self, tolerances: Floats, *request: Any) -> tuple[int, int, int]:
        """``request`` holds the kernel's arguments from ``lambdas`` on."""
        task, features, size = self.task, self.features, len(self.features)
        if self._block.size < size and is_too_large_for_gram(task.reduced.factor, size):
            columns = SparseDescent(task, features, self.curvature, self.weights, tolerances)
            return columns.solve(*request)
        rows = self.curvature, self.delta, features, features.argsort(), self.weights, tolerances
        gram = self._block.covering(features)
        return kernel.descend(self.prox.handle, task.inner_radius, gram, *rows, *request)

    def _give_up(self, index: int) -> None:
        """The certificate will report the shortfall. The next point gets little effort, as
        whatever defeated this one, such as rounding or a wrong prox, will likely defeat it too.
        """
        self._failing, theta = True, self.thetas[index]
        if not (
            self.curvature * np.abs(theta).max(axis=1) < 1e15 * self.task.problem.delta_size
        ).all():
            theta[:] = 0

    def _rescue(self, index: int, max_steps: int) -> int:
        """Take Newton steps until the point is solved or shown unbounded; return their number."""
        lam, theta, steps = self.lambdas[index], self.thetas[index], 0
        if not np.isfinite(theta).all():
            return 0
        whole = Subproblem(
            self.prox, self.gram, self.curvature, self.delta.T, self.features, lam * self.weights
        )
        near = whole._replace(levels=_NEAR * whole.levels).coordinate_step(theta)[0]
        rows = np.flatnonzero(near.any(axis=1) | theta.any(axis=1))
        if len(rows) == 0:
            return 0
        part, best, best_step = whole.on(rows), np.inf, 0
        for steps, (candidate, residual, move) in enumerate(newton_iterates(part, theta[rows]), 1):
            shortfall = (residual / self.tolerances[rows]).max() / lam
            # The residual says little until it is small; then it shows when rounding takes over.
            if shortfall < best or best * self.accuracy > 1e-5:
                best, best_step, theta[rows] = shortfall, steps, candidate
            if self._is_ray(part, move, lam) or self._is_ray(part, candidate, lam):
                break
            if best <= 0.1 or steps >= min(max_steps, best_step + 5):
                break
        return steps

    def _is_ray(self, part: Subproblem, move: Floats, lam: float) -> bool:
        # Only a move that looks like a ray already is worth a projection.
        flat = np.vdot(move, part.gram @ move) <= 1e-4 * (part.curvature @ move**2).sum()
        moving, reduced = np.flatnonzero(move.any(axis=1)), self.task.reduced
        direction = SparseRows(part.features[moving], move[moving], reduced.n_features)
        if not flat or np.vdot(part.delta, move) <= lam * self.task.ray_cost(direction):
            return False
        ray = nearest_ray(reduced, direction)
        if (level := self.task.ray_level(ray) / (1 + 1e-12)) > max(lam, self._ray_level):
            self.ray, self._ray_level = self.task.lift_ray(ray), level
        return lam < self._ray_level


def _padded(path: Floats, size: int) -> Floats:
    if path.shape[2] == size:
        return path
    padded = np.zeros((*path.shape[:2], size))
    padded[:, :, : path.shape[2]] = path
    return padded
