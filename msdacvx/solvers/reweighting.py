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
# A row joins the working set once its gradient reaches this share of f's slope at 0.
_NEAR_ENTRY = 0.8


class LocalLinearApproximation(Solver):
    """Finds a stationary point of ½ tr(θ'Σθ) − ⟨δ, θ⟩ + Σ_j f(‖θ_j‖; λ), for a concave f.

    From θ = 0, each step replaces f by its tangent at the current θ, and solves that weighted
    group lasso (Zou and Li, 2008). The tangent lies above f, so the objective never rises, and a
    ray for a step is a ray for the objective itself. Each step takes f's slope at 0 as its λ.

    The steps run on a working set that grows along the path. Only the point where they end is
    tested on all the rows. If that finds a row that was missed, the steps are taken again.

    It is chosen for every concave penalty. It needs f's derivative, and a solver for the steps.
    """

    def __init__(self, presolved: Presolved, steps: Solver) -> None:
        super().__init__(presolved)
        self.penalty = presolved.penalty
        self.steps = steps
        self._rows, self._steps_on_rows = np.empty(0, np.intp), steps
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
        self._add(convex.features)
        starts = convex.each(self.presolved.problem.n_features)
        request = request._replace(budget=Budget.FULL, exit_support=None)
        found = self.follow(lambdas[: len(starts)], request, [], starts)
        if found.status is Status.COMPLETED:
            return replace(found, status=convex.status, ray=convex.ray)
        return found

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        penalty, slope = self.penalty, self.penalty.slope_at_zero(lam)
        self._add(start.support)
        while True:
            theta = self._reweight(lam, start, request) if len(self._rows) else start
            is_unchanged = theta is start and not self.has_solved_again
            if is_unchanged or len(self._rows) == start.n_features:
                return theta
            norms = penalty.dual_norms(penalty.problem.gradient(theta.support, theta.rows))
            norms[self._rows] = 0
            self._add(np.flatnonzero(norms > _NEAR_ENTRY * slope))
            if not norms.max() > slope:
                return theta

    def _add(self, new: Indices) -> None:
        if len(rows := np.union1d(self._rows, new)) > len(self._rows):
            whole, weights = self.penalty.problem, self.penalty.weights[rows]
            problem = replace(whole, factor=whole.factor.subset(rows), delta=whole.delta[rows])
            self._rows, self._part = rows, replace(self.penalty, problem=problem, weights=weights)
            self._steps_on_rows = type(self.steps)(unreduced(self._part.convex_start()))

    def _reweight(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        penalty, rows, tol = self._part, self._rows, request.tol / 4
        theta = SparseRows(rows.searchsorted(start.support), start.rows, len(rows))
        slope, request = penalty.slope_at_zero(lam), Request(tol, tol, request.max_iter, len(rows))

        def on_all_rows(part: SparseRows) -> SparseRows:
            return SparseRows(rows[part.support], part.rows, start.n_features)

        # The start already solves the first step, unless this is a repair of a failed point.
        weights = np.inf if self.has_solved_again else penalty.weights
        for _ in range(min(request.max_iter, _MOST_STEPS)):
            tangent = penalty.relative_slopes(theta, lam)
            if np.abs(tangent - weights).max() <= tol:
                break
            weights = tangent
            solver = self._steps_on_rows.for_problem(unreduced(penalty.group_lasso(weights)))
            try:
                theta = solver.solve_at(slope, theta, request)
            except Unbounded as end:
                raise Unbounded(on_all_rows(end.ray), Status.DIVERGED) from None
        return start if weights is penalty.weights else on_all_rows(theta)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        return self.solve_again(found, failed, request)
