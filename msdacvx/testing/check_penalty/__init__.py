"""`check_penalty`: test a new penalty in one call."""

from dataclasses import dataclass
from typing import NamedTuple

from msdacvx._utils.types import Verdict
from msdacvx.penalties import ConcavePenalty, Penalty
from msdacvx.penalties.base import split_ridge
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.testing.check_penalty import concave, convex
from msdacvx.testing.check_penalty.inputs import default_problem
from msdacvx.testing.check_penalty.parameters import unused_parameter

_CONVEX = (convex.convexity, convex.prox, convex.solutions)
_CONCAVE = (concave.concavity, concave.derivative, concave.solutions)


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
        parameter has no effect, a failed finding named "parameters" follows.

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
    A numeric parameter that no method reads, and that does not change the solution, fails too.

    Parameters
    ----------
    penalty : Penalty
        The instance to test.
    problem : Problem, optional
        A penalty tied to a number of features or classes needs one of that shape. The default has
        12 features and 4 classes, unless the penalty's attributes suggest another shape.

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
    definition = split_ridge(penalty)[0]
    problem = default_problem(definition) if problem is None else problem
    findings = []
    for test in _CONCAVE if _is_concave(definition, problem) else _CONVEX:
        name = test.__name__
        try:
            findings.append(Finding(name, *test(penalty, problem)))
        except Exception as error:  # Whatever the user's code raises is a finding.
            findings.append(Finding(name, False, f"{type(error).__name__}: {error}"))
        if not findings[-1].passed:
            return PenaltyCheck(tuple(findings))
    if unused := unused_parameter(definition, problem):
        findings.append(Finding("parameters", False, unused))
    return PenaltyCheck(tuple(findings))


def _is_concave(penalty: Penalty, problem: Problem) -> bool:
    try:
        return not bind(penalty, problem).is_convex  # `adapt` may return either kind.
    except Exception:  # The first test reports it.
        return type(penalty).expression is ConcavePenalty.expression
