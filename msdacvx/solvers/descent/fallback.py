"""What coordinate descent falls back on at a λ where its sweeps stall: Newton's method.

Sweeps stall just above the floor, where Σ is nearly singular on the support, and below the floor,
where there is no solution. Newton's steps then converge, or tend to a ray.
"""

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.certificates.rays import nearest_ray
from msdacvx.solvers.base import Unbounded
from msdacvx.solvers.newton import Subproblem, newton_iterates
from msdacvx.solvers.presolve import Presolved

# A zero row takes part if its gradient reaches this share of its threshold.
_NEAR_ENTRY = 0.7


def fall_back(
    presolved: Presolved, lam: float, whole: Subproblem, theta: Floats, allowed: Floats, limit: int
) -> int:
    """Improve θ in place, by at most ``limit`` steps, and return their number.

    ``allowed`` is the residual allowed on each row. Raises `Unbounded` if a ray is found.
    """
    lowered = whole._replace(thresholds=_NEAR_ENTRY * whole.thresholds)
    rows = np.flatnonzero(lowered.coordinate_step(theta)[0].any(axis=1) | theta.any(axis=1))
    if len(rows) == 0:
        return 0
    part, steps, best, best_step = whole.on(rows), 0, np.inf, 0
    for steps, (candidate, residual, move) in enumerate(newton_iterates(part, theta[rows]), 1):
        error = (residual / allowed[rows]).max()
        # The residual says little until it is small; then it shows when rounding takes over.
        if error < best or best * allowed.max() > 3e-6 * lam:
            best, best_step, theta[rows] = error, steps, candidate
        _raise_if_ray(presolved, lam, part, move)
        _raise_if_ray(presolved, lam, part, candidate)
        if best <= 0.1 or steps >= min(limit, best_step + 5):
            break
    return steps


def _raise_if_ray(presolved: Presolved, lam: float, part: Subproblem, move: Floats) -> None:
    """Projecting a move on the null space is costly, so it must look like a ray already."""
    problem, cost = presolved.problem, presolved.penalty.least_ray_cost
    moving = np.flatnonzero(move.any(axis=1))
    # Fewer columns than n−K are seldom dependent, though they often come near it.
    level = 1e-4 if len(moving) >= problem.freedom else 1e-8
    is_flat = np.vdot(move, part.gram @ move) <= level * (part.curvature @ move**2).sum()
    direction = SparseRows(part.features[moving], move[moving], problem.n_features)
    if not is_flat or np.vdot(part.delta, move) <= lam * cost(direction):
        return
    ray = nearest_ray(problem, direction)
    gains = np.vdot(problem.delta[ray.support], ray.rows) > lam * cost(ray)
    if gains and presolved.unbounded_below(ray) > lam * (1 + 1e-12):
        raise Unbounded(presolved.postsolve_ray(ray))
