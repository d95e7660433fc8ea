"""One sweep of a large working set, with the products in single precision.

They track only the change since the gradient was last computed in full, so their rounding is
relative to that change. ``image`` holds it for features of unit variance: as the correlations times
the move for a block of Σ, and as the move's scores for sparse columns. ``rows`` holds what is fixed
for each row: its gradient before the move, curvature, threshold, and the two factors that take a
change of θ to the image's units and bring a product back.
The last arguments are room to work in.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._jit import helper, kernel
from msdacvx._jit.lanes import add_multiple, load, store
from msdacvx._types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox

Rows = tuple[Indices, Floats, Floats, Floats, Floats, Floats]
# CSC values, samples and starts, and each column's products with the basis that centres it.
Columns = tuple[Floats, Indices, Indices, Floats]
WIDTH = 16  # Of the vectors in which a block of correlations is stored.
_WIDE = (0,) * WIDTH


class State(NamedTuple):
    rows: Rows
    theta: Floats
    subgradient: Floats  # NaN for a row that has not been updated.
    allowed: Floats
    errors: Floats


@helper
def _update(
    prox: Handle, rows: Rows, ridge: float, a: int, theta: Floats, subgradient: Floats, row: Floats
) -> None:
    """``row`` comes with row a's product with the move, and leaves with its change."""
    features, base, curvature, thresholds, inward, outward = rows
    step = 1 / curvature[a]
    for k in range(len(row)):
        subgradient[a, k] = base[a, k] - outward[a] * row[k] - ridge * theta[a, k]
        row[k] = theta[a, k] + step * subgradient[a, k]
    apply_prox(prox, row, step * thresholds[a], features[a])
    for k in range(len(row)):
        change, theta[a, k] = row[k] - theta[a, k], row[k]
        subgradient[a, k] -= curvature[a] * change
        row[k] = change * inward[a]


@kernel
def measure(
    prox: Handle,
    rows: Rows,
    ridge: float,
    products: Floats,
    theta: Floats,
    subgradient: Floats,
    allowed: Floats,
    errors: Floats,
    slope: Floats,
    row: Floats,
) -> None:
    """Each row's residual over what is ``allowed``, and its ``slope`` in the image's units."""
    features, base, _, thresholds, _, outward = rows
    for a in range(len(theta)):
        zero, square, inverse = True, 0.0, 1 / outward[a]
        for k in range(len(row)):
            row[k] = base[a, k] - outward[a] * products[a, k] - ridge * theta[a, k]
            residual, zero = subgradient[a, k] - row[k], zero & (theta[a, k] == 0)
            slope[a, k] = residual * inverse if residual == residual else 0.0
            square += residual * residual
        if zero:
            apply_prox(prox, row, thresholds[a], features[a])
            square = 0.0
            for k in range(len(row)):
                square += row[k] * row[k]
        errors[a] = np.sqrt(square) / allowed[a] if square == square else np.inf


