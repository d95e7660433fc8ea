"""The suite's cases for LPD, ROAD and DSDA, and the grading of answers to them.

Every case is built backwards from its answer, with no solver. ROAD's and DSDA's answers are
multiples of a two-class MSDA answer, each at its own λ (Mai and Zou, 2013). LPD's comes from a
chosen pair of primal and dual points. These steps divide, so the answers are right to rounding.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case, deviations_of
from msdacvx.testing.construction import Blueprint


@cache
def method_cases(method: str) -> tuple[Case, ...]:
    """The cases for "lpd", "road" or "dsda", built once. Hand out only copies."""
    validate.one_of(method, "method", ["lpd", "road", "dsda"])
    build = {"lpd": _lpd_cases, "road": _road_cases, "dsda": _dsda_cases}[method]
    return tuple(replace(case, method=method) for case in build())


def judge_method(case: Case, theta: Floats | None, tol: float) -> list[str]:
    """What is wrong with an answer; nothing if it is right. None claims that there is no solution.

    ``tol`` limits each relative error, and its square root the distance from a unique minimiser.
    """
    best = case.theta
    if theta is None:
        return [] if best is None else ["it answered that there is no solution, and there is one"]
    if best is None:
        return ["it returned a θ where none meets the constraints"]
    theta = np.asarray(theta, dtype=float)
    theta = theta[:, None] if theta.ndim == 1 else theta
    if theta.shape != best.shape:
        return [f"θ has the shape {theta.shape}, not (p, K-1) = {best.shape}"]
    deviations = deviations_of(case)
    # At θ* = 0 the scale is the coefficient that one feature would have with no penalty.
    alone = lengths(case.delta) / deviations
    length = np.linalg.norm(deviations * lengths(best)) or alone.max()
    with np.errstate(all="ignore"):
        if case.method == "lpd":
            errors = _lpd_errors(case, best, theta, (alone / deviations).max())
        else:
            errors = _lasso_errors(case, best[:, 0], theta[:, 0])
        limits = [(words, error, tol) for words, error in errors.items()]
        if "not_unique" not in case.tags:
            distance = float(np.linalg.norm(deviations * lengths(theta - best)) / length)
            limits.append(("the distance from the minimiser is", distance, tol**0.5))
    return [
        f"{words} {error:.1e} (limit {limit:.0e})"
        for words, error, limit in limits
        if not error <= limit
    ]


def _lpd_errors(case: Case, best: Floats, theta: Floats, size_at_zero: float) -> dict[str, float]:
    optimum, residual = lengths(best).sum(), lengths(case.sigma @ theta - case.delta)
    miss = abs(lengths(theta).sum() - optimum) / (optimum or size_at_zero)
    return {
        "a row of Σθ − δ is longer than λ by": residual.max() / case.lam - 1,
        "the objective differs from the optimum by": miss,
    }


def _lasso_errors(case: Case, best: Floats, theta: Floats) -> dict[str, float]:
    """ROAD and DSDA both minimise θ'Qθ − b'θ + λ‖θ‖₁, if ROAD's b holds its known multiplier."""
    delta, lam, errors = case.delta[:, 0], case.lam, {}
    if case.method == "road":
        Q = case.sigma
        b = (2 * best @ Q @ best + lam * np.abs(best).sum()) * delta
        errors["θ'δ differs from 1 by"] = abs(theta @ delta - 1)
    else:
        freedom, between = _sums_of_squares(case)
        Q, b = freedom * case.sigma + between * np.outer(delta, delta), 2 * between * delta
    size = best @ Q @ best + lam * np.abs(best).sum() or np.max(b**2 / np.diag(Q)) / 4
    # By convexity this bounds the excess objective. It is of first order in θ's error.
    gradient = b - 2 * Q @ theta
    slack = np.abs(lam * np.abs(theta) - gradient * theta).sum()
    errors["the gap is"] = (slack + np.abs(best) @ np.maximum(np.abs(gradient) - lam, 0)) / size
    return errors


def _sums_of_squares(case: Case) -> tuple[int, float]:
    """n − 2 and n₁n₂/n: the multiples of Σ and δδ' in the scatter of the centred samples."""
    first, second = np.bincount(case.y)[1:]
    return first + second - 2, first * second / (first + second)


