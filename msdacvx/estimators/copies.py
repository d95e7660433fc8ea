"""Finding samples that are copies of one another. Held out from its copy, a sample is no test."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices

_FEWEST_FEATURES = 20  # With fewer, different samples can agree by chance.
_DIMENSIONS = 32  # Of the random projection in which samples are compared.
_MOST_COMPARED = 2000  # Among more samples than this, only exact copies are sought.
# Two samples of a class are copies if their distance is below this share of the usual one there,
# and of that to their tenth neighbours. The second test spares data that lie along a curve.
_NEAR, _NEIGHBOUR = 0.2, 10


def copy_numbers(X: Any, codes: Indices) -> Indices | None:
    """A number for each sample, which its copies share; None if there are no copies."""
    if (points := _projected(X)) is None:
        return None
    _, first, numbers = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
    numbers, points, codes = numbers.ravel(), points[first], codes[first]
    if 2 < len(first) <= _MOST_COMPARED:
        distances, rank = squareform(pdist(points)), min(_NEIGHBOUR, len(first) - 1)
        usual = np.partition(distances, rank, axis=1)[:, rank]
        for code in np.unique(codes):
            if len(members := np.flatnonzero(codes == code)) > 1:
                within = np.sqrt(2 * points[members].var(axis=0, ddof=1).sum())
                usual[members] = np.minimum(usual[members], within)
        are_copies = distances < _NEAR * np.minimum.outer(usual, usual)
        are_copies &= codes[:, None] == codes
        numbers = connected_components(coo_array(are_copies), directed=False)[1][numbers]
    return numbers if 0 < numbers.max() < len(numbers) - 1 else None


def joined(first: Indices, second: Indices) -> Indices:
    """Number the samples so that two share a number if either numbering links them."""
    offset = first.max() + 1
    size = offset + second.max() + 1
    links = coo_array((np.ones(len(first)), (first, offset + second)), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1][first])


def _projected(X: Any) -> Floats | None:
    """The numeric columns, each divided by its range, in a few random directions."""
    if hasattr(X, "iloc") or X.dtype.kind not in "biuf":
        import pandas as pd

        X = pd.DataFrame(X).infer_objects().select_dtypes("number").to_numpy(float, na_value=0)
    if X.shape[1] < _FEWEST_FEATURES:
        return None
    ends = [end.toarray() if validate.is_sparse(X) else end for end in (X.min(0), X.max(0))]
    low, high = (np.ravel(end).astype(float) for end in ends)
    if np.count_nonzero(varies := np.isfinite(high - low) & (high > low)) < _FEWEST_FEATURES:
        return None
    signs = 2.0 * np.random.default_rng(0).integers(2, size=(len(low), _DIMENSIONS), dtype=bool) - 1
    signs /= np.where(varies, high - low, np.inf)[:, None]
    points = np.asarray(X @ signs)
    return points - points[0] if np.isfinite(points).all() else None
