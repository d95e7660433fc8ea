"""A route solves, bounds and checks one problem under one kind of penalty."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.optimality import check_optimality
from msdacvx.penalties import Penalty
from msdacvx.problem import Problem
from msdacvx.solvers.descent import descend
from msdacvx.solvers.floor import Floor, bracket_floor
from msdacvx.solvers.reference import solve_reference
from msdacvx.solvers.refinement import refine
from msdacvx.solvers.ridge import continue_on_scores
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace, concatenate, stack, trace_of


class Route(ABC):
    advice = "Raise max_iter or tol."  # For a solution that is not certified.

    def __init__(self, problem: Problem, penalty: Penalty, solver: str) -> None:
        self.problem, self.solver = problem, solver
        self.penalty: Any = penalty

    @property
    @abstractmethod
    def lambda_max(self) -> float: ...

    @abstractmethod
    def floor(self, rtol: float, near: Trace | None = None) -> Floor:
        """``near`` is a path that has come close to the floor."""

    @abstractmethod
    def check(self, lam: float, theta: SparseRows, dual: SparseRows, tol: float) -> Figures: ...

    @abstractmethod
    def _trace_positive(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace: ...

    @abstractmethod
    def _trace_at_zero(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace: ...

    @property
    def is_wide(self) -> bool:
        return self.problem.n_features >= self.problem.freedom

    @property
    def can_have_floor(self) -> bool:
        return self.is_wide

    def trace(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        """Solve the convex problem at decreasing λs. Pass the result to `finish`."""
        positive = int(np.count_nonzero(lambdas))
        traces = [self._trace_positive(lambdas[:positive], limits, accuracy)] if positive else []
        if positive < len(lambdas) and all(part.stop_reason == "completed" for part in traces):
            traces.append(self._trace_at_zero(lambdas[positive:], limits, accuracy))
        return traces[0] if len(traces) == 1 else concatenate(traces)

    def finish(self, trace: Trace, limits: Limits) -> Trace:
        """Go on from the convex solutions, for a penalty that needs to."""
        return trace

    def _run(self, task: Task, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        if task.free_ray is not None:
            return trace_of(lambdas, [], self.problem.delta.shape[1], "floor", task.free_ray)
        if self.solver == "cvxpy":
            return solve_reference(task, lambdas, limits, accuracy)
        # Only a ridge can select more rows than the scores Zθ have entries.
        crowd = max(self.problem.factor.shape[0] * self.problem.delta.shape[1], 100)
        if not task.ridge or limits.max_features <= crowd:
            return descend(task, lambdas, limits, accuracy)
        start = descend(task, lambdas, limits._replace(max_features=crowd), accuracy)
        if start.stop_reason == "completed":
            return start
        rest = continue_on_scores(
            task, start, lambdas[len(start.lambdas) :], limits._replace(tol=accuracy)
        )
        return concatenate([start, rest])


class NormRoute(Route):
    """A weighted sum of row norms."""

    @cached_property
    def task(self) -> Task:
        return Task(self.problem, self.norm)

    @property
    def norm(self) -> Any:
        return self.penalty

    @property
    def lambda_max(self) -> float:
        task = self.task
        if task.free_ray is not None:
            return np.inf
        if task.weights.all():
            return task.lambda_max
        # Under a ridge the unpenalised rows are not eliminated, so solve for them here.
        free = np.flatnonzero(task.weights == 0)
        gram = self.problem.factor.gram(free, free) + task.ridge * np.eye(len(free))
        gradient = self.problem.gradient(free, np.linalg.solve(gram, self.problem.delta[free]))
        gradient[free] = 0
        return float(task.scores(gradient).max())

    @property
    def is_wide(self) -> bool:
        return self.task.usable + len(self.task.free) >= self.problem.freedom

    @property
    def can_have_floor(self) -> bool:
        return self.is_wide and not self.task.ridge

    def floor(self, rtol: float, near: Trace | None = None) -> Floor:
        if near is None or len(near.lambdas) == 0:
            return bracket_floor(self.task, rtol)
        return bracket_floor(self.task, rtol, self.problem.gradient(*near.point(-1)))

    def check(self, lam: float, theta: SparseRows, dual: SparseRows, tol: float) -> Figures:
        features, both = stack([theta[:2], dual[:2]], self.problem.delta.shape[1])
        lambdas = np.array([lam])
        return check_optimality(self.problem, self.norm, lambdas, features, both[:1], both[1:])

    def _trace_positive(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        return refine(self.task, self._run(self.task, lambdas, limits, accuracy), limits.tol)

    def _trace_at_zero(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        return self._run(Task(self.problem, self.norm, at_zero=True), lambdas, limits, accuracy)
