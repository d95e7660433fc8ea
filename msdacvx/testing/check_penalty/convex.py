"""Tests of a convex penalty: its expression, its proxes, and its solutions."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.types import Floats
from msdacvx.cones.compiled import ConicPenalty
from msdacvx.formulations import run_clarabel
from msdacvx.optimize.solve import solve_path
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.penalties.compiled_prox import takes_index
from msdacvx.problem import Problem
from msdacvx.testing.check_penalty.inputs import inputs, show, show_rows, trial_lambdas


def convexity(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    theta = cp.Variable(shape := problem.delta.shape)
    try:
        omega, constraints = bind(penalty, problem).omega(theta)
    except (ValueError, IndexError) as error:
        return False, f"{error} (θ had the shape {shape}; pass problem= for another.)"
    variables = {v.id for v in cp.Problem(cp.Minimize(omega), constraints).variables()}
    if (constraints or variables - {theta.id}) and (fault := _improper(theta, omega, constraints)):
        return False, fault
    if variables and theta.id not in variables:
        return False, (
            f"Ω is the same at θ = 0 as at the rows {show_rows(np.ones(shape), [0])}, since "
            "nothing ties the expression's variables to θ. Return that constraint too"
        )
    return True, "the expression is convex by cvxpy's rules"


def _improper(theta: Any, omega: Any, constraints: list[Any]) -> str:
    """A convex Ω that is −∞ anywhere is so throughout its domain, so one point tells."""
    try:
        run_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(theta) + omega), constraints))
    except InfeasibleError:
        return "Ω is infinite at θ = 0 and everywhere else: the constraints cannot be met"
    except UnboundedError:
        return (
            "Ω is −∞ wherever the constraints hold: it has no least value over its own variables. "
            "Is a constraint missing, or the wrong way round?"
        )
    return ""


def prox(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    bound = bind(penalty, problem)
    if not bound.has_prox:
        return True, "there is none to test"
    cases = 0
    for case in _proximal_problems(bound):
        fault = bound.has_row_prox and _row_fault(bound, case)
        if fault := fault or (bound.has_matrix_prox and _matrix_fault(bound, case)):
            return False, str(fault)
        cases += 1
    return True, f"it minimises the expression's proximal problem on {cases} inputs"


class _Proximal(NamedTuple):
    """The problem of minimising ½‖V − point‖² + step·Ω(V), and Clarabel's answer to it."""

    conic: ConicPenalty
    point: Floats
    step: float
    least: float
    expected: Floats

    def _value(self, V: Floats) -> float:
        omega = self.conic.value(V, self.step, np.ones(len(V)))
        return float(np.sum((V - self.point) ** 2) / 2 + omega)

    def is_solved_by(self, found: Floats) -> bool:
        # Values are compared, not points: Clarabel gets twice as many of their digits right.
        value, slack = self._value(found), 1e-8 * max(1, abs(self.least))
        # Clarabel's reported minimum can be too low, so the value at its minimiser counts too.
        return value <= self.least + slack or value <= self._value(self.expected) + slack < np.inf


def _proximal_problems(bound: BoundPenalty) -> Iterator[_Proximal]:
    theta = cp.Variable(bound.problem.delta.shape)
    omega, constraints = bound.omega(theta)
    conic = ConicPenalty(theta, omega, constraints, 0.0)  # A parent's ridge is no part of the prox.
    for point, step in inputs(*theta.shape):
        objective = cp.Minimize(cp.sum_squares(theta - point) / 2 + step * omega)
        least = run_clarabel(cp.Problem(objective, constraints))
        yield _Proximal(conic, point, step, least, theta.value.copy())


def _row_fault(bound: BoundPenalty, case: _Proximal) -> str:
    penalty = bound.definition
    point, step, weights = case.point, case.step, np.nan_to_num(bound.weights, posinf=0)
    indexed = takes_index(type(penalty).prox)
    rows = [
        np.asarray(penalty.prox(row.copy(), step * weights[j], *[j] * indexed), dtype=float)
        for j, row in enumerate(point)
    ]
    for row, result in zip(point, rows, strict=True):
        if result.shape != row.shape or not np.isfinite(result).all():
            return f"prox({show(row)}, step={step:g}) returned {result.tolist()}"
    found = np.array(rows) * np.isfinite(bound.weights)[:, None]
    if case.is_solved_by(found):
        return ""
    j = int(np.abs(found - case.expected).max(axis=1).argmax())
    alone = np.count_nonzero(point.any(axis=1)) <= 1
    return (
        f"at row {j}, prox({show(point[j])}, step={step:g}) returned {show(rows[j])}, "
        f"but the expression gives {show(case.expected[j])}"
        + ("" if alone else ". Other rows were non-zero: is the penalty a sum over rows?")
    )


def _matrix_fault(bound: BoundPenalty, case: _Proximal) -> str:
    found = bound.matrix_prox(case.point, case.step)
    if np.isfinite(found).all() and case.is_solved_by(found):
        return ""
    given = np.flatnonzero(case.point.any(axis=1))
    errors = np.nan_to_num(np.abs(found - case.expected), nan=np.inf).max(axis=1)
    j = int(errors.argmax())
    theta = (
        f"θ's non-zero rows {show_rows(case.point, given)}"
        if len(given) <= 3
        else f"a dense θ with the row {show_rows(case.point, [j])}"
    )
    return (
        f"for {theta} and step={case.step:g}, prox_matrix returned {show(found[j])} at row {j}, "
        f"but the expression gives {show(case.expected[j])}"
    )


def solutions(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    bound = bind(penalty, problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The certificates are reported below.
        lambdas = trial_lambdas(penalty, problem)
        ours = reference = solve_path(problem, lambdas, penalty=penalty, solver="cvxpy")
        if bound.has_prox or bound.is_built_in:
            ours = solve_path(problem, lambdas, penalty=penalty, solver="cd")
    if not len(ours) == len(reference) == len(lambdas):
        raise SolverError("a path ended early")
    worst = 0.0
    for ourselves, theirs in zip(ours, reference, strict=True):
        for solution in (ourselves, theirs):
            if not solution.certificate.ok:
                return False, f"at λ = {solution.lam:.4g}: {solution.certificate.statement}"
        difference = abs(ourselves.objective - theirs.objective)
        worst = max(worst, difference / (abs(theirs.objective) or 1))
    if ours is reference:
        return True, f"Clarabel's are certified at {len(lambdas)} λs"
    detail = f"the fast solver and Clarabel differ by {worst:.0e} in objective"
    return worst <= 1e-5, f"{detail}, at {len(lambdas)} λs"
