"""Floating-point guesses that the proofs then verify in ball arithmetic.

Nothing here is trusted: a bad guess can make a proof fail, but cannot make a false one pass.
"""

import numpy as np
from scipy.linalg import eigh, lu_factor, lu_solve, qr

from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.proofs import Exact, Hints, balls, hessian, slope

_RADIUS = 1e-28  # Relative to θ. Small enough to tell apart any margin that doubles can express.
_MAX_STEPS = 40


def optimum_hints(problem: Exact, support: Indices, start: Floats) -> tuple[Hints | None, Indices]:
    """Refine θ by Newton steps with accurate residuals. On failure, name the rows at fault."""
    gram, delta = problem.gram(support), problem.delta(support)
    thresholds = problem.thresholds[support]
    rough_gram, rough_thresholds = gram.astype(float), thresholds.astype(float)
    variances = np.diag(rough_gram)
    units = np.sqrt(np.where(variances > 1e-40 * variances.max(), variances, 1))
    caps, size = 1e3 * units**2, np.abs(start * units[:, None]).max()

    def rough_hessian(theta: Floats, limits: Floats) -> Floats:
        curvatures = np.minimum(rough_thresholds / np.linalg.norm(theta, axis=1), limits)
        return hessian(rough_gram, theta, curvatures, units)

    values, vectors = eigh(rough_hessian(start, caps), subset_by_value=(-np.inf, 1e-12))
    if len(values):
        weights = (vectors**2).reshape(len(support), -1).sum(axis=1)
        return None, support[weights > 1e-6]
    centre, theta, moved = balls.exact(start), start, np.inf
    for _ in range(_MAX_STEPS):
        if moved > 1e-10 * np.linalg.norm(theta * units[:, None], axis=1).min():
            factor = lu_factor(rough_hessian(theta, 1e11 * caps))
        residual = slope(gram, delta, thresholds, centre).astype(float) / units[:, None]
        step = lu_solve(factor, residual.ravel()).reshape(start.shape)
        centre = balls.midpoints(centre - balls.exact(step / units[:, None]))
        theta, moved = centre.astype(float), np.abs(step).max()
        vanishing = np.abs(theta * units[:, None]).max(axis=1) < 1e-20 * size
        reversed_ = ((theta * start).sum(axis=1) <= 0) & (rough_thresholds > 0)
        if (vanishing | reversed_).any():
            return None, support[vanishing | reversed_]
        if moved < 1e-15 * _RADIUS * size:
            break
    convexity, root = eigenvalue_hints(rough_hessian(theta, caps))
    return Hints(centre, units, _RADIUS * size, caps, convexity, root), support[:0]


def eigenvalue_hints(matrix: Floats) -> tuple[float, Floats]:
    """Half the least eigenvalue, and a factor of the matrix less that multiple of I."""
    values, vectors = eigh(matrix)
    return values[0] / 2, vectors * np.sqrt(np.maximum(values - values[0] / 2, 0))


def ray_pivots(X: Floats, codes: Indices) -> tuple[Indices, Indices]:
    """Samples and columns that give a well-conditioned block of the within-class differences."""
    differences = X - X[np.unique(codes, return_index=True)[1]][codes]
    sizes = np.linalg.norm(differences, axis=0)
    differences = differences / np.where(sizes > 0, sizes, 1)
    triangle, columns = qr(differences, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-13).sum())
    if rank == 0:
        return columns[:0], columns[:0]
    return qr(differences[:, columns[:rank]].T, mode="r", pivoting=True)[1][:rank], columns[:rank]
