"""How far θ is from a fixed point of the proximal gradient map. It takes the prox on trust.

If the prox is right, θ = prox(θ + t·g, tλ) for g = δ − Σθ exactly when θ is optimal. The residual
is the longest row of the move over t, with t about 1/Σ_jj. It is relative to λ, or to g's longest
row on the support if that is longer. As in `kkt_divisors`, a λ far above that row is cut down.
"""

import numpy as np

from msdacvx._utils.rows import SparseRows, blocks, lengths
from msdacvx._utils.thresholds import LEAST_KKT_DIVISOR, SMALL_SUBGRADIENT
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.path import points_cleared
from msdacvx.penalties.bound import BoundPenalty


def check_fixed_point(
    penalty: BoundPenalty, lambdas: Floats, features: Indices, thetas: Floats
) -> Residuals:
    """Check θs at positive λs. The arguments are laid out as for `check_path`."""
    problem, count = penalty.problem, len(lambdas)
    directions = np.ascontiguousarray(thetas.transpose(2, 0, 1))
    products = problem.factor.covariance_times(features, directions, features)
    within = thetas.swapaxes(1, 2) @ products.transpose(1, 2, 0)
    within, objective = (within + within.swapaxes(1, 2)) / 2, np.full(count, np.nan)
    if penalty.has_matrix_prox and not penalty.has_row_prox:
        pairs = zip(lambdas, thetas, strict=True)
        moves = np.array([_matrix_move(penalty, lam, features, rows) for lam, rows in pairs])
    else:
        moves = _row_moves(penalty, lambdas, features, directions, products)
    if penalty.wants_objectives:
        units = penalty.conic_units
        for i, (lam, rows) in enumerate(zip(lambdas, thetas, strict=True)):
            theta = SparseRows(features, rows, problem.n_features).dense()
            loss = np.trace(within[i]) / 2 - np.vdot(problem.delta[features], rows)
            objective[i] = loss + penalty.conic.value(theta, lam, units)
    pulls = lengths(problem.delta[features] - products.transpose(1, 2, 0)) * thetas.any(axis=2)
    longest = pulls.max(axis=1, initial=0)
    highest = SMALL_SUBGRADIENT * np.where(longest > 0, longest, problem.delta_size or np.inf)
    highest = np.maximum(highest, LEAST_KKT_DIVISOR * problem.delta_size)
    divisors = np.clip(lambdas, longest, highest)
    residual, none = np.nan_to_num(moves / divisors, nan=np.inf), np.full(count, np.inf)
    claim, reason = np.full(count, "fixed_point", object), np.full(count, "", object)
    return Residuals(objective, residual, none, none, residual, within, claim, reason)


def _matrix_move(penalty: BoundPenalty, lam: float, features: Indices, rows: Floats) -> float:
    problem, theta = penalty.problem, SparseRows(features, rows, penalty.problem.n_features).dense()
    gradient = problem.gradient(features, rows) - penalty.ridge * theta
    # The move over the step grows as the step shrinks, so the shortest step is the strictest.
    step = 1 / (problem.squared_units.max() + penalty.ridge)
    moved = penalty.matrix_prox(theta + step * gradient, step * lam)
    return float(lengths(moved - theta).max() / step)


def _row_moves(
    penalty: BoundPenalty, lambdas: Floats, features: Indices, directions: Floats, products: Floats
) -> Floats:
    """For each λ, the longest move of any row under one prox step of its own, over that step."""
    problem, radius = penalty.problem, penalty.inner_radius
    n_contrasts, count, _ = directions.shape
    doubtful = np.isfinite(penalty.weights)
    if radius > 0 and count:  # A zero row with a gradient shorter than radius·λ cannot move.
        ball = penalty.group_lasso(radius * penalty.weights)
        doubtful = points_cleared(ball, lambdas, features, directions, products) < count
    doubtful[features] = False

    def moves(rows: Indices, thetas: Floats, images: Floats) -> Floats:
        gradient = problem.delta.T[:, None, rows] - images - penalty.ridge * thetas
        gradient = gradient.transpose(1, 2, 0)
        thetas, largest = thetas.transpose(1, 2, 0), np.zeros(count)
        at, row = np.nonzero(thetas.any(axis=2) | ~(lengths(gradient) <= radius * lambdas[:, None]))
        steps = 1 / (problem.squared_units[rows[row]] + penalty.ridge)
        points = thetas[at, row] + steps[:, None] * gradient[at, row]
        moved = penalty.row_prox(points, steps * lambdas[at], rows[row])
        distances = lengths(moved - thetas[at, row]) / steps
        np.maximum.at(largest, at, np.nan_to_num(distances, nan=np.inf))
        return largest

    largest, others = moves(features, directions, products), np.flatnonzero(doubtful)
    for block in blocks(len(others), count * n_contrasts):
        rows = others[block]
        images = problem.factor.covariance_times(features, directions, rows)
        largest = np.maximum(largest, moves(rows, np.zeros_like(images), images))
    return largest
