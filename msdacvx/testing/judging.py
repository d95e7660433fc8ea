"""Compare one answer with a case's known one. Each error is relative to the case's own scale."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Verdict
from msdacvx.solvers.path.own import as_theta
from msdacvx.testing.case import (
    Case,
    deviations_of,
    objective_at,
    points_of,
    sums_of_squares,
    thresholds_of,
)

# In a computed answer, a row below this share of the longest may be zero or not.
_DOUBTFUL_SHARE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Result(Verdict):
    """The verdict on one case. It is true only when ``ok`` is.

    Attributes
    ----------
    ok : bool
        Whether the answer is right.
    case : Case
        The case.
    message : str
        What is wrong, if anything.
    answer : ndarray of shape (p, K-1), or None
        The solver's θ, if it gave one that can be measured. On a path, one for each λ.
    excess, gap, distance : float
        Relative errors: of the objective, of a first-order bound on it, and of θ. NaN without a θ.

    Examples
    --------
    >>> import msdacvx as mx
    >>> result = mx.testing.check_case(lambda case: None, mx.testing.cases()[0])
    >>> result.ok, result.message
    (False, 'it answered that there is no solution, and there is one')
    """

    headlines = ("Passed", "Failed")

    ok: bool
    case: Case
    message: str
    answer: Floats | None = field(default=None, repr=False)
    excess: float = field(default=np.nan, repr=False)
    gap: float = field(default=np.nan, repr=False)
    distance: float = field(default=np.nan, repr=False)

    @property
    def name(self) -> str:
        """The case's name."""
        return self.case.name

    @property
    def tags(self) -> frozenset[str]:
        """The case's tags."""
        return self.case.tags


def judge(case: Case, answer: Any, accuracy: float) -> Result:
    if case.lambdas is not None and answer is not None:
        return _judge_path(case, answer, accuracy)
    if answer is None:
        if case.theta is None:
            return Result(True, case, "no solution, rightly")
        return Result(False, case, "it answered that there is no solution, and there is one")
    if case.theta is None:
        if case.method == "msda":
            return Result(False, case, "it returned a θ where the objective is unbounded below")
        return Result(False, case, "it returned a θ where none meets the constraints")
    theta = as_theta(answer, case.delta.shape)
    if isinstance(theta, str):
        return Result(False, case, theta + _shape_hint(answer, case))
    with np.errstate(all="ignore"):
        result = _judge_theta(case, case.theta, theta, accuracy)
    if result and case.support and (fault := _wrong_support(case, theta)):
        return replace(result, ok=False, message=fault)
    return result


def _shape_hint(answer: Any, case: Case) -> str:
    """Name the slip that a wrong shape suggests."""
    p, k = case.delta.shape
    hints = {
        (k, p): ": it is transposed",
        (p, k + 1): ": it has an extra column, and the reference class takes none",
        (p + 1, k): ": it has an extra row, and there is no intercept",
        (p * k,): ": it is flattened",
    }
    shape: Any = getattr(answer, "shape", None)
    is_wrong = isinstance(shape, tuple) and shape not in ((p, k), (p,))
    return hints.get(shape, "") if is_wrong else ""


def _judge_path(case: Case, answer: Any, accuracy: float) -> Result:
    """Judge each λ. The result has the largest errors, and describes the first wrong θ."""
    points = points_of(case)
    if not isinstance(as_theta(answer, case.delta.shape), str):
        return Result(False, case, f"it returned one θ, not one for each of the {len(points)} λs")
    try:
        thetas = list(answer)
    except TypeError:
        return Result(False, case, f"it returned the type {type(answer).__name__}, not a list of θ")
    if len(thetas) != len(points):
        wanted = (len(points), *case.delta.shape)
        return Result(
            False, case, f"it returned {len(thetas)} θs, and the path's shape is {wanted}"
        )
    results = [judge(point, theta, accuracy) for point, theta in zip(points, thetas, strict=True)]
    wrong, message = [i for i, result in enumerate(results) if not result], "right"
    if wrong:
        first = results[wrong[0]]
        message = (
            f"{first.message}, at lambdas[{wrong[0]}] = {first.case.lam:.6g}; "
            f"{len(wrong)} of {len(points)} θs are wrong"
        )
    measured = [result.answer for result in results if result.answer is not None]
    path = np.array(measured) if len(measured) == len(points) else None
    errors = np.max([(result.excess, result.gap, result.distance) for result in results], axis=0)
    return Result(not wrong, case, message, path, *errors.tolist())


