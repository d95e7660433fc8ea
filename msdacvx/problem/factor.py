"""Products with the factor Z of Σ = Z'Z, whether it is stored or implicit."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._utils.rows import blocks
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.validation import is_sparse

_LEAST_KEPT_SIGMA = 500  # Features. A smaller Σ is quick to form again.


class Factor(ABC):
    """An n × p matrix Z. Score matrices hold one vector of length n per row."""

    shape: tuple[int, int]
    variances: Floats
    is_definite = False  # Whether Σ is known to be positive definite on the features that vary.

    @abstractmethod
    def columns(self, features: Indices) -> Floats:
        """Z[:, features], dense."""

    @abstractmethod
    def project(self, features: Indices, directions: Floats) -> Floats:
        """directions @ Z[:, features].T"""

    @abstractmethod
    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        """scores @ Z[:, features], over every feature by default."""

    @abstractmethod
    def gram(self, rows: Indices, columns: Indices) -> Floats:
        """Σ[rows][:, columns]"""

    @abstractmethod
    def scaled(self, scale: Floats) -> "Factor":
        """Z @ diag(scale)"""

    @abstractmethod
    def subset(self, features: Indices) -> "Factor":
        """Z[:, features], stored as Z is."""

    @abstractmethod
    def without(self, basis: Floats) -> "Factor":
        """Z less its projection on the orthonormal columns of ``basis``."""

    def _is_most(self, features: Indices) -> bool:
        """Gathering so many columns would cost more than multiplying by all of them."""
        return 2 * len(features) > self.shape[1]

    def _padded(self, features: Indices, directions: Floats) -> Floats:
        """The directions with zeros at every other feature."""
        padded = np.zeros((len(directions), self.shape[1]))
        padded[:, features] = directions
        return padded

    def covariance_times(
        self, features: Indices, directions: Floats, columns: Indices | None = None
    ) -> Floats:
        """directions @ Σ[features][:, columns], for directions stacked along two axes."""
        n_contrasts, count, size = directions.shape
        scores = self.project(features, directions.reshape(n_contrasts * count, size))
        products = self.correlate(scores, columns)
        return products.reshape(n_contrasts, count, products.shape[1])

    def is_known_to_span(self, vectors: Floats) -> bool:
        """Whether Σ's structure shows that the vectors are in its range."""
        return self.is_definite and not vectors[:, self.variances == 0].any()

    def precondition(self, vectors: Floats) -> Floats:
        """A cheap approximation to vectors @ Σ⁻¹, on the features that vary."""
        return vectors / np.where(self.variances > 0, self.variances, np.inf)

    def compact_columns(self, features: Indices) -> Floats:
        """A factor of Σ[features][:, features] with no more rows than columns."""
        columns = self.columns(features)
        if len(columns) > len(features) > 0:
            return np.asarray(np.linalg.qr(columns, mode="r"))
        return columns


