"""Concave penalties, as a sequence of weighted group lassos."""

from dataclasses import replace

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import RESOLUTION
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates, Status
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Budget, Request, Solver, Unbounded
from msdacvx.solvers.path.presolve import Presolved, unreduced

# The steps at one λ converge linearly, and slowly where a row is about to change regime.
_MOST_STEPS = 5000


class LocalLinearApproximation(Solver):
    """Finds a stationary point of ½ tr(θ'Σθ) − ⟨δ, θ⟩ + Σ_j f(‖θ_j‖; λ), for a concave f.

    From θ = 0, each step replaces f by its tangent at the current θ, and solves that weighted
    group lasso (Zou and Li, 2008). The tangent lies above f, so the objective never rises, and a
    ray for a step is a ray for the objective itself. Each step takes f's slope at 0 as its λ.

    It is chosen for every concave penalty. It needs f's derivative, and a solver for the steps.
    """

    def __init__(self, presolved: Presolved, steps: Solver) -> None:
        super().__init__(presolved)
        self.penalty = presolved.penalty
        self.steps = steps
        if not self.penalty.has_tested_derivative:
            self.advice = "Test f with check_penalty; if it is right, raise max_iter or tol."

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return "Reweighting is for concave penalties." if penalty.is_convex else None

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
        slopes = np.array([self.penalty.slope_at_zero(lam) for lam in lambdas])
        if len(rises := np.flatnonzero(slopes[1:] > slopes[:-1] * (1 + RESOLUTION))):
            raise self.penalty.not_increasing(lambdas[rises[0] + 1], lambdas[rises[0]])
        floor = self.penalty.slope_at_zero(request.floor) if request.floor else 0.0
        convex = self.steps.solve(np.minimum.accumulate(slopes), request._replace(floor=floor))
        if convex.status is Status.STALLED:
            return convex
        starts = convex.each(self.presolved.problem.n_features)
        request = request._replace(budget=Budget.FULL, exit_support=None)
        found = self.follow(lambdas[: len(starts)], request, [], starts)
        if found.status is Status.COMPLETED:
            return replace(found, status=convex.status, ray=convex.ray)
        return found

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        penalty, theta, tol = self.penalty, start, request.tol / 4
        slope = penalty.slope_at_zero(lam)
        request = Request(tol, tol, request.max_iter, theta.n_features)
        # The start already solves the first step, unless this is a repair of a failed point.
        weights = np.inf if self.has_solved_again else penalty.weights
        for _ in range(min(request.max_iter, _MOST_STEPS)):
            tangent = penalty.relative_slopes(theta, lam)
            if np.abs(tangent - weights).max() <= tol:
                break
            solver, weights = (
                self.steps.for_problem(unreduced(penalty.group_lasso(tangent))),
                tangent,
            )
            try:
                theta = solver.solve_at(slope, theta, request)
            except Unbounded as end:
                raise Unbounded(end.ray, Status.DIVERGED) from None
        return theta

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        return self.solve_again(found, failed, request)
