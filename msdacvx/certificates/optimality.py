"""The KKT residual and duality gap of a row-norm penalty, from Z, δ, θ and Φ alone.

Solutions are checked together: ``thetas[i]`` holds the rows at ``features`` of the solution at
``lambdas[i]``, and its other rows are zero. docs/certificates.md derives the formulas.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Figures, relative
from msdacvx.certificates.screening import ANCHOR_SPACING, rows_in_doubt
from msdacvx.penalties.base import RowNorm, lengths, penalty_levels
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor

# What counts as rounding in Φ's constraints: relative to λw on a penalised row, and to the
# largest ‖δ_j‖ on an unpenalised one.
BALL_ROUNDING = 1e-13
EQUALITY_ROUNDING = 1e-9
_BATCH_ENTRIES = 2**23
_SPLIT_WORK = 10**7


class _Point(NamedTuple):
    scores: Floats  # (Zθ)'
    gradient: Floats  # δ − Σθ at ``features``
    excess: Floats  # The distances from those rows to their dual balls.
    outside: Floats  # The largest such distance among the other rows.
    conjugate: Floats  # The penalty's conjugate at δ − Σθ.


def check_optimality(
    problem: Problem,
    penalty: RowNorm,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
    duals: Floats | None = None,
) -> Figures:
    """Check each θ against its witness Φ, which by default is θ itself."""
    (n, p), (count, size, width) = problem.factor.shape, thetas.shape
    if 0 < size <= min(n / 3, count * width / 5):
        # Zθ lies in the span Q of these columns, so Q'Z gives the same Σθ with far fewer rows.
        span = np.linalg.qr(problem.factor.columns(features))[0]
        problem, n = replace(problem, factor=DenseFactor(problem.factor.correlate(span.T))), size
    length = max(1, _BATCH_ENTRIES // (width * max(n, size, p // ANCHOR_SPACING)))
    if thetas.size * n > _SPLIT_WORK:  # The first λs of a path use far fewer features.
        length = min(length, 2 * ANCHOR_SPACING + 1)
    parts = []
    for start in range(0, count, length):
        batch = slice(start, start + length)
        used: Any = slice(None)
        if length < count and duals is None:
            used = thetas[batch].any(axis=(0, 2))
        witnesses = None if duals is None else duals[batch]
        parts.append(
            _check(problem, penalty, lambdas[batch], features[used], thetas[batch, used], witnesses)
        )
    return Figures.join(parts, width)


def _check(
    problem: Problem,
    penalty: RowNorm,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
    duals: Floats | None,
) -> Figures:
    weights, ridge = penalty._row_weights(problem.n_features), penalty._fixed_ridge()
    primal = _evaluate(problem, penalty, weights, lambdas, features, thetas)
    dual = primal
    if duals is not None:
        dual = _evaluate(problem, penalty, weights, lambdas, features, duals)

    excluded = np.isinf(weights[features])
    levels = lambdas[:, None] * np.where(excluded, 0, weights[features])
    gradient = primal.gradient - ridge * thetas if ridge else primal.gradient
    with np.errstate(divide="ignore", invalid="ignore"):  # Zero rows take the other branch.
        distances = penalty._distance(gradient, thetas, levels)
    distances = np.where(lengths(thetas) > 0, distances, primal.excess)
    distances[:, excluded] = np.where(thetas[:, excluded].any(axis=2), np.inf, 0)
    kkt = relative(
        np.maximum(distances.max(axis=1, initial=0), primal.outside),
        np.where(lambdas > 0, lambdas, problem.delta_size),
    )

    charge = (levels * penalty._norm(thetas)).sum(axis=1)
    charge[thetas[:, excluded].any(axis=(1, 2))] = np.inf
    full_charge = charge + ridge / 2 * _inner(thetas, thetas)
    within = primal.scores @ primal.scores.swapaxes(1, 2)
    objective = np.einsum("ikk->i", within) / 2 + full_charge
    objective -= np.einsum("jk,ijk->i", problem.delta[features], thetas)
    # P(θ) − D(Φ), regrouped so that the two large quadratic terms never cancel.
    gap = full_charge - _inner(dual.gradient, thetas) + dual.conjugate
    if duals is not None:
        gap += _inner(primal.scores - dual.scores, primal.scores - dual.scores) / 2
    gap = np.where(np.isnan(gap), np.inf, np.maximum(gap, 0))
    relative_gap = relative(gap, np.abs(objective) + charge)
    claim = np.full(len(lambdas), "optimal", dtype=object)
    return Figures(objective, kkt, gap, relative_gap, np.maximum(kkt, relative_gap), within, claim)


def _evaluate(
    problem: Problem,
    penalty: RowNorm,
    weights: Floats,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
) -> _Point:
    count, _, width = thetas.shape
    directions = thetas.swapaxes(1, 2).reshape(count * width, len(features))
    flat_scores = problem.factor.project(features, directions)
    scores = flat_scores.reshape(count, width, problem.factor.shape[0])

    def examine(rows: Indices) -> tuple[Floats, Floats, Floats]:
        products = problem.factor.correlate(flat_scores, rows).reshape(count, width, len(rows))
        gradient = np.subtract(problem.delta[rows].T, products, out=products).swapaxes(1, 2)
        levels = penalty_levels(lambdas[:, None], weights[rows])
        excess = penalty._excess(gradient, levels)
        if ridge := penalty._fixed_ridge():
            return gradient, excess, lengths(excess) ** 2 / (2 * ridge)
        slack = np.where(levels > 0, BALL_ROUNDING * levels, EQUALITY_ROUNDING * problem.delta_size)
        return gradient, excess, np.where((excess <= slack).all(axis=1), 0, np.inf)

    gradient, own_excess, conjugate = examine(features)
    outside = np.zeros(count)
    doubtful = rows_in_doubt(problem, penalty, weights, lambdas, scores)
    doubtful[features] = False
    others, size = np.flatnonzero(doubtful), max(1, _BATCH_ENTRIES // (count * width + 1))
    for start in range(0, len(others), size):
        _, excess, share = examine(others[start : start + size])
        outside, conjugate = np.maximum(outside, excess.max(axis=1)), conjugate + share
    return _Point(scores, gradient, own_excess, outside, conjugate)


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("ijk,ijk->i", left, right)
