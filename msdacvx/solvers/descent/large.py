"""Descent on a working set too large for the cache, where a sweep is bound by memory.

The sweeps and their acceleration are those of `kernel`. But each λ starts from one gradient in
double precision, and the sweeps follow the change in it in single precision. Once most rows of a
dense tall problem are in use, `splitting` takes the place of the sweeps.
"""

from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from msdacvx._rows import lengths
from msdacvx._types import Floats
from msdacvx.solvers.descent import block_kernels
from msdacvx.solvers.descent.block_kernels import State
from msdacvx.solvers.descent.extrapolation import extrapolation_weights
from msdacvx.solvers.descent.kernel import RUNAWAY, SOLVED, STALLED, SUPPORT_LIMIT
from msdacvx.solvers.descent.products import DenseBlock, Products
from msdacvx.solvers.descent.splitting import Splitting
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


class _Anderson:
    """The method of `anderson`, on arrays large enough for BLAS."""

    def __init__(self, size: int, image_size: int, units: Floats) -> None:
        memory, self._units = settings.large_anderson_memory, units
        self._moves, self._changes = np.empty((2, memory, size), np.float32)
        self._images, self._model = np.empty((memory, image_size), np.float32), np.eye(memory)
        self._previous: Any = None
        self._count = 0

    def improve(self, theta: Floats, image: Floats, slope: Floats) -> None:
        """In place."""
        previous, self._previous = self._previous, (theta.copy(), image.copy(), slope)
        if previous is None:
            return
        newest, count = self._count % len(self._moves), min(self._count + 1, len(self._moves))
        moves, changes, images = self._moves[:count], self._changes[:count], self._images[:count]
        moves[newest] = ((theta - previous[0]) * self._units).ravel()
        np.subtract(slope, previous[2], out=changes[newest])
        np.subtract(image.ravel(), previous[1].ravel(), out=images[newest])
        if self._count and not moves[newest] @ (slope - changes[newest] / 2) <= 0:
            theta[:], image[:] = previous[:2]  # The objective rose: the last move crossed a kink.
            self._previous, self._count = None, 0
            return
        model = self._model[:count, :count]
        model[:, newest], model[newest] = moves @ changes[newest], changes @ moves[newest]
        self._count += 1
        try:
            amounts = np.linalg.solve(model, moves @ slope).astype(np.float32)
        except np.linalg.LinAlgError:
            amounts = np.full(count, np.inf, np.float32)
        if not np.abs(amounts).max() < 1e4:
            self._count = 0
            return
        theta -= (amounts @ moves).reshape(theta.shape) / self._units
        image -= (amounts @ images).reshape(image.shape)


