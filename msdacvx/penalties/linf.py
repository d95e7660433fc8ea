"""The l1/l∞ penalty."""

from typing import Any

import numpy as np

from msdacvx._utils.rows import lengths, row_sums
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Norm, RowNorm


class GroupLinf(RowNorm):
    """The l1/l∞ penalty, Ω(θ) = Σ_j w_j ‖θ_j‖∞.

    Parameters
    ----------
    weights : array of shape (p,), dict or Series, optional
        The w_j, as in `GroupLasso`.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
    >>> mx.solve(problem, 3.0, mx.GroupLinf()).theta.round(6)
    array([[2., 2.]])
    """

    def __init__(self, *, weights: Any = None) -> None:
        self.weights = weights

    def norm_of_rows(self) -> Norm:
        return MaximumNorm()

    def prox(self, row: Floats, step: float) -> Floats:
        """Minimise ½‖v − row‖² + step·Ω(v) over one row v, of weight 1.

        Parameters
        ----------
        row : ndarray of shape (K-1,)
            It is overwritten.
        step : float
            At least 0.

        Returns
        -------
        ndarray of shape (K-1,)
            ``row``, which now holds the minimiser.
        """
        # Clip at the height that removes ``step`` in all. Each pass drops the entries below it.
        height, clipped = 0.0, -1
        while True:
            total, count = 0.0, 0
            for k in range(len(row)):
                if abs(row[k]) > height:
                    total += abs(row[k])
                    count += 1
            if count in (clipped, 0):
                break
            height, clipped = max((total - step) / count, height), count
        for k in range(len(row)):
            row[k] = min(max(row[k], -height), height)
        return row


class MaximumNorm(Norm):
    def expression(self, theta: Any) -> Any:
        import cvxpy as cp

        return cp.norm(theta, "inf", axis=1)

    def value(self, rows: Floats) -> Floats:
        return np.maximum.reduce(list(np.moveaxis(np.abs(rows), -1, 0)))

    def dual(self, rows: Floats) -> Floats:
        return row_sums(np.abs(rows))

    def excess(self, gradient: Floats, thresholds: Floats) -> Floats:
        beyond = ~(self.dual(gradient) <= thresholds)
        excess, sizes = np.zeros(beyond.shape), np.abs(gradient[beyond])
        excess[beyond] = _simplex_distance(sizes, np.ones(sizes.shape, bool), thresholds[beyond])
        return excess

    def distance(self, gradient: Floats, rows: Floats, thresholds: Floats) -> Floats:
        largest = np.abs(rows) >= self.value(rows)[..., None] * (1 - 1e-12)
        return _simplex_distance(np.where(rows < 0, -gradient, gradient), largest, thresholds)

    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]:
        largest = np.abs(rows) >= self.value(rows)[:, None] * (1 - 1e-12)
        signs, tied = np.sign(rows) * largest, largest.sum(axis=1, keepdims=True) > 1
        other_end = signs * ~tied
        return np.minimum(signs, other_end), np.maximum(signs, other_end), True

    def equivalence_constant(self, n_contrasts: int) -> float:
        return float(np.sqrt(n_contrasts))


def _simplex_distance(points: Floats, allowed: Floats, totals: Floats) -> Floats:
    """The distance to {s ≥ 0 : Σs = total, s = 0 where not allowed}."""
    ordered = np.sort(np.where(allowed, points, -np.inf))[..., ::-1]
    shifts = (ordered.cumsum(axis=-1) - totals[..., None]) / np.arange(1, points.shape[-1] + 1)
    nearest = np.maximum(points - shifts.max(axis=-1, keepdims=True), 0) * allowed
    return lengths(points - nearest)
