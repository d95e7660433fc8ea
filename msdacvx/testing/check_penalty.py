"""`check_penalty`: test a new penalty in one call."""

import copy
import inspect
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.types import Floats, Verdict
from msdacvx.certificates.check import derivative_error
from msdacvx.cones.compiled import ConicPenalty
from msdacvx.formulations import run_clarabel
from msdacvx.optimize.solve import lambda_floor, lambda_max, solve, solve_path
from msdacvx.penalties import ConcavePenalty, Penalty
from msdacvx.penalties.base import split_ridge
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.penalties.compiled_prox import takes_index
from msdacvx.problem import Problem


class Finding(NamedTuple):
    """The outcome of one of `check_penalty`'s tests."""

    name: str
    passed: bool
    detail: str


@dataclass(frozen=True, repr=False)
class PenaltyCheck(Verdict):
    """What `check_penalty` found. It is true only when ``ok`` is, and its ``repr`` is a report.

    Attributes
    ----------
    findings : tuple of (name, passed, detail)
        Named tuples for "convexity", "prox" and "solutions", up to the first test that fails.
        A `ConcavePenalty` has "concavity", "derivative" and "solutions". If those pass but a
        stored ``ridge`` has no effect, a failed finding named "parameters" follows.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import msdacvx as mx
    >>> class Concave(mx.Penalty):
    ...     def expression(self, theta):
    ...         return -cp.sum_squares(theta)
    >>> [(finding.name, finding.passed) for finding in mx.check_penalty(Concave()).findings]
    [('convexity', False)]
    """

    headlines = ("Passed", "Failed")

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether every test passed."""
        return all(finding.passed for finding in self.findings)

    def __repr__(self) -> str:
        lines = (f"{'pass' if ok else 'FAIL'}  {name}: {text}" for name, ok, text in self.findings)
        return "\n".join([f"{self.headlines[not self]}: PenaltyCheck", *lines])


def check_penalty(penalty: Penalty, *, problem: Problem | None = None) -> PenaltyCheck:
    """Test a penalty in whatever form it is written, and show an input on which it fails.

    An expression must be convex and proper, ``prox`` and ``prox_matrix`` must solve its proximal
    problem, and the fast solver must agree with Clarabel. A `ConcavePenalty` must be 0 at 0,
    increasing and concave, with the right derivative, and give certified stationary points.
    A ``ridge`` that is stored, and does not change the solution, fails too.

    Parameters
    ----------
    penalty : Penalty
        The instance to test.
    problem : Problem, optional
        The default has 12 unnamed features and 4 classes. A penalty that is tied to other numbers,
        or to the features' names, needs a problem that suits it.

    Returns
    -------
    PenaltyCheck
        An error in the penalty's own code is a finding there, and is not raised.

    Raises
    ------
    ValueError
        If ``penalty`` is not an instance of `Penalty`, or ``problem`` of `Problem`.

    Examples
    --------
    >>> import msdacvx as mx
    >>> class Wrong(mx.GroupLasso):
    ...     def prox(self, row, step):
    ...         return row / (1 + step)
    >>> check = mx.check_penalty(Wrong())
    >>> check.ok, check.findings[-1].name
    (False, 'prox')
    """
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance of a Penalty subclass, not {penalty!r}.")
    definition = split_ridge(penalty)[0]
    problem = _default_problem() if problem is None else problem
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    if _is_concave(definition, problem):
        tests = dict(concavity=_concavity, derivative=_derivative, solutions=_concave_solutions)
    else:
        tests = dict(convexity=_convexity, prox=_prox, solutions=_convex_solutions)
    findings: list[Finding] = []
    for name, test in tests.items():
        try:
            passed, detail = test(penalty, problem)
        except Exception as error:  # Whatever the user's code raises is a finding.
            passed, detail = False, f"{type(error).__name__}: {error}"
            if not findings and isinstance(error, ValueError | LookupError):
                detail += f" (θ had the shape {problem.delta.shape}; pass problem= for another.)"
        findings.append(Finding(name, passed, detail))
        if not passed:
            return PenaltyCheck(tuple(findings))
    if _ignores_its_ridge(definition, problem):
        detail = (
            "ridge has no effect: changing it leaves the solution as it was. Use it, or remove it. "
            "To add a ridge to any penalty, call its with_ridge."
        )
        findings.append(Finding("parameters", False, detail))
    return PenaltyCheck(tuple(findings))


def _ignores_its_ridge(penalty: Any, problem: Problem) -> bool:
    """Whether it stores a ridge that nothing reads. A ridge that is read moves any θ but 0."""
    if not np.isfinite(ridge := validate.real(getattr(penalty, "ridge", None))):
        return False
    # The test of solutions has reported on certificates.
    with warnings.catch_warnings(action="ignore"):
        try:
            if "ridge" in inspect.signature(type(penalty)).parameters:
                # __init__ may compute other attributes from the ridge.
                changed = type(penalty)(**penalty.get_params() | {"ridge": 2 * ridge + 1})
            else:
                changed = copy.copy(penalty)
                changed.ridge = 2 * ridge + 1
            lam = _trial_lambdas(penalty, problem)[2]
            first, second = (solve(problem, lam, one, "cvxpy").theta for one in (penalty, changed))
        except Exception:  # The user's code may refuse the new value, which shows nothing.
            return False
    return bool(first.any()) and np.array_equal(first, second)


def _is_concave(penalty: Penalty, problem: Problem) -> bool:
    try:
        return not bind(penalty, problem).is_convex  # `adapt` may return either kind.
    except Exception:  # The first test reports it.
        return type(penalty).expression is ConcavePenalty.expression


def _default_problem() -> Problem:
    """12 correlated features, of which the first 4 each mark one of 4 classes."""
    X, y = np.random.default_rng(0).standard_normal((60, 12)), np.arange(60) % 4
    X[:, :4] += y[:, None] == np.arange(4)
    return Problem.from_data(X + X[:, :1] / 2, y)


def _trial_lambdas(penalty: Penalty, problem: Problem) -> Floats:
    """Four decreasing λs between λ_max and the floor."""
    top = lambda_max(problem, penalty)
    top = top if 0 < top < np.inf else problem.delta_size
    floor = lambda_floor(problem, penalty, 0.05).lower
    return floor + (top - floor) * np.array([0.9, 0.5, 0.2, 0.05])


def _inputs(p: int, n_contrasts: int) -> Iterator[tuple[Floats, float]]:
    """Small round inputs in one row first, so that a failure is easy to read."""
    generator = np.random.default_rng(0)
    rows = [np.eye(n_contrasts)[0], np.arange(1, n_contrasts + 1)]
    rows += list(generator.integers(-4, 5, (4, n_contrasts)))
    for row in rows:
        for step in (0.5, 2.0):
            yield np.vstack([row, np.zeros((p - 1, n_contrasts))]), step
    for count in range(2, min(p, 3) + 1):  # These show a penalty that couples rows.
        point = np.zeros((p, n_contrasts))
        point[:count] = rows[count - 2 : 2 * count - 2]
        yield point, 0.5
    for size in (0.1, 1.0, 10.0):
        for share in (0.1, 1.0, 3.0):
            yield size * generator.standard_normal((p, n_contrasts)).round(2), size * share


def _show(row: Floats) -> str:
    return f"[{', '.join(f'{value + 0:g}' for value in row.round(4))}]"


def _show_rows(theta: Floats, rows: Iterable[int]) -> str:
    """Some rows of θ, by their positions."""
    return "{" + ", ".join(f"{j}: {_show(theta[j])}" for j in rows) + "}"


# --- A convex penalty: its expression, its proxes, and its solutions


def _convexity(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    theta = cp.Variable(shape := problem.delta.shape)
    omega, constraints = bind(penalty, problem).omega(theta)
    variables = {v.id for v in cp.Problem(cp.Minimize(omega), constraints).variables()}
    if (constraints or variables - {theta.id}) and (fault := _improper(theta, omega, constraints)):
        return False, fault
    if variables and theta.id not in variables:
        return False, (
            f"Ω is the same at θ = 0 as at the rows {_show_rows(np.ones(shape), [0])}, since "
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


def _prox(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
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
    for point, step in _inputs(*theta.shape):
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
            return f"prox({_show(row)}, step={step:g}) returned {result.tolist()}"
    found = np.array(rows) * np.isfinite(bound.weights)[:, None]
    if case.is_solved_by(found):
        return ""
    j = int(np.abs(found - case.expected).max(axis=1).argmax())
    alone = np.count_nonzero(point.any(axis=1)) <= 1
    return (
        f"at row {j}, prox({_show(point[j])}, step={step:g}) returned {_show(rows[j])}, "
        f"but the expression gives {_show(case.expected[j])}"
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
        f"θ's non-zero rows {_show_rows(case.point, given)}"
        if len(given) <= 3
        else f"a dense θ with the row {_show_rows(case.point, [j])}"
    )
    return (
        f"for {theta} and step={case.step:g}, prox_matrix returned {_show(found[j])} at row {j}, "
        f"but the expression gives {_show(case.expected[j])}"
    )


def _convex_solutions(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    bound = bind(penalty, problem)
    with warnings.catch_warnings(action="ignore"):  # The certificates are reported below.
        lambdas = _trial_lambdas(penalty, problem)
        ours = reference = solve_path(problem, lambdas, penalty=penalty, solver="cvxpy")
        if bound.has_prox or bound.is_built_in:
            ours = solve_path(problem, lambdas, penalty=penalty, solver="cd")
        elif bound.atoms is not None:
            ours = solve_path(problem, lambdas, penalty=penalty)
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


# --- A concave penalty: f's shape, its derivative, and its stationary points

_LAMBDAS = (1.0, 2.0, 0.5, 0.1, 10.0)


def _grids(penalty: Penalty, problem: Problem) -> Iterator[tuple[BoundPenalty, float, Floats]]:
    """λs and row norms to test f at. Whole numbers come first, to give a readable failure."""
    bound = bind(penalty, problem)
    for norms in (np.arange(6.0), np.append(0, np.geomspace(1e-3, 1e3, 121))):
        for lam in _LAMBDAS:
            yield bound, lam, norms


def _concavity(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    for bound, lam, norms in _grids(penalty, problem):
        values, at = bound.values(norms, lam), f"with λ = {lam:g}, "
        rounding = 1e-12 * (np.abs(values) + np.abs(values[norms <= 1]).max())
        if abs(values[0]) > rounding[0]:
            return False, f"{at}f(0) = {values[0]:g}, not 0"
        if len(falls := np.flatnonzero(np.diff(values) < -rounding[1:])):
            return False, f"{at}f is not increasing: {_show_values(norms, values, falls[0], 2)}"
        share = (norms[1:-1] - norms[:-2]) / (norms[2:] - norms[:-2])
        chords = values[:-2] + share * (values[2:] - values[:-2])
        if len(sags := np.flatnonzero(values[1:-1] < chords - rounding[2:])):
            return False, f"{at}f is not concave: {_show_values(norms, values, sags[0], 3)}"
    return True, f"f(0) = 0, and f is increasing and concave on a grid, at {len(_LAMBDAS)} λs"


def _show_values(norms: Floats, values: Floats, first: int, count: int) -> str:
    return ", ".join(f"f({norms[i]:g}) = {values[i]:g}" for i in range(first, first + count))


def _derivative(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    for bound, lam, norms in _grids(penalty, problem):
        # f may have a kink at a whole number, so an error counts only if it recurs just beside it.
        error, why = derivative_error(bound, norms, lam)
        if error and (beside := derivative_error(bound, 1.001 * norms, lam))[0]:
            return False, why if error <= 2 * beside[0] else beside[1]
    lambdas = sorted(_LAMBDAS)
    slopes = [bound.slope_at_zero(lam) for lam in lambdas]
    if len(falls := np.flatnonzero(np.diff(slopes) <= 0)):
        return False, str(bound.not_increasing(*lambdas[falls[0] : falls[0] + 2]))
    return True, "it agrees with finite differences of the value, and at 0 it increases with λ"


def _concave_solutions(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    """The two solvers may reach different stationary points, so each is judged alone."""
    count = 0
    with warnings.catch_warnings(action="ignore"):  # The certificates are reported below.
        lambdas = _trial_lambdas(penalty, problem)
        for solver in ("cd", "cvxpy"):
            for solution in solve_path(problem, lambdas, penalty=penalty, solver=solver):
                if not solution.certificate.ok:
                    return False, f"at λ = {solution.lam:.4g}: {solution.certificate.statement}"
                count += 1
    if count == 0:
        return False, f"a step is unbounded already at λ = {lambdas[0]:.4g}. Add a ridge"
    return True, f"{count} by descent and by Clarabel are certified as stationary"
