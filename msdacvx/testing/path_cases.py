"""Paths on which warm starts and screening rules go wrong. Each θ is a certified reference."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from msdacvx._utils.errors import SolverError
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.optimize.related_methods import dsda, lpd, road
from msdacvx.penalties import Penalty
from msdacvx.solvers.path.solution import Solution
from msdacvx.testing.case import Case
from msdacvx.testing.construction import against_weight_shortcuts, past_caps
from msdacvx.testing.methods import method_cases
from msdacvx.testing.penalty_cases import Recipe, build, with_reference

PATH_TAGS = frozenset({"reference", "leaves", "re_enters", "strong_rule_fails", "starts_low"})


def _recipes() -> Iterator[Recipe]:
    for k in (2, 3):
        yield Recipe("path_suppressor", 8, k, 3, lambda b: b.suppressor(4))
        yield Recipe("path_re_entry", 6, k, 3, lambda b: b.suppressor(2, marginal=3))
    yield Recipe("path_tall", 10, 4, 4)
    yield Recipe("path_factor", 10, 3, 5, lambda b: b.correlated(2))
    yield Recipe("path_wide", 24, 3, 4, freedom=16)
    yield Recipe("path_late_start", 10, 3, 5)
    yield Recipe("path_fine", 8, 3, 4)
    yield Recipe("path_coarse", 12, 2, 6, lambda b: b.correlated(2))


def _group_lasso_recipes() -> Iterator[Recipe]:
    """More cases, since the group lasso's are quick to solve and to judge."""
    weights = [0.5, 2, 0, 3, np.inf, 0.25]
    for k in (2, 4):
        yield Recipe("path_moments", 6, k, 3, lambda b: b.from_moments())
        yield Recipe("path_many_suppressed", 24, k, 17, lambda b: b.suppressor(0.25), freedom=256)
        yield Recipe("path_many_re_entry", 24, k, 17, lambda b: b.suppressor(0.25, 3), freedom=256)
        yield Recipe("path_suppressor_wide", 60, k, 3, lambda b: b.suppressor(2))
        yield Recipe("path_weights", 8, k, 6, lambda b: b.weighted(weights))
        yield Recipe("path_uneven_scales", 8, k, 4, lambda b: b.rescale_columns(4))
        yield Recipe("path_tiny_row", 6, k, 3, lambda b: b.one_large_unit(2.0**12))
        yield Recipe("path_single", 8, k, 4)
    yield Recipe("path_dozens_wide", 100, 3, 24, freedom=64)
    yield Recipe("path_scale_milli", 8, 3, 4, lambda b: b.in_units(2.0**-10))
    yield Recipe("path_scale_kilo", 8, 3, 4, lambda b: b.in_units(2.0**10))
    yield Recipe("path_offset", 8, 3, 3, lambda b: b.tagged("offset").in_units(1.0, 2.0**26))
    yield Recipe("path_to_zero", 3, 2, 3, lambda b: b.tagged("lambda_zero"))
    yield Recipe("path_long", 3, 3, 3, lambda b: b.tagged("small_lambda"))


def _grid(draft: Case, count: int) -> Floats:
    """The λs for a draft, by its name. A singular draft ends at its own λ, above the floor."""
    penalised = draft.weights > 0
    top = 1.03 * (lengths(draft.delta)[penalised] / draft.weights[penalised]).max()
    special = {
        "path_late_start": draft.lam * np.array([1, 0.9, 0.5, 0.45, 0.1]),
        "path_fine": draft.lam * 1.003 * 0.998 ** np.arange(count // 2),
        "path_coarse": top * np.array([4, 2, 0.3, 0.01]),
        "path_to_zero": top * np.array([1, 0.1, 0.01, 0.001, 0]),
        "path_long": top * np.append(np.geomspace(1, 0.1, 108), [1e-2, 1e-5]),
        "path_single": np.array([draft.lam]),
    }
    if "tiny_row" in draft.tags:
        top = 4 * draft.lam
    bottom = draft.lam * (1 if "singular" in draft.tags else 0.6)
    return special.get(draft.name.rpartition("_k")[0], np.geomspace(top, bottom, count))


def _path(draft: Case, lambdas: Floats, penalty: Penalty | None) -> Case | None:
    case = with_reference(replace(draft, lambdas=lambdas), penalty)
    return None if case is None else replace(case, tags=case.tags | _events(case))


def _events(case: Case) -> set[str]:
    """The tags for what happens along a solved path."""
    assert case.theta is not None and case.lambdas is not None
    active = np.asarray(case.theta.any(axis=2))
    leaves = active[:-1] & ~active[1:]
    facts = {
        "starts_low": active[0].any(),
        "leaves": leaves.any(),
        "re_enters": (np.maximum.accumulate(leaves) & active[1:]).any(),
    }
    if case.method == "msda" and case.penalty is None:
        # The sequential strong rule of Tibshirani et al. (2012).
        gradients = np.linalg.norm(case.delta - case.sigma @ case.theta[:-1], axis=2)
        limits = np.outer(2 * case.lambdas[1:] - case.lambdas[:-1], case.weights.clip(max=1e100))
        facts["strong_rule_fails"] = ((gradients < limits) & ~active[:-1] & active[1:]).any()
    return {tag for tag, holds in facts.items() if holds}


@cache
def group_lasso_paths() -> tuple[Case, ...]:
    drafts = [recipe.draft(recipe.p) for recipe in (*_recipes(), *_group_lasso_recipes())]
    grids, paths = [(draft, _grid(draft, 16)) for draft in drafts], []
    for blueprint in *against_weight_shortcuts(), *past_caps():
        draft = replace(blueprint.case(), name=f"path_{blueprint.name}")
        grids.append((draft, draft.lam * np.array([4, 1.5, 1])))
    for draft, lambdas in grids:
        if (path := _path(draft, lambdas, None)) is None:
            raise SolverError(f"The answer to {draft.name} could not be certified.")
        paths.append(path)
    return tuple(paths)


def penalty_paths(penalty: Penalty) -> tuple[Case, ...]:
    def finish(draft: Case, strength: float) -> Case | None:
        return _path(draft, _grid(draft, 10) / strength, penalty)

    return build(penalty, list(_recipes()), finish)


def _solve_by_method(case: Case, lam: float) -> Solution:
    if case.method == "dsda":
        return dsda(case.X, case.y, lam)
    return (lpd if case.method == "lpd" else road)(case.problem, lam)


@cache
def method_paths(method: str) -> tuple[Case, ...]:
    """Lead down to each of the method's solvable cases, from larger λs."""
    paths = []
    for case in method_cases(method):
        if case.theta is None or case.lam == 0:
            continue
        lambdas = case.lam * np.array([3.1, 1.9, 1.3, 1])
        solutions = [_solve_by_method(case, lam) for lam in lambdas[:-1]]
        if all(solution.certificate for solution in solutions):
            theta = np.array([*(solution.theta for solution in solutions), case.theta])
            unproved = {"not_unique"} if "singular" in case.tags else set()
            path = replace(case, name=f"path_{case.name}", lambdas=lambdas, theta=theta)
            paths.append(replace(path, tags=case.tags | {"reference"} | unproved | _events(path)))
    return tuple(paths)
