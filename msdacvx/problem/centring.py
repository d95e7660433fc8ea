"""Class means and the centred factor.

Each class is measured from one of its own samples before anything is summed. A column that is
constant in a class then centres to exactly zero, and a large offset costs no digits. Means come
back in two parts, an origin and the class means relative to it, for the same reason.
"""

from typing import Any

import numpy as np

from msdacvx._utils.jit import kernel
from msdacvx._utils.thresholds import SMALLEST
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.factor import DenseFactor, Factor, SparseFactor

_STRIP_ENTRIES = 2**16  # So many stay in the cache through the passes that centre them.


def centre_dense(
    X: Floats, samples: Indices, codes: Indices, counts: Indices
) -> tuple[Factor, Floats, Floats]:
    """For X[samples]: the factor, the origin (p,) and the class means less the origin (K, p)."""
    n, p = len(samples), X.shape[1]
    centred, means, variances = np.empty((n, p)), np.empty((len(counts), p)), np.zeros(p)
    origin = X[samples[codes.argmin()]].astype(float)
    with np.errstate(invalid="ignore", over="ignore"):  # The caller refuses what is not finite.
        for k, count in enumerate(counts):
            members, n_strips = (
                np.flatnonzero(codes == k),
                p // max(_STRIP_ENTRIES // count, 256) or 1,
            )
            for i in range(n_strips):
                strip = slice(p * i // n_strips, p * (i + 1) // n_strips)
                rows = X[samples[members], strip].astype(float, copy=False)
                anchor = rows[0].copy()
                rows -= anchor
                shift = rows.sum(axis=0) / count  # Unlike BLAS, this rounds equal columns alike.
                rows -= shift
                rows *= 1 / np.sqrt(n - len(counts))
                centred[members, strip], means[k, strip] = rows, anchor - origin[strip] + shift
                variances[strip] += np.einsum("ij,ij->j", rows, rows)
    return DenseFactor(centred, variances), origin, means


def underflowing(X: Any, samples: Indices, codes: Indices, factor: Factor) -> Indices:
    """The columns that vary within a class, but by too little for their variance to show it."""
    small = np.flatnonzero(factor.variances < SMALLEST**2)
    if len(small) == 0:
        return small
    if isinstance(factor, SparseFactor):  # It stores only zeros for a class that is constant.
        return small[np.unique(factor.matrix[:, small].nonzero()[1])]
    values, first = X[np.ix_(samples, small)], np.unique(codes, return_index=True)[1]
    return small[(values != values[first[codes]]).any(axis=0)]


def centre_sparse(
    X: Any, samples: Indices, codes: Indices, counts: Indices
) -> tuple[Factor, Floats, Floats]:
    """As `centre_dense`, without storing a single zero."""
    from scipy import sparse

    X = X if np.array_equal(samples, np.arange(X.shape[0])) else X[samples]
    matrix = sparse.csc_array(X, dtype=float, copy=X.format == "csc")
    matrix.sum_duplicates()
    n = matrix.shape[0]
    origin, means, squares = _summarise(matrix.data, matrix.indices, matrix.indptr, codes, counts)
    indicators = (codes[:, None] == np.arange(len(counts))) / np.sqrt(counts)
    freedom = n - len(counts)
    scale = (squares > 0) / np.sqrt(freedom)
    return SparseFactor(matrix, indicators, scale, squares / freedom), origin, means


@kernel
def _summarise(
    data: Floats, samples: Indices, starts: Indices, codes: Indices, counts: Indices
) -> tuple[Floats, Floats, Floats]:
    """For each column of a CSC matrix: an origin, class means less it, and the sum of squares."""
    p, n_classes = len(starts) - 1, len(counts)
    origin, means, squares = np.zeros(p), np.zeros((n_classes, p)), np.zeros(p)
    stored, anchors = np.empty(n_classes), np.empty(n_classes)
    for j in range(len(origin)):
        entries = range(starts[j], starts[j + 1])
        for k in range(len(counts)):
            stored[k], anchors[k] = 0, 0
        for entry in entries:
            stored[codes[samples[entry]]] += 1
            anchors[codes[samples[entry]]] = data[entry]
        # A class with a zero has a spread like its mean. Any other can shed its offset in place.
        for k in range(len(counts)):
            if stored[k] < counts[k]:
                anchors[k] = 0
        for entry in entries:
            k = codes[samples[entry]]
            data[entry] -= anchors[k]
            means[k, j] += data[entry] / counts[k]
        for entry in entries:
            squares[j] += (data[entry] - means[codes[samples[entry]], j]) ** 2
        if starts[j + 1] - starts[j] == len(codes):
            origin[j] = anchors[0]
        for k in range(len(counts)):
            squares[j] += (counts[k] - stored[k]) * means[k, j] ** 2
            means[k, j] += anchors[k] - origin[j]
    return origin, means, squares
