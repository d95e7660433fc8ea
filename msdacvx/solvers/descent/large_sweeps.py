"""One sweep of a large working set, by the update in `sweeps`.

The gradient is computed in full only now and then. In between, a sweep keeps an *image* of θ's move
since then, from which the product of Σ and the move is quick to read. Rounding is then relative to
the move and not to θ, so single precision is enough for a block of Σ.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._utils.jit import jitable, kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox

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
