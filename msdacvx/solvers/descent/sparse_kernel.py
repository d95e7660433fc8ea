"""The compiled parts of descent on sparse columns.

Centring stays implicit. The scores Zθ are n rows, which a column changes only where it is
non-zero, less the factor's basis times a few more rows, which follow them in the same array.
"""

import numpy as np

from msdacvx._jit import helper, kernel
from msdacvx._types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.descent.anderson import extrapolate
from msdacvx.solvers.descent.kernel import predict

# CSC values, samples and starts; each column's scale; its products with the basis.
Columns = tuple[Floats, Indices, Indices, Floats, Floats]


@kernel
def sweep(
    prox: Handle,
    columns: Columns,
    ridge: float,
    features: Indices,
    delta: Floats,
    curvature: Floats,
    thresholds: Floats,
    order: Indices,
    theta: Floats,
    scores: Floats,
    subgradient: Floats,
) -> None:
    """Update each row of ``theta`` once, in the given order, and the scores with it."""
    n_contrasts = theta.shape[1]
    row, change = np.empty(n_contrasts), np.empty(n_contrasts)
    for a in order:
        gradient, step = subgradient[a], 1 / curvature[a]
        for k in range(n_contrasts):
            gradient[k] = delta[a, k] - ridge * theta[a, k]
        _subtract_product(columns, features[a], scores, gradient)
        for k in range(n_contrasts):
            row[k] = theta[a, k] + step * gradient[k]
        apply_prox(prox, row, step * thresholds[a], features[a])
        for k in range(n_contrasts):
            change[k], theta[a, k] = row[k] - theta[a, k], row[k]
            gradient[k] -= curvature[a] * change[k]  # Now the subgradient.
        _add_column(columns, features[a], change, scores)


@kernel
def subtract_products(columns: Columns, features: Indices, scores: Floats, out: Floats) -> None:
    for a in range(len(features)):
        _subtract_product(columns, features[a], scores, out[a])


@helper
def _subtract_product(columns: Columns, j: int, scores: Floats, out: Floats) -> None:
    """out -= Z_j'·Zθ"""
    values, samples, starts, scale, overlaps = columns
    n = len(scores) - overlaps.shape[1]
    values, samples = values[starts[j] : starts[j + 1]], samples[starts[j] : starts[j + 1]]
    for k in range(0, len(out), 3):  # Three sums at a time stay in registers.
        first, second, third = 0.0, 0.0, 0.0
        k2, k3 = min(k + 1, len(out) - 1), min(k + 2, len(out) - 1)
        for entry in range(len(values)):
            i = np.uintp(samples[entry])
            first += values[entry] * scores[i, k]
            second += values[entry] * scores[i, k2]
            third += values[entry] * scores[i, k3]
        out[k], out[k2], out[k3] = (
            out[k] - scale[j] * first,
            out[k2] - scale[j] * second,
            out[k3] - scale[j] * third,
        )
    for b in range(overlaps.shape[1]):
        for k in range(len(out)):
            out[k] += scale[j] * overlaps[j, b] * scores[n + b, k]


@helper
def _add_column(columns: Columns, j: int, change: Floats, scores: Floats) -> None:
    """Zθ += Z_j·change"""
    values, samples, starts, scale, overlaps = columns
    n = len(scores) - overlaps.shape[1]
    values, samples = values[starts[j] : starts[j + 1]], samples[starts[j] : starts[j + 1]]
    for k in range(0, len(change) - 2, 3):
        first, second, third = (
            scale[j] * change[k],
            scale[j] * change[k + 1],
            scale[j] * change[k + 2],
        )
        for entry in range(len(values)):
            i, value = np.uintp(samples[entry]), values[entry]
            scores[i, k] += value * first
            scores[i, k + 1] += value * second
            scores[i, k + 2] += value * third
    for k in range(len(change) - len(change) % 3, len(change)):
        amount = scale[j] * change[k]
        for entry in range(len(values)):
            scores[np.uintp(samples[entry]), k] += values[entry] * amount
    for b in range(overlaps.shape[1]):
        for k in range(len(change)):
            scores[n + b, k] += scale[j] * overlaps[j, b] * change[k]


@kernel
def predict_point(path: Floats, lambdas: Floats, index: int) -> None:
    predict(path, np.zeros((2, *path.shape[1:])), lambdas, index)


@kernel
def accelerate(state: Floats, history: Floats, products: Floats, remembered: int) -> int:
    return extrapolate(state, history, products, remembered)
