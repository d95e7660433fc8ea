"""Explain a solver's failures: by a cause that its answers confirm, or by what they share.

A cause is confirmed only if it accounts for every θ that the solver gave, the right ones too.
Either each θ is right once a slip in handing it back is undone, or each θ solves the same altered
problem (see `neighbours`). No verdict depends on this module.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.optimize.certify import certify
from msdacvx.penalties.binding import bind
from msdacvx.testing.case import Case, deviations_of, objective_at, points_of, thresholds_of
from msdacvx.testing.judging import Result, decided_rows, judge
from msdacvx.testing.neighbours import MISREADINGS, bugs_with_a_size, neighbours, right_problem

# A θ solves an altered problem if its residual there is below _SOLVED. A wrong θ must also have at
# most the share _BETTER of its residual in the right problem.
_SOLVED, _BETTER = 1e-4, 0.02
# One or two wrong answers may fit an explanation by chance.
_FEWEST_FAILURES = 3

Answer = tuple[Case, Floats, bool]  # A case, the solver's θ, and whether that passed.


def confirmed_causes(results: Sequence[Result], accuracy: float) -> tuple[str, ...]:
    """The cause that accounts for every θ, or nothing."""
    answers = [(r.case, r.answer, r.ok) for r in results if r.answer is not None]
    if sum(not ok for _, _, ok in answers) < _FEWEST_FAILURES:
        return ()
    # Small failures come first, since they refute a false cause at the least cost.
    answers.sort(key=lambda answer: (answer[2], answer[1].size))
    first = answers[0][0]
    with np.errstate(all="ignore"):
        for cause, holds in _slips(first.lambdas is not None, accuracy).items():
            if all(holds(case, theta) for case, theta, _ in answers):
                return (cause,)
        if first.method != "msda":
            return ()
        explain = _altered_problem if first.penalty is None else _altered_lambda
        return explain(sorted(_at_each_lambda(answers, accuracy), key=lambda answer: answer[2]))


def _slips(on_paths: bool, accuracy: float) -> dict[str, Callable[[Case, Floats], object]]:
    """Mistakes in handing θ back, each with the test of whether it accounts for an answer."""

    def is_right(case: Case, theta: Floats) -> bool:
        return judge(case, theta, accuracy).ok

    def is_blurred(case: Case, theta: Floats) -> bool:
        needed = [decided_rows(point)[0] for point in (points_of(case) if on_paths else [case])]
        is_complete = (theta.any(axis=-1) >= needed).all()
        return bool(is_complete) and is_right(replace(case, support=False), theta)

    def is_right_after(undo: Callable[[Floats], Floats], case: Case, theta: Floats) -> bool:
        return is_right(case, undo(theta))

    slips: dict[str, Callable[[Case, Floats], object]] = {
        "θ is always zero.": lambda case, theta: not theta.any(),
        "θ is accurate, but rows that should be zero are only small.": is_blurred,
        "θ is left in standardised units: divide row j by √Σ_jj.": lambda case, theta: is_right(
            case, theta / deviations_of(case)[:, None]
        ),
    }
    for (read, written), undo in MISREADINGS.items():
        slips[f"θ is written as {written}, but is read as {read}."] = partial(is_right_after, undo)
    if on_paths:
        slips["The path is in reverse order."] = lambda case, path: is_right(case, path[::-1])
        slips["Every θ is the last one: copy the warm start before storing it."] = (
            lambda case, path: (path == path[-1]).all() and is_right(points_of(case)[-1], path[-1])
        )
        slips["Each θ belongs to the λ before."] = lambda case, path: all(
            map(is_right, points_of(case), path[1:])
        )
    return slips


def _at_each_lambda(answers: list[Answer], accuracy: float) -> Iterator[Answer]:
    for case, answer, ok in answers:
        if case.lambdas is None:
            yield case, answer, ok
        else:
            for point, theta in zip(points_of(case), answer, strict=True):
                yield point, theta, ok or judge(point, theta, accuracy).ok


def _altered_problem(answers: list[Answer]) -> tuple[str, ...]:
    """The first of the group lasso's neighbours that every answer solves."""
    sizes = _fit_sizes([answer for answer in answers if not answer[2]][:20])
    causes = list(dict(neighbours(answers[0][0], sizes)))  # The first answer is a wrong one.
    for case, theta, ok in answers:
        right, altered = right_problem(case), dict(neighbours(case, sizes))
        own = right.residual(theta)
        limit = max(_SOLVED, 2 * own) if ok else min(_SOLVED, _BETTER * own)
        # A mistake in handling the samples leaves a case that has none as it is.
        causes = [cause for cause in causes if altered.get(cause, right).residual(theta) <= limit]
        if not causes:
            break
    return tuple(causes[:1])


