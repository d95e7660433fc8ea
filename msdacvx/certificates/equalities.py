"""The duality gap where a constraint on the witness Φ leaves no room for rounding.

Φ is feasible if row j of δ − ΣΦ lies in a ball of radius λw_j. On an unpenalised row that is an
equality, and a tiny λw_j makes it nearly one, so no computed Φ meets it exactly. Nor may a small
violation be ignored: along a short or nearly collinear column it can hide any amount of the
objective. So the scores R = ZΦ are moved until those rows hold, and the gap is computed from the
moved R. Any R with a feasible δ − Z'R gives the lower bound −½‖R‖².
"""

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import (
    BALL_ROUNDING,
    EPS,
    HEAVY_CANCELLATION,
    LONGEST_MOVE,
    RESOLUTION,
    WELL_CONDITIONED,
)
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import witness_scores
from msdacvx.penalties.base import RowNorm
from msdacvx.problem import Problem
from msdacvx.problem.rank import Spectrum, entry_rounding, spectrum, why_singular

_ROUNDS = 8


def equalities_hold(
    problem: Problem, weights: Floats, lambdas: Floats, features: Indices, duals: Floats
) -> Floats:
    """For each Φ at a positive λ, whether the unpenalised rows need no correction.

    They need none if the move of R that would make them exact changes R, and the constraint of
    every penalised row, by no more than rounding.
    """
    free = np.flatnonzero(weights == 0)
    found, holds = spectrum(problem, free), np.zeros(len(lambdas), bool)
    if len(found.values) < len(free) or found.values.min() < WELL_CONDITIONED:
        return holds
    products = problem.factor.covariance_times(features, duals.transpose(2, 0, 1), free)
    residuals = problem.delta[free] - products.transpose(1, 2, 0)
    moves = np.linalg.norm(found.scores_for(residuals), axis=(1, 2))
    reach = (np.sqrt(problem.factor.variances[weights > 0]) / weights[weights > 0]).max(initial=0)
    size = np.linalg.norm(found.scores_for(problem.delta[free]))  # At most ‖R‖, if R is feasible.
    return (moves * reach <= RESOLUTION * lambdas) & (moves <= RESOLUTION * size)


def corrected_slack(
    problem: Problem,
    norm: RowNorm,
    thresholds: Floats,
    features: Indices,
    theta: Floats,
    dual: Floats,
) -> tuple[float, str]:
    """P(θ) − D(R) − λΩ(θ) for a feasible R near ZΦ; or infinity, perhaps with a reason."""
    factor, deviations = problem.factor, np.sqrt(problem.factor.variances)
    scores = witness_scores(problem, features, dual)
    gradient = problem.delta - factor.correlate(scores).T
    terms = lengths(problem.delta) + deviations * (deviations[features] @ lengths(dual))
    excess = norm.excess(gradient, thresholds)
    held = thresholds <= RESOLUTION * (lengths(problem.delta) + deviations * np.linalg.norm(scores))
    if not (held | (excess <= BALL_ROUNDING * thresholds + RESOLUTION * terms)).all():
        return np.inf, ""  # More than rounding: Φ is simply infeasible.
    # Held rows are put exactly into their balls. A row that this pushes out is held next round.
    target, moved = gradient.copy(), scores
    for _ in range(_ROUNDS):
        held |= excess > BALL_ROUNDING * thresholds
        rows = np.flatnonzero(held)
        if len(rows):
            target[rows] *= _shrinkage(norm.dual(target[rows]), thresholds[rows])
            found = spectrum(problem, rows)
            if len(found.undecided):
                return np.inf, why_singular(problem, found.undecided)
            miss = gradient[rows] - target[rows]
            moved = scores + (found.left @ found.scores_for(miss)).T
            size = float(np.linalg.norm(moved))
            far = np.linalg.norm(moved - scores) > LONGEST_MOVE * size
            if far or not _is_in_range(problem, rows, found, miss, size):
                return np.inf, ""
        after = np.where(held[:, None], target, problem.delta - factor.correlate(moved).T)
        excess = np.where(held, 0, norm.excess(after, thresholds))
        if (excess <= BALL_ROUNDING * thresholds).all():
            own = factor.project(features, theta.T)
            slack = np.sum((own - moved) ** 2) / 2 - np.vdot(after[features], theta)
            size = float(np.linalg.norm(moved))
            doubt = max(_rounding(problem, features, point, size) for point in (theta, dual))
            return float(slack + doubt), ""
    return np.inf, ""


def unclaimed_gain(
    problem: Problem, thresholds: Floats, features: Indices, theta: Floats
) -> tuple[float, str]:
    """How far the loss could fall if the almost unpenalised rows of θ moved; or infinity and why.

    ``theta`` and ``thresholds`` are given at ``features``. A row with an infinite one stays fixed.
    """
    rows = features[np.isfinite(thresholds)]
    found = spectrum(problem, rows)
    if len(found.undecided):
        return np.inf, why_singular(problem, found.undecided)
    scores = problem.factor.project(features, theta.T)
    gradient = problem.delta[rows] - problem.factor.correlate(scores, rows).T
    thresholds = thresholds[np.isfinite(thresholds)]
    miss, size = beyond_balls(gradient, thresholds), float(np.linalg.norm(scores))
    if not thresholds.any() and not _is_in_range(problem, rows, found, miss, size):
        return np.inf, ""
    gain = np.sum(found.scores_for(miss) ** 2) / 2
    return float(gain + _rounding(problem, features, theta, size)), ""


def beyond_balls(rows: Floats, radii: Floats) -> Floats:
    """The part of each row that lies outside the Euclidean ball of its radius."""
    return rows * (1 - _shrinkage(lengths(rows), radii))


def _shrinkage(sizes: Floats, radii: Floats) -> Floats:
    """A column of the factors, at most 1, that bring rows of these sizes within their radii."""
    return np.divide(radii, sizes, out=np.ones(len(sizes)), where=sizes > radii)[:, None]


def _is_in_range(
    problem: Problem, rows: Indices, found: Spectrum, miss: Floats, size: float
) -> bool:
    """Whether the violation ``miss`` is in the range of Z', but for the rounding of δ − Z'R."""
    miss = miss / found.scale
    terms = lengths(problem.delta[rows] / found.scale) + size + (problem.summary is not None)
    # Both δ and Z'R are sums over the n samples, so their rounding grows like √n.
    allowed = (12 + problem.factor.shape[0] ** 0.5) * entry_rounding(problem, rows) * terms
    return bool(np.linalg.norm(found.null_part(miss)) <= np.linalg.norm(allowed))


def _rounding(problem: Problem, features: Indices, theta: Floats, size: float) -> float:
    """What the rounding of Z, or of a given Σ, can do to the loss, where ‖Zθ‖ is about ``size``."""
    uncancelled = float(np.linalg.norm(np.sqrt(problem.factor.variances[features]) * theta.T))
    if problem.summary is None:
        return EPS * uncancelled**2
    # δ_j is rounded to about ε‖Z_j‖ however small it is, which collinear columns magnify too.
    return EPS * uncancelled * (size + (uncancelled > HEAVY_CANCELLATION * size))
