"""SCAD and MCP by local linear approximation.

From the group lasso's solution at the same λ, each step replaces the penalty by its tangent at the
current θ and solves that weighted group lasso. The tangent lies above the penalty, so the objective
never rises, and a ray for a step is a ray for the objective itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from msdacvx._progress import progress
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.stationarity import check_stationarity
from msdacvx.errors import UnboundedError
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.base import lengths
from msdacvx.solvers.descent import settle
from msdacvx.solvers.route import NormRoute
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace, trace_of
from msdacvx.solvers.working_set import WorkingSet

_MAX_STEPS = 5000

Step = Callable[[Floats], SparseRows]  # From the weights of all rows to the solution.


class ConcaveRoute(NormRoute):
    """λ_max and the floor are those of the first step, the group lasso."""

    @property
    def norm(self) -> Any:
        return GroupLasso()

    def check(self, lam: float, theta: SparseRows, dual: SparseRows, tol: float) -> Figures:
        return check_stationarity(self.problem, self.penalty, lam, theta)

    def finish(self, trace: Trace, limits: Limits) -> Trace:
        points: list[tuple[SparseRows, Figures]] = []
        reason, ray = trace.stop_reason, trace.ray
        with progress(len(trace.lambdas), "reweighting") as report:
            for index, lam in enumerate(trace.lambdas):
                theta = SparseRows(*trace.point(index), self.problem.n_features)
                try:
                    theta = self._reweight(lam, theta, limits)
                except UnboundedError as error:
                    assert error.ray is not None
                    reason, ray = "floor", SparseRows.of(error.ray)
                    break
                if len(theta.support) > limits.max_features:
                    reason, ray = "max_features", None
                    break
                points.append((theta, self.check(lam, theta, theta, limits.tol)))
                report(len(points))
        return trace_of(trace.lambdas, points, self.problem.delta.shape[1], reason, ray)

    def _reweight(self, lam: float, theta: SparseRows, limits: Limits) -> SparseRows:
        if lam == 0 or len(theta.support) == 0:
            return theta
        limits = limits._replace(max_features=theta.n_features, tol=limits.tol / 4)
        make_step = self._reference_step if self.solver == "cvxpy" else self._descent_step
        step, weights = make_step(lam, theta, limits), np.ones(theta.n_features)
        for _ in range(min(limits.max_iter, _MAX_STEPS)):
            tangent = np.ones(theta.n_features)
            tangent[theta.support] = self.penalty._weights(lengths(theta.rows), lam)
            if np.abs(tangent - weights).max() <= limits.tol:
                break
            theta, weights = step(tangent), tangent
        return theta

    def _reference_step(self, lam: float, start: SparseRows, limits: Limits) -> Step:
        def step(weights: Floats) -> SparseRows:
            task = Task(self.problem, GroupLasso(weights))
            trace = self._run(task, np.array([lam]), limits, limits.tol)
            if trace.ray is not None:
                raise UnboundedError("", trace.ray.dense())
            return SparseRows(*trace.point(0), len(weights))

        return step

    def _descent_step(self, lam: float, start: SparseRows, limits: Limits) -> Step:
        """One working set serves every step, so each starts warm."""
        task = Task(self.problem, GroupLasso())
        work = WorkingSet(task, np.array([lam]), limits.tol, hasty=False)
        work.add(start.support)
        work.thetas[0] = start.rows

        def step(weights: Floats) -> SparseRows:
            task.weights = task.given_weights = weights
            work.retarget(task)
            settle(work, limits)
            if work.ray is not None:
                raise UnboundedError("", work.ray.dense())
            used = work.thetas[0].any(axis=1)
            return SparseRows(work.features[used], work.thetas[0, used], len(weights))

        return step
