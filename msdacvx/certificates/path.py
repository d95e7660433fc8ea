"""The KKT residual and duality gap of a row-norm penalty, from Z, δ, θ and Φ alone.

Solutions are checked together: ``thetas[i]`` holds the rows at ``features`` of the solution at
``lambdas[i]``, and its other rows are zero. docs/certificates.md derives the formulas.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import blocks, lengths
from msdacvx._utils.thresholds import (
    BALL_ROUNDING,
    HEAVY_CANCELLATION,
    INTERPOLATION_ROUNDING,
    RESOLUTION,
    SCREENING_ROUNDING,
)
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals, relative, witness_scores
from msdacvx.certificates.equalities import corrected_slack, equalities_hold
from msdacvx.penalties.base import thresholds
from msdacvx.penalties.bound import BoundPenalty

SCREEN_ENTRIES = 2**15  # Fewer entries of the gradient cost less to compute than to screen.
_GROUP_ENTRIES = 2**23


class _Point(NamedTuple):
    """What the optimality conditions need to know of θ, or of Φ, at each λ."""

    thetas: Floats
    products: Floats  # Σθ at ``features``
    gradient: Floats  # δ − Σθ there
    excess: Floats  # The distances from those rows to their dual balls.
    outside: Floats  # The largest such distance among the other rows.
    conjugate: Floats  # The penalty's conjugate at δ − Σθ.


def check_path(
    penalty: BoundPenalty,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
    duals: Floats | None = None,
) -> Residuals:
    """Check each θ against its witness Φ, which by default is θ itself."""
    problem = penalty.problem
    n, (count, size, n_contrasts) = problem.factor.shape[0], thetas.shape
    parts = []
    for batch in blocks(count, n_contrasts * max(n, size)):
        rows, part = features, thetas[batch]
        # The first λs of a path use far fewer features, so a batch of them can skip the rest.
        if len(part) < count and duals is None:
            used = np.flatnonzero(np.any(np.any(part, axis=0), axis=1))
            rows, part = features[used], part.transpose(2, 0, 1).take(used, 2).transpose(1, 2, 0)
        witnesses = None if duals is None else duals[batch]
        parts.append(_check(penalty, lambdas[batch], rows, part, witnesses))
    return Residuals.join(parts, n_contrasts)


def _check(
    penalty: BoundPenalty, lambdas: Floats, features: Indices, thetas: Floats, duals: Floats | None
) -> Residuals:
    """`check_path` for a batch of λs that fits in memory."""
    problem, weights, ridge = penalty.problem, penalty.weights, penalty.ridge
    primal = _evaluate(penalty, lambdas, features, thetas)
    thetas, norms = primal.thetas, penalty.norm.value(primal.thetas)
    within = thetas.swapaxes(1, 2) @ primal.products
    # Where the terms of Zθ mostly cancel, θ'Σθ from entries of Σ loses twice as many digits as
    # Zθ does. Such points are evaluated again, from the scores Zθ.
    uncancelled = norms @ np.sqrt(problem.factor.variances[features])
    by_scores = (uncancelled / HEAVY_CANCELLATION) ** 2 > np.einsum("ikk->i", within)
    for i in by_scores.nonzero()[0]:
        scores = problem.factor.project(features, thetas[i].T)
        _reevaluate(primal, i, penalty, lambdas, features, scores)
        within[i] = scores @ scores.T

    witnesses = thetas if duals is None else duals
    if duals is not None:
        by_scores |= (duals != thetas).any(axis=(1, 2))
    dual = _Point(*map(np.copy, primal)) if by_scores.any() else primal
    separation = np.zeros(len(lambdas))  # ½‖Zθ − R‖²
    for i in by_scores.nonzero()[0]:
        scores = witness_scores(problem, features, witnesses[i])
        _reevaluate(dual, i, penalty, lambdas, features, scores)
        separation[i] = np.sum((problem.factor.project(features, thetas[i].T) - scores) ** 2) / 2

    excluded = np.isinf(weights[features])
    row_thresholds = lambdas[:, None] * np.where(excluded, 0, weights[features])
    gradient = primal.gradient - ridge * thetas if ridge else primal.gradient
    with np.errstate(divide="ignore", invalid="ignore"):  # Zero rows take the other branch.
        distances = penalty.norm.distance(gradient, thetas, row_thresholds)
    distances = np.where(norms > 0, distances, primal.excess)
    penalty_value = np.einsum("ij,ij->i", row_thresholds, norms)
    if excluded.any():
        distances[:, excluded] = np.where(thetas[:, excluded].any(axis=2), np.inf, 0)
        penalty_value[thetas[:, excluded].any(axis=(1, 2))] = np.inf
    kkt = relative(
        np.maximum(distances.max(axis=1, initial=0), primal.outside),
        np.where(lambdas > 0, lambdas * penalty.weight_unit, problem.delta_size),
    )

    with_ridge = penalty_value + ridge / 2 * _inner(thetas, thetas) if ridge else penalty_value
    within = (within + within.swapaxes(1, 2)) / 2
    objective = with_ridge - np.einsum("ikk->i", within) / 2 - _inner(primal.gradient, thetas)
    # P(θ) − D(Φ), regrouped so that the two large quadratic terms never cancel.
    gap = with_ridge - _inner(dual.gradient, thetas) + dual.conjugate + separation
    claim, reason = np.full(len(lambdas), "optimal", object), np.full(len(lambdas), "", object)
    if not ridge:
        for i in _needing_correction(penalty, lambdas, features, witnesses, dual, by_scores):
            all_thresholds = thresholds(lambdas[i], weights)
            slack, reason[i] = corrected_slack(
                problem, penalty.norm, all_thresholds, features, thetas[i], witnesses[i]
            )
            gap[i] = penalty_value[i] + slack
            # With little or no penalty θ can be huge, so take θ'Σθ from the scores, as above.
            scores = problem.factor.project(features, thetas[i].T)
            within[i], gain = scores @ scores.T, np.vdot(problem.delta[features], thetas[i])
            objective[i] = np.trace(within[i]) / 2 - gain + penalty_value[i]
    gap = np.where(np.isnan(gap), np.inf, np.maximum(gap, 0))
    relative_gap = relative(gap, np.abs(objective) + penalty_value)
    optimality_error = np.maximum(kkt, relative_gap)
    return Residuals(objective, kkt, gap, relative_gap, optimality_error, within, claim, reason)


def _needing_correction(
    penalty: BoundPenalty,
    lambdas: Floats,
    features: Indices,
    duals: Floats,
    point: _Point,
    by_scores: Floats,
) -> Indices:
    """The points at which rounding, and not Φ, may decide whether Φ is feasible."""
    problem, weights = penalty.problem, penalty.weights
    lightest = weights.min()
    least = lightest or weights[weights > 0].min(initial=np.inf)
    needed = lambdas <= RESOLUTION * problem.delta_size / least
    # `equalities_hold` computes ΣΦ from Σ, so it cannot vouch for a point evaluated from scores.
    if lightest == 0:
        needed |= by_scores
    if lightest == 0 and not needed.all():
        needed |= ~equalities_hold(problem, weights, lambdas, features, duals)
    if len(failed := np.isinf(point.conjugate).nonzero()[0]):
        deviations = np.sqrt(problem.factor.variances)
        uncancelled = lengths(duals[failed]) @ deviations[features]
        worst = np.maximum(point.excess[failed].max(axis=1, initial=0), point.outside[failed])
        terms = problem.delta_size + deviations.max() * uncancelled
        needed[failed] |= worst <= RESOLUTION * terms
    return needed.nonzero()[0]


def _evaluate(penalty: BoundPenalty, lambdas: Floats, features: Indices, thetas: Floats) -> _Point:
    """Examine δ − Σθ at ``features``, and at each other row that screening cannot clear."""
    problem, (count, _, n_contrasts) = penalty.problem, thetas.shape
    # With the classes on the slowest axis, sums over them run along whole arrays.
    directions = np.ascontiguousarray(thetas.transpose(2, 0, 1))
    products = problem.factor.covariance_times(features, directions, features)
    gradient, own_excess, conjugate = _examine(penalty, lambdas, features, products)

    cleared = points_cleared(penalty, lambdas, features, directions, products)
    cleared[features] = count
    outside = np.zeros(count)
    in_doubt = (cleared < count).nonzero()[0]
    for block in blocks(len(in_doubt), count * n_contrasts):
        rows = in_doubt[block]
        first = cleared[rows].min()  # The first λ at which any of them must be examined.
        images = problem.factor.covariance_times(features, directions[:, first:], rows)
        _, excess, share = _examine(penalty, lambdas[first:], rows, images)
        outside[first:] = np.maximum(outside[first:], excess.max(axis=1))
        conjugate[first:] += share
    thetas, products = directions.transpose(1, 2, 0), products.transpose(1, 2, 0)
    return _Point(thetas, products, gradient, own_excess, outside, conjugate)


def _reevaluate(
    point: _Point, i: int, penalty: BoundPenalty, lambdas: Floats, features: Indices, scores: Floats
) -> None:
    """Overwrite entry i with what follows from δ − Z'R at every row, for these scores R."""
    products = penalty.problem.factor.correlate(scores)
    everything = np.arange(penalty.problem.n_features)
    gradient, excess, conjugate = _examine(penalty, lambdas[[i]], everything, products[:, None])
    point.products[i], point.gradient[i] = products.T[features], gradient[0, features]
    point.excess[i], point.conjugate[i] = excess[0, features], conjugate[0]
    point.outside[i] = np.delete(excess[0], features).max(initial=0)


