"""The dual's gradient and Newton step. BLAS would copy Z for each of their thin products.

``columns`` holds a column of Z in each row, and ``rows`` lists those to use. Both that list and the
samples are padded to multiples of eight. The last arguments are room to work in.
"""

from functools import partial

import numpy as np

from msdacvx._jit import helper, kernel
from msdacvx._jit.lanes import add_multiple, load, store, totals, zeros
from msdacvx._types import Floats, Indices

Lanes = tuple[int, ...]


@kernel
def evaluate(
    columns: Floats,
    rows: Indices,
    lanes: Lanes,
    delta: Floats,
    limits: Floats,
    ridge: float,
    step: Floats,
    length: float,
    scores: Floats,
    error: Floats,
    active: Indices,
    theta: Floats,
    active_rows: Indices,
    shares: Floats,
    radial: Floats,
    gradient: Floats,
    sizes: Floats,
) -> tuple[int, float, float]:
    """Move the scores R along ``step``, and shrink δ − Z'R to give θ and the error R − Zθ.

    ``active`` gets θ's support, as positions in ``rows``, and the next four arrays line up with it.
    Returns the support's size, the error's norm, and the error's product with the step.
    """
    n_contrasts, n = scores.shape
    for k in range(n_contrasts):
        for i in range(n):
            scores[k, i] += length * step[k, i]
    _correlate(columns, rows, len(rows), lanes, scores, gradient)
    for k in range(n_contrasts):
        for j in range(len(rows)):
            gradient[k, j] = entry = delta[k, j] - gradient[k, j]
            sizes[j] = entry * entry + (sizes[j] if k else 0.0)
    count = 0
    for j in range(len(rows)):
        size = np.sqrt(sizes[j])
        active[count], active_rows[count], sizes[count] = j, rows[j], size
        theta[0, count] = limits[j]
        count += size > limits[j]
    for j in range(count):  # The factors wait in the first rows, which are filled last.
        rest = theta[0, j] / sizes[j]
        shares[j], theta[0, j], sizes[j] = 1 - rest, (1 - rest) / ridge, np.sqrt(rest) / sizes[j]
    for later in range(n_contrasts):
        k = n_contrasts - 1 - later
        for j in range(count):
            entry = gradient[k, np.uintp(active[j])]
            theta[k, j], radial[k, j] = theta[0, j] * entry, sizes[j] * entry
        for j in range(count, (count + 7) & ~7):
            active_rows[j] = theta[k, j] = radial[k, j] = shares[j] = 0
    _combine(columns, active_rows, count, lanes, theta, error)
    square = slope = 0.0
    for k in range(n_contrasts):
        for i in range(n):
            error[k, i] = entry = scores[k, i] - error[k, i]
            square += entry * entry
            slope += entry * step[k, i]
    return count, np.sqrt(square), slope


@kernel
def conjugate_gradients(
    columns: Floats,
    size: int,
    lanes: Lanes,
    rows: Indices,
    shares: Floats,
    radial: Floats,
    inverse: Floats,
    samples: Indices,
    mixing: Floats,
    accuracy: float,
    error: Floats,
    scale: float,
    step: Floats,
    residual: Floats,
    direction: Floats,
    image: Floats,
    mixed: Floats,
    moves: Floats,
    along: Floats,
) -> tuple[int, float]:
    """Solve (I + ZJZ') step = −error/scale, with J_j = shares[j]·I + radial[:, j] radial[:, j]'.

    Z has the first ``size`` of the rows. The preconditioner is ``mixing`` ⊗ ``inverse``, whose rows
    ``samples`` lists. Returns the number of iterations, and the error's product with the step.
    """
    (n_contrasts, n), size, slope = step.shape, (size + 7) & ~7, 0.0
    for k in range(n_contrasts):
        for i in range(n):
            residual[k, i], step[k, i], direction[k, i] = -error[k, i] / scale, 0, 0
    product = 1.0
    for count in range(1, 2 * n_contrasts * n + 2):
        for k in range(n_contrasts):
            for other in range(n_contrasts):
                for i in range(n):
                    share = mixing[k, other] * residual[other, i]
                    mixed[k, i] = share + mixed[k, i] if other else share
        _combine(inverse, samples, n, lanes, mixed, image)
        previous, product = product, _inner(residual, image)
        _scale_and_add(direction, product / previous, image, 1.0)
        _correlate(columns, rows, size, lanes, direction, moves)
        for j in range(size):
            along[j] = 0
        for k in range(n_contrasts):
            for j in range(size):
                along[j] += radial[k, j] * moves[k, j]
        for k in range(n_contrasts):
            for j in range(size):
                moves[k, j] = shares[j] * moves[k, j] + along[j] * radial[k, j]
        _combine(columns, rows, size, lanes, moves, image)
        _scale_and_add(image, 1.0, direction, 1.0)
        length = product / _inner(direction, image)
        _scale_and_add(step, 1.0, direction, length)
        _scale_and_add(residual, 1.0, image, -length)
        slope -= scale * length * product
        if not _inner(residual, residual) > accuracy * accuracy:
            return count, slope
    return 2 * n_contrasts * n + 1, slope


