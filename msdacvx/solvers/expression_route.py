"""A user's own penalty: Clarabel for its expression, or descent for its prox.

Either way the certificate comes from the expression, so a wrong prox cannot pass.
"""

from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Figures, SparseRows, relative
from msdacvx.certificates.expression import ExpressionChecker
from msdacvx.errors import SolverError, UnboundedError, warn
from msdacvx.penalties import GroupLasso, Penalty
from msdacvx.penalties.base import lengths
from msdacvx.problem import Problem
from msdacvx.solvers.descent import descend
from msdacvx.solvers.expression_bounds import (
    expression_floor,
    expression_lambda_max,
)
from msdacvx.solvers.expression_reference import solve_expression
from msdacvx.solvers.floor import Floor
from msdacvx.solvers.prox import CompiledProx, ProxError, has_prox
from msdacvx.solvers.route import NormRoute, Route
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace, trace_of


class ExpressionRoute(Route):
    def __init__(self, problem: Problem, penalty: Penalty, solver: str) -> None:
        super().__init__(problem, penalty, solver)
        self.checker = ExpressionChecker(problem, penalty)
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
        return expression_lambda_max(self.checker)

    @cached_property
    def _floor(self) -> Floor:
        return expression_floor(self.checker)

    def floor(self, rtol: float, near: Trace | None = None) -> Floor:
        return self._floor

    def check(self, lam: float, theta: SparseRows, dual: SparseRows, tol: float) -> Figures:
        if lam == 0:
            return self._unpenalised.check(lam, theta, dual, tol)
        figures = self.checker.check(lam, theta, tol)[0]
        if dual is theta:
            return figures
        # The witness's own gap bounds the minimum from below.
        witness = self.checker.check(lam, dual, tol)[0]
        gap = np.maximum(figures.objective - witness.objective + witness.gap, 0)
        size = abs(figures.objective[0]) + abs(lam * self.checker.value(theta.dense()))
        share = relative(gap, np.array([size]))
        shortfall = np.maximum(share, figures.kkt_residual)
        claim = np.array(["optimal"], dtype=object)
        return figures._replace(gap=gap, relative_gap=share, shortfall=shortfall, claim=claim)

    @property
    def _unpenalised(self) -> NormRoute:
        """At λ = 0 the penalty plays no part, so any will do."""
        return NormRoute(self.problem, GroupLasso(), self.solver)

    def _trace_at_zero(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        return self._unpenalised.trace(lambdas, limits, accuracy)

    def _trace_positive(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        if self.prox is not None:
            task = _ProxTask(self, self.prox, limits.tol)
            return descend(task, lambdas, limits, accuracy, lambda *_: self._floor)
        theta, reason, ray = SparseRows.of(0 * self.problem.delta), "completed", None
        points: list[tuple[SparseRows, Figures]] = []
        with progress(len(lambdas), "reference") as report:
            for lam in lambdas:
                try:
                    theta, figures = solve_expression(self.checker, lam, theta, limits.tol)
                except (UnboundedError, SolverError) as failure:
                    reason, ray = "floor", self._floor._ray_below(lam, failure)
                    break
                if len(theta.support) > limits.max_features:
                    reason = "max_features"
                    break
                points.append((theta, figures))
                report(len(points))
        return trace_of(lambdas, points, self.problem.delta.shape[1], reason, ray)


class _ProxTask(Task):
    """What descent asks of a penalty, answered from the prox and the expression."""

    def __init__(self, route: ExpressionRoute, prox: CompiledProx, tol: float) -> None:
        super().__init__(route.problem, GroupLasso())
        self.checker, self.prox, self.tol = route.checker, prox, tol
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
        return scores

    def ray_cost(self, ray: SparseRows) -> float:
        return self.checker.growth(ray.dense())

    def check(self, lambdas: Floats, features: Indices, thetas: Floats) -> Figures:
        parts: list[Any] = []
        with progress(len(lambdas), "certificates") as report:
            for lam, rows in zip(lambdas, thetas, strict=True):
                theta = SparseRows(features, rows, self.problem.n_features)
                parts.append(self.checker.check(lam, theta, self.tol)[0])
                report(len(parts))
        return Figures.join(parts, thetas.shape[2])