@kernel
def sweep_block(
    prox: Handle,
    rows: Rows,
    order: Indices,
    theta: Floats,
    subgradient: Floats,
    correlations: Floats,
    image: Floats,
    row: Floats,
    changes: Floats,
    starts: Indices,
) -> None:
    """Eight rows are updated in turn, and then applied to ``image`` at once.

    That has the shape (size / WIDTH, K-1, WIDTH).
    """
    n_vectors, n_contrasts, _ = image.shape
    for first in range(0, len(order), 8):
        for i in range(8):
            if first + i >= len(order):
                starts[i] = 0
                for k in range(n_contrasts):
                    changes[k, i] = 0
                continue
            a = order[first + i]
            starts[i] = a * n_vectors
            for k in range(n_contrasts):
                row[k] = image[a // WIDTH, k, a % WIDTH]
            for h in range(i):
                correlation = correlations[order[first + h], a]
                for k in range(n_contrasts):
                    row[k] += changes[k, h] * correlation
            _update(prox, rows, 0.0, a, theta, subgradient, row)
            for k in range(n_contrasts):
                changes[k, i] = row[k]
        for b in range(n_vectors):
            r0, r1 = (
                load(correlations, starts[0] + b, _WIDE),
                load(correlations, starts[1] + b, _WIDE),
            )
            r2, r3 = (
                load(correlations, starts[2] + b, _WIDE),
                load(correlations, starts[3] + b, _WIDE),
            )
            r4, r5 = (
                load(correlations, starts[4] + b, _WIDE),
                load(correlations, starts[5] + b, _WIDE),
            )
            r6, r7 = (
                load(correlations, starts[6] + b, _WIDE),
                load(correlations, starts[7] + b, _WIDE),
            )
            for k in range(n_contrasts):
                total = load(image, b * n_contrasts + k, _WIDE)
                total = add_multiple(add_multiple(total, changes[k, 0], r0), changes[k, 1], r1)
                total = add_multiple(add_multiple(total, changes[k, 2], r2), changes[k, 3], r3)
                total = add_multiple(add_multiple(total, changes[k, 4], r4), changes[k, 5], r5)
                total = add_multiple(add_multiple(total, changes[k, 6], r6), changes[k, 7], r7)
                store(image, b * n_contrasts + k, total)


@kernel
def upper_products(
    samples: Indices,
    starts: Indices,
    first: int,
    stop: int,
    values: Floats,
    positions: Indices,
    cursors: Indices,
    ends: Indices,
    sums: Floats,
    out: Floats,
) -> None:
    """Some rows of the upper triangle of X'X, from X as CSC, and as CSR ``values``, ``positions``.

    ``cursors`` starts at each sample's first entry, and moves on as its columns are dealt with.
    """
    for a in range(first, stop):
        for entry in range(starts[a], starts[a + 1]):
            i = samples[entry]
            value = np.float64(values[cursors[i]])
            for other in range(cursors[i], ends[i]):
                sums[positions[other]] += value * values[other]
            cursors[i] += 1
        for b in range(a, len(sums)):
            out[a, b], sums[b] = sums[b], 0.0


@kernel
def sweep_columns(
    prox: Handle,
    rows: Rows,
    order: Indices,
    theta: Floats,
    subgradient: Floats,
    columns: Columns,
    ridge: float,
    image: Floats,
    lanes: tuple[int, ...],
    row: Floats,
    buffer: Floats,
) -> None:
    """``image`` has the shape (groups of classes, samples, lanes).

    Centring stays implicit: after the samples' rows come the scores' coordinates in the basis.
    """
    values, samples, starts, overlaps = columns
    n = image.shape[1] - overlaps.shape[1]
    for a in order:
        _product(columns, a, image, lanes, buffer)
        for k in range(len(row)):
            row[k] = buffer[k]
        _update(prox, rows, ridge, a, theta, subgradient, row)
        for k in range(len(row)):
            buffer[k] = row[k]
        for group in range(len(image)):
            scores, change = image[group], load(buffer, group, lanes)
            for entry in range(starts[a], starts[a + 1]):
                i = samples[entry]
                store(scores, i, add_multiple(load(scores, i, lanes), values[entry], change))
            for b in range(overlaps.shape[1]):
                store(
                    scores, n + b, add_multiple(load(scores, n + b, lanes), overlaps[a, b], change)
                )


@kernel
def column_products(columns: Columns, image: Floats, lanes: tuple[int, ...], out: Floats) -> None:
    for a in range(len(out)):
        _product(columns, a, image, lanes, out[a])


@helper
def _product(columns: Columns, j: int, image: Floats, lanes: tuple[int, ...], out: Floats) -> None:
    values, samples, starts, overlaps = columns
    n = image.shape[1] - overlaps.shape[1]
    values, samples = values[starts[j] : starts[j + 1]], samples[starts[j] : starts[j + 1]]
    out[:] = 0
    for group in range(len(image)):
        scores = image[group]
        total = other = load(out, group, lanes)  # Two sums, so that neither waits for itself.
        for pair in range(len(values) // 2):
            entry = 2 * pair
            total = add_multiple(total, values[entry], load(scores, samples[entry], lanes))
            entry = 2 * pair + 1
            other = add_multiple(other, values[entry], load(scores, samples[entry], lanes))
        if len(values) % 2:
            entry = len(values) - 1
            other = add_multiple(other, values[entry], load(scores, samples[entry], lanes))
        for b in range(overlaps.shape[1]):
            other = add_multiple(other, -overlaps[j, b], load(scores, n + b, lanes))
        store(out, group, add_multiple(total, np.float32(1), other))
