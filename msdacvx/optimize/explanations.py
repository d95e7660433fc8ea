"""Why a problem has no solution, in the user's terms."""

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import UnboundedError
from msdacvx._utils.types import Indices
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.floor import bracket_floor
from msdacvx.solvers.path.driver import PathResult
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings


def why_unbounded(penalty: BoundPenalty, lam: float, result: PathResult) -> str:
    problem, ray = penalty.problem, result.ray
    if ray is None:
        return f"By the penalty's prox, λ = {lam:.6g} is below the floor. Use a larger λ."
    if result.diverged:
        return (
            f"At λ = {lam:.6g} a reweighting step is unbounded: the features that "
            f"{penalty.source!r} charges least separate the training classes. Use a larger λ, "
            "or give the penalty a ridge."
        )
    gains = (problem.delta[ray.support] * ray.rows).sum(axis=1)
    cause = constant_columns(problem, ray.support[gains > 1e-6 * gains.sum()]) or (
        "Σ is singular to working precision, and the training classes can be separated with no "
        "variance within them"
    )
    return (
        f"λ = {lam:.6g} is below the floor, where the objective is unbounded: {cause}. "
        "Use a larger λ; lambda_floor gives the limit."
    )


def constant_columns(problem: Problem, among: Indices | None = None) -> str:
    """A clause on the columns that alone separate the classes; empty if there are none."""
    flat = np.flatnonzero((problem.factor.variances == 0) & problem.delta.any(axis=1))
    flat = flat if among is None else np.intersect1d(flat, among)
    if len(flat) == 0:
        return ""
    columns = validate.describe_columns(flat, problem.feature_names)
    return f"within every class the values of {columns} are constant, yet differ between them"


def why_no_grid(presolved: Presolved) -> ValueError:
    floor = bracket_floor(presolved, settings.rough_floor)
    if floor.lower == np.inf and presolved.penalty.is_convex:
        return UnboundedError(
            "No λ has a solution: the unpenalised features alone separate the classes "
            "perfectly. Give them positive weights.",
            floor.ray,
        )
    source = presolved.original.source
    return ValueError(f"No λ makes θ zero under {source!r}, so pass the lambdas to use.")
