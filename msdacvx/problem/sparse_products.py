"""Products with some columns of a CSC matrix, which is given as its values, samples and starts.

scipy would copy the columns first.
"""

from typing import Any

import numpy as np

from msdacvx._utils.jit import kernel
from msdacvx._utils.types import Floats, Indices

Columns = tuple[Floats, Indices, Indices]
_STRIP = 32  # Vectors multiplied in one pass. The scores of so few stay in the cache.


def combine(columns: Columns, features: Indices, directions: Floats, n: int) -> Floats:
    """directions @ matrix[:, features].T"""
    return _in_strips(_scatter, columns, features, directions, n)


def overlaps(columns: Columns, features: Indices, scores: Floats) -> Floats:
    """scores @ matrix[:, features]"""
    return _in_strips(_gather, columns, features, scores, len(features))


def _in_strips(
    product: Any, columns: Columns, features: Indices, vectors: Floats, size: int
) -> Floats:
    result, features = np.empty((len(vectors), size)), np.array(features, np.intp)
    for start in range(0, len(vectors), _STRIP):
        source = vectors[start : start + _STRIP].T.copy()
        target = np.zeros((size, source.shape[1]))
        product(columns, features, source, target)
        result[start : start + _STRIP] = target.T
    return result


@kernel
def _scatter(columns: Columns, features: Indices, rows: Floats, scores: Floats) -> None:
    values, samples, starts = columns
    for a in range(len(features)):
        for entry in range(starts[features[a]], starts[features[a] + 1]):
            i, value = samples[entry], values[entry]
            for k in range(rows.shape[1]):
                scores[i, k] += value * rows[a, k]


@kernel
def _gather(columns: Columns, features: Indices, scores: Floats, rows: Floats) -> None:
    values, samples, starts = columns
    for a in range(len(features)):
        for entry in range(starts[features[a]], starts[features[a] + 1]):
            i, value = samples[entry], values[entry]
            for k in range(rows.shape[1]):
                rows[a, k] += value * scores[i, k]
