"""The default path with the Kronecker covariance, on 225 arrays in three classes.

Neighbours along each axis have the correlation 0.7. Each case runs in a fresh process, whose peak
includes X and the interpreter. The yardstick is the same path with Σ formed as a matrix.
"""

import numpy as np
from tqdm import tqdm

import msdacvx as mx
from verification.benchmarks.measure import best_time, certified, in_fresh_process, peak_bytes

# The shape, and the shift of a class's mean on a small patch, in standard deviations.
CASES = [((64, 64), 2.0), ((64, 64), 0.0), ((30, 36, 30), 2.0), ((30, 36, 30), 0.0)]


def run() -> list[dict]:
    return [in_fresh_process(_measure, *case) for case in tqdm(CASES, disable=None, leave=False)]


def arrays(shape, shift, n=225):
    X, y = np.random.default_rng(0).standard_normal((n, *shape)), np.arange(n) % 3
    for axis in range(1, X.ndim):
        slices = np.moveaxis(X, axis, 0)
        for i in range(1, len(slices)):
            slices[i] = 0.7 * slices[i - 1] + np.sqrt(1 - 0.7**2) * slices[i]
    for k in (1, 2):
        X[(y == k, *[slice(4 * k, 4 * k + 2)] * len(shape))] += shift
    return X.reshape(n, -1), y


def _measure(shape, shift):
    mx.solve_path(mx.moments.Kronecker((40, 40))(*arrays((40, 40), 0.0)))  # The warm-up.
    X, y = arrays(shape, shift)
    seconds, path = best_time(lambda: mx.solve_path(mx.moments.Kronecker(shape)(X, y)), 1)
    row = {
        "shape": " × ".join(map(str, shape)),
        "shift": shift,
        "points": len(certified(path)),
        "features": len(path[-1].support),
        "seconds": seconds,
        "peak, MB": peak_bytes() / 1e6,
        "Σ as a matrix, MB": 8 * X.shape[1] ** 2 / 1e6,
    }
    if len(shape) == 2:  # The other Σ would take 8 GB.
        row["time from that matrix over ours"] = _time_from_matrix(shape, X, y, path) / seconds
    return row


def _time_from_matrix(shape, X, y, path):
    problem = mx.moments.Kronecker(shape)(X, y)
    sigma, delta = problem.sigma, problem.delta
    mx.solve_path(mx.Problem.from_moments(sigma[:800, :800], delta[:800]))  # The warm-up.
    return best_time(lambda: mx.solve_path(mx.Problem.from_moments(sigma, delta), path.lambdas), 1)[
        0
    ]
