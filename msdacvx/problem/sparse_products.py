"""Products with some columns of a CSC matrix, which is given as its values, samples and starts.

scipy would copy the columns first, and multiply one number at a time.
"""

from typing import Any

import numpy as np

from msdacvx._jit import kernel
from msdacvx._jit.lanes import add_multiple, aligned, lanes_for, load, store
from msdacvx._types import Floats, Indices

Columns = tuple[Floats, Indices, Indices]


def combine(columns: Columns, features: Indices, directions: Floats, n: int) -> Floats:
    """directions @ matrix[:, features].T"""
    return _in_strips(_scatter, columns, features, directions, n)


def overlaps(columns: Columns, features: Indices, scores: Floats) -> Floats:
    """scores @ matrix[:, features]"""
    return _in_strips(_gather, columns, features, scores, len(features))


def _in_strips(
    product: Any, columns: Columns, features: Indices, given: Floats, size: int
) -> Floats:
    lanes, result = lanes_for(len(given)), np.empty((len(given), size))
    features = np.array(features, np.intp)
    for start in range(0, len(given), len(lanes)):
        strip = given[start : start + len(lanes)]
        source, target = (aligned((rows, len(lanes)), float) for rows in (given.shape[1], size))
        source[:, : len(strip)] = strip.T
        product(*columns, features, source, target, lanes)
        result[start : start + len(lanes)] = target[:, : len(strip)].T
    return result


@kernel
def _scatter(
    values: Floats,
    samples: Indices,
    starts: Indices,
    features: Indices,
    rows: Floats,
    scores: Floats,
    lanes: tuple[int, ...],
) -> None:
    for a in range(len(features)):
        row = load(rows, a, lanes)
        for entry in range(starts[features[a]], starts[features[a] + 1]):
            i = samples[entry]
            store(scores, i, add_multiple(load(scores, i, lanes), values[entry], row))


@kernel
def _gather(
    values: Floats,
    samples: Indices,
    starts: Indices,
    features: Indices,
    scores: Floats,
    rows: Floats,
    lanes: tuple[int, ...],
) -> None:
    for a in range(len(features)):
        total = load(rows, a, lanes)
        for entry in range(starts[features[a]], starts[features[a] + 1]):
            total = add_multiple(total, values[entry], load(scores, samples[entry], lanes))
        store(rows, a, total)
