"""Penalties that couple rows, through the prox of all of θ."""

import threading
from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import BALL_ROUNDING
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Budget, Request, Solver, Stalled, Unbounded
from msdacvx.solvers.clarabel import InteriorPoint
from msdacvx.solvers.extrapolation import WarmStart
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

# The step grows by this factor at each iteration. Faster growth wastes more proxes.
STEP_GROWTH = 1.05
# A step that proves too long is divided by this factor.
STEP_SHRINKAGE = 1.7
_CVXPY = threading.Lock()  # Folds may run in threads, in which cvxpy is not safe.


class _Point(NamedTuple):
    theta: Floats
    scores: Floats  # (Zθ)'
    gradient: Floats  # δ − Σθ − ρθ

    def beyond(self, before: "_Point", share: float) -> "_Point":
        """All three parts are affine in θ, so extrapolation needs no product."""
        return _Point(*(new + share * (new - old) for new, old in zip(self, before, strict=True)))


class AcceleratedProximalGradient(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ) by FISTA (Beck and Teboulle, 2009).

    Momentum restarts when it points uphill (O'Donoghue and Candès, 2015). The step grows as well as
    shrinks, so it follows the curvature on the support, which is far below that of Σ. An iteration
    costs one product with Z and one prox.

    The prox of all of θ takes one step size for every row, so columns of very uneven scale make the
    iterations hopelessly slow. Clarabel is indifferent to scale, and then takes over.

    It is chosen for a penalty that couples rows, if that has a prox of all of θ.
    """

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self._curvature = float(np.median(presolved.curvature))
        self._warm_start = WarmStart()
        self._repairs = 0
        self._is_slow = False  # Once true, Clarabel solves the rest of the path.
        if not presolved.penalty.is_built_in:
            self.advice = (
                "Test prox_matrix with check_penalty; if it is right, raise max_iter or tol."
            )

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        if penalty.has_matrix_prox:
            return None
        return (
            f"Descent needs {type(penalty.definition).__name__} to define prox(self, row, step), "
            "the proximal operator of one row, or prox_matrix(self, theta, step)."
        )

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        theta, earlier = start.dense(), self._warm_start
        if earlier.values and np.array_equal(earlier.values[0], theta):  # The path goes on.
            theta = earlier.at(lam) * (theta != 0)
        if not self._is_slow:
            theta = self._iterate(lam, theta, request, may_give_up=True)
        if self._is_slow:
            theta = self._by_interior_point(lam, theta, request)
        earlier.add(lam, theta)
        return SparseRows.of(theta)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        """The checker may measure the residual in a stricter norm, so solve again more closely."""
        if self._repairs:
            return None
        self._repairs, self._warm_start = 1, WarmStart()
        closer = request._replace(
            accuracy=max(request.accuracy / 100, settings.finest_accuracy / 10)
        )
        return self.solve_again(found, failed, closer)

    def _by_interior_point(self, lam: float, start: Floats, request: Request) -> Floats:
        from msdacvx.cones.size import TooLargeError

        try:
            with _CVXPY:
                theta = InteriorPoint(self.presolved).solve_at(lam, SparseRows.of(start), request)
        except TooLargeError:
            return self._iterate(lam, start, request)
        if not (self.presolved.penalty.trust_prox or self.presolved.penalty.is_built_in):
            return theta.dense()
        # These certificates ask for more digits in the stiffest rows, which a few steps give.
        steps = min(request.max_iter, settings.gradient_patience - 1)
        return self._iterate(lam, theta.dense(), request._replace(max_iter=steps))

    def _iterate(
        self, lam: float, theta: Floats, request: Request, *, may_give_up: bool = False
    ) -> Floats:
        penalty = self.presolved.penalty
        just_above = lam * (1 + BALL_ROUNDING / 2)  # At λ_max itself the prox leaves rounding.
        if not theta.any() and not penalty.matrix_prox(penalty.problem.delta, just_above).any():
            return theta
        # As in descent, a slightly smaller λ leaves δ − Σθ strictly feasible.
        margin = settings.weight_margin * request.accuracy * lam
        current = ahead = checkpoint = self._point(theta, self._scores(theta))
        momentum, least, least_at_checkpoint, last_gain = 1.0, np.inf, np.inf, 0
        for iteration in range(1, request.max_iter + 1):
            if (new := self._step(ahead, lam - margin)) is None:
                break
            move = new.theta - ahead.theta
            error = penalty.residual_norm(new.gradient - ahead.gradient + self._curvature * move)
            if error <= settings.residual_share * margin:
                return new.theta
            if np.vdot(move, new.theta - current.theta) < 0:
                momentum = 1.0
            before, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            ahead, current = new.beyond(current, (before - 1) / momentum), new
            self._curvature /= STEP_GROWTH
            if error < 0.9 * least:
                least, last_gain = error, iteration
            if iteration % settings.gradient_patience == 0:
                if request.budget is not Budget.FULL:
                    raise Stalled
                self._raise_if_ray(current.theta - checkpoint.theta, lam)
                # At the latest rate, five more such stretches would not reach the tolerance.
                if may_give_up and least * (least / least_at_checkpoint) ** 5 > request.tol * lam:
                    self._is_slow = True
                    break
                checkpoint, least_at_checkpoint = current, least
                # Rounding, or a wrong prox, has stopped all progress.
                if iteration - last_gain > max(4 * settings.gradient_patience, last_gain):
                    break
        return current.theta

    def _step(self, ahead: _Point, lam: float) -> _Point | None:
        """A proximal gradient step, shortened until it is safe. None if the prox has failed."""
        penalty = self.presolved.penalty
        while True:
            step = 1 / self._curvature
            theta = penalty.matrix_prox(ahead.theta + step * ahead.gradient, step * lam)
            square = float(np.vdot(move := theta - ahead.theta, move))
            if not square < 1e200:
                return None
            scores = self._scores(theta)
            curvature_term = float(np.sum((scores - ahead.scores) ** 2)) + penalty.ridge * square
            # At the very end the scores differ by rounding alone.
            if (
                curvature_term <= self._curvature * square + 1e-28 * np.vdot(scores, scores)
                or square == 0
            ):
                return self._point(theta, scores)
            self._curvature *= STEP_SHRINKAGE

    def _scores(self, theta: Floats) -> Floats:
        support = np.flatnonzero(np.einsum("jk,jk->j", theta, theta))
        return self.presolved.problem.factor.project(support, theta[support].T)

    def _point(self, theta: Floats, scores: Floats) -> _Point:
        problem, ridge = self.presolved.problem, self.presolved.penalty.ridge
        gradient = problem.delta - problem.factor.correlate(scores).T
        return _Point(
            theta, scores, np.ascontiguousarray(gradient - ridge * theta if ridge else gradient)
        )

    def _raise_if_ray(self, drift: Floats, lam: float) -> None:
        presolved, direction = self.presolved, SparseRows.of(drift)
        if presolved.penalty.ridge or len(direction.support) == 0:
            return
        ray = nearest_ray(presolved.problem, direction)
        # Evaluating Ω on a ray can be costly, so the drift must be mostly a null direction.
        null = np.linalg.norm(ray.rows) > 0.9 * np.linalg.norm(drift)
        if null and presolved.unbounded_below(ray) > lam * (1 + 1e-12):
            raise Unbounded(ray)
