"""Matrices shaped like θ, with one row for each feature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msdacvx._utils.types import Floats, Indices

BLOCK_ENTRIES = 2**22  # Large arrays are made this many entries at a time, to bound the memory.


class SparseRows(NamedTuple):
    """A (p, K-1) matrix, stored by its non-zero rows."""

    support: Indices
    rows: Floats
    n_features: int

    @classmethod
    def of(cls, matrix: Floats) -> "SparseRows":
        support = np.flatnonzero(matrix.any(axis=1))
        return cls(support, matrix[support], len(matrix))

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "SparseRows":
        return cls(np.empty(0, np.intp), np.empty((0, shape[1])), shape[0])

    @classmethod
    def on(cls, features: Indices, rows: Floats, n_features: int) -> "SparseRows":
        """From rows at ``features``, in any order, of which some may be zero."""
        kept = np.flatnonzero(rows.any(axis=1))
        kept = kept[np.argsort(features[kept])]
        return cls(features[kept], rows[kept], n_features)

    def dense(self) -> Floats:
        matrix = np.zeros((self.n_features, self.rows.shape[1]))
        matrix[self.support] = self.rows
        return matrix


def stack(points: Sequence[SparseRows], n_contrasts: int) -> tuple[Indices, Floats]:
    """The union of some supports, and the matrices on it: (len(points), len(union), K-1)."""
    used = np.zeros(points[0].n_features if points else 0, bool)
    for point in points:
        used[point.support] = True
    features, positions = np.flatnonzero(used), used.cumsum() - 1
    # With the classes on the slowest axis, sums over them run along whole arrays.
    thetas = np.zeros((n_contrasts, len(points), len(features))).transpose(1, 2, 0)
    for theta, point in zip(thetas, points, strict=True):
        theta[positions[point.support]] = point.rows
    return features, thetas


def lengths(rows: Floats) -> Floats:
    """Euclidean norms along the last axis."""
    if rows.shape[-1] == 1:
        return np.abs(rows[..., 0])
    return np.sqrt(np.einsum("...k,...k->...", rows, rows))


def strongest(values: Floats, threshold: float, limit: int) -> Indices:
    """The positions of up to ``limit`` of the largest values above ``threshold``, in order."""
    chosen = (values > threshold).nonzero()[0]
    if len(chosen) > limit:
        chosen = chosen[values[chosen].argpartition(-limit)[-limit:]]
        chosen.sort()
    return chosen


def row_sums(rows: Floats) -> Floats:
    return np.einsum("...k->...", rows)  # Much faster than sum() along a short axis.


def blocks(count: int, length: int, entries: int = BLOCK_ENTRIES) -> list[slice]:
    """Split ``count`` vectors of this length into blocks of a bounded size."""
    step = max(entries // max(length, 1), 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