def _fit_sizes(wrong: list[Answer]) -> dict[str, float]:
    """Estimate the size of each of `bugs_with_a_size`: the median of one estimate for each case.

    On the rows that are clearly not zero, δ − Σθ − λw_j·θ_j/‖θ_j‖ vanishes at the solution. A bug
    adds its size times a known term to that residual, so least squares gives the size.
    """
    estimates = defaultdict(list)
    for case, theta, _ in wrong:
        sizes = deviations_of(case) * lengths(theta)
        rows = (sizes > 1e-3 * sizes.max()) & np.isfinite(case.weights)
        pull = (thresholds_of(case)[rows] / lengths(theta[rows]))[:, None] * theta[rows]
        residual = (case.delta - case.sigma @ theta)[rows] - pull
        terms = {"thresholds": pull, "delta": -case.delta[rows]}
        for text, (part, change) in bugs_with_a_size(case).items():
            term = change[rows] @ theta if part == "sigma" else terms[part]
            if np.isfinite(size := np.vdot(term, residual) / np.vdot(term, term)):
                estimates[text].append(size)
    return {text: float(np.median(found)) for text, found in estimates.items()}


def _altered_lambda(answers: list[Answer]) -> tuple[str, ...]:
    """For any penalty: whether every answer is certified at one multiple of its λ."""
    ratios = []
    for case, theta, ok in answers:
        if not ok and theta.any():
            # At a solution ⟨δ − Σθ − ridge·θ, θ⟩ = λΩ(θ), if Ω is positively homogeneous.
            fitted = case.sigma @ theta + bind(case.penalty, case.problem).ridge * theta
            penalty = objective_at(case, theta) - np.vdot(theta, fitted / 2 - case.delta)
            ratios.append(np.vdot(theta, case.delta - fitted) / penalty)
    factor = float(np.median(ratios)) if ratios else 1.0
    is_confirmed = (
        0 < factor < np.inf
        and abs(factor - 1) > _SOLVED / _BETTER
        and all(
            certify(c.problem, theta, factor * c.lam, c.penalty, _SOLVED, round_negligible=True)
            for c, theta, _ in answers
        )
    )
    return (f"λ is multiplied by {factor:.4g}.",) if is_confirmed else ()


def unmeasured_faults(failures: Sequence[Result]) -> Iterator[str]:
    """Count the commonest faults that left no θ to measure, each with its first case's message."""
    kinds = defaultdict(list)
    for failure in failures:
        if failure.answer is None:
            # Messages that differ only in the case's name, sizes or values tell of one fault.
            kind = re.sub(r"[-+.e]*\d+", "", failure.message.replace(failure.name, ""))
            kinds[kind].append(failure)
    for alike in sorted(kinds.values(), key=len, reverse=True)[:3]:
        first = alike[0]
        example = "" if all(f.message == first.message for f in alike) else f" as in {first.name},"
        yield f"In {len(alike)} of the failures,{example} {first.message.rstrip('.')}."


def in_common(results: Sequence[Result]) -> Iterator[str]:
    """Facts about the failing cases that set them apart from the passing ones."""
    failed, passed = [r for r in results if not r.ok], [r for r in results if r.ok]
    if all(failure.answer is not None and not failure.answer.any() for failure in failed):
        yield "Every wrong θ is zero."
    if not passed:
        return
    for name in _sizes(failed[0].case):
        least = min(_sizes(result.case)[name] for result in failed)
        if least > (most := max(_sizes(result.case)[name] for result in passed)):
            yield f"Every failure has at least {least} {name}, and no pass has more than {most}."
    failures = Counter(tag for result in failed for tag in result.tags)
    totals = Counter(tag for result in results for tag in result.tags)
    shares = {tag: failures[tag] / totals[tag] for tag in sorted(failures)}
    ranked = sorted(shares, key=lambda tag: (-shares[tag], -totals[tag]))
    counts = {tag: f"{tag} ({failures[tag]} of {totals[tag]} fail)" for tag in ranked}
    # A tag sets the failures apart only if most of the passes lack it.
    telling = [tag for tag in ranked if totals[tag] - failures[tag] < len(passed) / 2]
    if shared := [tag for tag in telling if failures[tag] == len(failed)]:
        yield f"Every failure has the tags: {', '.join(counts[tag] for tag in shared)}."
    least_share = max(0.25, 1.5 * len(failed) / len(results))
    if frequent := [tag for tag in telling if tag not in shared and shares[tag] > least_share]:
        yield f"Failures gather in: {', '.join(counts[tag] for tag in frequent[:5])}."


def _sizes(case: Case) -> dict[str, int]:
    selected = 0 if case.theta is None else int(case.theta.any(axis=-1).sum(axis=-1).max())
    p, n_contrasts = case.delta.shape
    return {"features": p, "selected features": selected, "classes": n_contrasts + 1}
