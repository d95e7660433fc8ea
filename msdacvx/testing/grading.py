"""Run a solver on the cases, and compare its answers with the known ones.

Each error is measured relative to the case's own scale. An answer needs no exact zeros.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.progress import progress
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case, deviations_of, objective_at, thresholds_of
from msdacvx.testing.catalogue import copy_of, known_tags, originals
from msdacvx.testing.diagnosis import likely_causes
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


def judge(case: Case, answer: Any, accuracy: float) -> Result:
    if answer is None:
        if case.theta is None:
            return Result(True, case, "no solution, rightly")
        return Result(False, case, "it answered that there is no solution, and there is one")
    if case.theta is None:
        return Result(False, case, "it returned a θ where the objective is unbounded below")
    theta = _as_theta(answer, case.delta.shape)
    if isinstance(theta, str):
        return Result(False, case, theta)
    with np.errstate(all="ignore"):
        errors = _errors(case, case.theta, theta)
    excess, gap, distance = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).tolist()
    limits = [
        ("the objective is above the optimum by", excess, accuracy),
        ("the gap is", gap, accuracy),
        # The objective grows with the square of the distance.
        ("the distance from the minimiser is", distance, accuracy**0.5),
    ]
    misses = [
        f"{words} {value:.1e} (limit {limit:.0e})"
        for words, value, limit in limits
        if value > limit
    ]
    return Result(not misses, case, "; ".join(misses) or "right", theta, excess, gap, distance)


def _as_theta(answer: Any, shape: tuple[int, ...]) -> Floats | str:
    """The answer as an array, or what is wrong with it."""
    if np.ma.isMaskedArray(answer) and np.ma.is_masked(answer):
        return "it returned an array with masked entries"
    try:
        given = np.asarray(answer.toarray() if hasattr(answer, "toarray") else answer)
        if given.dtype.kind not in "fiubO":
            return f"it returned values of the type {given.dtype}, not real numbers"
        theta = given.astype(float)
    except (TypeError, ValueError):
        return f"it returned a {type(answer).__name__}, not an array of shape {shape}"
    theta = theta[:, None] if theta.ndim == 1 and shape[1] == 1 else theta
    if theta.shape != shape:
        return f"θ has the shape {given.shape}, not (p, K-1) = {shape}"
    return theta if np.isfinite(theta).all() else "θ holds NaN or infinity"


def _errors(case: Case, best: Floats, theta: Floats) -> tuple[float, float, float]:
    """θ's relative excess objective, gap and distance, given the minimiser ``best``."""
    deviations, excluded = deviations_of(case), np.isinf(case.weights)
    # At θ* = 0 the scale is what one feature could gain with no penalty.
    length = float(
        np.linalg.norm(deviations * lengths(best)) or (lengths(case.delta) / deviations).max()
    )
    optimum, limits = objective_at(case, best), thresholds_of(case)
    size = abs(optimum) + limits @ lengths(best) or length**2
    # The penalty of a non-zero excluded row is infinite. Charge ‖δ_j‖‖θ_j‖, its largest gain in
    # ⟨δ, θ⟩, so that an entry which is only rounding does not fail the answer.
    strayed = float(lengths(case.delta[excluded]) @ lengths(theta[excluded]))
    allowed = np.where(excluded[:, None], 0, theta)
    gradient = case.delta - case.sigma @ allowed
    # By convexity P(θ) − P(θ*) ≤ λΩ(θ) − ⟨g, θ⟩ + Σ_j ‖θ*_j‖(‖g_j‖ − λw_j)₊. Unlike the objective,
    # this is of first order in θ's error.
    slack = np.abs(limits * lengths(allowed) - np.einsum("jk,jk->j", gradient, allowed)).sum()
    gap = slack + lengths(best) @ np.maximum(lengths(gradient) - limits, 0) + strayed
    excess = max(objective_at(case, allowed) - optimum, 0) + strayed
    error = np.linalg.norm(deviations * lengths(theta - best))
    distance = 0 if "not_unique" in case.tags else error
    return excess / size, float(gap) / size, float(distance) / length
