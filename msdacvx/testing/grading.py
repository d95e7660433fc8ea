"""Run a solver on the cases."""

from collections.abc import Callable, Iterable
from typing import Any

from msdacvx._utils import validation as validate
from msdacvx._utils.progress import progress
from msdacvx.testing.case import Case
from msdacvx.testing.catalogue import copy_of, known_tags, originals
from msdacvx.testing.diagnosis import likely_causes
from msdacvx.testing.judge import judge
from msdacvx.testing.summary import Result, SolverReport


def check_solver(
    solver: Callable[[Case], Any], accuracy: float = 1e-4, *, skip: Iterable[str] = ()
) -> SolverReport:
    """Run a solver on every case, and look for the cause of any failures.

    Parameters
    ----------
    solver : callable
        It takes a `Case`, and returns θ of shape (p, K-1), or None for "no solution". For two
        classes the shape (p,) will do. An exception fails that case alone.
    accuracy : float, default 1e-4
        The limit on the relative error of the objective and on the relative gap. Its square root
        limits the relative distance, where the minimiser is unique.
    skip : iterable of str, optional
        Tags that the solver does not support.

    Returns
    -------
    SolverReport
        True in an ``assert`` only if every case that was run passed.

    Raises
    ------
    ValueError
        If the solver cannot be called, or no case has a tag in ``skip``.

    Examples
    --------
    >>> import msdacvx as mx
    >>> def half_lambda(case):
    ...     return mx.solve(case.problem, case.lam / 2, mx.GroupLasso(case.weights)).theta
    >>> mx.testing.check_solver(half_lambda, skip=["singular"]).causes[0]
    'λ is multiplied by 0.5.'
    """
    accuracy = validate.fraction(accuracy, "accuracy")
    return run_suite(lambda case: check_case(solver, case, accuracy), accuracy, skip)


def run_suite(
    grade: Callable[[Case], Result], accuracy: float, skip: Iterable[str]
) -> SolverReport:
    tags = known_tags(skip)
    chosen, results = [case for case in originals() if not case.tags & tags], []
    with progress(len(chosen), "cases") as report:
        for case in chosen:
            results.append(grade(copy_of(case)))
            report(len(results))
    skipped = tuple(copy_of(case) for case in originals() if case.tags & tags)
    return SolverReport(tuple(results), skipped, tags, accuracy, likely_causes(results))


def check_case(solver: Callable[[Case], Any], case: Case, accuracy: float = 1e-4) -> Result:
    """Run a solver on one case.

    Parameters
    ----------
    solver : callable
        As in `check_solver`. It gets a copy of the case, which it may overwrite.
    case : Case
        One of `cases`.
    accuracy : float, default 1e-4
        As in `check_solver`.

    Returns
    -------
    Result
        True in an ``assert`` only if the answer is right.

    Raises
    ------
    ValueError
        If the solver cannot be called.

    Examples
    --------
    >>> import msdacvx as mx
    >>> case = mx.testing.cases()[0]
    >>> mx.testing.check_case(lambda case: 1.01 * case.theta, case).ok
    False
    """
    validate.instance(solver, Callable, "solver", "a function from a case to θ")
    validate.instance(case, Case, "case", "one of mx.testing.cases()")
    accuracy = validate.fraction(accuracy, "accuracy")
    try:
        answer = solver(copy_of(case))
    except (Exception, SystemExit) as error:  # Whatever the user's code raises is a finding.
        return Result(False, case, f"it raised {type(error).__name__}: {error}")
    return judge(case, answer, accuracy)