def _blueprints(method: str, n_classes: int) -> Iterator[Blueprint]:
    """The kinds of problem that every method meets."""

    def start(
        name: str, p: int, n_active: int, freedom: int = 32, uneven: bool = False
    ) -> Blueprint:
        return Blueprint(f"{method}_{name}", p, n_classes, n_active, freedom=freedom, uneven=uneven)

    yield start("one_feature", 1, 1)
    yield start("small", 4, 2)
    yield start("tall", 12, 5, freedom=128)
    yield start("dense", 6, 6)
    yield start("wide", 60, 5, freedom=16)
    yield start("correlated", 20, 4).correlated(2)
    yield start("strongly_correlated", 12, 4).correlated(8)
    yield start("unbalanced", 10, 3, uneven=True)
    yield start("uneven_scales", 12, 4).rescale_columns(8)
    yield start("small_units", 10, 3).in_units(2.0**-7)
    yield start("large_units", 10, 3).in_units(2.0**7)
    yield start("offset", 10, 3).in_units(1.0, offset=1024.0).tagged("offset")
    yield start("constant_column", 8, 3).constant_within_classes(0.5)
    if method != "road":  # ROAD's constraint rules out θ = 0.
        yield start("zero", 6, 0)
    if method != "lpd":
        yield start("about_to_enter", 12, 3).about_to_enter(3, 2.0**-6)
        yield start("duplicate", 8, 3).duplicate(0)


def _road_cases() -> Iterator[Case]:
    from_moments = Blueprint("road_moments", 8, 2, 3).from_moments()
    for blueprint in *_blueprints("road", 2), from_moments:
        case = blueprint.case()
        assert case.theta is not None
        reach = float(np.vdot(case.theta, case.delta))
        yield replace(case, theta=case.theta / reach, lam=2 * case.lam / reach)


def _dsda_cases() -> Iterator[Case]:
    for blueprint in _blueprints("dsda", 2):
        case = blueprint.case()
        assert case.theta is not None
        freedom, between = _sums_of_squares(case)
        factor = between / (freedom + between * np.vdot(case.theta, case.delta))
        yield replace(case, theta=factor * case.theta, lam=float(2 * freedom * factor * case.lam))


def _lpd_cases() -> Iterator[Case]:
    for n_classes in 2, 3:
        for blueprint in _blueprints("lpd", n_classes):
            yield _as_dantzig(blueprint).case()
        yield _as_dantzig(Blueprint("lpd_moments", 8, n_classes, 3)).from_moments().case()
        # A ray along which MSDA's objective falls also proves that LPD is infeasible.
        yield Blueprint("lpd_infeasible", 10, n_classes, 3).dependent(1.5).case()
        yield Blueprint("lpd_barely_infeasible", 40, n_classes, 4).dependent(1 + 2.0**-4).case()
        yield Blueprint("lpd_separating_column", 6, n_classes, 2).constant_within_classes(2).case()
    yield _as_dantzig(Blueprint("lpd_many_classes", 15, 6, 4)).case()
    yield _as_dantzig(Blueprint("lpd_very_wide", 120, 4, 8)).case()


def _as_dantzig(blueprint: Blueprint) -> Blueprint:
    """Change θ and the columns' units so that θ solves LPD.

    The dual point u lies along the blueprint's ``pull`` on the rows where the constraint is tight.
    Optimality then needs ‖(Σu)_j‖ ≤ 1, with θ_j along (Σu)_j where that is an equality. Rescaling
    column j changes only the length of (Σu)_j, so it can make any chosen rows the support.
    """
    count, random, noise = blueprint.n_active, blueprint.random, blueprint.noise
    if count == 0:
        return blueprint
    tight = noise[:, :count] / np.linalg.norm(noise[:, :count], axis=0)
    prices = noise.T @ (tight @ (blueprint.pull[:count] * random.uniform(1, 2, (count, 1))))
    sizes = lengths(prices)
    # The support differs from the tight rows where it can, since in MSDA the two are the same.
    support = np.argsort(-sizes, kind="stable")[:count]
    others = count + np.argsort(-sizes[count:], kind="stable")
    if support.max() < count and sizes[others].any():
        support[-1] = others[0]
    level = np.median(sizes[support])
    units = 0.8 * level / np.maximum(sizes, 0.8 * level)
    units[support] = level / sizes[support]
    blueprint.noise, blueprint.theta = noise * units, np.zeros_like(blueprint.theta)
    effects = random.uniform(0.5, 2, count) / blueprint.noise[:, support].std(axis=0)
    blueprint.theta[support] = prices[support] * (effects / sizes[support])[:, None]
    return blueprint
