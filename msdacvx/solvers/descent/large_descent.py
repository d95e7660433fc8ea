"""Coordinate descent on a working set too large for the cache, where memory limits a sweep.

The sweeps and their acceleration are those of `sweeps`. But each λ starts from one gradient in
double precision, and the sweeps follow the change in it in single precision. Once most rows of a
dense tall problem are in use, `Splitting` takes the place of the sweeps.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from msdacvx._utils.jit import times_from_python
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties.compiled_prox import CompiledProx
from msdacvx.solvers.descent.products import DenseBlock, Products, State, residuals
from msdacvx.solvers.descent.sweeps import (
    RUNAWAY,
    SOLVED,
    STALLED,
    SUPPORT_LIMIT,
    Limits,
    newton_cost,
)
from msdacvx.solvers.extrapolation import WarmStart, accelerate_from_python, new_history
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

# With so many rows in random order, a longer memory gains little.
_ANDERSON_MEMORY = 3
# A higher degree would amplify the errors of the solutions that are extrapolated.
_WARM_START_DEGREE = 7
# Splitting inverts all of the block, which suits the support only once this share is in use.
_SPLITTING_SHARE = 0.45
# The usual cost of splitting at one λ, in sweeps.
_SPLITTING_COST = 15
# The first ρ, over the geometric mean of C's eigenvalues.
_SHIFT = 0.75
_LEAST_SHIFT = 1e-3  # Single precision may be unable to factorise C + ρI for a smaller ρ.
# Douglas-Rachford's over-relaxation factor, in (0, 2).
_RELAXATION = 1.3
# The changes that Anderson acceleration remembers.
_SPLITTING_MEMORY = 6
# Single precision can shrink a residual by about this factor before an exact gradient is needed.
SINGLE_PRECISION_GAIN = 1e6
# If C is nearly singular the factor is smaller, so a slow run settles for this one.
_GAIN_WHEN_SLOW, _SLOW_ITERATIONS = 1e4, 30


class LargeDescent:
    """Serves one working set, until that set grows."""

    def __init__(self, presolved: Presolved, products: Products) -> None:
        self.products, self.features = products, products.features
        self.prox, self.delta = presolved.penalty.row_prox, presolved.problem.delta[self.features]
        self.curvature = presolved.curvature[self.features]
        # It extrapolates θ and its gradient together, in units that give each feature variance 1.
        self._warm_start = WarmStart(_WARM_START_DEGREE)
        self._units = np.sqrt([self.curvature, 1 / self.curvature])[:, :, None]
        self._splitting: Splitting | None = None
        is_tall = presolved.problem.freedom > len(self.features)
        self._may_split = is_tall and isinstance(products, DenseBlock)

    def solve(
        self,
        targets: tuple[Floats, Floats],
        lambdas: Floats,
        path: Floats,
        index: int,
        warm: bool,
        limits: Limits,
    ) -> tuple[int, int, int]:
        """Like `sweeps.descend`, but for one λ. ``targets`` holds the weights and tolerances."""
        lam, max_sweeps, sweeps = lambdas[index], limits.sweeps, 0
        theta, gradient = self._start(path, lambdas, index, warm)
        if limits.yields_to_newton:
            support = np.count_nonzero(lengths(theta))
            cost = 4e5 + support * theta.size / 4  # In single precision, and run from Python.
            max_sweeps = min(max_sweeps, max(int(newton_cost(support) / cost), 60))
        fixed = self.prox.handle, self.features, self.curvature, lam * targets[0], lam * targets[1]
        state = State(*fixed, gradient, theta, np.full(theta.shape, np.nan))
        while (errors := residuals(state, np.zeros(theta.shape))[1]).max() > 1:
            runs_away = not (self.curvature * np.abs(theta).sum(axis=1) < RUNAWAY * lam).all()
            if sweeps >= max_sweeps or runs_away:
                path[index] = theta.T
                return index, STALLED, sweeps
            sweeps += self._improve(state, errors, max_sweeps - sweeps)
            gradient[:] = self.delta - self.products.exactly(theta)
        path[index] = theta.T
        self._warm_start.add(lam, np.array([theta, gradient]) * self._units)
        # Splitting starts once the sweeps that it would save cost more than its inverse.
        saved = (sweeps - _SPLITTING_COST) * (len(lambdas) - index - 1)
        if saved * max(theta.shape[1], 4) >= len(theta):
            self.start_splitting(theta)
        if np.count_nonzero(theta.any(axis=1)) > limits.support:
            return index, SUPPORT_LIMIT, sweeps
        return index + 1, SOLVED, 0

    def _start(
        self, path: Floats, lambdas: Floats, index: int, warm: bool
    ) -> tuple[Floats, Floats]:
        """θ and its gradient, extrapolated from earlier λs unless a start is given."""
        if warm or index == 0:
            theta = np.array(path[index].T, order="C")
            return theta, self._gradient(theta)
        if self._warm_start.lambdas[:1] != [lambdas[index - 1]]:
            self._warm_start = WarmStart(_WARM_START_DEGREE)
            for i in range(max(index - 2, 0), index):
                solved = np.array([path[i].T, self._gradient(path[i].T)], order="C")
                self._warm_start.add(lambdas[i], solved * self._units)
        curve, gradient = self._warm_start.at(lambdas[index]) / self._units
        theta = np.multiply(curve, path[index - 1].T != 0, order="C")  # What has left stays at 0.
        return theta, np.subtract(gradient, self.products.nearly(theta - curve), order="C")

    def _gradient(self, theta: Floats) -> Floats:
        return np.subtract(self.delta, self.products.exactly(theta), order="C")

    def _improve(self, state: State, errors: Floats, max_sweeps: int) -> int:
        if self._splitting is None:
            return self._sweep(state, errors, max_sweeps)
        patience = settings.splitting_patience
        iterations = self._splitting.improve(self.prox, state, min(max_sweeps, patience))
        if iterations == patience:
            self._splitting = None
        return iterations

    def _sweep(self, state: State, errors: Floats, max_sweeps: int) -> int:
        """Sweep until convergence, or until single precision can do no more. Returns the count."""
        theta, generator, worst_errors = state.theta, np.random.default_rng(0), []
        image = self.products.zero_image(theta.shape[1])
        history = new_history(_ANDERSON_MEMORY, theta.size + image.size, theta.size)
        active = (lengths(theta) > 0) | (errors > 1)
        state.subgradient[~active] = np.nan
        while True:
            active |= errors > 1
            products = self.products.sweep(state, generator.permutation(active.nonzero()[0]), image)
            residual, errors = residuals(state, products)
            worst_errors.append(worst := errors.max())
            rounding = worst_errors[0] / SINGLE_PRECISION_GAIN
            is_stuck = 0.7 * min(worst_errors[:-3], default=np.inf) < worst < 1e3 * rounding
            is_over = not max(rounding, 0.7) < worst < np.inf
            if is_over or is_stuck or len(worst_errors) == max_sweeps:
                return len(worst_errors)
            point = np.append(theta, image)
            accelerate_from_python(history, point, residual.ravel(), True)
            theta[:] = point[: theta.size].reshape(theta.shape)
            image[:] = point[theta.size :].reshape(image.shape)

    def start_splitting(self, theta: Floats) -> bool:
        """Whether splitting now replaces the sweeps. It is tried only once."""
        if not (self._may_split and suits_splitting(theta)):
            return False
        assert isinstance(self.products, DenseBlock)
        self._may_split = False
        with suppress(np.linalg.LinAlgError):
            self._splitting = Splitting(self.products.correlations, self.products.deviations)
        return self._splitting is not None


def suits_splitting(theta: Floats) -> bool:
    return bool(np.count_nonzero(lengths(theta)) > _SPLITTING_SHARE * len(theta))


class Splitting:
    """Douglas-Rachford splitting, for a working set of which most rows are in use.

    The smaller the least eigenvalue of the correlations C, the slower sweeps are. Splitting (Lions
    and Mercier, 1979) alternates the prox of the penalty with the prox of the quadratic, which is a
    product with (C + ρI)⁻¹. One inverse serves many λs.
    """

    def __init__(self, correlations: Floats, deviations: Floats) -> None:
        """Raises LinAlgError if single precision cannot factorise the correlations."""
        self._correlations, self._deviations = np.ascontiguousarray(correlations), deviations
        # The eigenvalues have the same geometric mean as the pivots.
        pivots = np.diagonal(_cholesky(correlations, _LEAST_SHIFT)) ** 2
        self._invert(max(_SHIFT * float(np.exp(np.log(pivots).mean())), _LEAST_SHIFT))
        self._was_slow = False

    def _follow_penalty(self, state: State) -> None:
        """The best ρ is no more than about the penalty's curvature, which falls along the path."""
        sizes = state.curvature * lengths(state.theta)
        curvatures = state.thresholds[sizes > 0] / sizes[sizes > 0]
        shift = max(2 * np.median(curvatures), _LEAST_SHIFT) if len(curvatures) else np.inf
        if shift < self._shift / 2.5:  # A smaller change would not repay a new inverse.
            self._invert(float(shift))

    def _invert(self, shift: float) -> None:
        root = _cholesky(self._correlations, shift)
        self._inverse = lapack.spotri(root, lower=True, overwrite_c=True)[0].T
        self._inverse += np.triu(self._inverse, 1).T
        self._shift, self._error_per_step = shift, 0.0

    def improve(self, prox: CompiledProx, state: State, max_iterations: int) -> int:
        """Change θ and its subgradient in place, and return the number of iterations.

        Only the move from θ meets single precision, so rounding is relative to that move.
        """
        if self._was_slow:
            self._follow_penalty(state)
        theta, shift = state.theta, self._shift
        stiffness = shift * state.curvature[:, None]
        centre, steps = theta + state.gradient / stiffness, state.thresholds / stiffness[:, 0]
        point = np.where(np.isnan(state.subgradient), centre, theta + state.subgradient / stiffness)
        # In these units every feature has variance 1, and a typical error allowed is 1.
        unit = np.median(state.allowed / self._deviations)
        to_units = self._deviations[:, None] / unit
        allowed = state.allowed / self._deviations / unit
        history, first_size = new_history(_SPLITTING_MEMORY, theta.size, theta.size), 0.0
        for count in range(1, max_iterations + 1):
            solution = prox(point, steps, state.features)
            move = (solution - theta) * to_units
            step = shift * _times(self._inverse, 2 * move - (point - centre) * to_units) - move
            size = float((lengths(step) / allowed).max())
            first_size = first_size or size
            gain = SINGLE_PRECISION_GAIN if count < _SLOW_ITERATIONS else _GAIN_WHEN_SLOW
            is_spent = not size > first_size / gain or count == max_iterations
            if is_spent or self._is_solved(step, size, allowed):
                break
            point += _RELAXATION * step / to_units
            accelerate_from_python(history, point.ravel(), step.ravel(), False)
        theta[:], state.subgradient[:] = solution, stiffness * (point - solution)
        self._was_slow = count >= _SLOW_ITERATIONS * 2 // 3
        return count

    def _is_solved(self, step: Floats, size: float, allowed: Floats) -> bool:
        """The residual costs another product, so it is first estimated from the step's size."""
        if size * self._error_per_step > 0.6:
            return False
        residual = _times(self._correlations, step) + self._shift * step
        error = float((lengths(residual) / allowed).max())
        self._error_per_step = error / size
        return error <= 0.8


def _times(symmetric: Floats, rows: Floats) -> Floats:
    product = times_from_python(np.ascontiguousarray(rows.T, np.float32), symmetric)
    return np.ascontiguousarray(product.T, float)


def _cholesky(correlations: Floats, shift: float) -> Floats:
    shifted = correlations.copy().T
    shifted[np.diag_indices_from(shifted)] += shift
    root, failed = lapack.spotrf(shifted, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The correlations are not positive definite.")
    return np.asarray(root)
