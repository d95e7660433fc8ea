"""Σ on a working set, and the sweeps of a large one, which use the update in `sweeps`.

The gradient is computed in full only now and then. In between, a sweep keeps an *image* of θ's move
since then, from which the product of Σ and the move is quick to read. Rounding is then relative to
the move and not to θ, so single precision is enough for a block of Σ.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msdacvx._utils.jit import aligned_zeros, jitable, kernel, times_from_python
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.problem.factor import Factor, SparseFactor
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

_BATCH = 8  # Rows that `sweep_block` adds to the image in one pass.
_STRIP = 512  # Columns of those rows that stay in the fastest cache while each contrast uses them.


class State(NamedTuple):
    """The problem at one λ, and the iterate. Each array has a row for each feature."""

    prox: Handle
    features: Indices
    curvature: Floats
    thresholds: Floats  # λw_j
    allowed: Floats  # The residual allowed.
    gradient: Floats  # δ − Σθ, before the move.
    theta: Floats
    subgradient: Floats  # NaN for a row that has not been updated.


@jitable
def _update(state: State, a: int, row: Floats) -> None:
    """Update row a. ``row`` comes with that row of Σ·move, and leaves with θ_a's change."""
    theta, subgradient, step = state.theta, state.subgradient, 1 / state.curvature[a]
    for k in range(len(row)):
        subgradient[a, k] = state.gradient[a, k] - row[k]
        row[k] = theta[a, k] + step * subgradient[a, k]
    apply_prox(state.prox, row, step * state.thresholds[a], state.features[a])
    for k in range(len(row)):
        row[k], theta[a, k] = row[k] - theta[a, k], row[k]
        subgradient[a, k] -= state.curvature[a] * row[k]


@kernel
def residuals(state: State, products: Floats) -> tuple[Floats, Floats]:
    """Given Σ·move: subgradient less gradient, and each row's KKT error over that allowed."""
    size, n_contrasts = state.theta.shape
    residual, errors, row = np.empty((size, n_contrasts)), np.empty(size), np.empty(n_contrasts)
    for a in range(size):
        is_zero, square = True, 0.0
        for k in range(n_contrasts):
            row[k] = state.gradient[a, k] - products[a, k]
            entry = state.subgradient[a, k] - row[k]
            residual[a, k] = 0.0 if np.isnan(entry) else entry
            is_zero &= state.theta[a, k] == 0
            square += entry**2
        if is_zero:  # The residual of a zero row is its curvature times the move of a sweep.
            for k in range(n_contrasts):
                row[k] /= state.curvature[a]
            apply_prox(state.prox, row, state.thresholds[a] / state.curvature[a], state.features[a])
            square = 0.0
            for k in range(n_contrasts):
                square += (state.curvature[a] * row[k]) ** 2
        errors[a] = np.inf if np.isnan(square) else np.sqrt(square) / state.allowed[a]
    return residual, errors


@kernel
def sweep_block(
    state: State, order: Indices, correlations: Floats, units: Floats, image: Floats
) -> None:
    """``image`` is (correlations @ (units[0]·move))', and units[1] turns it into Σ·move."""
    n_contrasts = len(image)
    row, changes = np.empty(n_contrasts), np.empty((n_contrasts, _BATCH), np.float32)
    batch = np.empty(_BATCH, np.intp)
    for first in range(0, len(order), _BATCH):
        changes[:], batch[:] = 0, 0
        for i in range(min(_BATCH, len(order) - first)):
            a = batch[i] = order[first + i]
            for k in range(n_contrasts):
                row[k] = image[k, a]
            for earlier in range(i):  # These changes are not yet in the image.
                correlation = correlations[batch[earlier], a]
                for k in range(n_contrasts):
                    row[k] += changes[k, earlier] * correlation
            for k in range(n_contrasts):
                row[k] *= units[1, a]
            _update(state, a, row)
            for k in range(n_contrasts):
                changes[k, i] = row[k] * units[0, a]
        _add_batch(changes, correlations, batch, image)


@jitable
def _add_batch(changes: Floats, correlations: Floats, batch: Indices, image: Floats) -> None:
    """image += changes @ correlations[batch], written out so that the loop is vectorised."""
    a, b, c, d, e, f, g, h = batch
    size, C = image.shape[1], correlations
    for start in range(0, size, _STRIP):
        for k in range(len(image)):
            xa, xb, xc, xd, xe, xf, xg, xh = changes[k]
            # An unsigned index spares numba a test for negative ones.
            for j in range(np.uintp(start), np.uintp(min(start + _STRIP, size))):
                first_half = xa * C[a, j] + xb * C[b, j] + xc * C[c, j] + xd * C[d, j]
                second_half = xe * C[e, j] + xf * C[f, j] + xg * C[g, j] + xh * C[h, j]
                image[k, j] += first_half + second_half


@kernel
def upper_products(
    by_column: tuple[Indices, Indices],
    by_row: tuple[Floats, Indices, Indices, Indices],
    first: int,
    stop: int,
    out: Floats,
) -> None:
    """Fill rows ``first:stop`` of the upper triangle of X'X, for a sparse X stored both ways.

    ``cursors`` starts at each sample's first entry, and moves on as its columns are dealt with.
    """
    (samples, starts), (values, positions, cursors, ends) = by_column, by_row
    sums = np.zeros(len(out))
    for a in range(first, stop):
        for i in samples[starts[a] : starts[a + 1]]:
            value = np.float64(values[cursors[i]])
            for other in range(np.uintp(cursors[i]), np.uintp(ends[i])):
                sums[np.uintp(positions[other])] += value * values[other]
            cursors[i] += 1
        for b in range(a, len(sums)):
            out[a, b], sums[b] = sums[b], 0.0