def decided_rows(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that must not be zero, and of those that must."""
    assert case.theta is not None
    sizes = deviations_of(case) * lengths(case.theta)
    is_computed, is_unique = case.tags & {"reference", "from_prox"}, "not_unique" not in case.tags
    needed = is_unique & (sizes > (_DOUBTFUL_SHARE * sizes.max() if is_computed else 0))
    if case.method == "msda" and case.penalty is None:
        # A row whose gradient is exactly at its threshold may enter by rounding alone.
        gradient = case.delta - case.sigma @ case.theta
        barred = (sizes == 0) & (lengths(gradient) < (1 - 1e-6) * case.lam * case.weights)
    else:
        barred = is_unique & (sizes == 0)
    return needed, barred


def _wrong_support(case: Case, theta: Floats) -> str:
    """Name the rows that are wrongly zero or non-zero, among those that the case decides."""
    (needed, barred), kept = decided_rows(case), theta.any(axis=1)
    faults = {"must be exactly zero": barred & kept, "must not be zero": needed & ~kept}
    found = [
        f"the rows {np.flatnonzero(rows)[:8].tolist()} {words}"
        for words, rows in faults.items()
        if rows.any()
    ]
    return f"the support is wrong: {' and '.join(found)}" if found else ""


def _judge_theta(case: Case, best: Floats, theta: Floats, accuracy: float) -> Result:
    """Hold each relative error to the accuracy, given the minimiser ``best``."""
    error = np.linalg.norm(deviations_of(case) * lengths(theta - best))
    distance = 0.0 if "not_unique" in case.tags else _nan_as_inf(error / _length(case, best))
    if case.method == "msda":
        measure = _errors if case.penalty is None else _errors_under_a_penalty
        excess, gap = map(_nan_as_inf, measure(case, best, theta))
        errors = {"the objective is above the optimum by": excess, "the gap is": gap}
    else:
        excess = gap = np.nan
        errors = (_lpd_errors if case.method == "lpd" else _lasso_errors)(case, best, theta)
    limits = [(words, value, accuracy) for words, value in errors.items()]
    # The objective grows with the square of the distance.
    limits.append(("the distance from the minimiser is", distance, accuracy**0.5))
    misses = [
        f"{words} {value:.1e} (limit {limit:.0e})"
        for words, value, limit in limits
        if not value <= limit
    ]
    return Result(not misses, case, "; ".join(misses) or "right", theta, excess, gap, distance)


def _nan_as_inf(error: Any) -> float:
    return np.inf if np.isnan(error) else float(error)


def _length(case: Case, best: Floats) -> float:
    """θ*'s length, in the features' deviations. At θ* = 0, what one feature could reach alone."""
    deviations = deviations_of(case)
    return float(
        np.linalg.norm(deviations * lengths(best)) or (lengths(case.delta) / deviations).max()
    )


def _errors_under_a_penalty(case: Case, best: Floats, theta: Floats) -> tuple[float, float]:
    """As `_errors`, for a penalty that is known only by its value."""
    length, optimum = _length(case, best), objective_at(case, best)
    fit = np.vdot(best, case.sigma @ best)
    size = abs(np.vdot(best, case.delta)) - fit / 2 if best.any() else length**2
    excess = np.maximum(objective_at(case, theta) - optimum, 0)
    # All minimisers share Σθ. Its error along θ* is of first order, and so shows a small bias.
    gap = excess + abs(np.vdot(best, case.sigma @ (theta - best)))
    size = max(size, fit / 2)
    return float(excess / size), float(gap / size)


def _errors(case: Case, best: Floats, theta: Floats) -> tuple[float, float]:
    """θ's relative excess objective and gap, given the minimiser ``best``."""
    length, excluded = _length(case, best), np.isinf(case.weights)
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
    return excess / size, float(gap) / size


def _lpd_errors(case: Case, best: Floats, theta: Floats) -> dict[str, float]:
    # At θ* = 0 the scale is the coefficient that one feature would have with no penalty.
    size_at_zero = (lengths(case.delta) / deviations_of(case) ** 2).max()
    optimum, residual = lengths(best).sum(), lengths(case.sigma @ theta - case.delta)
    miss = abs(lengths(theta).sum() - optimum) / (optimum or size_at_zero)
    return {
        "a row of Σθ − δ is longer than λ by": residual.max() / case.lam - 1,
        "the objective differs from the optimum by": miss,
    }


def _lasso_errors(case: Case, best: Floats, theta: Floats) -> dict[str, float]:
    """ROAD and DSDA both minimise θ'Qθ − b'θ + λ‖θ‖₁, if ROAD's b holds its known multiplier."""
    best, theta = best[:, 0], theta[:, 0]
    delta, lam, errors = case.delta[:, 0], case.lam, {}
    if case.method == "road":
        Q = case.sigma
        b = (2 * best @ Q @ best + lam * np.abs(best).sum()) * delta
        errors["θ'δ differs from 1 by"] = abs(theta @ delta - 1)
    else:
        freedom, between = sums_of_squares(case)
        Q, b = freedom * case.sigma + between * np.outer(delta, delta), 2 * between * delta
    size = best @ Q @ best + lam * np.abs(best).sum() or np.max(b**2 / np.diag(Q)) / 4
    # By convexity this bounds the excess objective. It is of first order in θ's error.
    gradient = b - 2 * Q @ theta
    slack = np.abs(lam * np.abs(theta) - gradient * theta).sum()
    errors["the gap is"] = (slack + np.abs(best) @ np.maximum(np.abs(gradient) - lam, 0)) / size
    return errors
