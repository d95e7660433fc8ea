"""Three ways to multiply by Σ + ridge·I on a large working set: exactly, and within a sweep."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from msdacvx._utils.jit import aligned_zeros
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.factor import Factor, SparseFactor
from msdacvx.solvers.descent import large_sweeps
from msdacvx.solvers.descent.large_sweeps import State
from msdacvx.solvers.settings import settings
from msdacvx.solvers.thin_products import times_from_python


def is_swept_by_columns(factor: SparseFactor, features: Indices) -> bool:
    """Whether a block of Σ would take longer to sweep than X does, or the memory of a dense X."""
    stored, (n, p) = np.diff(factor.matrix.indptr)[features].sum(), factor.shape
    return bool(len(features) ** 2 >= min(settings.block_over_columns * stored, n * p / 2))


class Products(ABC):
    """The module `large_sweeps` explains what an image is."""

    def __init__(self, factor: Factor, ridge: float, features: Indices) -> None:
        self.factor, self.ridge, self.features = factor, ridge, features

    def exactly(self, theta: Floats) -> Floats:
        used = np.flatnonzero(lengths(theta))
        scores = self.factor.project(self.features[used], theta[used].T)
        return self.factor.correlate(scores, self.features).T + self.ridge * theta

    def nearly(self, theta: Floats) -> Floats:
        """For a small θ with few non-zero rows, where single precision is enough."""
        return self.exactly(theta)

    @abstractmethod
    def zero_image(self, n_contrasts: int) -> Floats:
        """The image of no move."""

    @abstractmethod
    def sweep(self, state: State, order: Indices, image: Floats) -> Floats:
        """Update the rows of θ in ``order``, and the image with them. Returns Σ·move."""


class Correlations(Products):
    """Sweeps read the block of correlations, which a subclass fills, in single precision."""

    def __init__(self, factor: Factor, ridge: float, features: Indices, curvature: Floats) -> None:
        super().__init__(factor, ridge, features)
        self.deviations = np.sqrt(curvature)
        size = len(features)
        self._padded = aligned_zeros((size, size + -size % 64), np.float32)  # Whole vectors.
        self.correlations = self._padded[:, :size]
        self._typical_deviation = np.median(self.deviations)

    def nearly(self, theta: Floats) -> Floats:
        used, units = np.flatnonzero(lengths(theta)), self.deviations[:, None]
        return (self.correlations[used].T @ (theta * units)[used]) * units

    def zero_image(self, n_contrasts: int) -> Floats:
        return aligned_zeros((n_contrasts, self._padded.shape[1]), np.float32)

    def sweep(self, state: State, order: Indices, image: Floats) -> Floats:
        # In this unit the image is within the range of single precision, whatever X's units are.
        unit = state.allowed.max() / self._typical_deviation
        units = np.outer([1 / unit, unit], self.deviations)
        large_sweeps.sweep_block(state, order, self._padded, units, image)
        return np.multiply(image.T[: len(self.features)], units[1, :, None], order="C")


class DenseBlock(Correlations):
    def __init__(
        self, factor: Factor, ridge: float, features: Indices, curvature: Floats, gram: Floats
    ) -> None:
        super().__init__(factor, ridge, features, curvature)
        size, units = len(features), 1 / self.deviations
        self._gram = gram[:size]  # It has spare columns, in which the working set can grow.
        for start in range(0, size, 64):  # A few rows at a time, so that no copy is large.
            rows = slice(start, start + 64)
            self.correlations[rows] = self._gram[rows, :size] * units[rows, None] * units

    def exactly(self, theta: Floats) -> Floats:
        return times_from_python(np.ascontiguousarray(theta.T), self._gram)[:, : len(theta)].T


class SparseBlock(Correlations):
    """The correlations of a sparse X, formed with no copy in double precision."""

    def __init__(
        self, factor: SparseFactor, ridge: float, features: Indices, curvature: Floats
    ) -> None:
        super().__init__(factor, ridge, features, curvature)
        size, out, scale = (
            len(features),
            self.correlations,
            factor.scale[features] / self.deviations,
        )
        columns = _scaled_columns(factor.matrix, features, scale)
        overlaps = (factor.overlaps[features] * scale[:, None]).astype(np.float32)
        rows = columns.tocsr()
        by_column = columns.indices, columns.indptr
        by_row = rows.data, rows.indices, rows.indptr[:-1].copy(), rows.indptr[1:].copy()
        for start in range(0, size, 256):  # In parts, so that Ctrl-C is noticed.
            stop = min(start + 256, size)
            square = out[start:stop, start:stop]
            square[:] = 0
            large_sweeps.upper_products(by_column, by_row, start, stop, out)
            square += np.triu(square, 1).T
            out[start:stop, start:] -= overlaps[start:stop] @ overlaps[start:].T
            out[stop:, start:stop] = out[start:stop, stop:].T
        out[range(size), range(size)] += ridge / curvature


def _scaled_columns(matrix: sparse.csc_array, features: Indices, scale: Floats) -> sparse.csc_array:
    """matrix[:, features]·scale in single precision, one column at a time to spare memory."""
    starts = np.append(0, np.diff(matrix.indptr)[features].cumsum()).astype(matrix.indptr.dtype)
    values, samples = np.empty(starts[-1], np.float32), np.empty(starts[-1], matrix.indices.dtype)
    for a, j in enumerate(features):
        source, target = slice(*matrix.indptr[j : j + 2]), slice(*starts[a : a + 2])
        values[target], samples[target] = matrix.data[source] * scale[a], matrix.indices[source]
    return sparse.csc_array((values, samples, starts), (matrix.shape[0], len(features)))


class SparseColumns(Products):
    """Sweeps read the columns of a sparse X, so memory does not grow with the support's square."""

    factor: SparseFactor

    def zero_image(self, n_contrasts: int) -> Floats:
        return np.zeros((len(self.features) + sum(self.factor.basis.shape), n_contrasts))

    def sweep(self, state: State, order: Indices, image: Floats) -> Floats:
        factor, matrix, size = self.factor, self.factor.matrix, len(self.features)
        parts = matrix.data, matrix.indices, matrix.indptr, factor.scale, factor.overlaps
        large_sweeps.sweep_columns(state, order, parts, self.ridge, image)
        products = factor.correlate(image[size : size + factor.shape[0]].T, self.features)
        return np.add(products.T, self.ridge * image[:size], order="C")
