"""The group lasso's cases at one λ, simplest first.

Each is a `Blueprint(name, p, K, number of non-zero rows)` and some changes to it. The name seeds
the random numbers, so renaming a case changes it.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from msdacvx.testing.case import Case
from msdacvx.testing.construction import Blueprint


@cache
def originals() -> tuple[Case, ...]:
    """The cases, built once. Hand out only copies, since a solver may overwrite its arrays."""
    groups = _basic, _shapes, _correlation, _columns, _weights, _thresholds, _scales, _floor
    return tuple(blueprint.case() for group in (*groups, shortcuts) for blueprint in group())


def _basic() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("one_feature", 1, k, 1, freedom=4)
        yield Blueprint("identity", 3, k, 2).from_moments(np.eye(3))
        yield Blueprint("diagonal", 3, k, 2).from_moments(np.diag([4, 0.25, 2]))
        yield Blueprint("two_features", 2, k, 2, freedom=8)
    for k in (2, 3, 4, 5, 6, 8, 10, 12):
        yield Blueprint("tall", 10, k, 4)
    for k in (2, 4):
        yield Blueprint("all_active", 8, k, 8)
        yield Blueprint("moments", 12, k, 5).from_moments()


def _shapes() -> Iterator[Blueprint]:
    for k in (2, 3, 5, 12):
        yield Blueprint("wide", 60, k, 4, freedom=16)
    for k in (2, 4):
        yield Blueprint("very_wide", 200, k, 6)
        yield Blueprint("dozens", 60, k, 36, freedom=128)
    yield Blueprint("dozens_wide", 100, 3, 24, freedom=64)
    # The penalty's curvature lets a unique solution have more rows than Σ has rank.
    yield Blueprint("more_rows_than_rank", 30, 5, 12, freedom=8)
    for k in (2, 3, 7):
        yield Blueprint("uneven_classes", 10, k, 4, uneven=True)
    yield Blueprint("uneven_classes_wide", 50, 4, 5, uneven=True)


def _correlation() -> Iterator[Blueprint]:
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    for k in (2, 3):
        for name, sigma, n_active in (
            ("equicorrelated", 0.75 + np.eye(3) / 4, 3),
            ("autoregressive", 0.75**lags, 5),
            ("alternating", (-0.5) ** lags, 5),
        ):
            yield Blueprint(name, len(sigma), k, n_active).from_moments(sigma).tagged("correlated")
    for k in (2, 4):
        yield Blueprint("shared_factor", 12, k, 5).correlated(2)
        yield Blueprint("strong_factor", 10, k, 4).correlated(6)
    yield Blueprint("shared_factor_wide", 60, 3, 4).correlated(2)


def _columns() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("duplicate_active", 8, k, 3).duplicate(0)
        yield Blueprint("duplicate_inactive", 8, k, 3).duplicate(4)
        yield Blueprint("constant", 6, k, 3).constant_within_classes(0)
        yield Blueprint("constant_within_classes", 6, k, 3).constant_within_classes(0.75)
        yield Blueprint("uneven_scales", 8, k, 4).rescale_columns(4)
    yield Blueprint("offset", 8, 3, 3).tagged("offset").in_units(1.0, offset=2.0**24)


def _weights() -> Iterator[Blueprint]:
    uneven = [0.5, 2, 1, 3, 0.25, 1.5, 4]
    for k in (2, 3):
        yield Blueprint("uneven_weights", 8, k, 4).weighted(uneven)
        yield Blueprint("equal_weights", 6, k, 3).weighted([2.5])
        yield Blueprint("zero_weights", 8, k, 4).weighted([0], slice(2))
        yield Blueprint("infinite_weights", 8, k, 4).weighted([np.inf], slice(2))
    yield Blueprint("unpenalised", 5, 3, 5).weighted([0])
    yield Blueprint("all_excluded", 4, 3, 4).weighted([np.inf])
    yield Blueprint("extreme_weights", 8, 3, 4).weighted([2.0**-8, 1, 2.0**4, 1, 2.0**8])
    yield Blueprint("mixed_weights_wide", 50, 4, 7).weighted([0, np.inf, *uneven], slice(9))


def _thresholds() -> Iterator[Blueprint]:
    for k in (2, 3):
        blueprint = Blueprint("about_to_enter", 8, k, 3)
        yield blueprint.about_to_enter(3, 2.0**-12).tagged("about_to_enter")
        yield Blueprint("barely_in", 8, k, 4).shrunk(slice(2), 2.0**-7).tagged("barely_in")
        yield Blueprint("just_below_lambda_max", 6, k, 1).shrunk(0, 2.0**-6).tagged("barely_in")
        yield Blueprint("at_lambda_max", 6, k, 0).about_to_enter(1, 0).tagged("lambda_max")
        yield Blueprint("above_lambda_max", 6, k, 0).about_to_enter(1, 2**-7).tagged("lambda_max")
        yield Blueprint("small_lambda", 8, k, 6).shrunk(slice(None), 64).tagged("small_lambda")
    yield Blueprint("at_a_knot", 8, 4, 3).about_to_enter(1, 0).tagged("about_to_enter")
    yield Blueprint("above_lambda_max_wide", 50, 4, 0, freedom=16).tagged("lambda_max")


def _scales() -> Iterator[Blueprint]:
    for name, exponent in (("micro", -20), ("milli", -10), ("kilo", 10), ("mega", 20)):
        for k in (2, 4):
            yield Blueprint(f"scale_{name}", 8, k, 4).in_units(2.0**exponent)
    yield Blueprint("scale_micro_wide", 40, 3, 4, freedom=16).in_units(2.0**-20)
    yield Blueprint("scale_mega_wide", 40, 3, 4, freedom=16).in_units(2.0**20)


def _floor() -> Iterator[Blueprint]:
    for k in (2, 3):
        yield Blueprint("above_floor", 8, k, 3).dependent(1 - 2.0**-4)
        yield Blueprint("below_floor", 8, k, 3).dependent(1.25)
        yield Blueprint("separating_column", 5, k, 2).constant_within_classes(1.5)
    for k in (3, 5):
        yield Blueprint("along_a_ray", 8, k, 4).along_a_ray(8)
    yield Blueprint("above_floor_wide", 40, 4, 4, freedom=16).dependent(1 - 2.0**-4)
    yield Blueprint("below_floor_wide", 40, 4, 4, freedom=16).dependent(1.125)
    yield Blueprint("far_below_floor_wide", 40, 2, 4, freedom=16).dependent(4)
    yield Blueprint("below_floor_moments", 6, 3, 2).dependent(1.5).from_moments()


def shortcuts() -> Iterator[Blueprint]:
    """Cases against screening rules, thresholds on θ and one-pass formulas for Σ."""
    for k in (2, 3):
        yield Blueprint("suppressor_pair", 2, k, 2).suppressor(8)
        yield Blueprint("suppressor", 8, k, 3).suppressor(4)
        yield Blueprint("suppressor_of_many", 24, k, 17, freedom=256).suppressor(0.25)
        yield Blueprint("suppressor_wide", 60, k, 3).suppressor(2)
        yield Blueprint("tiny_row", 6, k, 3).one_large_unit(2.0**12)
        for name, share, unit in (
            ("tinier_row", 2.0**-2, 2.0**14),
            ("tiniest_row", 2.0**-5, 2.0**17),
        ):
            blueprint = Blueprint(name, 3, k, 2).from_moments(np.eye(3))
            yield blueprint.shrunk(0, share).one_large_unit(unit)
        yield Blueprint("only_just_in", 8, k, 4).shrunk(0, 2.0**-13).tagged("barely_in")
        yield Blueprint("far_offset", 6, k, 3).tagged("offset").in_units(1.0, offset=2.0**26)
