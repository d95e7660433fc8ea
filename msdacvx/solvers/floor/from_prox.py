"""λ_max and the floor, from the penalty's proximal operator (prox) alone.

A λ is above the floor if some δ − ΣΦ lies in λ times the dual norm's unit ball. By Moreau's
identity, the prox of δ − ΣΦ is the part outside that ball, here called the excess. L-BFGS minimises
the squared excess over Φ. Any excess that remains is a ray V, and ⟨δ, V⟩/Ω(V) is the next λ to try
(Dinkelbach, 1967). Far from 0 any convex penalty acts like a norm, so the prox is taken there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import nearest_ray
from msdacvx.solvers.base import grow
from msdacvx.solvers.floor.bracket import Bracket, Floor
from msdacvx.solvers.path.presolve import Presolved

_FAR = 1e18  # The prox is taken at this multiple of θ's natural size.
_LARGEST_LAMBDA = 1e9  # A λ_max above this multiple of δ's longest row counts as infinite.
_NEGLIGIBLE = 1e-6  # An excess below this share of δ, or a floor below it of λ_max, counts as 0.
_ROUNDS = 25  # The most λs that one search tries.
_FINEST_ESTIMATE = 0.02  # With no ray to check, a narrower bracket would claim more than is known.


def prox_lambda_max(presolved: Presolved) -> float:
    """The least step at which the prox sends δ to zero; infinity if there is none."""
    penalty, delta = presolved.penalty, presolved.problem.delta
    if penalty.has_row_prox:
        return presolved.first_entry
    largest = high = _LARGEST_LAMBDA * presolved.problem.delta_size
    ratio = _LARGEST_LAMBDA**2
    while ratio > 1 + 1e-12 and high > 0:
        ratio **= 0.5
        high = high if penalty.matrix_prox(delta, high / ratio).any() else high / ratio
    return high if high < largest or largest == 0 else np.inf


class _Miss(NamedTuple):
    witness: Floats  # Φ
    gradient: Floats  # δ − ΣΦ
    outside: Floats  # The excess: the part of the gradient outside the ball.


def estimated_floor(presolved: Presolved, top: float, rtol: float) -> Floor:
    """A bracket that trusts the prox. Nothing here can check a ray, so it gives none."""

    def bounds(miss: _Miss, lam: float) -> tuple[float, float, Floats | None]:
        square = float(np.vdot(miss.outside, miss.outside))
        if square <= (_NEGLIGIBLE * presolved.problem.delta_size) ** 2:
            return 0.0, lam, None
        # By Moreau's identity, Ω(excess) is the inner product of the excess with the rest, over λ.
        cost = float(np.vdot(miss.gradient - miss.outside, miss.outside)) / lam
        return (lam + square / cost if cost > 0 else 2 * lam), np.inf, None

    floor = _search(presolved, top, max(rtol, _FINEST_ESTIMATE), bounds)
    return Floor(min(floor.lower, floor.upper), floor.upper, None, floor.dual)


def norm_floor(presolved: Presolved, top: float, rtol: float) -> Floor:
    """Both ends are recomputed from the data and the norm's closed forms."""
    penalty = presolved.penalty

    def bounds(miss: _Miss, lam: float) -> tuple[float, float, Floats | None]:
        upper = penalty.norm.dual(miss.gradient)
        if not miss.outside.any():
            return 0.0, upper, None
        ray = nearest_ray(presolved.problem, SparseRows.of(miss.outside))
        return presolved.unbounded_below(ray), upper, ray.dense()

    return _search(presolved, top, rtol, bounds)


def _search(
    presolved: Presolved,
    top: float,
    rtol: float,
    bounds: Callable[[_Miss, float], tuple[float, float, Floats | None]],
) -> Floor:
    """Narrow the bracket from [0, λ_max]. ``bounds`` gives a lower end, an upper end and a ray."""
    delta, size = presolved.problem.delta, presolved.problem.delta_size
    miss = _Miss(np.zeros_like(delta), delta, delta)
    bracket = Bracket(top, miss.witness)
    lam, accuracy = (top if top < np.inf else size) / 2, 0.1
    for _ in range(_ROUNDS):
        if bracket.is_within(rtol) or bracket.upper <= _NEGLIGIBLE * min(top, size):
            break
        miss = _least_miss(presolved, lam, miss, accuracy)
        low, high, ray = bounds(miss, lam)
        bracket.offer_lower(low, ray)
        bracket.offer_upper(high, miss.witness)
        if bracket.lower < lam * (1 - 1e-12) and bracket.upper > lam * (1 + rtol / 10):
            accuracy /= 5  # Neither end has reached λ, so try it again more accurately.
        elif bracket.lower:
            lam, accuracy = bracket.lower * (1 + 0.85 * rtol), min(accuracy, rtol**0.5 / 2)
        else:
            lam = bracket.upper / (3 if bracket.upper > top / 30 else 30)
    return bracket.as_floor(_NEGLIGIBLE * top)


