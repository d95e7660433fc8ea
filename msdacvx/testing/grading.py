"""Choose the cases for a penalty or a method, run a solver on them, and report on its answers."""

import copy
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError, UnboundedError, progress
from msdacvx._utils.types import Verdict
from msdacvx.penalties import Penalty
from msdacvx.testing.case import Case
from msdacvx.testing.construction import originals
from msdacvx.testing.diagnosis import confirmed_causes, in_common, unmeasured_faults
from msdacvx.testing.judging import Result, judge
from msdacvx.testing.methods import method_cases
from msdacvx.testing.path_cases import PATH_TAGS, group_lasso_paths, method_paths, penalty_paths
from msdacvx.testing.penalty_cases import penalty_cases

_MOST_ENTRIES_SHOWN, _MOST_NAMES_SHOWN = 12, 12


@dataclass(frozen=True, eq=False, repr=False)
class SolverReport(Verdict):
    """The verdict on a solver. Print it to see what explains any failures.

    Attributes
    ----------
    results : tuple of Result
        One for each case that was run.
    skipped : tuple of Case
        The cases that were not run.
    skipped_tags : frozenset of str
        The tags that the solver does not support.
    accuracy : float
        What was demanded.
    causes : tuple of str
        The cause that accounts for every θ that the solver gave. Empty if none was confirmed.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.testing.check_solver(lambda case: case.theta, skip=["wide"]).ok
    True
    """

    results: tuple[Result, ...]
    skipped: tuple[Case, ...]
    skipped_tags: frozenset[str]
    accuracy: float
    causes: tuple[str, ...]

    @property
    def failures(self) -> list[Result]:
        """The cases that failed, smallest first."""
        failed = [result for result in self.results if not result.ok]
        return sorted(failed, key=lambda result: (result.case.delta.size, len(result.tags)))

    @property
    def ok(self) -> bool:
        """Whether some cases were run, and all of them passed."""
        return bool(self.results) and not self.failures

    @property
    def shared_tags(self) -> frozenset[str]:
        """The tags that every failure has."""
        tags = [failure.tags for failure in self.failures]
        return frozenset.intersection(*tags) if tags else frozenset()

    def __repr__(self) -> str:
        failures, count = self.failures, len(self.results)
        verdict = f"Passed all {count}" if self.ok else f"Failed {len(failures)} of {count}"
        lines = [f"{verdict} cases, at an accuracy of {self.accuracy:g}."]
        if self.skipped:
            tags = ", ".join(sorted(self.skipped_tags))
            lines.append(f"Skipped {len(self.skipped)} cases, with the tags: {tags}.")
        if failures:
            lines += ["", *unmeasured_faults(failures), *self._cause(), *in_common(self.results)]
            names = ", ".join(failure.name for failure in failures[:_MOST_NAMES_SHOWN])
            more = ", …" if len(failures) > _MOST_NAMES_SHOWN else ""
            lines += [f"The failures: {names}{more}", ""]
        text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
        return f"{text}\n{_describe(failures[0])}" if failures else text

    def _cause(self) -> list[str]:
        count = sum(failure.answer is not None for failure in self.failures)
        if self.causes:
            return [f"Confirmed on all {count} failures with a θ to measure: {self.causes[0]}"]
        return [f"No cause was confirmed for the {count} with a θ to measure."] if count else []


def _describe(failure: Result) -> str:
    case = failure.case
    lines = [f"Smallest failing case: {case!r}", f"  tags: {', '.join(sorted(case.tags))}"]
    lines.append(textwrap.fill(failure.message, 100, initial_indent="  ", subsequent_indent="  "))
    if case.lambdas is None and case.delta.size <= _MOST_ENTRIES_SHOWN and len(case.delta) <= 4:
        values = {name: getattr(case, name) for name in ("sigma", "delta", "lam", "weights")}
        for name, value in (values | {"right θ": case.theta, "your θ": failure.answer}).items():
            if value is not None:
                shown = np.array2string(np.asarray(value), precision=6, separator=", ")
                lines.append(f"  {name} = {' '.join(shown.split())}")
    return "\n".join(lines)


