"""Group SLOPE (Brzyski, Gossmann, Su and Bogdan, 2019)."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import TIED_LENGTHS
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.base import MatrixNorm
from msdacvx.penalties.row_norms import GroupLasso


class GroupSLOPE(MatrixNorm):
    """Ω(θ) = Σ_i w_i ‖θ‖₍ᵢ₎, where ‖θ‖₍₁₎ ≥ ‖θ‖₍₂₎ ≥ … are the rows' norms, sorted.

    Parameters
    ----------
    weights : array of shape (m,), for m ≤ p
        They must not increase or be negative, and the first is positive. If there are fewer than
        features, the last is repeated.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[3.0, 6.0])
    >>> mx.solve(problem, 1.0, mx.GroupSLOPE([2, 1])).theta.round(6).tolist()
    [[2.0], [4.0]]
    """

    def __init__(self, weights: Any) -> None:
        self.weights = weights

    def check_parameters(self) -> None:
        weights = validate.finite_array(self.weights, "SLOPE's weights")
        if weights.ndim != 1 or len(weights) == 0 or weights[0] <= 0 or weights.min() < 0:
            raise ValueError("SLOPE's weights must be a list of numbers ≥ 0, the first positive.")
        if len(rises := np.flatnonzero(np.diff(weights) > 0)):
            i = rises[0]
            raise ValueError(
                f"SLOPE's weights must not increase, but weights[{i + 1}] = {weights[i + 1]:g} "
                f"follows {weights[i]:g}. Sort them, largest first."
            )

    def for_features(self, n_features: int) -> "GroupSLOPE":
        return GroupSLOPE(self._padded_weights(n_features))

    def on_rows(self, rows: Indices) -> "GroupSLOPE":
        return GroupSLOPE(self.weights[: len(rows)])

    def _padded_weights(self, n_features: int) -> Floats:
        weights = np.asarray(self.weights, dtype=float)
        if len(weights) > n_features:
            raise ValueError(f"SLOPE has {len(weights)} weights for {n_features} features.")
        return np.append(weights, np.full(n_features - len(weights), weights[-1]))

    def expression(self, theta: Any) -> Any:
        import cvxpy as cp

        norms, weights = GroupLasso().row_expression(theta), self._padded_weights(theta.shape[0])
        last = weights[-1]
        extra = weights[weights > last] - last  # Only these make the program large.
        return last * cp.sum(norms) + (cp.dotsort(norms, extra) if len(extra) else 0)

    def value(self, theta: Floats, hint: Any = None) -> float:
        norms = np.sort(lengths(theta))[::-1]
        return float(self.weights @ norms)

    def dual(self, gradient: Floats) -> float:
        return float((np.sort(lengths(gradient))[::-1].cumsum() / self.weights.cumsum()).max())

    def row_residuals(self, gradient: Floats, theta: Floats, hint: Any = None) -> Floats:
        norms = lengths(theta)
        rows = np.argsort(-norms)[: np.count_nonzero(norms)]
        directions = theta[rows] / norms[rows, None]
        along = np.einsum("jk,jk->j", gradient[rows], directions)
        # Rows of one length may share out their weights in any way, so only their total is fixed.
        tie = np.cumsum(np.diff(np.log(norms[rows]), prepend=np.inf) < -TIED_LENGTHS) - 1
        slopes = (
            along + (np.bincount(tie, self.weights[: len(rows)] - along) / np.bincount(tie))[tie]
        )
        return lengths(gradient[rows] - slopes[:, None] * directions) / self.weights[:1]

    def excess(self, gradient: Floats, lam: float) -> tuple[float, Floats]:
        outside = self.prox_matrix(gradient, lam)  # By Moreau's decomposition.
        return float(np.vdot(outside, outside)), outside

    def prox_matrix(self, theta: Floats, step: float) -> Floats:
        from msdacvx.penalties.sorted_prox import sorted_prox_from_python  # It loads numba.

        thresholds, norms = step * self._padded_weights(len(theta)), lengths(theta)
        rows = np.flatnonzero(norms > thresholds[-1])  # No other can be pooled above 0.
        order = rows[np.argsort(-norms[rows])]
        return sorted_prox_from_python(np.ascontiguousarray(theta, float), thresholds, order)
