"""Descent on the columns of a sparse X, for working sets whose block of Σ would outgrow X.

The sweeps are those of `kernel`, but they keep the scores Zθ up to date instead of the gradient.
"""

import numpy as np

from msdacvx._rows import lengths
from msdacvx._types import Floats, Indices
from msdacvx.problem.factor import Factor, SparseFactor
from msdacvx.solvers.descent.anderson import MEMORY
from msdacvx.solvers.descent.kernel import RUNAWAY, SOLVED, STALLED, SUPPORT_LIMIT
from msdacvx.solvers.descent.sparse_kernel import (
    accelerate,
    predict_point,
    subtract_products,
    sweep,
)
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


def is_too_large_for_gram(factor: Factor, size: int) -> bool:
    """Up to here the block and its working copies take less memory than X does."""
    if size <= settings.largest_small_block or not isinstance(factor, SparseFactor):
        return False
    return 8 * size**2 > factor.matrix.nnz


class SparseDescent:
    def __init__(
        self,
        presolved: Presolved,
        features: Indices,
        curvature: Floats,
        weights: Floats,
        tolerances: Floats,
    ) -> None:
        factor = presolved.problem.factor
        assert isinstance(factor, SparseFactor)
        self.prox, self.ridge = presolved.penalty.row_prox, presolved.penalty.ridge
        self.factor, self.features = factor, features
        self.curvature, self.weights, self.tolerances = curvature, weights, tolerances
        self.delta, matrix = presolved.problem.delta[features], factor.matrix
        self.columns = matrix.data, matrix.indices, matrix.indptr, factor.scale, factor.overlaps

    def solve(
        self,
        lambdas: Floats,
        path: Floats,
        index: int,
        warm: bool,
        max_sweeps: int,
        max_active: int,
    ) -> tuple[int, int, int]:
        """As `kernel.descend`, but it returns after one λ."""
        if not warm:
            predict_point(path, lambdas, index)
        lam, theta, sweeps = lambdas[index], path[index].T, 0
        subgradient, ascending = np.full(theta.shape, np.nan), self.features.argsort()
        while True:
            selected = theta.any(axis=1)
            scores = self._scores(self.features[selected], theta[selected])
            gradient = self._gradient(slice(None), theta, scores)
            entering = self.prox(gradient, lam * self.weights, self.features)
            residual = np.where(selected[:, None], gradient - subgradient, entering)
            far = self._is_far(slice(None), residual, lam)
            if not far.any():
                too_many = selected.sum() > max_active
                return (index, SUPPORT_LIMIT, 0) if too_many else (index + 1, SOLVED, 0)
            if sweeps >= max_sweeps or self._runs_away(slice(None), theta, lam):
                return index, STALLED, sweeps
            rows = ascending[(selected | far)[ascending]]
            theta[rows], subgradient[rows], spent = self._solve_active(
                rows, lam, theta[rows], scores, max_sweeps - sweeps
            )
            sweeps += spent

    def _solve_active(
        self, rows: Indices, lam: float, start: Floats, start_scores: Floats, max_sweeps: int
    ) -> tuple[Floats, Floats, int]:
        """Returns the rows of θ, their subgradients, and the number of sweeps."""
        # Acceleration takes any part that is affine in θ for the gradient; here, the scores.
        state = np.zeros((3, max(len(start), len(start_scores)), start.shape[1]))
        theta, scores = state[0, : len(start)], state[1, : len(start_scores)]
        theta[:], scores[:], subgradient = start, start_scores, np.empty(start.shape)
        history = np.empty((MEMORY + 1, 3, state[0].size))
        products, remembered = np.empty((2, MEMORY, MEMORY + 1)), -1
        fixed = self.prox.handle, self.columns, self.ridge, self.features[rows]
        by_row = self.delta[rows], self.curvature[rows], lam * self.weights[rows]
        generator = np.random.default_rng(0)
        for sweeps in range(1, max_sweeps + 1):
            sweep(*fixed, *by_row, generator.permutation(len(rows)), theta, scores, subgradient)
            residual = state[2, : len(rows)] = subgradient - self._gradient(rows, theta, scores)
            settled = not self._is_far(rows, residual, lam).any()
            if settled or sweeps == max_sweeps or self._runs_away(rows, theta, lam):
                break
            remembered = accelerate(state.reshape(3, -1), history, products, remembered)
        return theta, subgradient, sweeps

    def _scores(self, features: Indices, rows: Floats) -> Floats:
        n, extra = self.factor.basis.shape
        scores = np.zeros((n + extra, rows.shape[1]))
        scores[:n] = self.factor.project(features, rows.T).T
        return scores

    def _gradient(self, rows: Indices | slice, theta: Floats, scores: Floats) -> Floats:
        gradient = np.ascontiguousarray(self.delta[rows] - self.ridge * theta)
        subtract_products(self.columns, self.features[rows], scores, gradient)
        return gradient

    def _is_far(self, rows: Indices | slice, residual: Floats, lam: float) -> Floats:
        return ~(lengths(residual) <= lam * self.tolerances[rows])

    def _runs_away(self, rows: Indices | slice, theta: Floats, lam: float) -> bool:
        return not (self.curvature[rows] * np.abs(theta).sum(axis=1) < RUNAWAY * lam).all()
