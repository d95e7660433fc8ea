"""Run a solver on the cases, and report on its answers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError, UnboundedError, progress
from msdacvx.penalties import Penalty
from msdacvx.testing.case import Case
from msdacvx.testing.diagnosis import likely_causes
from msdacvx.testing.judging import judge
from msdacvx.testing.selection import cases, copy_of, known_tags
from msdacvx.testing.summary import Result, SolverReport


def check_solver(
    solver: Callable[[Case], Any],
    accuracy: float = 1e-4,
    *,
    skip: Iterable[str] = (),
    penalty: Penalty | None = None,
    method: str = "msda",
    support: bool = False,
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
    penalty : Penalty, optional
        Any convex penalty, in place of the group lasso.
    method : {"msda", "lpd", "road", "dsda"}, default "msda"
        The problem to solve. Only MSDA takes a penalty.
    support : bool, default False
        Also require that exactly the right rows of θ are zero.

    Returns
    -------
    SolverReport
        True in an ``assert`` only if every case that was run passed.

    Raises
    ------
    ValueError
        If the solver cannot be called, or `cases` refuses the options.

    Examples
    --------
    >>> import msdacvx as mx
    >>> def half_lambda(case):
    ...     return mx.solve(case.problem, case.lam / 2, mx.GroupLasso(case.weights)).theta
    >>> mx.testing.check_solver(half_lambda, skip=["singular"]).causes[0]
    'λ is multiplied by 0.5.'
    """
    accuracy = validate.fraction(accuracy, "accuracy")
    suite = cases(penalty=penalty, method=method, support=support)
    return run_suite(suite, lambda case: check_case(solver, case, accuracy), accuracy, skip)


def check_path_solver(
    solver: Callable[[Case], Any],
    accuracy: float = 1e-4,
    *,
    skip: Iterable[str] = (),
    penalty: Penalty | None = None,
    method: str = "msda",
    support: bool = False,
) -> SolverReport:
    """Run a solver on whole paths, where warm starts and screening rules go wrong.

    Parameters
    ----------
    solver : callable
        It takes a `Case`, and returns a θ for each of the decreasing ``case.lambdas``: a list, or
        an array of shape (n_lambdas, p, K-1). Every λ has a solution.
    accuracy : float, default 1e-4
        As in `check_solver`, at each λ.
    skip : iterable of str, optional
        Tags that the solver does not support.
    penalty : Penalty, optional
        Any convex penalty, in place of the group lasso.
    method : {"msda", "lpd", "road", "dsda"}, default "msda"
        The problem to solve. Only MSDA takes a penalty.
    support : bool, default False
        Also require that exactly the right rows of θ are zero.

    Returns
    -------
    SolverReport
        True in an ``assert`` only if every θ of every path that was run passed.

    Raises
    ------
    ValueError
        If the solver cannot be called, or `cases` refuses the options.

    Examples
    --------
    >>> import msdacvx as mx
    >>> def solver(case):
    ...     path = mx.solve_path(case.problem, case.lambdas, penalty=mx.GroupLasso(case.weights))
    ...     return [solution.theta for solution in path]
    >>> mx.testing.check_path_solver(solver).ok
    True
    """
    accuracy = validate.fraction(accuracy, "accuracy")
    suite = cases(penalty=penalty, method=method, support=support, path=True)
    return run_suite(suite, lambda case: check_case(solver, case, accuracy), accuracy, skip)


def run_suite(
    suite: Sequence[Case], grade: Callable[[Case], Result], accuracy: float, skip: Iterable[str]
) -> SolverReport:
    tags = known_tags(skip, suite)
    chosen, results = [case for case in suite if not case.tags & tags], []
    with progress(len(chosen), "cases") as report:
        for case in chosen:
            results.append(grade(case))
            report(len(results))
    skipped = tuple(case for case in suite if case.tags & tags)
    causes = likely_causes(results, accuracy)
    return SolverReport(tuple(results), skipped, tags, accuracy, causes)


def check_case(
    solver: Callable[[Case], Any],
    case: Case,
    accuracy: float = 1e-4,
    *,
    penalty: Penalty | None = None,
    method: str | None = None,
    support: bool = False,
) -> Result:
    """Run a solver on one case.

    Parameters
    ----------
    solver : callable
        As in `check_solver`. It gets a copy of the case, which it may overwrite.
    case : Case
        One of `cases`.
    accuracy : float, default 1e-4
        As in `check_solver`.
    penalty : Penalty, optional
        The one that was given to `cases`. The case carries it, so it may be left out.
    method : str, optional
        Likewise.
    support : bool, default False
        Require the exact zeros, even if the case does not.

    Returns
    -------
    Result
        True in an ``assert`` only if the answer is right.

    Raises
    ------
    ValueError
        If the solver cannot be called, or the case was not made for this penalty or method.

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
    if method not in (None, case.method) or (penalty is not None and case.penalty is None):
        raise ValueError(
            f"{case!r} was made for another penalty or method. Give the same ones to cases()."
        )
    case = replace(case, support=True) if support else case
    try:
        answer = solver(copy_of(case))
    except (UnboundedError, InfeasibleError):  # These errors mean "no solution".
        answer = None
    except (Exception, SystemExit) as error:  # Whatever the user's code raises is a finding.
        return Result(False, case, f"it raised {type(error).__name__}: {error}")
    return judge(case, answer, accuracy)
