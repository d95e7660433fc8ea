"""Douglas-Rachford splitting, for a large working set of which most rows are in use.

Sweeps are as slow as the least eigenvalue of the correlations C is small. Splitting alternates the
prox with a product by (C + ρI)⁻¹, and one inverse serves the rest of the path.
"""

import numpy as np
from scipy.linalg import lapack

from msdacvx._rows import lengths
from msdacvx._types import Floats
from msdacvx.penalties.compiled_prox import CompiledProx
from msdacvx.solvers.descent.block_kernels import State
from msdacvx.solvers.descent.symmetric import symmetric_product
from msdacvx.solvers.settings import settings

# Single precision shrinks a residual by the first factor at best, and by the second if C is nearly
# singular. A run that is slow to reach the first starts afresh, from an exact gradient.
_REACH, _SURE_REACH, _SLOW = 1e6, 1e4, 30


class Splitting:
    def __init__(self, correlations: Floats, deviations: Floats) -> None:
        """Raises LinAlgError if single precision cannot factorise the correlations."""
        self._correlations, self._deviations = correlations, deviations
        # The eigenvalues have the same geometric mean as the pivots.
        pivots = np.diagonal(_cholesky(correlations, 1e-3)) ** 2
        self._shift = settings.inverse_shift * float(np.exp(np.log(pivots).mean()))
        root = _cholesky(correlations, self._shift)
        self._inverse = lapack.spotri(root, lower=True, overwrite_c=True)[0].T
        self._error_per_step = 0.0

    def improve(self, prox: CompiledProx, state: State, most: int) -> int:
        """Change θ and its subgradient in place, and return the number of iterations.

        Only the move from θ meets single precision, so rounding is relative to that.
        """
        features, gradient, curvature, thresholds = state.rows[:4]
        theta, shift = state.theta, self._shift
        stiffness, steps = shift * curvature[:, None], thresholds / (shift * curvature)
        centre = theta + gradient / stiffness
        point = np.where(np.isnan(state.subgradient), centre, theta + state.subgradient / stiffness)
        # In these units every feature has unit variance, and a typical error allowed is 1.
        unit = np.median(state.allowed / self._deviations)
        inward, allowed = self._deviations[:, None] / unit, state.allowed / self._deviations / unit
        anderson, first = _Anderson(theta.size), 0.0
        for count in range(1, most + 1):
            solution = prox(point, steps, features)
            move = (solution - theta) * inward
            reflected = 2 * move - (point - centre) * inward
            step = shift * symmetric_product(self._inverse, reflected.T) - move.T.astype(np.float32)
            size = float((lengths(step.T) / allowed).max())
            first = first or size
            reach = _REACH if count < _SLOW else _SURE_REACH
            if not size > first / reach or count == most or self._is_solved(step, size, allowed):
                break
            point += anderson.move(settings.inverse_relaxation * step).T / inward
        theta[:], state.subgradient[:] = solution, stiffness * (point - solution)
        return count

    def _is_solved(self, step: Floats, size: float, allowed: Floats) -> bool:
        """The residual costs another product, so it is first guessed from the step's size."""
        if size * self._error_per_step > 0.6:
            return False
        residual = symmetric_product(self._correlations, step) + self._shift * step
        error = float((lengths(residual.T) / allowed).max())
        self._error_per_step = error / size
        return error <= 0.8


class _Anderson:
    """Anderson's method in its least-squares form, as these steps are not gradients."""

    def __init__(self, size: int) -> None:
        memory = settings.inverse_memory
        self._changes, self._moves = np.empty((2, memory, size), np.float32)
        self._gram, self._count = np.zeros((memory, memory)), 0
        self._last: tuple[Floats, Floats] | None = None

    def move(self, step: Floats) -> Floats:
        flat = move = step.ravel()
        if self._last is not None:
            newest, count = self._count % len(self._gram), min(self._count + 1, len(self._gram))
            changes, gram = self._changes[:count], self._gram[:count, :count]
            np.subtract(flat, self._last[0], out=changes[newest])
            np.add(self._last[1], changes[newest], out=self._moves[newest])
            gram[newest] = gram[:, newest] = changes @ changes[newest]
            gram[newest, newest] *= 1 + 1e-5
            *_, amounts, failed = lapack.dposv(gram, changes @ flat)
            if not failed:
                move = flat - amounts.astype(np.float32) @ self._moves[:count]
            self._count += 1
        self._last = flat, move
        return move.reshape(step.shape)


def _cholesky(correlations: Floats, shift: float) -> Floats:
    shifted = correlations[:, : len(correlations)].copy().T
    shifted[np.diag_indices_from(shifted)] += shift
    root, failed = lapack.spotrf(shifted, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("The correlations are not positive definite.")
    return np.asarray(root)
