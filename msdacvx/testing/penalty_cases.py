"""Cases for any convex penalty, built backwards from its proximal map.

If θ is the prox of v, then v − θ is a subgradient of the penalty at θ. So θ also solves the problem
with any other Σ and δ = Σθ + v − θ. The prox is computed from the penalty's cvxpy expression, never
from its ``prox`` method, which may be the very code under test. Each finished case is certified.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from msdacvx._utils.errors import SolverError, UnboundedError, progress, warn
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx._utils.validation import instance
from msdacvx.optimize.certify import certify
from msdacvx.optimize.solve import solve, solve_path
from msdacvx.penalties import ConcavePenalty, GroupLasso, Penalty
from msdacvx.penalties.base import adapts, split_ridge
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.testing.case import Case, deviations_of
from msdacvx.testing.construction import Blueprint

_TOL = 1e-7  # Of each answer's certificate.
_MOST_FEATURES = 500  # The limit of the search for a p that suits a penalty of fixed size.
# These describe the group lasso's answer to a draft, and need not hold under another penalty.
_DRAFT_TAGS = {"no_solution", "empty_support", "large_support", "not_unique"}


class Recipe(NamedTuple):
    """A `Blueprint` whose p is still open, since a penalty's weights or graph may fix it."""

    name: str
    p: int
    n_classes: int
    n_active: int
    change: Callable[[Blueprint], Blueprint] = lambda blueprint: blueprint
    freedom: int = 32

    def draft(self, p: int) -> Case:
        # A tall case stays tall when the penalty needs more features.
        freedom = self.freedom
        while self.p < self.freedom and freedom < 1.5 * p:
            freedom *= 2
        blueprint = Blueprint(self.name, p, self.n_classes, min(self.n_active, p), freedom=freedom)
        return self.change(blueprint).case()


def _recipes() -> Iterator[Recipe]:
    for k in (2, 3):
        yield Recipe("small", 3, k, 2, lambda b: b.from_moments(np.eye(len(b.theta))))
        yield Recipe("suppressor", 8, k, 3, lambda b: b.suppressor(4))
        yield Recipe("tiny_row", 6, k, 3, lambda b: b.one_large_unit(2.0**12))
    for k in (2, 3, 4, 5, 6):
        yield Recipe("tall", 10, k, 4)
    for k in (2, 4):
        yield Recipe("shared_factor", 12, k, 5, lambda b: b.correlated(2))
        yield Recipe("wide", 24, k, 4, freedom=16)
        yield Recipe("uneven_scales", 8, k, 4, lambda b: b.rescale_columns(4))
    yield Recipe("all_active", 6, 4, 6)
    yield Recipe("none_active", 6, 3, 0)
    yield Recipe("barely_in", 8, 2, 4, lambda b: b.shrunk(slice(2), 2.0**-7))
    yield Recipe("small_lambda", 8, 3, 6, lambda b: b.shrunk(slice(None), 16))
    yield Recipe("constant", 6, 3, 3, lambda b: b.constant_within_classes(0))
    yield Recipe("scale_small", 8, 3, 4, lambda b: b.in_units(2.0**-5))
    yield Recipe("scale_large", 8, 3, 4, lambda b: b.in_units(2.0**5))
    yield Recipe("offset", 8, 3, 3, lambda b: b.tagged("offset").in_units(1.0, offset=2.0**24))
    yield Recipe("separating_column", 6, 3, 2, lambda b: b.constant_within_classes(8))


def penalty_cases(penalty: Penalty) -> tuple[Case, ...]:
    def finish(draft: Case, strength: float) -> Case | None:
        lam = draft.lam / strength
        if draft.theta is not None and not adapts(penalty):
            with suppress(SolverError):
                if (case := _backwards(draft, penalty, lam)) is not None:
                    return case
        # A penalty that adapts to the data changes with δ, so its cases are solved forwards.
        return with_reference(replace(draft, lam=lam), penalty)

    return build(penalty, list(_recipes()), finish)


def build(
    penalty: Penalty, recipes: Sequence[Recipe], finish: Callable[[Case, float], Case | None]
) -> tuple[Case, ...]:
    """Draft each recipe for the group lasso, and ``finish`` it, given the penalty's strength."""
    instance(penalty, Penalty, "penalty", "an instance, such as mx.GroupLasso()")
    if isinstance(split_ridge(penalty)[0], ConcavePenalty):
        raise ValueError(f"The suite needs a convex penalty, and {penalty!r} is concave.")
    built = []
    strength = cache(partial(_strength, penalty))
    with warnings.catch_warnings(action="ignore"):  # An answer is kept only if it is certified.
        drafts = _drafts(penalty, recipes)
        with progress(len(drafts), "answers") as report:
            for draft in drafts:
                built.append(finish(draft, strength(*draft.delta.shape)))
                report(len(built))
    if lost := [draft.name for draft, case in zip(drafts, built, strict=True) if case is None]:
        warn(f"Left out, for want of a certified answer: {', '.join(lost)}.")
    return tuple(case for case in built if case is not None)


