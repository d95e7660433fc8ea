"""Class means and the centred factor.

Each class is measured from one of its own samples before anything is summed. A column that is
constant in a class then centres to exactly zero, and a large offset costs no digits. Means come
back in two parts, an origin and the class means relative to it, for the same reason.
"""

from functools import cache
from typing import Any

import numba
import numpy as np

from msdacvx._utils.jit import kernel
from msdacvx._utils.thresholds import SMALLEST
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.factor import DenseFactor, Factor, SparseFactor, dense_columns
from msdacvx.problem.rank import LARGEST_REMAINDER, ROUNDING, is_constant


@cache
def verify_numba(is_sparse: bool) -> None:
    """Test the compiled centring against numpy, since every certificate starts from its Z and δ.

    The offset shows whether the compiler has reordered the subtractions that protect the digits.
    """
    from scipy import sparse

    X, codes = np.sqrt(np.arange(24).reshape(6, 4) % 7) + [0, 0, 0, 2**30], np.arange(6) % 2
    centre = centre_sparse if is_sparse else centre_dense
    given = sparse.csr_array(X) if is_sparse else X
    factor, _, means = centre(given, np.arange(6), codes, np.ones(6))
    X = X - X[0]
    expected = np.array([X[codes == k].mean(axis=0) for k in (0, 1)])
    Z = (X - expected[codes]) / 2
    found = factor.columns(np.arange(4)), factor.variances, np.diff(means, axis=0)
    pairs = zip(found, (Z, (Z**2).sum(axis=0), np.diff(expected, axis=0)), strict=True)
    if not all(np.allclose(*pair, rtol=0, atol=1e-12) for pair in pairs):
        raise RuntimeError(
            f"numba {numba.__version__} compiles the class means wrongly, so no certificate could "
            "be trusted. Upgrade msdacvx, or install an earlier numba."
        )


def centre_dense(
    X: Floats, samples: Indices, codes: Indices, weights: Floats
) -> tuple[Factor, Floats, Floats]:
    """For X[samples]: the factor, the origin (p,) and the class means less the origin (K, p)."""
    rows = _rows(X, samples)
    centred = rows.astype(float, order="C", copy=rows is X)
    anchors = centred[np.unique(codes, return_index=True)[1]]
    shifts, variances = _centre(centred, codes, weights, np.bincount(codes, weights), anchors)
    with np.errstate(invalid="ignore", over="ignore"):  # The caller refuses what is not finite.
        return DenseFactor(centred, variances), anchors[0].copy(), anchors - anchors[0] + shifts


def _rows(X: Any, samples: Indices) -> Any:
    return X if np.array_equal(samples, np.arange(X.shape[0])) else X[samples]


@kernel
def _centre(
    X: Floats, codes: Indices, weights: Floats, counts: Floats, anchors: Floats
) -> tuple[Floats, Floats]:
    """Turn X into Z, in place. Returns the class means less their anchors, and the variances.

    numpy would take seven passes for these two, which is a third of the time of a short path.
    """
    p, divisor = X.shape[1], counts.sum() - len(counts)
    shifts, variances = np.zeros(anchors.shape), np.zeros(p)
    for i, k in enumerate(codes):
        share = weights[i] / counts[k]
        for j in range(p):
            X[i, j] -= anchors[k, j]
            shifts[k, j] += share * X[i, j]
    for i, k in enumerate(codes):
        scale = np.sqrt(weights[i] / divisor)
        for j in range(p):
            X[i, j] = scale * (X[i, j] - shifts[k, j])
            variances[j] += X[i, j] ** 2
    return shifts, variances


def underflowing(X: Any, samples: Indices, codes: Indices, factor: Factor) -> Indices:
    """The columns that vary within a class, but by too little for their variance to show it."""
    small = np.flatnonzero(factor.variances < SMALLEST**2)
    if len(small) == 0:
        return small
    if isinstance(factor, SparseFactor):  # It stores only zeros for a class that is constant.
        return small[np.unique(factor.matrix[:, small].nonzero()[1])]
    values, first = X[np.ix_(samples, small)], np.unique(codes, return_index=True)[1]
    return small[(values != values[first[codes]]).any(axis=0)]


