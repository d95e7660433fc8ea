"""λ_max and the floor from a prox alone.

A λ is above the floor if some δ − ΣΦ lies in λ times the dual ball. The prox of that gradient is
what sticks out of the ball, so L-BFGS minimises its square over Φ. If something is left, it is a
ray V, and ⟨δ, V⟩/Ω(V) is the next λ to try (Dinkelbach, 1967). Far from 0 any convex penalty acts
like a norm, so the prox is taken there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from msdacvx._utils.rows import SparseRows, lengths, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties.bound import BoundExpression, BoundMatrixNorm
from msdacvx.solvers.floor.bracket import Floor
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings

_FAR = 1e18  # Times θ's natural size.
_LARGEST_LAMBDA = 1e9  # Over δ's longest row.
_NEGLIGIBLE = 1e-6  # Of δ, what sticks out; of λ_max, the floor.


def prox_lambda_max(presolved: Presolved) -> float:
    """The least step at which the prox sends δ to zero; infinity if there is none."""
    penalty, delta = presolved.penalty, presolved.problem.delta
    assert isinstance(penalty, BoundExpression)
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
    outside: Floats  # What of that sticks out of the ball.


def estimated_floor(presolved: Presolved, top: float, rtol: float) -> Floor:
    """A bracket that is as good as the prox, with no ray."""

    def bounds(miss: _Miss, lam: float) -> tuple[float, float, Floats | None]:
        square = float(np.vdot(miss.outside, miss.outside))
        if square <= (_NEGLIGIBLE * presolved.problem.delta_size) ** 2:
            return 0.0, lam, None
        # By Moreau's identity, what stays inside the ball prices what sticks out.
        cost = float(np.vdot(miss.gradient - miss.outside, miss.outside)) / lam
        return (lam + square / cost if cost > 0 else 2 * lam), np.inf, None

    floor = _search(presolved, top, max(rtol, settings.finest_estimated_floor), bounds)
    return Floor(min(floor.lower, floor.upper), floor.upper, None, floor.dual)


def norm_floor(presolved: Presolved, top: float, rtol: float) -> Floor:
    """Both ends are recomputed from the data and the norm's closed forms."""
    penalty = presolved.penalty
    assert isinstance(penalty, BoundMatrixNorm)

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
    delta = presolved.problem.delta
    miss = _Miss(np.zeros_like(delta), delta, delta)
    lower, upper, ray, witness = 0.0, top, None, miss.witness
    lam, accuracy = (top if top < np.inf else presolved.problem.delta_size) / 2, 0.1
    for _ in range(settings.floor_rounds):
        if upper <= lower * (1 + rtol) or upper <= _NEGLIGIBLE * min(
            top, presolved.problem.delta_size
        ):
            break
        miss = _least_miss(presolved, lam, miss, accuracy)
        low, high, direction = bounds(miss, lam)
        if low > lower:
            lower, ray = low, direction
        if high < upper:
            upper, witness = high, miss.witness
        if lower < lam * (1 - 1e-12) and upper > lam * (
            1 + rtol / 10
        ):  # Neither end has reached λ.
            accuracy /= 5
        elif lower:
            lam, accuracy = lower * (1 + 0.85 * rtol), min(accuracy, rtol**0.5 / 2)
        else:
            lam = upper / (3 if upper > top / 30 else 30)
    negligible = lower == 0 and upper <= _NEGLIGIBLE * top
    return Floor(lower, 0.0 if negligible else max(upper, lower), ray, witness)


def _least_miss(presolved: Presolved, lam: float, start: _Miss, accuracy: float) -> _Miss:
    """Minimise over Φ on the rows that matter, until what sticks out is nothing or nearly a ray."""
    problem, penalty = presolved.problem, presolved.penalty
    everything, far = np.arange(problem.n_features), _FAR / float(np.median(presolved.curvature))

    assert isinstance(penalty, BoundExpression)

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
        # A penalty that outgrows every norm leaves only a trace.
        return (square, left) if square > (1e-12 * problem.delta_size) ** 2 else (0.0, 0 * left)

    miss, rows = start._replace(outside=excess(start.gradient, everything)[1]), everything[:0]
    while miss.outside.any() and np.isfinite(miss.outside).all():
        ranks = lengths(miss.gradient) + problem.delta_size * 1e6 * lengths(miss.outside)
        ranks[rows] = -1
        new = strongest(ranks, -1, settings.floor_rows * problem.freedom // (1 + (len(rows) > 0)))
        rows = np.union1d(rows, new)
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
    """The variables are coordinates in an orthonormal basis of the row space of Z[:, rows]."""
    problem, size = presolved.problem, presolved.problem.delta_size
    Z = problem.factor.columns(rows)
    values, vectors = np.linalg.eigh(Z @ Z.T if len(Z) <= len(rows) else Z.T @ Z)
    kept = values > 1e-11 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    to_scores = vectors / np.sqrt(values) if len(Z) <= len(rows) else Z @ vectors / values
    basis, separable = Z.T @ to_scores, presolved.penalty.has_row_prox
    own, shape, done = start.gradient[rows], (len(values), start.gradient.shape[1]), [False]

    def objective(flat: Floats) -> tuple[float, Floats]:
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
        # The share of V that Z sees, in the basis's units, must be small for V to be nearly a ray.
        done[0] = (
            square <= (_NEGLIGIBLE / 10) ** 2
            or np.vdot(slope, slope) <= (accuracy / 3) ** 2 * square
        )
        return square / 2, -slope.ravel()

    def stop_if_done(intermediate_result: object) -> None:
        if done[0]:
            raise StopIteration

    options = {"maxiter": settings.floor_iterations, "maxcor": 20, "ftol": 0, "gtol": 0}
    found = np.zeros(shape)
    if len(values):
        result = minimize(
            objective,
            found.ravel(),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_done,
            options=options,
        )
        found = size * result.x.reshape(shape)
    witness = start.witness.copy()
    witness[rows] += basis @ (found / values[:, None])
    used = SparseRows.of(witness)
    return _Miss(
        witness, np.ascontiguousarray(problem.gradient(used.support, used.rows)), start.outside
    )
