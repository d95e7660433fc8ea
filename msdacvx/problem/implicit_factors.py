"""Factors Z of Σ = Z'Z that would be too large to store, and are held by their structure."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.factor import Factor


class ImplicitFactor(Factor):
    def without(self, basis: Floats) -> Factor:
        return ProjectedFactor(self, basis)

    def compact_columns(self, features: Indices) -> Floats:
        if not self.is_definite:
            return super().compact_columns(features)
        # Z has about p rows, so the block of Σ is much smaller than its columns.
        varies, root = self.variances[features] > 0, np.zeros((len(features), len(features)))
        kept = features[varies]
        try:
            root[np.ix_(varies, varies)] = np.linalg.cholesky(self.gram(kept, kept)).T
        except np.linalg.LinAlgError:
            return super().compact_columns(features)
        return root


class DiagonalFactor(ImplicitFactor):
    """Column j of Z holds deviations[j] in row cells[j], and is otherwise zero."""

    is_definite = True

    def __init__(self, deviations: Floats, cells: Indices, height: int) -> None:
        self.deviations, self.cells, self.variances = deviations, cells, deviations**2
        self.shape = (height, len(cells))

    def columns(self, features: Indices) -> Floats:
        return self.project(features, np.eye(len(features))).T

    def project(self, features: Indices, directions: Floats) -> Floats:
        scores = np.zeros((len(directions), self.shape[0]))
        scores[:, self.cells[features]] = directions * self.deviations[features]
        return scores

    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        chosen = slice(None) if features is None else features
        return scores.take(self.cells[chosen], axis=1) * self.deviations[chosen]

    def gram(self, rows: Indices, columns: Indices) -> Floats:
        return (rows[:, None] == columns) * self.variances[columns]

    def scaled(self, scale: Floats) -> Factor:
        return DiagonalFactor(self.deviations * scale, self.cells, self.shape[0])

    def subset(self, features: Indices) -> Factor:
        return DiagonalFactor(self.deviations[features], self.cells[features], self.shape[0])


class StackedFactor(ImplicitFactor):
    """The rows of ``top`` above those of ``bottom``, so that their two Σs are added."""

    def __init__(self, top: Factor, bottom: Factor) -> None:
        self.top, self.bottom, self.variances = top, bottom, top.variances + bottom.variances
        self.shape = (top.shape[0] + bottom.shape[0], top.shape[1])
        self.is_definite = bottom.is_definite and bool(bottom.variances[top.variances > 0].all())

    def columns(self, features: Indices) -> Floats:
        return np.vstack([self.top.columns(features), self.bottom.columns(features)])

    def project(self, features: Indices, directions: Floats) -> Floats:
        return np.hstack([part.project(features, directions) for part in (self.top, self.bottom)])

    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        upper, lower = map(np.ascontiguousarray, np.hsplit(scores, [self.top.shape[0]]))
        return self.top.correlate(upper, features) + self.bottom.correlate(lower, features)

    def gram(self, rows: Indices, columns: Indices) -> Floats:
        return self.top.gram(rows, columns) + self.bottom.gram(rows, columns)

    def scaled(self, scale: Floats) -> Factor:
        return StackedFactor(self.top.scaled(scale), self.bottom.scaled(scale))

    def subset(self, features: Indices) -> Factor:
        return StackedFactor(self.top.subset(features), self.bottom.subset(features))


class KroneckerFactor(ImplicitFactor):
    """Z = (roots[0] ⊗ roots[1] ⊗ …)[:, cells] diag(scale). Each root has independent rows."""

    def __init__(self, roots: Sequence[Floats], cells: Indices, scale: Floats) -> None:
        self.roots, self.cells, self.scale = roots, cells, scale
        self.shape = (prod(len(root) for root in roots), len(cells))
        self._sigmas = [root.T @ root for root in roots]
        self._sizes = [len(sigma) for sigma in self._sigmas]
        self._indices = np.unravel_index(cells, self._sizes)
        self.variances = scale**2
        for sigma, index in zip(self._sigmas, self._indices, strict=True):
            self.variances = self.variances * sigma.diagonal()[index]
        self.is_definite = all(len(root) == root.any(axis=0).sum() for root in roots)

    def _spread(self, features: Indices, directions: Floats) -> Floats:
        arrays = np.zeros((len(directions), prod(self._sizes)))
        arrays[:, self.cells[features]] = directions * self.scale[features]
        return arrays

    def _gather(self, arrays: Floats, features: Indices | None) -> Floats:
        chosen = slice(None) if features is None else features
        return arrays.take(self.cells[chosen], axis=1) * self.scale[chosen]

    def columns(self, features: Indices) -> Floats:
        columns = self.scale[None, features]
        for root, index in zip(self.roots, self._indices, strict=True):
            height = len(columns) * len(root)
            columns = (columns[:, None] * root[:, index[features]]).reshape(height, len(features))
        return columns

    def project(self, features: Indices, directions: Floats) -> Floats:
        return _mode_products(self._spread(features, directions), self.roots)

    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        return self._gather(_mode_products(scores, [root.T for root in self.roots]), features)

    def gram(self, rows: Indices, columns: Indices) -> Floats:
        entries = np.outer(self.scale[rows], self.scale[columns])
        for sigma, index in zip(self._sigmas, self._indices, strict=True):
            entries *= sigma.take(index[columns], axis=1)[index[rows]]
        return entries

    def covariance_times(
        self, features: Indices, directions: Floats, columns: Indices | None = None
    ) -> Floats:
        n_contrasts, count, size = directions.shape
        arrays = self._spread(features, directions.reshape(n_contrasts * count, size))
        products = self._gather(_mode_products(arrays, self._sigmas), columns)
        return products.reshape(n_contrasts, count, products.shape[1])

    @cached_property
    def _inverses(self) -> list[Floats]:
        """A generalised inverse of each axis's covariance."""
        inverses = []
        for root in self.roots:
            units = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), np.inf)
            inverse = np.linalg.pinv(root / units) / units[:, None]
            inverses.append(inverse @ inverse.T)
        return inverses

    def is_known_to_span(self, vectors: Floats) -> bool:
        if self.is_definite or vectors[:, self.variances == 0].any():
            return super().is_known_to_span(vectors)
        # Centring each array along an axis makes Σ singular, but leaves δ in its range.
        images = self.covariance_times(np.arange(self.shape[1]), self.precondition(vectors)[None])
        units = np.sqrt(np.where(self.variances > 0, self.variances, np.inf))
        return bool(np.abs((images[0] - vectors) / units).max() < 1e-9 * abs(vectors / units).max())

    def precondition(self, vectors: Floats) -> Floats:
        """A generalised inverse of Σ, unless some cells are left out."""
        units = np.divide(1, self.scale, out=np.zeros(len(self.scale)), where=self.scale != 0)
        arrays = np.zeros((len(vectors), prod(self._sizes)))
        arrays[:, self.cells] = vectors * units
        return _mode_products(arrays, self._inverses).take(self.cells, axis=1) * units

    def scaled(self, scale: Floats) -> Factor:
        return KroneckerFactor(self.roots, self.cells, self.scale * scale)

    def subset(self, features: Indices) -> Factor:
        return KroneckerFactor(self.roots, self.cells[features], self.scale[features])


