"""Which solver a request goes to."""

import copy
from functools import cached_property

import numpy as np

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.optimality import check_optimality
from msdacvx.penalties import GroupLasso, Penalty
from msdacvx.penalties.base import RowNorm
from msdacvx.problem import Problem
from msdacvx.solvers.descent import descend
from msdacvx.solvers.floor import Floor, bracket_floor
from msdacvx.solvers.reference import solve_reference
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace, concatenate, stack


def route(problem: Problem, penalty: Penalty | None, solver: str = "auto") -> "NormRoute":
    if not isinstance(problem, Problem):
        raise ValueError("problem must be a Problem: call Problem.from_data(X, y) first.")
    validate.one_of(solver, "solver", ("auto", "cd", "cvxpy"))
    # Solutions keep the penalty, so later changes to the user's must not reach them.
    penalty = GroupLasso() if penalty is None else copy.deepcopy(penalty)
    if not isinstance(penalty, RowNorm):
        raise ValueError(f"penalty must be an instance of a Penalty, not {penalty!r}.")
    return NormRoute(problem, penalty, solver)


class NormRoute:
    """A weighted sum of row norms."""

    def __init__(self, problem: Problem, penalty: RowNorm, solver: str) -> None:
        self.problem, self.penalty = problem, penalty
        self._solve = solve_reference if solver == "cvxpy" else descend

    @cached_property
    def task(self) -> Task:
        return Task(self.problem, self.penalty)

    @property
    def lambda_max(self) -> float:
        return np.inf if self.task.free_ray is not None else self.task.lambda_max

    @property
    def is_wide(self) -> bool:
        return self.task.usable + len(self.task.free) >= self.problem.freedom

    @property
    def can_have_floor(self) -> bool:
        return self.is_wide and not self.task.ridge

    def floor(self, rtol: float, near: Trace | None = None) -> Floor:
        """``near`` is a path that has come close to the floor."""
        known = near is not None and len(near.lambdas) > 0
        guess = self.problem.gradient(*near.point(-1)) if near is not None and known else None
        return bracket_floor(self.task, rtol, guess)

    def trace(self, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        positive = int(np.count_nonzero(lambdas))
        traces = []
        if positive:
            traces.append(self._run(self.task, lambdas[:positive], limits, accuracy))
        if positive < len(lambdas) and all(part.stop_reason == "completed" for part in traces):
            task = Task(self.problem, self.penalty, at_zero=True)
            traces.append(self._run(task, lambdas[positive:], limits, accuracy))
        return traces[0] if len(traces) == 1 else concatenate(traces)

    def _run(self, task: Task, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
        if task.free_ray is None:
            return self._solve(task, lambdas, limits, accuracy)
        empty = (lambdas[:0], *stack([], self.problem.delta.shape[1]))
        return Trace(*empty, task.check(*empty), "floor", task.free_ray)

    def check(self, lam: float, theta: SparseRows, dual: SparseRows) -> Figures:
        features, both = stack([theta[:2], dual[:2]], self.problem.delta.shape[1])
        lambdas = np.array([lam])
        return check_optimality(self.problem, self.penalty, lambdas, features, both[:1], both[1:])