@helper
def _inner(left: Floats, right: Floats) -> float:
    result = 0.0
    for k in range(len(left)):
        for i in range(left.shape[1]):
            result += left[k, i] * right[k, i]
    return result


@helper
def _scale_and_add(target: Floats, scale: float, other: Floats, amount: float) -> None:
    for k in range(len(target)):
        for i in range(target.shape[1]):
            target[k, i] = scale * target[k, i] + amount * other[k, i]


@helper
def _correlate(
    columns: Floats, rows: Indices, size: int, lanes: Lanes, scores: Floats, out: Floats
) -> None:
    """out[:, :size] = scores @ columns[rows[:size]].T"""
    width = columns.shape[1] // len(lanes)
    for j in range(0, size, 8):
        r0, r1, r2, r3, r4, r5, r6, r7 = _starts(rows, j, width)
        for k in range(len(scores)):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(columns, lanes)
            for i in range(width):
                score = load(scores, k * width + i, lanes)
                s0 = add_multiple(s0, score, load(columns, r0 + i, lanes))
                s1 = add_multiple(s1, score, load(columns, r1 + i, lanes))
                s2 = add_multiple(s2, score, load(columns, r2 + i, lanes))
                s3 = add_multiple(s3, score, load(columns, r3 + i, lanes))
                s4 = add_multiple(s4, score, load(columns, r4 + i, lanes))
                s5 = add_multiple(s5, score, load(columns, r5 + i, lanes))
                s6 = add_multiple(s6, score, load(columns, r6 + i, lanes))
                s7 = add_multiple(s7, score, load(columns, r7 + i, lanes))
            store(out, (k * len(rows) + j) // 8, totals((s0, s1, s2, s3, s4, s5, s6, s7)))


@helper
def _combine(
    columns: Floats, rows: Indices, size: int, lanes: Lanes, amounts: Floats, out: Floats
) -> None:
    """out = amounts[:, :size] @ columns[rows[:size]]"""
    width = columns.shape[1] // len(lanes)
    for i in range(len(out) * width):
        store(out, i, zeros(columns, lanes))
    for j in range(0, size, 8):
        r0, r1, r2, r3, r4, r5, r6, r7 = _starts(rows, j, width)
        for k in range(len(out)):
            a0, a1, a2, a3 = amounts[k, j], amounts[k, j + 1], amounts[k, j + 2], amounts[k, j + 3]
            a4, a5 = amounts[k, j + 4], amounts[k, j + 5]
            a6, a7 = amounts[k, j + 6], amounts[k, j + 7]
            for i in range(width):
                sums = load(out, k * width + i, lanes)
                sums = add_multiple(sums, a0, load(columns, r0 + i, lanes))
                sums = add_multiple(sums, a1, load(columns, r1 + i, lanes))
                sums = add_multiple(sums, a2, load(columns, r2 + i, lanes))
                sums = add_multiple(sums, a3, load(columns, r3 + i, lanes))
                sums = add_multiple(sums, a4, load(columns, r4 + i, lanes))
                sums = add_multiple(sums, a5, load(columns, r5 + i, lanes))
                sums = add_multiple(sums, a6, load(columns, r6 + i, lanes))
                sums = add_multiple(sums, a7, load(columns, r7 + i, lanes))
                store(out, k * width + i, sums)


@partial(helper, inline=True)
def _starts(rows: Indices, j: int, width: int) -> tuple[int, ...]:
    first = rows[j] * width, rows[j + 1] * width, rows[j + 2] * width, rows[j + 3] * width
    last = rows[j + 4] * width, rows[j + 5] * width, rows[j + 6] * width, rows[j + 7] * width
    return first + last
