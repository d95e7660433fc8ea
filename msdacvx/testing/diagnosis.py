"""Name the likely bug behind a solver's failures.

Three explanations are tried in turn: the answers are a simple function of the right ones; they
solve a different problem (see `neighbours`); or the iteration has not converged. Each step returns
pairs of the number of failures explained and the cause. Paths, other penalties and other methods
have explanations of their own. No verdict depends on these heuristics.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case, deviations_of, objective_at, points_of, thresholds_of
from msdacvx.testing.judging import Result, judge
from msdacvx.testing.neighbours import bugs_with_a_size, neighbours, right_problem

# An answer solves a neighbour if its residual there is this share of that in the right problem.
_BETTER = 0.02
# A neighbour is named only if it explains this share of the wrong answers.
_LEAST_SHARE = 0.3
_LEAST_SHARE_AT_OTHER_SCALES = 0.6


_ONE_PASS = (
    "Digits are lost on data with a large offset, as in the one-pass covariance formula "
    "X'X − Σ_k n_k·μ_k·μ_k'. Subtract the class means first, in double precision."
)
_SCREENING = (
    "Rows are left at zero that should enter: a screening rule, such as the strong rule, or an "
    "active set is never rechecked against the optimality conditions."
)
_THRESHOLD = "Small rows are set to zero after the solve, by a relative or an absolute threshold."


def likely_causes(results: Sequence[Result], accuracy: float) -> tuple[str, ...]:
    found: list[tuple[int, str]] = []
    for explain in (_loses_digits, _inexact_zeros, _misplaced_on_a_path):
        cause, explained = explain(results)
        found += [(len(explained), cause)] * bool(explained)
        results = [result for result in results if result not in explained]
    results = [_first_wrong_point(result, accuracy) for result in results]
    failures = [result for result in results if not result.ok]
    measured = [
        (f.case, f.answer) for f in failures if f.answer is not None and f.case.theta is not None
    ]
    n_malformed, wrong = sum("shape" in failure.message for failure in failures), []
    with np.errstate(all="ignore"):
        if any(case.penalty is not None or case.method != "msda" for case, _ in measured):
            wrong = _wrong_output(measured) or _wrong_in_general(measured)
        elif measured:
            wrong = _wrong_output(measured) or _wrong_problem(measured, results)
            # If nearly all answers have the wrong shape, the others say nothing about convergence.
            if not wrong and 8 * len(measured) > n_malformed:
                wrong = _wrong_iteration(measured, failures)
    found += wrong + _without_an_answer([f for f in failures if f.answer is None], bool(wrong))
    return tuple(cause for _, cause in sorted(found, key=lambda entry: -entry[0]))


def _loses_digits(results: Sequence[Result]) -> tuple[str, list[Result]]:
    """Most cases with an offset fail, and few of the others do."""
    offset = [result for result in results if "offset" in result.tags]
    failed = [result for result in offset if not result]
    others = [r.ok for r in results if "data" in r.tags and not r.tags & {"offset", "no_solution"}]
    stand_out = 2 * len(failed) > len(offset) and others.count(False) < 0.15 * len(others)
    return _ONE_PASS, failed if stand_out else []


def _inexact_zeros(results: Sequence[Result]) -> tuple[str, list[Result]]:
    cause = "θ is accurate, but rows that should be zero are only small. End with a proximal step."
    return cause, [result for result in results if "must be exactly zero" in result.message]


def _misplaced_on_a_path(results: Sequence[Result]) -> tuple[str, list[Result]]:
    """The θs of a path may be right, and in the wrong places."""
    explained: defaultdict[str, list[Result]] = defaultdict(list)
    paths = [r for r in results if not r and r.case.lambdas is not None and r.answer is not None]
    for result in paths:
        given, right = result.answer, result.case.theta
        assert given is not None and right is not None
        for cause, (found, expected) in {
            "The path is in reverse order.": (given, right[::-1]),
            "Every θ is the last one: copy the warm start before storing it.": (given, right[-1:]),
            "Each θ belongs to the λ before: an index or a cache is stale.": (
                given[1:],
                right[:-1],
            ),
        }.items():
            if len(right) > 2 and np.abs(found - expected).max() <= 1e-3 * np.abs(right).max():
                explained[cause].append(result)
    cause = max(explained, key=lambda cause: len(explained[cause]), default="")
    return cause, explained[cause] if 2 * len(explained[cause]) > len(paths) else []


def _first_wrong_point(result: Result, accuracy: float) -> Result:
    """Reduce a path to the λ where it first goes wrong, or to its last if it never does."""
    if result.case.lambdas is None or result.answer is None:
        return result
    points = list(zip(points_of(result.case), result.answer, strict=True))
    for point, theta in points[-1:] if result else points:
        if not (verdict := judge(point, theta, accuracy)):
            break
    return verdict


def _wrong_in_general(measured: list[tuple[Case, Floats]]) -> list[tuple[int, str]]:
    """What can be said without knowing the penalty's form: the pattern of zeros, and a bias."""
    kinds: Counter[str] = Counter()
    for case, theta in measured:
        assert case.theta is not None
        sizes, right = (np.linalg.norm(deviations_of(case) * t.T) for t in (theta, case.theta))
        if _drops_small_rows(case, theta):
            kinds[_THRESHOLD] += 1
        elif "suppressor" in case.tags and (case.theta.any(axis=1) & ~theta.any(axis=1)).any():
            kinds[_SCREENING] += 1
        elif sizes > right:
            kinds["θ is shrunk too little: λ, the prox's step or a term may be wrong."] += 1
        else:
            kinds["θ is shrunk too much: the penalty is too strong, or it stops early."] += 1
    return [(count, cause) for cause, count in kinds.most_common(1)]


def _drops_small_rows(case: Case, theta: Floats) -> bool:
    """Whether θ is the right answer, but for its shortest rows."""
    assert case.theta is not None
    kept, sizes = theta.any(axis=1), lengths(case.theta)
    is_rest_right = np.all(lengths(theta - case.theta)[kept] <= 1e-3 * sizes[kept])
    return bool(
        kept.any() and is_rest_right and 0 < sizes[~kept].max(initial=0) < sizes[kept].min()
    )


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
            if neighbour.residual(theta) <= min(_BETTER * own, 1):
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
            size = np.vdot(term, residual) / np.vdot(term, term)
            # A θ that has diverged is so large that it seems to solve the problem with Σ = 0.
            if np.isfinite(size) and not (part == "sigma" and abs(1 + size) < 1e-6):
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
    if _drops_small_rows(case, theta):
        return _THRESHOLD
    if (right & ~kept).any():
        restricted = np.where(kept, case.lam * case.weights, np.inf)
        own = right_problem(case).residual(theta)
        if right_problem(case)._replace(thresholds=restricted).residual(theta) <= _BETTER * own:
            return _SCREENING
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
