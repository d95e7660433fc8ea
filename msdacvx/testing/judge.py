"""Judge one answer. Each measure is relative to the case's own scale, and needs no exact zeros."""

from typing import Any

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case, objective_at, thresholds_of
from msdacvx.testing.summary import Result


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
        excess, gap, distance = np.nan_to_num(
            _errors(case, case.theta, theta), nan=np.inf, posinf=np.inf
        ).tolist()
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
    """The excess objective, the gap and the distance."""
    deviations, excluded = deviations_of(case), np.isinf(case.weights)
    # At θ* = 0 the scale is what one feature could gain with no penalty.
    length = float(
        np.linalg.norm(deviations * lengths(best)) or (lengths(case.delta) / deviations).max()
    )
    optimum, limits = objective_at(case, best), thresholds_of(case)
    size = abs(optimum) + limits @ lengths(best) or length**2
    # Straying onto an excluded row costs what it could gain there.
    strayed = float(lengths(case.delta[excluded]) @ lengths(theta[excluded]))
    allowed = np.where(excluded[:, None], 0, theta)
    gradient = case.delta - case.sigma @ allowed
    # By convexity P(θ) − P(θ*) ≤ λΩ(θ) − ⟨g, θ⟩ + Σ_j ‖θ*_j‖(‖g_j‖ − λw_j)₊. Unlike the objective,
    # this is of first order in θ's error.
    slack = np.abs(limits * lengths(allowed) - np.einsum("jk,jk->j", gradient, allowed)).sum()
    gap = slack + lengths(best) @ np.maximum(lengths(gradient) - limits, 0) + strayed
    excess = max(objective_at(case, allowed) - optimum, 0) + strayed
    distance = (
        0 if "not_unique" in case.tags else np.linalg.norm(deviations * lengths(theta - best))
    )
    return excess / size, float(gap) / size, float(distance) / length


def deviations_of(case: Case) -> Floats:
    """A constant column counts as a typical one."""
    deviations = np.sqrt(np.diag(case.sigma))
    return np.where(deviations > 0, deviations, np.median(deviations[deviations > 0]))
