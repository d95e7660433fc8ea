"""Three ways to multiply by Σ on a large working set: once exactly, and then in each sweep."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from msdacvx._jit.lanes import aligned, lanes_for
from msdacvx._rows import lengths
from msdacvx._types import Floats, Indices
from msdacvx.problem.factor import SparseFactor
from msdacvx.solvers.descent import block_kernels
from msdacvx.solvers.descent.block_kernels import WIDTH
from msdacvx.solvers.descent.gram import GramBlock
from msdacvx.solvers.descent.symmetric import symmetric_product
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


def products_for(presolved: Presolved, features: Indices, block: GramBlock) -> "Products":
    factor = presolved.problem.factor
    if not isinstance(factor, SparseFactor):
        return DenseBlock(presolved, features, block)
    stored, (n, p) = np.diff(factor.matrix.indptr)[features].sum(), factor.shape
    # The block must also take far less memory than a dense X would.
    if len(features) ** 2 < min(settings.block_over_columns * stored, n * p / 2):
        return SparseBlock(presolved, features)
    return SparseColumns(presolved, features)


class Products(ABC):
    """Σ + ridge·I on some features. See `block_kernels` for what an image is."""

    ridge = 0.0  # The part of it that the products leave out.
    reach = 1e6  # Rounding lets sweeps shrink a residual by about this much.

    def __init__(self, presolved: Presolved, features: Indices) -> None:
        self.presolved, self.features = presolved, features
        self.deviations = np.sqrt(presolved.curvature[features])

    def exactly(self, theta: Floats) -> Floats:
        """In double precision."""
        factor, used = self.presolved.problem.factor, np.flatnonzero(lengths(theta))
        scores = factor.project(self.features[used], theta[used].T)
        ridge = self.presolved.penalty.ridge - self.ridge
        return factor.correlate(scores, self.features).T + ridge * theta

    def nearly(self, theta: Floats) -> Floats:
        """For a small θ with few rows."""
        return self.exactly(theta)

    @abstractmethod
    def zero_image(self, n_contrasts: int) -> Floats: ...

    @abstractmethod
    def sweep(self, image: Floats, *arguments: Any) -> None: ...

    @abstractmethod
    def products(self, image: Floats, n_contrasts: int) -> Floats:
        """The correlations times the move, of shape (len(features), K-1)."""


class _Block(Products):
    def __init__(self, presolved: Presolved, features: Indices) -> None:
        super().__init__(presolved, features)
        size = len(features)
        self.correlations = aligned((size, size + -size % WIDTH), np.float32)

    def nearly(self, theta: Floats) -> Floats:
        used, units = np.flatnonzero(lengths(theta)), self.deviations[:, None]
        return (self.correlations[used, : len(theta)].T @ (theta * units)[used]) * units

    def zero_image(self, n_contrasts: int) -> Floats:
        return aligned((self.correlations.shape[1] // WIDTH, n_contrasts, WIDTH), np.float32)

    def sweep(self, image: Floats, *arguments: Any) -> None:
        size = image.shape[1]
        room = np.empty(size), np.empty((size, 8), np.float32), np.empty(8, np.intp)
        block_kernels.sweep_block(*arguments, self.correlations, image, *room)

    def products(self, image: Floats, n_contrasts: int) -> Floats:
        return image.swapaxes(1, 2).reshape(-1, n_contrasts)[: len(self.features)]


class DenseBlock(_Block):
    def __init__(self, presolved: Presolved, features: Indices, block: GramBlock) -> None:
        super().__init__(presolved, features)
        size, units = len(features), 1 / self.deviations
        self._gram = block.covering(features)
        for start in range(0, size, 64):
            part = slice(start, start + 64)
            self.correlations[part, :size] = (
                self._gram[:size, :size][part] * units[part, None] * units
            )

    def exactly(self, theta: Floats) -> Floats:
        return symmetric_product(self._gram, theta.T).T


def _unit_columns(presolved: Presolved, features: Indices) -> block_kernels.Columns:
    """A sparse Z's columns over their deviations, in single precision."""
    factor = presolved.problem.factor
    assert isinstance(factor, SparseFactor)
    matrix, scale = factor.matrix, factor.scale[features] / np.sqrt(presolved.curvature[features])
    starts = np.append(0, np.diff(matrix.indptr)[features].cumsum()).astype(matrix.indptr.dtype)
    values, samples = np.empty(starts[-1], np.float32), np.empty(starts[-1], matrix.indices.dtype)
    for a, j in enumerate(features):
        source, target = slice(*matrix.indptr[j : j + 2]), slice(*starts[a : a + 2])
        values[target], samples[target] = matrix.data[source] * scale[a], matrix.indices[source]
    return values, samples, starts, (factor.overlaps[features] * scale[:, None]).astype(np.float32)


class SparseBlock(_Block):
    """The correlations of a sparse X, with no copy in double precision."""

    def __init__(self, presolved: Presolved, features: Indices) -> None:
        super().__init__(presolved, features)
        *columns, overlaps = _unit_columns(presolved, features)
        size, out = len(features), self.correlations
        rows = sparse.csc_array(tuple(columns), (presolved.problem.factor.shape[0], size)).tocsr()
        by_row = rows.data, rows.indices, rows.indptr[:-1].copy(), rows.indptr[1:].copy()
        sums = np.zeros(size)
        for start in range(0, size, 256):  # In parts, so that Ctrl-C is noticed.
            stop = min(start + 256, size)
            block_kernels.upper_products(*columns[1:], start, stop, *by_row, sums, out)
            part = out[start:stop, start:size]
            part -= overlaps[start:stop] @ overlaps[start:].T
            part[:, : stop - start] = (
                np.triu(square := part[:, : stop - start]) + np.triu(square, 1).T
            )
            out[stop:, start:stop] = part[:, stop - start :].T
        out[range(size), range(size)] += presolved.penalty.ridge / self.deviations**2


class SparseColumns(Products):
    """For a sparse X whose block of Σ would be too large."""

    reach = 1e5

    def __init__(self, presolved: Presolved, features: Indices) -> None:
        super().__init__(presolved, features)
        self.ridge, self._columns = presolved.penalty.ridge, _unit_columns(presolved, features)
        self._n_contrasts = presolved.problem.delta.shape[1]
        self._lanes = lanes_for(self._n_contrasts)

    def zero_image(self, n_contrasts: int) -> Floats:
        height, width = (
            self.presolved.problem.factor.shape[0] + self._columns[3].shape[1],
            len(self._lanes),
        )
        return aligned((-(-n_contrasts // width), height, width), np.float32)

    def sweep(self, image: Floats, *arguments: Any) -> None:
        room = np.empty(self._n_contrasts), np.empty(len(image) * len(self._lanes), np.float32)
        block_kernels.sweep_columns(
            *arguments, self._columns, self.ridge, image, self._lanes, *room
        )

    def products(self, image: Floats, n_contrasts: int) -> Floats:
        out = np.empty((len(self.features), len(image) * len(self._lanes)), np.float32)
        block_kernels.column_products(self._columns, image, self._lanes, out)
        return out[:, :n_contrasts]