class DenseFactor(Factor):
    _sigma: Floats | None = None  # Kept once most of it has been needed, if it is smaller than Z.

    def __init__(self, matrix: Floats, variances: Floats | None = None) -> None:
        self.matrix = np.ascontiguousarray(matrix)
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.variances = np.einsum("ij,ij->j", matrix, matrix) if variances is None else variances

    def _sample_blocks(self, width: int) -> list[slice]:
        """Columns of a tall Z are gathered a block of samples at a time, to bound the copy."""
        return blocks(self.shape[0] or 1, width)

    def columns(self, features: Indices) -> Floats:
        return self.matrix.take(features, axis=1)

    def project(self, features: Indices, directions: Floats) -> Floats:
        if self._is_most(features):
            return self._padded(features, directions) @ self.matrix.T
        scores = np.empty((len(directions), self.shape[0]))
        for block in self._sample_blocks(len(features)):
            np.matmul(directions, self.matrix[block].take(features, axis=1).T, out=scores[:, block])
        return scores

    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        if features is None:
            return scores @ self.matrix
        if self._is_most(features):
            return self.correlate(scores).take(features, axis=1)
        products = np.zeros((len(scores), len(features)))
        for block in self._sample_blocks(len(features)):
            products += scores[:, block] @ self.matrix[block].take(features, axis=1)
        return products

    def gram(self, rows: Indices, columns: Indices) -> Floats:
        n, p = self.shape
        if (
            self._sigma is None
            and n > p > _LEAST_KEPT_SIGMA
            and 2 * len(rows) * len(columns) > p * p
        ):
            self._sigma = self.matrix.T @ self.matrix
        if self._sigma is not None:
            entries = np.empty((len(rows), len(columns)))
            for start in range(0, len(rows), 32):  # So few whole rows stay in the cache.
                part = slice(start, start + 32)
                self._sigma[rows[part]].take(columns, axis=1, out=entries[part], mode="clip")
            return entries
        first, *others = self._sample_blocks(len(rows) + len(columns))
        products = self._gram_of(self.matrix[first], rows, columns)
        for block in others:
            products += self._gram_of(self.matrix[block], rows, columns)
        return products

    def _gram_of(self, samples: Floats, rows: Indices, columns: Indices) -> Floats:
        left = samples.take(rows, axis=1)
        if rows is columns:  # BLAS then computes only half.
            return left.T @ left
        if self._is_most(columns):
            return (left.T @ samples).take(columns, axis=1)
        return left.T @ samples.take(columns, axis=1)

    def covariance_times(
        self, features: Indices, directions: Floats, columns: Indices | None = None
    ) -> Floats:
        n, count, size = self.shape[0], directions.shape[0] * directions.shape[1], len(features)
        if self._sigma is not None:
            flat = directions.reshape(count, size)
            if self._is_most(features):
                flat = self._padded(features, flat) @ self._sigma
            else:
                flat = flat @ self._sigma[features]
            flat = flat if columns is None else flat.take(columns, axis=1)
            return flat.reshape(*directions.shape[:2], flat.shape[1])
        # With more directions than features, a block of Σ is the shorter way round.
        if columns is not None and len(columns) * size * (n + count) < count * n * (
            len(columns) + size
        ):
            return directions @ self.gram(features, columns)
        return super().covariance_times(features, directions, columns)

    def scaled(self, scale: Floats) -> Factor:
        return DenseFactor(self.matrix * scale, self.variances * scale**2)

    def subset(self, features: Indices) -> Factor:
        return DenseFactor(self.columns(features), self.variances[features])

    def without(self, basis: Floats) -> Factor:
        remainder = basis @ (basis.T @ self.matrix)
        np.subtract(self.matrix, remainder, out=remainder)
        # A column inside the span leaves only rounding, which must not pass for variance.
        remainder[:, np.einsum("ij,ij->j", remainder, remainder) <= 1e-26 * self.variances] = 0
        return DenseFactor(remainder)


class SparseFactor(Factor):
    """Z = (I - basis basis') matrix diag(scale): centring is implicit, so zeros stay unstored."""

    def __init__(self, matrix: Any, basis: Floats, scale: Floats, variances: Floats) -> None:
        self.matrix, self.basis, self.scale, self.variances = matrix, basis, scale, variances
        self.shape = matrix.shape

    @cached_property
    def overlaps(self) -> Floats:
        return np.ascontiguousarray(self.matrix.T @ self.basis)

    def _centre(self, scores: Floats) -> Floats:
        return scores - (scores @ self.basis) @ self.basis.T

    def columns(self, features: Indices) -> Floats:
        return self._centre(self.matrix[:, features].toarray().T).T * self.scale[features]

    def project(self, features: Indices, directions: Floats) -> Floats:
        scaled = directions * self.scale[features]
        if self._is_most(features):
            return self._centre(self._padded(features, scaled) @ self.matrix.T)
        return self._centre(scaled @ self.matrix[:, features].T)

    def correlate(self, scores: Floats, features: Indices | None = None) -> Floats:
        if features is None:
            return self._centre(scores) @ self.matrix * self.scale
        if self._is_most(features):
            return self.correlate(scores).take(features, axis=1)
        return self._centre(scores) @ self.matrix[:, features] * self.scale[features]

    def gram(self, rows: Indices, columns: Indices) -> Floats:
        left, right = self.matrix[:, rows].T, self.matrix[:, columns].T
        products = (left @ right.T).toarray() - (left @ self.basis) @ (right @ self.basis).T
        return products * np.outer(self.scale[rows], self.scale[columns])

    def scaled(self, scale: Floats) -> Factor:
        return SparseFactor(self.matrix, self.basis, self.scale * scale, self.variances * scale**2)

    def subset(self, features: Indices) -> Factor:
        parts = self.scale[features], self.variances[features]
        return SparseFactor(self.matrix[:, features], self.basis, *parts)

    def without(self, basis: Floats) -> Factor:
        variances = self.variances - (self.correlate(basis.T) ** 2).sum(axis=0)
        varies = variances > 1e-13 * self.variances
        return SparseFactor(
            self.matrix, np.hstack([self.basis, basis]), self.scale * varies, variances * varies
        )


def dense_columns(X: Any, features: Indices, samples: Indices | None = None) -> Floats:
    if is_sparse(X):
        rows = X.tocsr() if samples is None else X.tocsr()[samples]
        return rows[:, features].toarray().astype(float)
    chosen = X[:, features] if samples is None else X[samples[:, None], features]
    return np.ascontiguousarray(chosen, dtype=float)
