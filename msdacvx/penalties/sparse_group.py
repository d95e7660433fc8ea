"""The sparse group lasso (Simon, Friedman, Hastie and Tibshirani, 2013)."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths, row_sums
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Norm, RowNorm


class SparseGroupLasso(RowNorm):
    """Ω(θ) = Σ_j w_j (l1_ratio·‖θ_j‖₁ + (1 − l1_ratio)·‖θ_j‖₂), which can zero part of a row.

    Parameters
    ----------
    l1_ratio : float
        From 0, the group lasso, to 1, the lasso.
    weights : array of shape (p,), dict or Series, optional
        The w_j, as in `GroupLasso`.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[4.0, 0.5]])
    >>> mx.solve(problem, 2.0, mx.SparseGroupLasso(l1_ratio=0.5)).theta.round(6)
    array([[2., 0.]])
    """

    def __init__(self, l1_ratio: float, *, weights: Any = None) -> None:
        self.l1_ratio = l1_ratio
        self.weights = weights

    def check_parameters(self) -> None:
        if validate.non_negative(self.l1_ratio, "l1_ratio") > 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, not {self.l1_ratio!r}.")

    def norm_of_rows(self) -> Norm:
        return SparseGroupNorm(float(self.l1_ratio))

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
        entry_step, row_step, square = step * self.l1_ratio, step * (1 - self.l1_ratio), 0.0
        for k in range(len(row)):
            row[k] -= min(max(row[k], -entry_step), entry_step)
            square += row[k] * row[k]
        shrinkage = 1 - row_step / np.sqrt(square) if square > row_step * row_step else 0.0
        for k in range(len(row)):
            row[k] *= shrinkage
        return row


class SparseGroupNorm(Norm):
    def __init__(self, l1_ratio: float) -> None:
        self.l1_ratio = l1_ratio

    def expression(self, theta: Any) -> Any:
        import cvxpy as cp

        share = self.l1_ratio
        return share * cp.norm(theta, 1, axis=1) + (1 - share) * cp.norm(theta, 2, axis=1)

    def value(self, rows: Floats) -> Floats:
        return self.l1_ratio * row_sums(np.abs(rows)) + (1 - self.l1_ratio) * lengths(rows)

    def dual(self, rows: Floats) -> Floats:
        """The t with ‖soft(row, a·t)‖ = b·t: a quadratic, once the surviving entries are known."""
        a, b = self.l1_ratio, 1 - self.l1_ratio
        sizes = np.abs(rows)
        survives = np.stack(
            [
                a * lengths(np.maximum(sizes - size[..., None], 0)) <= b * size
                for size in np.moveaxis(sizes, -1, 0)
            ],
            axis=-1,
        )
        sizes = sizes * survives
        count, total, square = row_sums(survives * 1.0), row_sums(sizes), lengths(sizes) ** 2
        spread = count * lengths((sizes - (total / count)[..., None]) * survives) ** 2
        divisor = a * total + np.sqrt(np.maximum(b * b * square - a * a * spread, 0))
        return np.divide(square, divisor, out=np.zeros_like(square), where=divisor > 0)

    def excess(self, gradient: Floats, thresholds: Floats) -> Floats:
        beyond = np.abs(gradient)
        beyond -= self.l1_ratio * thresholds[..., None]
        np.maximum(beyond, 0, out=beyond)
        return np.maximum(lengths(beyond) - (1 - self.l1_ratio) * thresholds, 0)

    def distance(self, gradient: Floats, rows: Floats, thresholds: Floats) -> Floats:
        entry_thresholds = self.l1_ratio * thresholds[..., None]
        rest = gradient - ((1 - self.l1_ratio) * thresholds / lengths(rows))[..., None] * rows
        free = np.clip(rest, -entry_thresholds, entry_thresholds)
        return lengths(rest - np.where(rows != 0, entry_thresholds * np.sign(rows), free))

    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]:
        zero = np.abs(rows) <= 1e-12 * lengths(rows)[:, None]
        centre = (1 - self.l1_ratio) * rows / lengths(rows)[:, None]
        centre += self.l1_ratio * np.sign(rows) * ~zero
        return centre - self.l1_ratio * zero, centre + self.l1_ratio * zero, False

    def equivalence_constant(self, n_contrasts: int) -> float:
        return float(1 + self.l1_ratio * (np.sqrt(n_contrasts) - 1))
