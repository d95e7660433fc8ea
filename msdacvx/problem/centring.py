"""Class means and the centred factor.

Each class is measured from one of its own samples before anything is summed. A column that is
constant in a class then centres to exactly zero, and a large offset costs no digits. Means come
back in two parts, an origin and the class means relative to it, for the same reason.
"""

from typing import Any

import numpy as np

from msdacvx._jit import kernel
from msdacvx._types import Floats, Indices
from msdacvx.problem.factor import DenseFactor, Factor, SparseFactor


def centre_dense(
    X: Floats, samples: Indices, codes: Indices, counts: Indices
) -> tuple[Factor, Floats, Floats]:
    """For X[samples]: the factor, the origin (p,) and the class means less the origin (K, p)."""
    if X.dtype == np.float64 and X.flags.c_contiguous and X.flags.aligned:
        centred = np.empty((len(samples), X.shape[1]))
    else:
        X = centred = np.array(_rows(X, samples), dtype=float, order="C")
        samples = np.arange(len(samples))
    source = X.view()
    source.flags.writeable = False  # One array type, so one compilation.
    anchors = X[samples[(codes == np.arange(len(counts))[:, None]).argmax(axis=1)]]
    shifts, variances = np.zeros(anchors.shape), np.zeros(X.shape[1])
    _centre(source, samples, codes, counts, anchors, shifts, centred, variances)
    with np.errstate(invalid="ignore"):  # Non-finite input is named by the caller.
        shifts += anchors - anchors[0]
    return DenseFactor(centred, variances), anchors[0].copy(), shifts


def _rows(X: Any, samples: Indices) -> Any:
    return X if np.array_equal(samples, np.arange(X.shape[0])) else X[samples]


@kernel
def _centre(
    X: Floats,
    samples: Indices,
    codes: Indices,
    counts: Indices,
    anchors: Floats,
    shifts: Floats,
    centred: Floats,
    variances: Floats,
) -> None:
    n, p = centred.shape
    scale = 1 / np.sqrt(n - len(counts))
    width = 4096  # A strip of a wide X is still in cache for the second pass.
    for start in range(0, p, width):
        stop = start + width if start + width < p else p
        for i in range(n):
            sample, k, share = samples[i], codes[i], 1 / counts[codes[i]]
            for j in range(start, stop):
                centred[i, j] = deviation = X[sample, j] - anchors[k, j]
                shifts[k, j] += deviation * share
        for i in range(n):
            k = codes[i]
            for j in range(start, stop):
                centred[i, j] = deviation = (centred[i, j] - shifts[k, j]) * scale
                variances[j] += deviation * deviation


def centre_sparse(
    X: Any, samples: Indices, codes: Indices, counts: Indices
) -> tuple[Factor, Floats, Floats]:
    """As `centre_dense`, without storing a single zero."""
    from scipy import sparse

    X = _rows(X, samples)
    matrix = sparse.csc_array(X, dtype=float, copy=X.format == "csc")
    matrix.sum_duplicates()
    n, p = matrix.shape
    origin, means, squares = np.zeros(p), np.zeros((len(counts), p)), np.zeros(p)
    columns = matrix.data, matrix.indices, matrix.indptr
    _summarise(*columns, codes, counts, origin, means, squares, *np.empty((2, len(counts))))
    indicators = (codes[:, None] == np.arange(len(counts))) / np.sqrt(counts)
    freedom = n - len(counts)
    scale = (squares > 0) / np.sqrt(freedom)
    return SparseFactor(matrix, indicators, scale, squares / freedom), origin, means


@kernel
def _summarise(
    data: Floats,
    samples: Indices,
    starts: Indices,
    codes: Indices,
    counts: Indices,
    origin: Floats,
    means: Floats,
    squares: Floats,
    stored: Floats,
    anchors: Floats,
) -> None:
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
