"""Class means and the centred factor.

Each class is measured from one of its own samples before anything is summed. A column that is
constant in a class then centres to exactly zero, and a large offset costs no digits. Means come
back in two parts, an origin and the class means relative to it, for the same reason.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from msdacvx._jit import kernel
from msdacvx._jit.lanes import EIGHT, add_multiple, load, load_at, store, store_at, zeros
from msdacvx._thresholds import SMALLEST
from msdacvx._types import Floats, Indices
from msdacvx.problem.factor import DenseFactor, Factor, SparseFactor

_STRIP_ENTRIES = 2**17
_HEIGHT = 6  # Rows at a time: their sums stay in registers, and the processor can prefetch them.


def centre_dense(
    X: Floats, samples: Indices, codes: Indices, counts: Indices
) -> tuple[Factor, Floats, Floats]:
    """For X[samples]: the factor, the origin (p,) and the class means less the origin (K, p)."""
    n, p, order = len(samples), X.shape[1], codes.argsort(kind="stable")
    centred, means, variances = np.empty((n, p)), np.empty((len(counts), p)), np.empty(p)
    lanes = EIGHT if p >= 8 else (0,)
    is_readable = X.dtype == np.float64 and X.flags.c_contiguous and X.flags.aligned
    # A strip of a wide X is still in cache for the second pass, and any copy of it is small.
    strips = p // max(_STRIP_ENTRIES // n, 4096 if is_readable else 64) or 1
    for start, stop in pairwise(p * strip // strips for strip in range(strips + 1)):
        if is_readable:
            source, starts = X.view(), samples[order] * p + start
        else:
            source = np.array(_rows(X[:, start:stop], samples), dtype=float, order="C")
            starts = order * (stop - start)
        source.flags.writeable = False  # One array type, so one compilation.
        room = np.zeros(len(counts) * (stop - start + 7)), np.zeros(stop - start + 7)
        _centre(source, starts, order, counts, start, stop, lanes, centred, means, variances, *room)
    return DenseFactor(centred, variances), X[samples[order[0]]].astype(float), means


def underflowing(X: Any, samples: Indices, codes: Indices, factor: Factor) -> Indices:
    """The columns that vary within a class, but by too little for their variance to show it."""
    small = np.flatnonzero(factor.variances < SMALLEST**2)
    if len(small) == 0:
        return small
    if isinstance(factor, SparseFactor):  # It stores only zeros for a class that is constant.
        return small[np.unique(factor.matrix[:, small].nonzero()[1])]
    values, first = X[np.ix_(samples, small)], np.unique(codes, return_index=True)[1]
    return small[(values != values[first[codes]]).any(axis=0)]


def _rows(X: Any, samples: Indices) -> Any:
    return X if np.array_equal(samples, np.arange(X.shape[0])) else X[samples]


@kernel
def _centre(
    X: Floats,
    starts: Indices,
    order: Indices,
    counts: Indices,
    start: int,
    stop: int,
    lanes: tuple[int, ...],
    centred: Floats,
    means: Floats,
    variances: Floats,
    sums: Floats,
    squares: Floats,
) -> None:
    """Fill the columns ``start:stop``. Row ``order[i]`` is read from X's entry ``starts[i]`` on.

    ``order`` sorts the rows by class. The last vector overlaps the one before it.
    """
    (n, p), size, nothing = centred.shape, len(lanes), zeros(centred, lanes)
    scale, width = 1 / np.sqrt(n - len(counts)), (stop - start + size - 1) // size
    last = 0
    for turn in range(2 * len(counts)):  # Each class is read for its mean, and again to centre it.
        k, has_mean = turn >> 1, turn & 1
        last += 0 if has_mean else counts[k]
        first, share = last - counts[k], 1 / counts[k]
        for top in range(first, last, _HEIGHT):
            bottom = top + _HEIGHT if top + _HEIGHT < last else last
            for j in range(width):
                column = size * j if j + 1 < width else stop - start - size
                anchor = load_at(X, starts[first] + column, lanes)
                shift, square = load(sums, k * width + j, lanes), load(squares, j, lanes)
                for i in range(top, bottom):
                    entries = add_multiple(load_at(X, starts[i] + column, lanes), -1.0, anchor)
                    if has_mean:
                        entries = add_multiple(nothing, scale, add_multiple(entries, -1.0, shift))
                        store_at(centred, order[i] * p + start + column, entries)
                        square = add_multiple(square, entries, entries)
                    else:
                        shift = add_multiple(shift, share, entries)
                store(sums, k * width + j, shift)
                store(squares, j, square)
                if has_mean and bottom == last:
                    anchor = add_multiple(anchor, -1.0, load_at(X, starts[0] + column, lanes))
                    store_at(means, k * p + start + column, add_multiple(shift, 1.0, anchor))
                    store_at(variances, start + column, square)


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
