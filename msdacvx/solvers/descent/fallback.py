"""What coordinate descent falls back on at a λ where its sweeps stall: Newton's method.

Sweeps stall where Σ is nearly singular on the support, as with near-copies of features or just
above the floor, and below the floor, where there is no solution. Newton's steps then converge, or
tend to a ray. The group lasso has a method of its own, and any other prox has a general one.
"""

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties.multipliers import QuadraticModel
from msdacvx.solvers.base import Unbounded
from msdacvx.solvers.newton.any_prox import Subproblem, newton_iterates
from msdacvx.solvers.newton.rows import solve_group_lasso
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.path.warm_start import WarmStart

# A zero row takes part if its gradient reaches this share of its threshold.
_NEAR_ENTRY = 0.7


class Fallback:
    """Serves one working set, until that set grows. It remembers its last solutions and Hessian."""

    def __init__(self, presolved: Presolved) -> None:
        self._presolved, self._warm_start = presolved, WarmStart(max_degree=7)
        self._model: QuadraticModel | None = None

    def start(self, last_lam: float, lam: float, theta: Floats) -> None:
        """Replace θ by a better start, if several λs up to the last one were solved here."""
        if len(self._warm_start.lambdas) > 3 and self._warm_start.lambdas[0] == last_lam:
            theta[:] = self._warm_start.at(lam) * theta.any(axis=1, keepdims=True)

    def solve(
        self, lam: float, whole: Subproblem, theta: Floats, allowed: Floats, max_steps: int
    ) -> tuple[int, bool]:
        """Improve θ in place. Raises `Unbounded` if a ray is found.

        Returns the steps taken, and whether each row's residual is known to be within ``allowed``.
        """
        if not self._presolved.penalty.is_group_lasso:
            return self._solve_any_prox(lam, whole, theta, allowed, max_steps), False
        outcome = solve_group_lasso(whole, theta, allowed, max_steps, self._model)
        self._model = outcome.model if outcome.is_solved else None
        if outcome.is_solved:
            self._warm_start.add(lam, theta.copy())
        else:
            _raise_if_ray(self._presolved, lam, whole, theta)
        return outcome.steps, outcome.is_solved

    def _solve_any_prox(
        self, lam: float, whole: Subproblem, theta: Floats, allowed: Floats, max_steps: int
    ) -> int:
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
            _raise_if_ray(self._presolved, lam, part, move)
            _raise_if_ray(self._presolved, lam, part, candidate)
            if best <= 0.1 or steps >= min(max_steps, best_step + 5):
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