@kernel
def sweep_columns(state: State, order: Indices, factor: tuple, ridge: float, image: Floats) -> None:
    """For Z = (I − BB')·X·diag(scale), where X is a sparse CSC matrix and ``overlaps`` is X'B.

    ``image`` stacks the move, the uncentred scores X·diag(scale)·move, and B' times those scores.
    """
    values, samples, starts, scale, overlaps = factor
    size, n_contrasts = state.theta.shape
    basis_start, row = len(image) - overlaps.shape[1], np.empty(n_contrasts)
    move, scores, in_basis = image[:size], image[size:basis_start], image[basis_start:]
    for a in order:
        j = state.features[a]
        for k in range(n_contrasts):
            total = 0.0
            for entry in range(starts[j], starts[j + 1]):
                total += values[entry] * scores[samples[entry], k]
            for b in range(len(in_basis)):
                total -= overlaps[j, b] * in_basis[b, k]
            row[k] = scale[j] * total + ridge * move[a, k]
        _update(state, a, row)
        for k in range(n_contrasts):
            move[a, k] += row[k]
            change = scale[j] * row[k]
            for entry in range(starts[j], starts[j + 1]):
                scores[samples[entry], k] += values[entry] * change
            for b in range(len(in_basis)):
                in_basis[b, k] += overlaps[j, b] * change


def is_swept_by_columns(factor: SparseFactor, features: Indices) -> bool:
    """Whether a block of Σ would take longer to sweep than X does, or the memory of a dense X."""
    stored, (n, p) = np.diff(factor.matrix.indptr)[features].sum(), factor.shape
    return bool(len(features) ** 2 >= min(settings.block_over_columns * stored, n * p / 2))


class Products(ABC):
    """A way to multiply by Σ + ridge·I on a large working set: exactly, and within a sweep."""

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
        sweep_block(state, order, self._padded, units, image)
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
        size, out = len(features), self.correlations
        scale = factor.scale[features] / self.deviations
        columns = _scaled_columns(factor.matrix, features, scale)
        overlaps = (factor.overlaps[features] * scale[:, None]).astype(np.float32)
        rows = columns.tocsr()
        by_column = columns.indices, columns.indptr
        by_row = rows.data, rows.indices, rows.indptr[:-1].copy(), rows.indptr[1:].copy()
        for start in range(0, size, 256):  # In parts, so that Ctrl-C is noticed.
            stop = min(start + 256, size)
            square = out[start:stop, start:stop]
            square[:] = 0
            upper_products(by_column, by_row, start, stop, out)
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
        sweep_columns(state, order, parts, self.ridge, image)
        products = factor.correlate(image[size : size + factor.shape[0]].T, self.features)
        return np.add(products.T, self.ridge * image[:size], order="C")


class GramBlock:
    """Σ + ridge·I on ``features``. Entries are computed once, when they are first asked for.

    It does not depend on δ or on the weights, so problems that differ only in those can share one.
    """

    def __init__(self, presolved: Presolved) -> None:
        self.factor, self.ridge = presolved.problem.factor, presolved.penalty.ridge
        self.features = np.empty(0, np.intp)
        self._curvature = presolved.curvature
        self._entries, self._n_computed = np.empty((0, 0)), 0
        self._products: Products | None = None

    def add(self, new: Indices) -> None:
        if len(new):
            self.features, self._products = np.concatenate([self.features, new]), None

    def entries(self) -> Floats:
        """An array whose leading block holds the entries. The rest is room to grow in."""
        features, old, size = self.features, self._n_computed, len(self.features)
        if size == old:
            return self._entries
        if old == 0 and size == self.factor.shape[1]:  # It cannot grow, so no copy is needed.
            self._entries = np.ascontiguousarray(self.factor.gram(features, features))
        else:
            if size > len(self._entries):
                capacity = min(size + max(size // 2, 64), self.factor.shape[1])
                computed, self._entries = self._entries[:old, :old], np.zeros((capacity, capacity))
                self._entries[:old, :old] = computed
            block = self._entries[:size, :size]
            block[old:] = self.factor.gram(features[old:] if old else features, features)
            block[:old, old:] = block[old:, :old].T
        if self.ridge:
            self._entries[range(old, size), range(old, size)] += self.ridge
        self._n_computed = size
        return self._entries

    def for_large_sweeps(self) -> Products:
        if self._products is None:
            factor, ridge, features = self.factor, self.ridge, self.features
            curvature = self._curvature[features]
            if not isinstance(factor, SparseFactor):
                gram = self.entries()
                self._products = DenseBlock(factor, ridge, features, curvature, gram)
            elif is_swept_by_columns(factor, features):
                self._products = SparseColumns(factor, ridge, features)
            else:
                self._products = SparseBlock(factor, ridge, features, curvature)
        return self._products

    def release_products(self) -> None:
        self._products = None