class LargeDescent:
    """It serves one working set, until that grows."""

    def __init__(self, presolved: Presolved, products: Products) -> None:
        self.presolved, self.products, self.features = presolved, products, products.features
        self.prox, self.delta = presolved.penalty.row_prox, presolved.problem.delta[self.features]
        self.curvature = presolved.curvature[self.features]
        self._deviations = np.sqrt(self.curvature)
        self._typical_deviation = np.median(self._deviations)
        self._solved: dict[int, Floats] = {}  # The gradients at the last few points.
        self._splitting: Splitting | None = None
        is_tall = presolved.problem.freedom > len(self.features)
        self._may_split = is_tall and isinstance(products, DenseBlock)

    def solve(
        self,
        weights: Floats,
        tolerances: Floats,
        lambdas: Floats,
        path: Floats,
        index: int,
        warm: bool,
        max_sweeps: int,
        max_active: int,
    ) -> tuple[int, int, int]:
        """As `kernel.descend`, but it returns after one λ."""
        lam, (theta, base) = lambdas[index], self._start(path, lambdas, index, warm)
        subgradient, outcome, sweeps = np.full(theta.shape, np.nan), SOLVED, 0
        while True:
            rows = self.features, base, self.curvature, lam * weights, *self._units(lam)
            state = State(rows, theta, subgradient, lam * tolerances, np.empty(len(theta)))
            if self._measure(state, np.zeros(theta.shape, np.float32)) <= 1:
                break
            if sweeps >= max_sweeps or self._runs_away(lam, theta):
                outcome = STALLED
                break
            sweeps += self._improve(state, max_sweeps - sweeps)
            base = self._gradient(theta)
        path[index] = theta.T
        self._consider_splitting(theta, sweeps, len(lambdas) - index - 1)
        self._solved = {
            i: known
            for i, known in self._solved.items()
            if 0 < index - i <= settings.extrapolation_degree
        }
        self._solved[index] = base
        if outcome == SOLVED and np.count_nonzero(theta.any(axis=1)) > max_active:
            outcome = SUPPORT_LIMIT
        return (index + 1, SOLVED, 0) if outcome == SOLVED else (index, outcome, sweeps)

    def _gradient(self, theta: Floats) -> Floats:
        return np.ascontiguousarray(self.delta - self.products.exactly(theta))

    def _start(
        self, path: Floats, lambdas: Floats, index: int, warm: bool
    ) -> tuple[Floats, Floats]:
        """Extrapolate θ and its gradient, holding at zero what has just left."""
        if warm or index == 0:
            self._solved = {}
            return (theta := np.array(path[index].T, order="C")), self._gradient(theta)
        known = takewhile(self._solved.__contains__, range(index - 1, -1, -1))
        gradients = [self._solved[i] for i in known]
        recent = np.arange(index - 1, -1, -1)[: max(len(gradients), 2)]
        scaled = (path[recent] * self._deviations).reshape(len(recent), -1)
        weights = extrapolation_weights(lambdas[recent], scaled, lambdas[index])
        curve = np.ascontiguousarray(np.tensordot(weights, path[recent[: len(weights)]], 1).T)
        theta = curve * np.ascontiguousarray(path[index - 1].T != 0)
        if len(weights) > len(gradients):
            return theta, self._gradient(theta)
        gradient = np.tensordot(weights, gradients[: len(weights)], 1)
        return theta, gradient - self.products.nearly(theta - curve)

    def _units(self, lam: float) -> tuple[Floats, Floats]:
        unit = lam / self._typical_deviation
        return self._deviations / unit, self._deviations * unit

    def _measure(self, state: State, products: Floats) -> float:
        """Fill in the errors and the slope, and return the worst error."""
        self._slope, row = np.empty(state.theta.shape, np.float32), np.empty(state.theta.shape[1])
        fixed = self.prox.handle, state.rows, self.products.ridge, np.ascontiguousarray(products)
        block_kernels.measure(*fixed, *state[1:], self._slope, row)
        return float(state.errors.max())

    def _sweeps(self, state: State, most: int) -> int:
        """Until they converge, or single precision can do no more. Returns their number."""
        products, (rows, theta, subgradient, _, errors) = self.products, state
        image, generator = products.zero_image(theta.shape[1]), np.random.default_rng(0)
        anderson, seen = _Anderson(theta.size, image.size, rows[4][:, None]), []
        active = (lengths(theta) > 0) | (errors > 1)
        subgradient[~active] = np.nan
        for sweeps in range(1, most + 1):
            active |= errors > 1
            order = generator.permutation(active.nonzero()[0])
            products.sweep(image, self.prox.handle, rows, order, theta, subgradient)
            worst = self._measure(state, products.products(image, theta.shape[1]))
            seen.append(worst)
            stuck = len(seen) > 4 and 0.7 * min(seen[:-3]) < worst < 1e3 * seen[0] / products.reach
            if (
                worst <= max(seen[0] / products.reach, 0.7)
                or stuck
                or sweeps == most
                or worst == np.inf
            ):
                break
            anderson.improve(theta, image, self._slope.ravel())
        return sweeps

    def _improve(self, state: State, most: int) -> int:
        if self._splitting is None:
            return self._sweeps(state, most)
        count = self._splitting.improve(self.prox, state, min(most, settings.inverse_patience))
        if count == settings.inverse_patience:
            self._splitting = None
        return count

    def _consider_splitting(self, theta: Floats, sweeps: int, n_left: int) -> None:
        """Once, when the sweeps that it would save cost more than its inverse."""
        size, n_contrasts = theta.shape
        saved = (sweeps - settings.inverse_cost) * n_left * max(n_contrasts, 4)
        if not self._may_split or saved < size:
            return
        if np.count_nonzero(lengths(theta)) > settings.inverse_share * size:
            assert isinstance(self.products, DenseBlock)
            self._may_split = False
            with suppress(np.linalg.LinAlgError):
                self._splitting = Splitting(self.products.correlations, self._deviations)

    def _runs_away(self, lam: float, theta: Floats) -> bool:
        return not (self.curvature * np.abs(theta).sum(axis=1) < RUNAWAY * lam).all()