def _mode_products(arrays: Floats, matrices: Sequence[Floats]) -> Floats:
    """arrays @ (matrices[0] ⊗ matrices[1] ⊗ …).T, one axis at a time."""
    count, (*leading, last) = len(arrays), matrices
    arrays, after = arrays.reshape(-1, last.shape[1]) @ last.T, len(last)
    for matrix in reversed(leading):
        arrays, after = matrix @ arrays.reshape(-1, matrix.shape[1], after), after * len(matrix)
    return arrays.reshape(count, after)


class ProjectedFactor(ImplicitFactor):
    """Z = (I − basis basis') whole diag(scale), for a basis with a few orthonormal columns."""

    def __init__(self, whole: Factor, basis: Floats, scale: Floats | None = None) -> None:
        self.whole, self.basis, self.shape = whole, basis, whole.shape
        self._overlaps = whole.correlate(np.ascontiguousarray(basis.T))
        variances = whole.variances - (self._overlaps**2).sum(axis=0)
        # A column inside the span leaves only rounding, which must not pass for variance.
        self.scale = (variances > 1e-13 * whole.variances) * (1.0 if scale is None else scale)
        self.variances = np.abs(variances) * self.scale**2

    def _remainder(self, scores: Floats) -> Floats:
        return scores - (scores @ self.basis) @ self.basis.T

    def columns(self, features: Indices) -> Floats:
        return self._remainder(self.whole.columns(features).T).T * self.scale[features]

    def project(self, features: Indices, directions: Floats) -> Floats:
        return self._remainder(self.whole.project(features, directions * self.scale[features]))

    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        scale = self.scale if features is None else self.scale[features]
        return self.whole.correlate(self._remainder(scores), features) * scale

    def gram(self, rows: Indices, columns: Indices) -> Floats:
        removed = self._overlaps[:, rows].T @ self._overlaps[:, columns]
        entries = self.whole.gram(rows, columns) - removed
        return entries * self.scale[rows, None] * self.scale[columns]

    def scaled(self, scale: Floats) -> Factor:
        return ProjectedFactor(self.whole, self.basis, self.scale * scale)

    def subset(self, features: Indices) -> Factor:
        return ProjectedFactor(self.whole.subset(features), self.basis, self.scale[features])
