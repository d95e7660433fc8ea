"""`check_penalty`: test a new penalty in one call."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from msdacvx._types import Floats
from msdacvx._verdict import Verdict
from msdacvx.conic.penalty import ConicPenalty
from msdacvx.errors import SolverError
from msdacvx.formulations import run_clarabel
from msdacvx.penalties import Penalty
from msdacvx.penalties.compiled_prox import takes_index
from msdacvx.problem import Problem
from msdacvx.solvers.path import bind_with_pilot
from msdacvx.solving import lambda_floor, lambda_max, solve_path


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
    """Test convexity, the prox against the expression, and descent against Clarabel.

    Parameters
    ----------
    penalty : Penalty
        The instance to test.
    problem : Problem, optional
        A penalty tied to a number of features or classes needs one of that shape. The default has
        12 features, or one for each of the penalty's ``weights``, and 4 classes.

    Returns
    -------
    PenaltyCheck
        An error in the penalty's own code is a finding there, and is not raised.

    Raises
    ------
    ValueError
        If ``penalty`` is not an instance of `Penalty`.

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
    if problem is None:
        weights = getattr(penalty, "weights", None)
        p = 12 if weights is None else np.size(weights)
        X, y = np.random.default_rng(0).standard_normal((60, p)), np.arange(60) % 4
        X[:, :4] += (y[:, None] == np.arange(4))[:, :p]
        problem = Problem.from_data(X + X[:, :1] / 2, y)
    findings = []
    for name, test in [("convexity", _convexity), ("prox", _prox), ("solutions", _solutions)]:
        try:
            findings.append(Finding(name, *test(penalty, problem)))
        except Exception as error:  # Whatever the user's code raises is a finding.
            findings.append(Finding(name, False, f"{type(error).__name__}: {error}"))
        if not findings[-1].passed:
            break
    return PenaltyCheck(tuple(findings))


def _convexity(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    shape = problem.delta.shape
    try:
        bind_with_pilot(penalty, problem).omega(cp.Variable(shape))
    except (ValueError, IndexError) as error:
        return False, f"{error} (θ had the shape {shape}; pass problem= for another.)"
    return True, "the expression is convex by cvxpy's rules"


def _prox(penalty: Any, problem: Problem) -> tuple[bool, str]:
    bound = bind_with_pilot(penalty, problem)
    if not bound.has_row_prox:
        return True, "there is none, so only the reference solver applies"
    penalty, weights = bound.source, np.nan_to_num(bound.weights, posinf=0)
    indexed, cases = takes_index(type(penalty).prox), 0
    theta = cp.Variable(problem.delta.shape)
    (omega, constraints), excluded = bound.omega(theta), np.isinf(bound.weights)
    conic = ConicPenalty(theta, omega, constraints, 0.0)  # A parent's ridge is no part of the prox.
    for point, step in _inputs(*problem.delta.shape):
        objective = cp.Minimize(cp.sum_squares(theta - point) / 2 + step * omega)
        least = run_clarabel(cp.Problem(objective, constraints))
        expected = theta.value.copy()
        rows = [
            np.asarray(penalty.prox(row.copy(), step * weights[j], *[j] * indexed), dtype=float)
            for j, row in enumerate(point)
        ]
        for row, result in zip(point, rows, strict=True):
            if result.shape != row.shape or not np.isfinite(result).all():
                return False, f"prox({_show(row)}, step={step:g}) returned {result.tolist()}"
        found = np.array(rows) * ~excluded[:, None]
        value = np.sum((found - point) ** 2) / 2 + conic.value(found, step, np.ones(len(found)))
        # Values are compared, not points: Clarabel gets twice as many of their digits right.
        if value > least + 1e-8 * max(1, abs(least)):
            j = int(np.abs(found - expected).max(axis=1).argmax())
            alone = np.count_nonzero(point.any(axis=1)) <= 1
            return False, (
                f"at row {j}, prox({_show(point[j])}, step={step:g}) returned {_show(rows[j])}, "
                f"but the expression gives {_show(expected[j])}"
                + ("" if alone else ". Other rows were non-zero: is the penalty a sum over rows?")
            )
        cases += 1
    return True, f"it minimises the expression's proximal problem on {cases} inputs"


def _inputs(p: int, n_contrasts: int) -> Iterator[tuple[Floats, float]]:
    """Small round inputs in one row first, so that a failure is easy to read."""
    generator = np.random.default_rng(0)
    rows = [
        np.eye(n_contrasts)[0],
        np.arange(1, n_contrasts + 1),
        *generator.integers(-4, 5, (4, n_contrasts)),
    ]
    for row in rows:
        for step in (0.5, 2.0):
            yield np.vstack([row, np.zeros((p - 1, n_contrasts))]), step
    for size in (0.1, 1.0, 10.0):
        for share in (0.1, 1.0, 3.0):
            yield size * generator.standard_normal((p, n_contrasts)).round(2), size * share


def _show(row: Floats) -> str:
    return f"[{', '.join(f'{value + 0:g}' for value in row.round(4))}]"


def _solutions(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    top = lambda_max(problem, penalty)
    top = top if 0 < top < np.inf else problem.delta_size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The certificates are reported below.
        floor = lambda_floor(problem, penalty, 0.05).lower
        lambdas = floor + (top - floor) * np.array([0.9, 0.5, 0.2, 0.05])
        reference = solve_path(problem, lambdas, penalty=penalty, solver="cvxpy")
        ours = (
            solve_path(problem, lambdas, penalty=penalty, solver="cd")
            if bind_with_pilot(penalty, problem).has_row_prox
            else reference
        )
    if not len(ours) == len(reference) == len(lambdas):
        raise SolverError("a path ended early")
    worst = 0.0
    for ourselves, theirs in zip(ours, reference, strict=True):
        for solution in (ourselves, theirs):
            if not solution.certificate.ok:
                return False, f"at λ = {solution.lam:.4g}: {solution.certificate.statement}"
        worst = max(
            worst, abs(ourselves.objective - theirs.objective) / (abs(theirs.objective) or 1)
        )
    if ours is reference:
        return True, f"Clarabel's are certified at {len(lambdas)} λs"
    return (
        worst <= 1e-5,
        f"descent and Clarabel differ by {worst:.0e} in objective, at {len(lambdas)} λs",
    )
