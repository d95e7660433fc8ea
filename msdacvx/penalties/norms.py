"""Row norms other than the Euclidean."""

from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.penalties.base import RowNorm, lengths


class SparseGroupLasso(RowNorm):
    """Ω(θ) = l1_ratio·‖θ‖₁ + (1 − l1_ratio)·Σ_j ‖θ_j‖₂, which can also zero part of a row.

    ``weights`` multiply both terms of each row, as in `GroupLasso`.
    """

    def __init__(self, l1_ratio: float, *, weights: Any = None) -> None:
        self.l1_ratio = l1_ratio
        self.weights = weights

    def _check_params(self) -> None:
        if validate.non_negative(self.l1_ratio, "l1_ratio") > 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, not {self.l1_ratio!r}.")

    def _row_expressions(self, theta: Any) -> Any:
        import cvxpy as cp

        share = self.l1_ratio
        return share * cp.norm(theta, 1, axis=1) + (1 - share) * cp.norm(theta, 2, axis=1)

    def prox(self, row: Floats, step: float) -> Floats:
        entry_step, row_step, square = step * self.l1_ratio, step * (1 - self.l1_ratio), 0.0
        for k in range(len(row)):
            row[k] -= min(max(row[k], -entry_step), entry_step)
            square += row[k] * row[k]
        shrinkage = 1 - row_step / np.sqrt(square) if square > row_step * row_step else 0.0
        for k in range(len(row)):
            row[k] *= shrinkage
        return row

    def _norm(self, rows: Floats) -> Floats:
        return self.l1_ratio * _sums(np.abs(rows)) + (1 - self.l1_ratio) * lengths(rows)

    def _dual_norm(self, rows: Floats) -> Floats:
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
        count, total, square = _sums(survives * 1.0), _sums(sizes), lengths(sizes) ** 2
        spread = count * lengths((sizes - (total / count)[..., None]) * survives) ** 2
        divisor = a * total + np.sqrt(np.maximum(b * b * square - a * a * spread, 0))
        return np.divide(square, divisor, out=np.zeros_like(square), where=divisor > 0)

    def _excess(self, gradient: Floats, levels: Floats) -> Floats:
        beyond = np.abs(gradient)
        beyond -= self.l1_ratio * levels[..., None]
        np.maximum(beyond, 0, out=beyond)
        return np.maximum(lengths(beyond) - (1 - self.l1_ratio) * levels, 0)

    def _distance(self, gradient: Floats, rows: Floats, levels: Floats) -> Floats:
        entry_levels = self.l1_ratio * levels[..., None]
        rest = gradient - ((1 - self.l1_ratio) * levels / lengths(rows))[..., None] * rows
        free = np.clip(rest, -entry_levels, entry_levels)
        return lengths(rest - np.where(rows != 0, entry_levels * np.sign(rows), free))

    def _stretch(self, width: int) -> float:
        return float(1 + self.l1_ratio * (np.sqrt(width) - 1))


class GroupLinf(RowNorm):
    """The l1/l∞ penalty, Ω(θ) = Σ_j w_j max_k |θ_jk|. ``weights`` are as in `GroupLasso`."""

    def __init__(self, *, weights: Any = None) -> None:
        self.weights = weights

    def _row_expressions(self, theta: Any) -> Any:
        import cvxpy as cp

        return cp.norm(theta, "inf", axis=1)

    def prox(self, row: Floats, step: float) -> Floats:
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

    def _norm(self, rows: Floats) -> Floats:
        return np.maximum.reduce(list(np.moveaxis(np.abs(rows), -1, 0)))

    def _dual_norm(self, rows: Floats) -> Floats:
        return _sums(np.abs(rows))

    def _excess(self, gradient: Floats, levels: Floats) -> Floats:
        beyond = ~(self._dual_norm(gradient) <= levels)
        excess, sizes = np.zeros(beyond.shape), np.abs(gradient[beyond])
        excess[beyond] = _simplex_distance(sizes, np.ones(sizes.shape, bool), levels[beyond])
        return excess

    def _distance(self, gradient: Floats, rows: Floats, levels: Floats) -> Floats:
        largest = np.abs(rows) >= self._norm(rows)[..., None] * (1 - 1e-12)
        return _simplex_distance(np.where(rows < 0, -gradient, gradient), largest, levels)

    def _stretch(self, width: int) -> float:
        return float(np.sqrt(width))


def _sums(rows: Floats) -> Floats:
    return np.einsum("...k->...", rows)  # Much faster than sum() along a short axis.


def _simplex_distance(points: Floats, allowed: Floats, totals: Floats) -> Floats:
    """The distance to {s ≥ 0 : Σs = total, s = 0 where not allowed}."""
    ordered = np.sort(np.where(allowed, points, -np.inf))[..., ::-1]
    shifts = (ordered.cumsum(axis=-1) - totals[..., None]) / np.arange(1, points.shape[-1] + 1)
    nearest = np.maximum(points - shifts.max(axis=-1, keepdims=True), 0) * allowed
    return lengths(points - nearest)
