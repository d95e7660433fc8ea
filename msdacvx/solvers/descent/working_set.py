"""A growing set of features, and a path of solutions on them."""

from collections.abc import Callable

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.factor import SparseFactor
from msdacvx.solvers.base import Budget, Request, Status, Unbounded
from msdacvx.solvers.descent.fallback import fall_back
from msdacvx.solvers.descent.gram import GramBlock
from msdacvx.solvers.descent.large_descent import LargeDescent
from msdacvx.solvers.descent.sweeps import PAUSED, RUNAWAY, SOLVED, STALLED, Block, descend
from msdacvx.solvers.newton import Subproblem
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings

# A λ is given up after this many fall-backs on Newton's method.
_MOST_FALLBACKS = 6


class WorkingSet:
    """Sweeps need Σ only on these features. Every other row of θ is held at zero."""

    def __init__(
        self, presolved: Presolved, lambdas: Floats, accuracy: float, gram: GramBlock
    ) -> None:
        self.presolved, self.lambdas, self.accuracy, self._gram = presolved, lambdas, accuracy, gram
        self.prox = presolved.penalty.row_prox
        self.ray: SparseRows | None = None
        self._failing = False  # Whether the last λ was given up.
        self._large: LargeDescent | None = None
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

        With ``warm``, the first λ starts from its own entry of the path. Sweeps run until they
        have cost about as much as Newton's method would, and then fall back on that method.
        """
        index, spent, fallbacks, budget = first, 0, 0, request.budget
        while index < stop:
            patience = max(settings.patience, len(self.features) // 2)
            # A λ that is under way is finished alone, as part of its budget of sweeps is spent.
            lambdas = self.lambdas[: index + 1 if spent else stop]
            allowed = min(patience - spent % patience, request.max_iter - spent)
            path, limits = self._padded_path(), (allowed, request.support_limit)
            reached, outcome, sweeps = self._sweep(
                self.tolerances, lambdas, path, index, warm, limits
            )
            if reached > index:
                spent, fallbacks, self._failing = 0, 0, False
            index, spent, warm = reached, spent + sweeps, outcome != SOLVED
            report(index)
            if outcome in (SOLVED, PAUSED):
                continue
            if outcome != STALLED:
                return index, Status.SUPPORT_LIMIT
            if budget is Budget.EARLY_EXIT:
                return index, Status.STALLED
            if budget is Budget.SMALL and fallbacks and spent < request.max_iter:
                return index, Status.STALLED
            most = 1 if self._failing else _MOST_FALLBACKS
            if spent >= request.max_iter or fallbacks >= most:
                self._give_up(index)
                index, spent, fallbacks, warm = index + 1, 0, 0, False
                continue
            fallbacks, brief = fallbacks + 1, budget is Budget.SMALL or self._failing
            steps = settings.few_newton_steps if brief else settings.newton_steps
            try:
                spent += self._newton(index, min(steps, request.max_iter - spent))
            except Unbounded as end:
                self.ray = end.ray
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
        """`descend` sweeps only the rows in use, so it suits a large set with a small support.

        It needs Σ in double precision, which would take too much memory beside a sparse X.
        """
        if isinstance(self.presolved.problem.factor, SparseFactor):
            return True
        return bool(np.count_nonzero(theta.any(axis=0)) > settings.largest_cached_support)

    def _give_up(self, index: int) -> None:
        """Leave a point for the checker to refuse.

        The next λ gets little effort, since the cause, such as rounding or a wrong prox, will
        probably defeat that one too.
        """
        self._failing, theta = True, self.thetas[index]
        limit = 1e3 * RUNAWAY * self.presolved.original.problem.delta_size
        if not (self.curvature * np.abs(theta).max(axis=1) < limit).all():
            theta[:] = 0

    def _newton(self, index: int, max_steps: int) -> int:
        lam, theta, size = self.lambdas[index], self.thetas[index], len(self.features)
        if not np.isfinite(theta).all():
            return 0
        gram, thresholds = self._gram.entries()[:size, :size], lam * self.weights
        whole = Subproblem(self.prox, gram, self.curvature, self.delta.T, self.features, thresholds)
        return fall_back(self.presolved, lam, whole, theta, lam * self.tolerances, max_steps)


def _padded(path: Floats, size: int) -> Floats:
    if path.shape[2] == size:
        return path
    padded = np.zeros((*path.shape[:2], size))
    padded[:, :, : path.shape[2]] = path
    return padded