def without_rounding(
    X: Any, samples: Indices, factor: Factor, origin: Floats, means: Floats
) -> tuple[Factor, Floats]:
    """The factor and the means, with no spread left where it is only rounding."""
    deviations, gaps = np.sqrt(factor.variances), np.ptp(means, axis=0)
    sizes = np.abs(origin + means[0]) + gaps + deviations
    is_flat = deviations <= ROUNDING * sizes
    # The moments rule out nearly every column, which saves another pass through X.
    is_tiny = sizes <= min(4 * LARGEST_REMAINDER, 40 * ROUNDING * sizes.max())
    suspects = np.flatnonzero((is_flat | is_tiny) & (deviations + gaps > 0))
    if len(suspects) == 0:
        return factor, means
    constant = suspects[is_constant(dense_columns(X, suspects, samples), sizes.max())]
    # A column can also be constant within the classes alone, if they differ by far more.
    varies = ~(is_flat & (gaps > 1000 * ROUNDING * sizes))
    varies[constant], means = False, means.copy()
    means[:, constant] = 0
    return factor.scaled(varies * 1.0) if deviations[~varies].any() else factor, means


def centre_sparse(
    X: Any, samples: Indices, codes: Indices, weights: Floats
) -> tuple[Factor, Floats, Floats]:
    """As `centre_dense`, without storing a single zero."""
    from scipy import sparse

    X = _rows(X, samples)
    matrix = sparse.csc_array(X, dtype=float, copy=X.format == "csc")
    matrix.sum_duplicates()
    columns, counts = (matrix.data, matrix.indices, matrix.indptr), np.bincount(codes, weights)
    origin, means, squares = _summarise(columns, codes, weights, counts, np.bincount(codes))
    indicators = (codes[:, None] == np.arange(len(counts))) * np.sqrt(weights[:, None] / counts)
    freedom = counts.sum() - len(counts)
    scale = (squares > 0) / np.sqrt(freedom)
    return SparseFactor(matrix, indicators, scale, squares / freedom), origin, means


@kernel
def _summarise(
    columns: tuple[Floats, Indices, Indices],
    codes: Indices,
    weights: Floats,
    counts: Floats,
    sizes: Indices,
) -> tuple[Floats, Floats, Floats]:
    """For each column of a CSC matrix: an origin, class means less it, and the sum of squares.

    ``counts`` holds each class's weight, and ``sizes`` its number of rows. Each stored value
    loses its class's offset, and is multiplied by the root of its weight.
    """
    data, samples, starts = columns
    p, n_classes = len(starts) - 1, len(counts)
    origin, means, squares = np.zeros(p), np.zeros((n_classes, p)), np.zeros(p)
    stored, anchors, unstored = np.empty(n_classes), np.empty(n_classes), np.empty(n_classes)
    for j in range(len(origin)):
        entries = range(starts[j], starts[j + 1])
        for k in range(len(counts)):
            stored[k], anchors[k], unstored[k] = 0, 0, counts[k]
        for entry in entries:
            stored[codes[samples[entry]]] += 1
            unstored[codes[samples[entry]]] -= weights[samples[entry]]
            anchors[codes[samples[entry]]] = data[entry]
        # Subtracting an anchor would fill in a class's unstored zeros. Such a class needs none, as
        # a zero among its values means that its offset is no larger than its range.
        for k in range(len(counts)):
            if stored[k] < sizes[k]:
                anchors[k] = 0
            else:
                unstored[k] = 0
        for entry in entries:
            k = codes[samples[entry]]
            data[entry] -= anchors[k]
            means[k, j] += weights[samples[entry]] * data[entry] / counts[k]
        for entry in entries:
            weight = weights[samples[entry]]
            squares[j] += weight * (data[entry] - means[codes[samples[entry]], j]) ** 2
            data[entry] *= np.sqrt(weight)
        if starts[j + 1] - starts[j] == len(codes):
            origin[j] = anchors[0]
        for k in range(len(counts)):
            squares[j] += unstored[k] * means[k, j] ** 2
            means[k, j] += anchors[k] - origin[j]
    return origin, means, squares