def _examine(
    penalty: BoundPenalty, lambdas: Floats, rows: Indices, products: Floats
) -> tuple[Floats, Floats, Floats]:
    """From Σθ at some rows: their gradient, its excess, and their share of the conjugate."""
    gradient = (penalty.problem.delta.T.take(rows, 1)[:, None] - products).transpose(1, 2, 0)
    row_thresholds = thresholds(lambdas[:, None], penalty.weights[rows])
    excess, conjugate = penalty.norm.excess(gradient, row_thresholds), np.zeros(len(lambdas))
    if ridge := penalty.ridge:
        conjugate = lengths(excess * (excess > BALL_ROUNDING * row_thresholds)) ** 2 / (2 * ridge)
    elif excess.any():
        # Unpenalised rows are judged together, in `equalities`.
        feasible = (excess <= BALL_ROUNDING * row_thresholds) | (row_thresholds == 0)
        conjugate[~feasible.all(axis=1)] = np.inf
    return gradient, excess, conjugate


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("ijk,ijk->i", left, right)


def points_cleared(
    penalty: BoundPenalty,
    lambdas: Floats,
    features: Indices,
    directions: Floats,
    products: Floats,
) -> Indices:
    """A safe bound that clears most rows along a path without computing their gradients.

    Whole gradients are computed only at a few of the λs, the anchors. A row is cleared at a λ if
    its gradient is shown to lie in the dual ball there, and is otherwise in doubt.

    Between two anchors a and b, write λ = (1-t)λ_a + tλ_b and θ = (1-t)θ_a + tθ_b + E. The gradient
    is affine in θ, so row j of it has a dual norm of at most λ times the larger of its two ratios
    at the anchors, plus c·‖Z_j‖·‖ZE‖, where c is the norm-equivalence constant. That holds for any
    θs; on a true path the interpolation error E is small.

    Returns, for each row, the number of leading λs at which its gradient is surely in the ball.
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

    # A row that fails at an anchor is in doubt from the anchor before.
    cleared, before = np.full(len(weights), count), np.concatenate([[0], anchors[:-1]])[:, None]
    for group in blocks(len(anchors), problem.delta.size, _GROUP_ENTRIES):
        gradients = problem.factor.covariance_times(features, directions[:, anchors[group]])
        gradients = problem.delta.T[:, None] - gradients
        at_anchors = lambdas[anchors[group], None]
        room = thresholds(at_anchors * (1 - SCREENING_ROUNDING), weights)
        room -= at_anchors * errors[group, None] * deviations
        excess = penalty.norm.excess(gradients.transpose(1, 2, 0), np.maximum(room, 0))
        reach = np.where((excess == 0) & (room > 0), count, before[group])
        cleared = np.minimum(cleared, reach.min(axis=0))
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
