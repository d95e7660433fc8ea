"""A user's own penalty: Clarabel for its expression, or descent for its prox.

Either way the certificate comes from the expression, so a wrong prox cannot pass.
"""

from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.conic import check_conic
from msdacvx.conic.penalty import ConicPenalty
from msdacvx.conic.problem import ConicProblem
from msdacvx.errors import UnboundedError, warn
from msdacvx.penalties import GroupElasticNet, Penalty
from msdacvx.penalties.base import excluded_rows, lengths
from msdacvx.problem import Problem
from msdacvx.solvers.conic import solve_conic
from msdacvx.solvers.conic_bounds import conic_floor, conic_lambda_max
from msdacvx.solvers.descent import descend
from msdacvx.solvers.floor import Floor
from msdacvx.solvers.prox import CompiledProx, ProxError, has_prox
from msdacvx.solvers.route import NormRoute, Route
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace, trace_of


class ExpressionRoute(Route):
    def __init__(self, problem: Problem, penalty: Penalty, solver: str) -> None:
        super().__init__(problem, penalty, solver)
        self.conic = ConicPenalty(penalty, problem.delta.shape)
        self.advice = "Clarabel could not reach that; rescale X, or raise tol."

    @cached_property
    def prox(self) -> CompiledProx | None:
        if self.solver == "cvxpy" or (self.solver == "auto" and not has_prox(self.penalty)):
            return None
        try:
            prox = CompiledProx(self.penalty)
        except ProxError as error:
            if self.solver == "cd":
                raise
            warn(f"Using the slower reference solver. {error}")
            return None
        # Compiled code cannot raise, so let a broken prox show itself in Python first.
        row, indexed = self.problem.delta[0] + 1, prox.handle[2]
        if np.shape(self.penalty.prox(row.copy(), 1.0, *[0] * indexed)) != row.shape:
            raise ValueError(
                f"{type(self.penalty).__name__}.prox must return a row of length {len(row)}."
            )
        self.advice = "Test the prox with check_penalty; if it is right, raise max_iter or tol."
        return prox

    @cached_property
    def lambda_max(self) -> float:
        return conic_lambda_max(self.problem, self.conic)

    @cached_property
    def _floor(self) -> Floor:
        return conic_floor(self.problem, self.conic)

    def floor(self, rtol: float, near: Trace | None = None) -> Floor:
        return self._floor

    def check(self, lam: float, theta: SparseRows, dual: SparseRows, tol: float) -> Figures:
        if lam == 0 and not self.conic.is_constrained:
            return NormRoute(self.problem, self.stand_in, self.solver).check(0, theta, dual, tol)
        witness = None if np.array_equal(dual.dense(), theta.dense()) else dual.dense()
        posed = ConicProblem(self.problem, self.conic, lam)
        return check_conic(posed, theta.dense(), tol, witness).figures

    @property
    def stand_in(self) -> GroupElasticNet:
        """A built-in penalty with the same ridge and excluded rows."""
        excluded = excluded_rows(self.penalty, self.problem.n_features)
        return GroupElasticNet(self.conic.ridge, weights=np.where(excluded, np.inf, 1))

    def _trace_at_zero(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        if self.conic.is_constrained:
            return self._trace_conic(lambdas, limits)
        return NormRoute(self.problem, self.stand_in, self.solver).trace(lambdas, limits, accuracy)

    def _trace_positive(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        if self.prox is None:
            return self._trace_conic(lambdas, limits)
        task = _ProxTask(self, self.prox, limits.tol)
        return descend(task, lambdas, limits, accuracy, lambda *_: self._floor)

    def _trace_conic(self, lambdas: Floats, limits: Limits) -> Trace:
        theta, reason, ray = np.zeros(self.problem.delta.shape), "completed", None
        points: list[tuple[SparseRows, Figures]] = []
        with progress(len(lambdas), "reference") as report:
            for lam in lambdas:
                try:
                    posed = ConicProblem(self.problem, self.conic, lam)
                    theta, figures = solve_conic(posed, theta, limits.tol)
                except UnboundedError as error:
                    assert error.ray is not None
                    reason, ray = "floor", SparseRows.of(error.ray)
                    break
                if theta.any(axis=1).sum() > limits.max_features:
                    reason = "max_features"
                    break
                points.append((SparseRows.of(theta), figures))
                report(len(points))
        return trace_of(lambdas, points, self.problem.delta.shape[1], reason, ray)


class _ProxTask(Task):
    """What descent asks of a penalty, answered from the prox and the expression."""

    def __init__(self, route: ExpressionRoute, prox: CompiledProx, tol: float) -> None:
        super().__init__(route.problem, route.stand_in)
        self.conic, self.prox, self.tol = route.conic, prox, tol
        self.stretch, self.inner_radius = np.sqrt(route.problem.delta.shape[1]), 0.0

    def scores(self, gradient: Floats, above: float = 0.0) -> Floats:
        """Bisect on the step at which the prox sends each row to zero."""
        scores = np.zeros(len(gradient))
        rows = np.flatnonzero(
            self.prox(gradient, scores + above, np.arange(len(scores))).any(axis=1)
        )
        high, ratio = 1e6 * lengths(gradient[rows]), 1e12
        while ratio > 1 + 1e-9:
            ratio **= 0.5
            survives = self.prox(gradient[rows], high / ratio, rows).any(axis=1)
            high = np.where(survives, high, high / ratio)
        scores[rows] = high
        return scores / self.weights

    def ray_cost(self, ray: SparseRows) -> float:
        units = ConicProblem(self.problem, self.conic, self.problem.delta_size).scale.units
        return self.conic.ray_cost(ray.dense(), 1.0, units)

    def check(self, lambdas: Floats, features: Indices, thetas: Floats) -> Figures:
        parts: list[Any] = []
        with progress(len(lambdas), "certificates") as report:
            for lam, rows in zip(lambdas, thetas, strict=True):
                theta = SparseRows(features, rows, self.problem.n_features).dense()
                posed = ConicProblem(self.problem, self.conic, lam)
                parts.append(check_conic(posed, theta, self.tol).figures)
                report(len(parts))
        return Figures.join(parts, thetas.shape[2])
