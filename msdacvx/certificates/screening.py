"""A safe bound that clears most rows along a path without computing their gradients.

Between two anchors a and b, write λ = (1-t)λ_a + tλ_b and Zθ = (1-t)Zθ_a + tZθ_b + E. The
gradient is affine in Zθ, so row j of it has a dual norm of at most λ times the larger of its two
ratios at the anchors, plus stretch·‖Z_j‖·‖E‖. That holds for any θs; on a true path E is small.
"""

import numpy as np

from msdacvx._types import Floats
from msdacvx.penalties.base import RowNorm
from msdacvx.problem import Problem

ANCHOR_SPACING = 17


def rows_in_doubt(
    problem: Problem, penalty: RowNorm, weights: Floats, lambdas: Floats, scores: Floats
) -> Floats:
    """A mask of the rows whose gradient may leave the dual ball at one of the λs."""
    count, width, n = scores.shape
    if count <= 2 or lambdas[-1] <= 0 or (lambdas[1:] >= lambdas[:-1]).any():
        return np.isfinite(weights)
    anchors = np.append(np.arange(0, count - 1, ANCHOR_SPACING), count - 1)
    segment = np.minimum(np.arange(count) // ANCHOR_SPACING, len(anchors) - 2)
    start, end = lambdas[anchors[segment]], lambdas[anchors[segment + 1]]
    mixing = np.zeros((count, len(anchors)))
    mixing[np.arange(count), segment] = (lambdas - end) / (start - end)
    mixing[np.arange(count), segment + 1] = (start - lambdas) / (start - end)
    errors = mixing @ scores[anchors].reshape(len(anchors), -1)
    errors -= scores.reshape(count, -1)
    bends = np.maximum.reduceat(
        np.sqrt(np.einsum("ij,ij->i", errors, errors)) / lambdas, anchors[:-1]
    )

    products = problem.factor.correlate(scores[anchors].reshape(-1, n))
    gradients = products.reshape(len(anchors), width, -1)
    np.subtract(problem.delta.T, gradients, out=gradients)
    # An anchor serves the segments on both sides, so it must allow for the larger bend.
    bends = np.maximum(np.append(bends, 0), np.append(0, bends))[:, None]
    stretch, deviations = penalty._stretch(width), np.sqrt(problem.factor.variances)
    limits = weights * (1 - 1e-6)  # Room for rounding in the bound itself.

    # Euclidean lengths and the largest bend clear most rows at a fraction of the cost.
    squares = np.einsum("akj,akj->aj", gradients, gradients)
    squares /= lambdas[anchors, None] ** 2
    doubtful = ~(stretch * (np.sqrt(squares.max(axis=0)) + bends.max() * deviations) < limits)
    rows = np.flatnonzero(doubtful)
    room = lambdas[anchors, None] * (limits[rows] - stretch * bends * deviations[rows])
    excess = penalty._excess(gradients[:, :, rows].swapaxes(1, 2), np.maximum(room, 0))
    doubtful[rows] = ((excess != 0) | (room <= 0)).any(axis=0)
    return doubtful
