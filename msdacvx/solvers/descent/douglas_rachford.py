"""Douglas-Rachford splitting, for a working set of which most rows are in use.

The smaller the least eigenvalue of the correlations C, the slower sweeps are. Splitting (Lions and
Mercier, 1979) alternates the prox of the penalty with the prox of the quadratic, which is a product
with (C + ρI)⁻¹. One inverse serves many λs.
"""

import numpy as np
from scipy.linalg import lapack

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties.compiled_prox import CompiledProx
from msdacvx.solvers.anderson import accelerate_from_python, new_history
from msdacvx.solvers.descent.large_sweeps import State
from msdacvx.solvers.thin_products import times_from_python

# The first ρ, over the geometric mean of C's eigenvalues.
_SHIFT = 0.75
_LEAST_SHIFT = 1e-3  # Single precision may be unable to factorise C + ρI for a smaller ρ.
# Douglas-Rachford's over-relaxation factor, in (0, 2).
_RELAXATION = 1.3
# The changes that Anderson acceleration remembers.
_ANDERSON_MEMORY = 6
# Single precision can shrink a residual by about this factor before an exact gradient is needed.
SINGLE_PRECISION_GAIN = 1e6
# If C is nearly singular the factor is smaller, so a slow run settles for this one.
_GAIN_WHEN_SLOW, _SLOW_ITERATIONS = 1e4, 30


class Splitting:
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
        to_units, allowed = (
            self._deviations[:, None] / unit,
            state.allowed / self._deviations / unit,
        )
        history, first_size = new_history(_ANDERSON_MEMORY, theta.size, theta.size), 0.0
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
