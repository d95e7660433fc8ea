"""A safe bound that clears most rows along a path without computing their gradients.

Whole gradients are computed only at a few of the λs, the anchors. A row is cleared at a λ if its
gradient is shown to lie in the dual ball there, and is otherwise in doubt.

Between two anchors a and b, write λ = (1-t)λ_a + tλ_b and θ = (1-t)θ_a + tθ_b + E. The gradient
is affine in θ, so row j of it has a dual norm of at most λ times the larger of its two ratios at
the anchors, plus c·‖Z_j‖·‖ZE‖, where c is the norm-equivalence constant. That holds for any θs; on
a true path the interpolation error E is small.
"""

import numpy as np

from msdacvx._utils.thresholds import INTERPOLATION_ROUNDING, SCREENING_ROUNDING
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.bound import BoundPenalty

SCREEN_ENTRIES = 2**15  # Fewer entries of the gradient cost less to compute than to screen.
_GROUP_ENTRIES = 2**23


def points_cleared(
    penalty: BoundPenalty,
    lambdas: Floats,
    features: Indices,
    directions: Floats,
    products: Floats,
) -> Indices:
    """For each row, the number of leading λs at which its gradient is surely in the dual ball.

    ``directions`` and ``products`` hold θ and Σθ at ``features``, as (K-1, len(lambdas), rows).
    """
    problem, weights = penalty.problem, penalty.weights
    n_contrasts, count, size = directions.shape
    few = (problem.n_features - size) * count * n_contrasts < max(SCREEN_ENTRIES, directions.size)
    if few or count <= 6 or lambdas[-1] <= 0 or (lambdas[1:] >= lambdas[:-1]).any():
        return np.where(np.isinf(weights), count, 0)
    deviations, equivalence = np.sqrt(problem.factor.variances), penalty.equivalence_constant
    # Use more anchors if the support is large, since each row in doubt then costs more to examine,
    # or if the norm is not Euclidean, since the bound is then looser.
    extra = int(1.1 * size / problem.delta.size**0.5) + 2 * (equivalence > 1)
    anchors = _anchors(count, min(4 + extra, 9))
    errors = equivalence * _interpolation_errors(
        lambdas, anchors, directions, products, deviations[features]
    )
    limits = weights * (1 - SCREENING_ROUNDING)

    # A row that fails at an anchor is in doubt from the anchor before.
    cleared, before = np.full(len(weights), count), np.concatenate([[0], anchors[:-1]])[:, None]
    group_size = max(1, _GROUP_ENTRIES // problem.delta.size)
    for start in range(0, len(anchors), group_size):
        group = slice(start, start + group_size)
        gradients = problem.factor.covariance_times(features, directions[:, anchors[group]])
        gradients = problem.delta.T[:, None] - gradients
        at_anchors, error = lambdas[anchors[group], None], errors[group, None]
        # Euclidean lengths and the largest error clear most rows at a fraction of the cost.
        squares = np.einsum("kaj,kaj->aj", gradients, gradients)
        squares *= (equivalence / at_anchors) ** 2
        rows = (~(np.sqrt(squares.max(axis=0)) + error.max() * deviations < limits)).nonzero()[0]
        room = at_anchors * (limits[rows] - error * deviations[rows])
        excess = penalty.norm.excess(
            gradients.take(rows, 2).transpose(1, 2, 0), np.maximum(room, 0)
        )
        reach = np.where((excess == 0) & (room > 0), count, before[group])
        cleared[rows] = np.minimum(cleared[rows], reach.min(axis=0))
    return cleared


def _anchors(count: int, segments: int) -> Indices:
    """The anchors' positions. They are denser at small λs, where many rows are about to enter."""
    shares = (1 - (1 - step / segments) ** 1.75 for step in range(segments + 1))
    return np.array(sorted({int(share * (count - 1)) for share in shares}))


def _interpolation_errors(
    lambdas: Floats, anchors: Indices, directions: Floats, products: Floats, deviations: Floats
) -> Floats:
    """For each anchor, a bound on ‖ZE‖/λ over the segments on both sides of it."""
    positions = np.arange(len(anchors))
    along = np.interp(-lambdas, -lambdas[anchors], positions)
    shares = np.maximum(1 - np.abs(along[:, None] - positions), 0)
    errors, images = shares @ directions[:, anchors], shares @ products[:, anchors]
    errors -= directions
    images -= products
    sizes = np.sqrt(np.abs(np.einsum("kij,kij->i", errors, images)))
    sizes += INTERPOLATION_ROUNDING * (np.abs(directions, out=errors) @ deviations).max()
    return ((shares.T > 0) * (sizes / lambdas)).max(axis=1)