def _least_miss(presolved: Presolved, lam: float, start: _Miss, accuracy: float) -> _Miss:
    """Minimise over Φ on the rows that matter, until the excess is zero or nearly a ray."""
    problem, penalty = presolved.problem, presolved.penalty
    everything, far = np.arange(problem.n_features), _FAR / float(np.median(presolved.curvature))

    def excess(gradient: Floats, rows: Indices) -> tuple[float, Floats]:
        if penalty.has_row_prox:
            left = np.zeros_like(gradient)
            beyond = lengths(gradient) > penalty.inner_radius * lam
            beyond &= np.isfinite(penalty.weights[rows])
            steps = np.full(np.count_nonzero(beyond), far * lam)
            left[beyond] = penalty.row_prox(far * gradient[beyond], steps, rows[beyond]) / far
            square = float(np.vdot(left, left))
        else:
            square, left = penalty.excess(gradient, lam, far)
        # A penalty that grows faster than any norm, as a ridge does, leaves a negligible excess.
        return (square, left) if square > (1e-12 * problem.delta_size) ** 2 else (0.0, 0 * left)

    miss, rows = start._replace(outside=excess(start.gradient, everything)[1]), everything[:0]
    while miss.outside.any() and np.isfinite(miss.outside).all():
        ranks = lengths(miss.gradient) + problem.delta_size * 1e6 * lengths(miss.outside)
        count = (2 if len(rows) else 4) * problem.freedom
        rows = np.sort(grow(rows, ranks, -1, count, least=0))
        miss = _minimise(presolved, miss, rows, excess, accuracy)
        miss = miss._replace(outside=excess(miss.gradient, everything)[1])
        if not penalty.has_row_prox or not np.delete(miss.outside, rows, axis=0).any():
            break
    return miss


def _minimise(
    presolved: Presolved,
    start: _Miss,
    rows: Indices,
    excess: Callable[[Floats, Indices], tuple[float, Floats]],
    accuracy: float,
) -> _Miss:
    """Minimise the squared excess by L-BFGS, in an orthonormal basis of Z[:, rows]'s row space."""
    problem, size = presolved.problem, presolved.problem.delta_size
    Z = problem.factor.columns(rows)
    values, vectors = np.linalg.eigh(Z @ Z.T if len(Z) <= len(rows) else Z.T @ Z)
    kept = values > 1e-11 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    to_scores = vectors / np.sqrt(values) if len(Z) <= len(rows) else Z @ vectors / values
    basis, separable = Z.T @ to_scores, presolved.penalty.has_row_prox
    own, shape, done = start.gradient[rows], (len(values), start.gradient.shape[1]), False

    def objective(flat: Floats) -> tuple[float, Floats]:
        nonlocal done
        move = size * flat.reshape(shape)
        if separable:
            square, left = excess(own - basis @ move, rows)
            slope = basis.T @ left
        else:
            gradient = start.gradient - problem.factor.correlate((to_scores @ move).T).T
            square, left = excess(np.ascontiguousarray(gradient), rows)
            support = np.flatnonzero(left.any(axis=1))
            slope = to_scores.T @ problem.factor.project(support, left[support].T).T
        square, slope = square / size**2, slope / size
        # The slope is the excess's part in the row space of Z. A ray has no such part.
        nearly_a_ray = bool(np.vdot(slope, slope) <= (accuracy / 3) ** 2 * square)
        done = nearly_a_ray or square <= (_NEGLIGIBLE / 10) ** 2
        return square / 2, -slope.ravel()

    def stop_if_done(intermediate_result: object) -> None:
        if done:
            raise StopIteration

    options = {"maxiter": 500, "maxcor": 20, "ftol": 0, "gtol": 0}
    flat = np.zeros(shape).ravel()
    if len(values):
        flat = minimize(
            objective, flat, jac=True, method="L-BFGS-B", callback=stop_if_done, options=options
        ).x
    witness = start.witness.copy()
    witness[rows] += basis @ (size * flat.reshape(shape) / values[:, None])
    used = SparseRows.of(witness)
    gradient = np.ascontiguousarray(problem.gradient(used.support, used.rows))
    return _Miss(witness, gradient, start.outside)
