"""The suite's cases for LPD, ROAD and DSDA.

Every case is built backwards from its answer, with no solver. ROAD's and DSDA's answers are
multiples of a two-class MSDA answer, each at its own λ (Mai and Zou, 2013). LPD's comes from a
chosen pair of primal and dual points. These steps divide, so the answers are right to rounding.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx.testing.case import Case, sums_of_squares
from msdacvx.testing.construction import Blueprint


@cache
def method_cases(method: str) -> tuple[Case, ...]:
    """The cases for "lpd", "road" or "dsda", built once. Hand out only copies."""
    build = {"lpd": _lpd_cases, "road": _road_cases, "dsda": _dsda_cases}[method]
    return tuple(replace(case, method=method) for case in build())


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
        freedom, between = sums_of_squares(case)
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
