"""Find the bug: which neighbouring problem do a solver's wrong answers solve?"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case, objective_at, thresholds_of
from msdacvx.testing.judge import deviations_of
from msdacvx.testing.neighbours import Neighbour, neighbours
from msdacvx.testing.summary import Result

# An answer solves a neighbour if its residual there is this share of that in the right problem.
_BETTER = 0.02
_LEAST_SHARE = 0.3  # Of the wrong θs, that a cause must explain.
_LEAST_SHARE_AT_OTHER_SCALES = 0.6


def likely_causes(results: Sequence[Result]) -> tuple[str, ...]:
    failures = [result for result in results if not result.ok]
    measured = [(f.case, f.answer) for f in failures if f.answer is not None]
    n_malformed = sum("shape" in failure.message for failure in failures)
    with np.errstate(all="ignore"):
        found = _wrong_output(measured) or _wrong_problem(measured, results)
        # A few odd answers say nothing, where most cases gave none.
        found = found or _wrong_iteration(measured, failures) * (8 * len(measured) > n_malformed)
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
    """The neighbour that explains the most failures, and the fewest answers that it contradicts."""
    explained: defaultdict[str, set[str]] = defaultdict(set)
    fitted = list(_fitted_neighbours(measured))
    for case, theta in measured:
        own = _right(case).residual(theta)
        for cause, neighbour in [*neighbours(case), *((c, make(case)) for c, make in fitted)]:
            if neighbour.residual(theta) <= _BETTER * own:
                explained[cause].add(case.name)
    scores = {cause: len(names) for cause, names in explained.items()}
    for result in results:
        if result.ok and result.answer is not None:
            limit = max(_right(result.case).residual(result.answer) / _BETTER, 1e-2)
            for cause, neighbour in neighbours(result.case):
                if cause in scores and neighbour.residual(result.answer) > limit:
                    scores[cause] -= 1
    # An absolute step makes slow progress on small data, which looks like a ridge there alone.
    share = _LEAST_SHARE_AT_OTHER_SCALES if _only_at_other_scales(measured) else _LEAST_SHARE
    if not scores or scores[best := max(scores, key=scores.__getitem__)] < share * len(measured):
        return []
    return [(len(explained[best]), best)]


def _only_at_other_scales(measured: list[tuple[Case, Floats]]) -> bool:
    scaled = sum(bool(case.tags & {"small_scale", "large_scale"}) for case, _ in measured)
    return scaled >= 0.8 * len(measured)


def _right(case: Case) -> Neighbour:
    return Neighbour(case.sigma, case.delta, case.lam * case.weights)


def _fitted_neighbours(measured: list[tuple[Case, Floats]]) -> Iterator[tuple[str, Any]]:
    """Bugs with a size, which least squares finds from the rows that are clearly not zero."""
    estimates = defaultdict(list)
    for case, theta in measured:
        sizes = deviations_of(case) * lengths(theta)
        rows = (sizes > 1e-3 * sizes.max()) & np.isfinite(case.weights)
        products, delta = (case.sigma @ theta)[rows], case.delta[rows]
        pull = (thresholds_of(case)[rows] / lengths(theta[rows]))[:, None] * theta[rows]
        variances = np.diag(case.sigma)
        terms = {
            "lam": pull,
            "sigma": products,
            "delta": -delta,
            "ridge": theta[rows],
            "diagonal": variances[rows, None] * theta[rows],
            "mean": variances.mean() * theta[rows],
            "net": case.lam * theta[rows],
        }
        for name, term in terms.items():
            if np.isfinite(size := np.vdot(term, delta - products - pull) / np.vdot(term, term)):
                estimates[name].append(size)
    for name, sizes_found in estimates.items():
        size = float(np.median(sizes_found))
        yield _FITTED[name][0].format(size=size, factor=1 + size), partial(_FITTED[name][1], size)


def _with_ridge(case: Case, ridge: Floats | float) -> Neighbour:
    return _right(case)._replace(sigma=case.sigma + ridge * np.eye(len(case.sigma)))


_FITTED: dict[str, tuple[str, Callable[[float, Case], Neighbour]]] = {
    "lam": (
        "λ is multiplied by {factor:.4g}.",
        lambda size, case: _right(case)._replace(thresholds=(1 + size) * case.lam * case.weights),
    ),
    "sigma": (
        "Σ is multiplied by {factor:.4g}.",
        lambda size, case: _right(case)._replace(sigma=(1 + size) * case.sigma),
    ),
    "delta": (
        "δ is multiplied by {factor:.4g}.",
        lambda size, case: _right(case)._replace(delta=(1 + size) * case.delta),
    ),
    "ridge": (
        "A hidden ridge of {size:.3g} is added to Σ.",
        lambda size, case: _with_ridge(case, size),
    ),
    "diagonal": (
        "A hidden ridge of {size:.3g} times its diagonal is added to Σ.",
        lambda size, case: _with_ridge(case, size * np.diag(case.sigma)),
    ),
    "mean": (
        "A hidden ridge of {size:.3g} times the mean variance is added to Σ.",
        lambda size, case: _with_ridge(case, size * np.diag(case.sigma).mean()),
    ),
    "net": (
        "A hidden ridge of {size:.3g} times λ is added to Σ, as in an elastic net.",
        lambda size, case: _with_ridge(case, size * case.lam),
    ),
}


def _wrong_iteration(
    measured: list[tuple[Case, Floats]], failures: list[Result]
) -> list[tuple[int, str]]:
    """The problem is the right one, as far as can be told, but the answers have not reached it."""
    if not measured:
        return []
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
        own = _right(case).residual(theta)
        if _right(case)._replace(thresholds=restricted).residual(theta) <= _BETTER * own:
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
    """A solver of the wrong problem has the wrong floor too, so those cases then say nothing."""
    causes: Counter[str] = Counter()
    for failure in failures:
        message, shape = failure.message, failure.case.delta.shape
        if raised := re.match(r"it raised (\w+)", message):
            causes[f"The solver raises {raised[1]}."] += 1
        elif message.startswith("the file"):
            causes["Answer files are missing, or not in the format that README.md gives."] += 1
        elif "shape" in message or "type" in message:
            turned = message.startswith(f"θ has the shape {shape[::-1]}")
            causes[
                "θ is transposed." if turned else "The answer is not a θ of shape (p, K-1)."
            ] += 1
        elif explained:
            continue
        elif "NaN" in message:
            constant = "constant_columns" in failure.tags
            causes[
                "A variance of zero is divided by."
                if constant
                else "The answer holds NaN: the iteration diverges, or forms 0/0 or 0·∞."
            ] += 1
        elif failure.case.theta is None:
            causes[
                "Unboundedness below the floor is not detected. "
                "Return None there, or skip the tag no_solution."
            ] += 1
        else:
            causes["A problem that has a solution is taken to be unbounded."] += 1
    return [(count, cause) for cause, count in causes.most_common(2)]
