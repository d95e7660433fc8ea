"""The sums of row norms: the paper's group lasso, the l1/l∞ penalty, and the sparse group lasso.

The last is that of Simon, Friedman, Hastie and Tibshirani (2013).
"""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths, row_sums
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import RowNorm


class GroupLasso(RowNorm):
    """The paper's penalty, Ω(θ) = Σ_j w_j ‖θ_j‖₂.

    Parameters
    ----------
    weights : array of shape (p,), dict or Series, optional
        All 1 by default. 0 leaves a feature unpenalised, and infinity excludes it. A dict or a
        Series is matched by feature name, and needs an entry for every feature.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.solve(problem, 3.0, mx.GroupLasso(weights=[1, 0])).theta.round(6).tolist()
    [[1.0], [2.0]]
    """

    def __init__(self, weights: Any = None) -> None:
        self.weights = weights

    def prox(self, row: Floats, step: float) -> Floats:
        length = np.sqrt(np.sum(row * row))
        row *= 1 - step / length if length > step else 0.0
        return row

    def row_expression(self, theta: Any) -> Any:
        import cvxpy as cp

        return cp.abs(theta[:, 0]) if theta.shape[1] == 1 else cp.norm(theta, 2, axis=1)

    def value(self, rows: Floats) -> Floats:
        return lengths(rows)

    def dual(self, rows: Floats) -> Floats:
        return lengths(rows)

    def excess(self, gradient: Floats, thresholds: Floats) -> Floats:
        excess = lengths(gradient)
        excess -= thresholds
        return np.maximum(excess, 0, out=excess)

    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]:
        units = rows / lengths(rows)[..., None]
        return units, units, False

    def equivalence_constant(self, n_contrasts: int) -> float:
        return 1.0


class GroupElasticNet(GroupLasso):
    """The group lasso plus ridge/2·‖θ‖², whatever λ is.

    Parameters
    ----------
    ridge : float
        At least 0. With a positive ridge there is no floor.
    weights : array of shape (p,), dict or Series, optional
        The w_j, as in `GroupLasso`.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
    >>> mx.solve(problem, 1.0, mx.GroupElasticNet(ridge=1.0)).theta.round(6)
    array([[1.2, 1.6]])
    """

    def __init__(self, ridge: float, *, weights: Any = None) -> None:
        self.ridge = ridge
        self.weights = weights

    def check_parameters(self) -> None:
        validate.non_negative(self.ridge, "ridge")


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

    def row_expression(self, theta: Any) -> Any:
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

    def atoms(self) -> dict[Any, float]:
        from msdacvx.atoms.catalogue import NormInf

        return {NormInf(): 1.0}


def _simplex_distance(points: Floats, allowed: Floats, totals: Floats) -> Floats:
    """The distance to {s ≥ 0 : Σs = total, s = 0 where not allowed}."""
    ordered = np.sort(np.where(allowed, points, -np.inf))[..., ::-1]
    shifts = (ordered.cumsum(axis=-1) - totals[..., None]) / np.arange(1, points.shape[-1] + 1)
    nearest = np.maximum(points - shifts.max(axis=-1, keepdims=True), 0) * allowed
    return lengths(points - nearest)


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

    @property
    def _l1_share(self) -> float:
        return float(self.l1_ratio)  # In double precision, whatever was given.

    def prox(self, row: Floats, step: float) -> Floats:
        entry_step, row_step, square = step * self.l1_ratio, step * (1 - self.l1_ratio), 0.0
        for k in range(len(row)):
            row[k] -= min(max(row[k], -entry_step), entry_step)
            square += row[k] * row[k]
        shrinkage = 1 - row_step / np.sqrt(square) if square > row_step * row_step else 0.0
        for k in range(len(row)):
            row[k] *= shrinkage
        return row

    def row_expression(self, theta: Any) -> Any:
        import cvxpy as cp

        share = self._l1_share
        return share * cp.norm(theta, 1, axis=1) + (1 - share) * cp.norm(theta, 2, axis=1)

    def value(self, rows: Floats) -> Floats:
        return self._l1_share * row_sums(np.abs(rows)) + (1 - self._l1_share) * lengths(rows)

    def dual(self, rows: Floats) -> Floats:
        # The t with ‖soft(row, a·t)‖ = b·t: a quadratic, once the surviving entries are known.
        a, b = self._l1_share, 1 - self._l1_share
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
        beyond -= self._l1_share * thresholds[..., None]
        np.maximum(beyond, 0, out=beyond)
        return np.maximum(lengths(beyond) - (1 - self._l1_share) * thresholds, 0)

    def distance(self, gradient: Floats, rows: Floats, thresholds: Floats) -> Floats:
        # Only exact zeros are free here, which is stricter than `subdifferential`.
        entry_thresholds = self._l1_share * thresholds[..., None]
        rest = gradient - ((1 - self._l1_share) * thresholds / lengths(rows))[..., None] * rows
        free = np.clip(rest, -entry_thresholds, entry_thresholds)
        return lengths(rest - np.where(rows != 0, entry_thresholds * np.sign(rows), free))

    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]:
        zero = np.abs(rows) <= 1e-12 * lengths(rows)[:, None]
        centre = (1 - self._l1_share) * rows / lengths(rows)[:, None]
        centre += self._l1_share * np.sign(rows) * ~zero
        return centre - self._l1_share * zero, centre + self._l1_share * zero, False

    def equivalence_constant(self, n_contrasts: int) -> float:
        return float(1 + self._l1_share * (np.sqrt(n_contrasts) - 1))

    def atoms(self) -> dict[Any, float]:
        from msdacvx.atoms.catalogue import Norm1, Norm2

        return {Norm1(): self._l1_share, Norm2(): 1 - self._l1_share}