def _drafts(penalty: Penalty, recipes: Sequence[Recipe]) -> list[Case]:
    """Draft each recipe with its own p, or else with the least p that the penalty accepts."""
    import cvxpy as cp

    errors: list[Exception] = []

    def accepts(problem: Problem) -> bool:
        try:
            bind(penalty, problem).omega(cp.Variable(problem.delta.shape))
        except Exception as error:  # A user's expression may refuse a shape in any way.
            errors.append(error)
            return False
        return True

    def fixed_size(n_classes: int) -> int | None:
        random = np.random.RandomState(0)
        labels = np.arange(3 * n_classes) % n_classes
        X = random.standard_normal((len(labels), _MOST_FEATURES))
        sizes = [*filter(None, fixed.values()), *range(2, _MOST_FEATURES + 1)]
        return next((p for p in sizes if accepts(Problem.from_data(X[:, :p], labels))), None)

    fixed: dict[int, int | None] = {}
    drafts = []
    for recipe in recipes:
        if accepts((draft := recipe.draft(recipe.p)).problem):
            drafts.append(draft)
            continue
        if recipe.n_classes not in fixed:
            fixed[recipe.n_classes] = fixed_size(recipe.n_classes)
        if (p := fixed[recipe.n_classes]) and accepts((draft := recipe.draft(p)).problem):
            drafts.append(draft)
    if not drafts:
        raise ValueError(
            f"{penalty!r} fits no case of up to {_MOST_FEATURES} features and 6 classes: "
            f"{errors[0]}"
        ) from errors[0]
    return drafts


def _strength(penalty: Penalty, p: int, n_contrasts: int) -> float:
    """About the ratio of Ω to the group lasso. Dividing λ by it keeps an answer as sparse."""
    draft = Recipe("plain", 1, n_contrasts + 1, max(p // 2, 1)).draft(p)
    ridge = bind(penalty, draft.problem).ridge
    for lam in draft.lam / 16.0 ** np.arange(6):
        theta = _without_noise(draft, solve(draft.problem, lam, penalty, solver="cvxpy").theta)
        if theta.any():
            gradient = draft.delta - draft.sigma @ theta - ridge * theta
            ratio = np.vdot(gradient, theta) / (lam * lengths(theta).sum())
            # Rounded, so that the cases are the same on every machine.
            return float(f"{ratio:.2g}") if ratio > 1e-6 else 1.0
    return 1.0


def _backwards(draft: Case, penalty: Penalty, lam: float) -> Case | None:
    """Replace the draft's answer by the penalty's prox, and move δ to suit. None if uncertified."""
    assert draft.theta is not None
    variances = np.diag(deviations_of(draft) ** 2)  # The metric of the prox.
    point = variances @ draft.theta + draft.delta - draft.sigma @ draft.theta
    # The draft's round numbers would make ties, and rows that are zero only by accident.
    point += draft.lam / 512 * np.random.RandomState(0).standard_normal(point.shape)
    prox = solve(Problem.from_moments(variances, point), lam, penalty, solver="cvxpy", tol=_TOL)
    theta = _without_noise(draft, prox.theta)
    delta, X = draft.sigma @ theta + point - variances @ theta, draft.X
    if X is not None:
        X = X + np.vstack([np.zeros(len(delta)), (delta - draft.delta).T])[draft.y - 1]
    case = replace(draft, delta=delta, lam=lam, X=X)
    if not certify(case.problem, theta, lam, penalty, _TOL):
        return None
    return _finished(case, theta, penalty, "from_prox")


def with_reference(case: Case, penalty: Penalty | None) -> Case | None:
    """Solve a case at its λ or λs. None if neither of two solvers' answers is certified."""
    given = GroupLasso(case.weights) if penalty is None else penalty
    adapted = None if penalty is None else bind(penalty, case.problem).source
    for solver in ("auto", "cvxpy") if penalty is None else ("cvxpy", "auto"):
        try:
            if case.lambdas is None:
                found = [solve(case.problem, case.lam, given, solver=solver, tol=_TOL)]
            else:
                path = solve_path(
                    case.problem, case.lambdas, penalty=given, solver=solver, tol=_TOL
                )
                found = list(path)
        except UnboundedError as error:
            if error.ray is not None:
                tags = case.tags | {"no_solution", "reference"}
                return replace(case, tags=tags, theta=None, ray=error.ray, penalty=adapted)
        except SolverError:
            continue
        else:
            if found and all(solution.certificate for solution in found):
                thetas = np.array([_without_noise(case, solution.theta) for solution in found])
                if case.lambdas is None:
                    return _finished(case, thetas[0], adapted, "reference")
                lambdas = case.lambdas[: len(found)]  # The penalty's floor may end the path.
                case = replace(case, lambdas=lambdas, lam=float(lambdas[-1]))
                return _finished(case, thetas, adapted, "reference")
    return None


def _without_noise(case: Case, theta: Floats) -> Floats:
    """Set to zero the rows that a conic solver leaves at its own precision."""
    deviations = deviations_of(case)
    scale = (lengths(case.delta) / deviations).max()
    return np.where((deviations * lengths(theta) > 1e-9 * scale)[:, None], theta, 0.0)


def _finished(case: Case, theta: Floats, penalty: Penalty | None, origin: str) -> Case:
    bound = bind(penalty, case.problem)
    facts = {
        origin: True,
        "empty_support": not theta.any(),
        # With a singular Σ and no ridge, uniqueness is not established.
        "not_unique": "singular" in case.tags and not bound.ridge,
    }
    tags = case.tags - _DRAFT_TAGS | {tag for tag, holds in facts.items() if holds}
    weights = case.weights if penalty is None else bound.weights
    return replace(case, tags=tags, theta=theta, ray=None, penalty=penalty, weights=weights)
