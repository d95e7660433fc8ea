"""Name the likely bug behind a solver's failures.

Three explanations are tried in turn: the answers are a simple function of the right ones; they
solve a different problem (see `neighbours`); or the iteration has not converged. Each step returns
pairs of the number of failures explained and the cause. No verdict depends on these heuristics.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case, deviations_of, objective_at, thresholds_of
from msdacvx.testing.neighbours import bugs_with_a_size, neighbours, right_problem
from msdacvx.testing.summary import Result

# An answer solves a neighbour if its residual there is this share of that in the right problem.
_BETTER = 0.02
# A neighbour is named only if it explains this share of the wrong answers.
_LEAST_SHARE = 0.3
_LEAST_SHARE_AT_OTHER_SCALES = 0.6


def likely_causes(results: Sequence[Result]) -> tuple[str, ...]:
    failures = [result for result in results if not result.ok]
    measured = [(f.case, f.answer) for f in failures if f.answer is not None]
    n_malformed = sum("shape" in failure.message for failure in failures)
    with np.errstate(all="ignore"):
        found = _wrong_output(measured) or _wrong_problem(measured, results)
        # If nearly all answers have the wrong shape, the few others say nothing about convergence.
        if not found and 8 * len(measured) > n_malformed:
            found = _wrong_iteration(measured, failures)
    found += _without_an_answer([f for f in failures if f.answer is None], bool(found))
    return tuple(cause for _, cause in sorted(found, key=lambda entry: -entry[0]))


def _wrong_output(measured: list[tuple[Case, Floats]]) -> list[tuple[int, str]]:
    """The answer may be a simple function of the right one."""
    matches: Counter[str] = Counter()
    for case, theta in measured:
        assert case.theta is not None
        deviations = deviations_of(case)[:, None]
        for cause, output in {
            "θ is always zero.": 0 * case.theta,
            "θ is left in standardised units: divide row j by √Σ_jj.": case.theta * deviations,
            "θ is divided by the standard deviations once too often.": case.theta / deviations,
        }.items():
            matches[cause] += bool(np.abs(theta - output).max() <= 1e-3 * np.abs(output).max())
    likeliest = [(count, cause) for cause, count in matches.most_common(1)]
    return [entry for entry in likeliest if entry[0] >= 0.7 * len(measured) > 7]


def _wrong_problem(
    measured: list[tuple[Case, Floats]], results: Sequence[Result]
) -> list[tuple[int, str]]:
    """Pick a neighbour: each scores the failures it explains, less the passes it contradicts."""
    explained: defaultdict[str, set[str]] = defaultdict(set)
    sizes = _fit_sizes(measured)
    for case, theta in measured:
        right, candidates = right_problem(case), list(neighbours(case))
        for text, (part, change) in bugs_with_a_size(case).items():
            if (size := sizes.get(text)) is not None:
                neighbour = right._replace(**{part: getattr(right, part) + size * change})
                candidates.append((text.format(size=size, factor=1 + size), neighbour))
        own = right.residual(theta)
        for cause, neighbour in candidates:
            if neighbour.residual(theta) <= _BETTER * own:
                explained[cause].add(case.name)
    scores = {cause: len(names) for cause, names in explained.items()}
    for result in results:
        if result.ok and result.answer is not None:
            limit = max(right_problem(result.case).residual(result.answer) / _BETTER, 1e-2)
            for cause, neighbour in neighbours(result.case):
                if cause in scores and neighbour.residual(result.answer) > limit:
                    scores[cause] -= 1
    # A fixed step size converges slowly on data in tiny units, and that resembles a ridge. So more
    # evidence is needed when only the rescaled cases fail.
    share = _LEAST_SHARE_AT_OTHER_SCALES if _only_at_other_scales(measured) else _LEAST_SHARE
    if not scores or scores[best := max(scores, key=scores.__getitem__)] < share * len(measured):
        return []
    return [(len(explained[best]), best)]


def _only_at_other_scales(measured: list[tuple[Case, Floats]]) -> bool:
    scaled = sum(bool(case.tags & {"small_scale", "large_scale"}) for case, _ in measured)
    return scaled >= 0.8 * len(measured)


def _fit_sizes(measured: list[tuple[Case, Floats]]) -> dict[str, float]:
    """Estimate the size of each of `bugs_with_a_size`: the median of one estimate for each case.

    On the rows that are clearly not zero, δ − Σθ − λw_j·θ_j/‖θ_j‖ vanishes at the solution. A bug
    adds its size times a known term to that residual, so least squares gives the size.
    """
    estimates = defaultdict(list)
    for case, theta in measured:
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


def _wrong_iteration(
    measured: list[tuple[Case, Floats]], failures: list[Result]
) -> list[tuple[int, str]]:
    """The problem is the right one, as far as can be told, but the answers have not reached it."""
    kinds = Counter(_symptom(case, theta) for case, theta in measured)
    kinds[_DIVERGES] += sum("NaN" in failure.message for failure in failures)
    cause, count = kinds.most_common(1)[0]
    if kinds[_DIVERGES] > 0.3 * count:
        cause = _DIVERGES
    if _only_at_other_scales(measured):
        cause = "A tolerance, threshold or constant is absolute, so it is wrong at another scale."
    return [(count, cause)]


_DIVERGES = (
    "The iteration diverges or cycles: a step is too long, or all rows are updated from the sweep "
    "before, as in the manuscript's printed Algorithm 1."
)


def _symptom(case: Case, theta: Floats) -> str:
    assert case.theta is not None and case.objective is not None
    kept, right = theta.any(axis=1), case.theta.any(axis=1)
    if not objective_at(case, theta) <= 0.01 * abs(case.objective):
        return _DIVERGES
    if (right & ~kept).any():
        restricted = np.where(kept, case.lam * case.weights, np.inf)
        own = right_problem(case).residual(theta)
        if right_problem(case)._replace(thresholds=restricted).residual(theta) <= _BETTER * own:
            return (
                "Rows are left at zero that should enter, and the rest are optimal without them: a "
                "screening rule or an active set is never rechecked."
            )
        if np.allclose(theta[kept], case.theta[kept], rtol=1e-3, atol=0):
            return "Small rows are set to zero after the solve."
    return (
        "Early stopping: the answers lower the objective but have not converged. The tolerance may "
        "be too loose, or the iterations too few."
    )


def _without_an_answer(failures: list[Result], explained: bool) -> list[tuple[int, str]]:
    """Explain the failures that gave no θ to measure, such as exceptions and wrong shapes.

    ``explained`` says that a bug has been found already. NaN and wrong claims of unboundedness are
    then ignored, since a solver of the wrong problem has the wrong floor too.
    """
    causes: Counter[str] = Counter()
    for failure in failures:
        message, shape = failure.message, failure.case.delta.shape
        if raised := re.match(r"it raised (\w+)", message):
            cause = f"The solver raises {raised[1]}."
        elif message.startswith("the file"):
            cause = "Answer files are missing, or not in the format that README.md gives."
        elif message.startswith(f"θ has the shape {shape[::-1]}"):
            cause = "θ is transposed."
        elif "shape" in message or "type" in message:
            cause = "The answer is not a θ of shape (p, K-1)."
        elif explained:
            continue
        elif "NaN" in message and "constant_columns" in failure.tags:
            cause = "A variance of zero is divided by."
        elif "NaN" in message:
            cause = "The answer holds NaN: the iteration diverges, or forms 0/0 or 0·∞."
        elif failure.case.theta is None:
            cause = (
                "Unboundedness below the floor is not detected. "
                "Return None there, or skip the tag no_solution."
            )
        else:
            cause = "A problem that has a solution is taken to be unbounded."
        causes[cause] += 1
    return [(count, cause) for cause, count in causes.most_common(2)]