def cases(
    *,
    skip: Iterable[str] = (),
    penalty: Penalty | None = None,
    method: str = "msda",
    support: bool = False,
    path: bool = False,
) -> list[Case]:
    """Make the cases, whose answers are known by construction or certified.

    Parameters
    ----------
    skip : iterable of str, optional
        Leave out the cases that have any of these tags.
    penalty : Penalty, optional
        Any convex penalty, in place of the group lasso.
    method : {"msda", "lpd", "road", "dsda"}, default "msda"
        The problem to solve. Only MSDA takes a penalty.
    support : bool, default False
        Also require that exactly the right rows of θ are zero.
    path : bool, default False
        Make the cases of `check_path_solver`.

    Returns
    -------
    list of Case
        The same ones on every call, in arrays of their own.

    Raises
    ------
    ValueError
        If a tag or the method is unknown, or the penalty is not convex or fits no case.

    Examples
    --------
    >>> import msdacvx as mx
    >>> {case.delta.shape[1] for case in mx.testing.cases(skip=["multiclass"])}
    {1}
    """
    validate.one_of(method, "method", ("msda", "lpd", "road", "dsda"))
    if method != "msda":
        if penalty is not None:
            raise ValueError(f"Only MSDA takes a penalty, and the method is {method!r}.")
        suite = method_paths(method) if path else method_cases(method)
    elif penalty is not None:
        suite = penalty_paths(penalty) if path else penalty_cases(penalty)
    else:
        suite = group_lasso_paths() if path else originals()
    skipped = _known_tags(skip, suite)
    chosen = [case for case in suite if not case.tags & skipped]
    return [replace(_copy_of(case), support=bool(support)) for case in chosen]


def _copy_of(case: Case) -> Case:
    """Copy a case. Unlike `copy.deepcopy`, this puts every array in C order."""
    arrays: dict[str, Any] = {
        name: value.copy() for name, value in vars(case).items() if isinstance(value, np.ndarray)
    }
    return replace(case, penalty=copy.deepcopy(case.penalty), **arrays)


def _known_tags(tags: Iterable[str], suite: Iterable[Case]) -> frozenset[str]:
    """Check the tags to skip. One list of them serves for every penalty, and for paths."""
    given = frozenset([tags] if isinstance(tags, str) else tags)
    known = PATH_TAGS.union({"from_prox"}, *(case.tags for case in (*originals(), *suite)))
    if unknown := given - known:
        raise ValueError(
            f"No case has the tag {sorted(map(str, unknown))[0]!r}. "
            f"The tags are {', '.join(sorted(known))}."
        )
    return given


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
    >>> mx.testing.check_solver(half_lambda, skip=["singular", "large"]).causes[0]
    'λ is multiplied by 0.5.'
    """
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
    >>> mx.testing.check_path_solver(solver, skip=["large"]).ok
    True
    """
    suite = cases(penalty=penalty, method=method, support=support, path=True)
    return run_suite(suite, lambda case: check_case(solver, case, accuracy), accuracy, skip)


def run_suite(
    suite: Sequence[Case], grade: Callable[[Case], Result], accuracy: float, skip: Iterable[str]
) -> SolverReport:
    accuracy, tags = validate.fraction(accuracy, "accuracy"), _known_tags(skip, suite)
    chosen, results = [case for case in suite if not case.tags & tags], []
    with progress(len(chosen), "cases") as report:
        for case in chosen:
            results.append(grade(case))
            report(len(results))
    skipped = tuple(case for case in suite if case.tags & tags)
    causes = confirmed_causes(results, accuracy)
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
        answer = solver(_copy_of(case))
    except (UnboundedError, InfeasibleError):  # These errors mean "no solution".
        answer = None
    except (Exception, SystemExit) as error:  # Whatever the user's code raises is a finding.
        return Result(False, case, f"it raised {type(error).__name__}: {error}")
    return judge(case, answer, accuracy)
