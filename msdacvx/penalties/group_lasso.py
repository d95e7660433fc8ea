"""The paper's penalty."""

from typing import Any

import numpy as np

from msdacvx._types import Floats
from msdacvx.penalties.base import RowNorm, lengths


class GroupLasso(RowNorm):
    """Ω(θ) = Σ_j w_j ‖θ_j‖₂.

    Parameters
    ----------
    weights : array of shape (p,), optional
        All 1 by default. 0 leaves a feature unpenalised, and infinity excludes it.
    """

    def __init__(self, weights: Any = None) -> None:
        self.weights = weights

    def row_expressions(self, theta: Any) -> Any:
        import cvxpy as cp

        return cp.abs(theta[:, 0]) if theta.shape[1] == 1 else cp.norm(theta, 2, axis=1)

    def prox(self, row: Floats, step: float) -> Floats:
        square = 0.0
        for k in range(len(row)):
            square += row[k] * row[k]
        shrinkage = 1 - step / np.sqrt(square) if square > step * step else 0.0
        for k in range(len(row)):
            row[k] *= shrinkage
        return row

    def norm(self, rows: Floats) -> Floats:
        return lengths(rows)

    def dual_norm(self, rows: Floats) -> Floats:
        return lengths(rows)

    def distance(self, gradient: Floats, rows: Floats, levels: Floats) -> Floats:
        sizes = lengths(rows)
        pull = np.divide(levels, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        remainder = lengths(gradient - pull[..., None] * rows)
        return np.where(sizes > 0, remainder, np.maximum(remainder - levels, 0))

    def stretch(self, width: int) -> float:
        return 1.0
