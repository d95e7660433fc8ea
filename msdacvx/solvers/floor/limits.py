"""λ_max and the floor, by the method that suits the penalty."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats
from msdacvx.penalties.bound import (
    BoundConcave,
    BoundExpression,
    BoundMatrixNorm,
    BoundPenalty,
    BoundProx,
)
from msdacvx.solvers.floor.bracket import Floor
from msdacvx.solvers.floor.from_row_norm import row_norm_floor
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


def lambda_max(presolved: Presolved) -> float:
    """The least λ at which every penalised row is zero; infinity if there is none."""
    return np.inf if presolved.ray is not None else _lambda_max(presolved.penalty, presolved)


def bracket_floor(presolved: Presolved, rtol: float, guess: Floats | None = None) -> Floor:
    """``guess`` is a gradient whose large rows are likely to set the floor."""
    if presolved.ray is not None:
        return Floor(np.inf, np.inf, presolved.ray.dense(), None)
    if presolved.penalty.ridge:
        return Floor(0.0, 0.0, None, np.zeros(presolved.problem.delta.shape))
    return _bracket(presolved.penalty, presolved, rtol, guess)


def floor_among(presolved: Presolved, lambdas: Floats) -> Floor:
    """A bracket just tight enough to say which of the λs lie above the floor, and how far."""
    for rtol in settings.floor_ladder:
        floor = bracket_floor(presolved, rtol)
        above = lambdas[lambdas >= floor.lower]
        if len(above) == 0 or above.min() - floor.upper >= (floor.upper - floor.lower) / 2:
            break
    return floor


@singledispatch
def _lambda_max(penalty: BoundPenalty, presolved: Presolved) -> float:
    if penalty.weights.all():
        return presolved.first_entry
    # Under a ridge the unpenalised rows are not eliminated, so solve for them here.
    problem, free = presolved.problem, np.flatnonzero(penalty.weights == 0)
    gram = problem.factor.gram(free, free) + penalty.ridge * np.eye(len(free))
    gradient = problem.gradient(free, np.linalg.solve(gram, problem.delta[free]))
    gradient[free] = 0
    return float(penalty.dual_norms(gradient).max())


@_lambda_max.register
def _(penalty: BoundExpression, presolved: Presolved) -> float:
    from msdacvx.penalties.cone_program.size import TooLargeError
    from msdacvx.solvers.floor.from_expression import conic_lambda_max

    try:
        return conic_lambda_max(presolved.problem, penalty.conic)
    except TooLargeError as error:
        if not penalty.has_prox:
            raise
        warn(f"λ_max is taken from the prox, unchecked. {error.cause}")
        return _lambda_max.dispatch(BoundProx)(penalty, presolved)


@_lambda_max.register
def _(penalty: BoundProx, presolved: Presolved) -> float:
    from msdacvx.solvers.floor.from_prox import prox_lambda_max

    return prox_lambda_max(presolved)


@_lambda_max.register
def _(penalty: BoundMatrixNorm, presolved: Presolved) -> float:
    return penalty.norm.dual(presolved.problem.delta)


@_lambda_max.register
def _(penalty: BoundConcave, presolved: Presolved) -> float:
    return penalty.lambda_for(presolved.first_entry)


@singledispatch
def _bracket(
    penalty: BoundPenalty, presolved: Presolved, rtol: float, guess: Floats | None
) -> Floor:
    return row_norm_floor(presolved, rtol, guess)


@_bracket.register
def _(penalty: BoundConcave, presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    """The floor of the tangent at 0, which lies above f and gives the start."""

    def in_lambdas(accuracy: float) -> tuple[Floor, Floor]:
        slopes = row_norm_floor(presolved, accuracy, guess)
        lower, upper = penalty.lambda_for(slopes.lower), penalty.lambda_for(slopes.upper)
        return slopes, replace(slopes, lower=lower, upper=upper)

    slopes, floor = in_lambdas(rtol)
    # A slope that grows more slowly than λ widens the bracket.
    if slopes.upper <= slopes.lower * (1 + rtol) and 0 < floor.lower * (1 + rtol) < floor.upper:
        share = np.log(slopes.upper / slopes.lower) / np.log(min(floor.upper / floor.lower, 1e3))
        floor = in_lambdas(rtol * share / 2)[1]
    return floor


@_bracket.register
def _(penalty: BoundExpression, presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    from msdacvx.penalties.cone_program.size import TooLargeError
    from msdacvx.solvers.floor.from_expression import conic_floor

    try:
        return conic_floor(presolved.problem, penalty.conic, rtol)
    except TooLargeError as error:
        if not penalty.has_prox:
            raise
        warn(f"The floor is estimated from the prox, unchecked. {error.cause}")
        return _bracket.dispatch(BoundProx)(penalty, presolved, rtol, guess)


@_bracket.register
def _(penalty: BoundProx, presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    from msdacvx.solvers.floor.from_prox import estimated_floor

    return estimated_floor(presolved, lambda_max(presolved), rtol)


@_bracket.register
def _(penalty: BoundMatrixNorm, presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    from msdacvx.solvers.floor.from_prox import norm_floor

    floor = norm_floor(presolved, lambda_max(presolved), rtol)
    if floor.upper <= floor.lower * (1 + rtol):
        return floor
    return _bracket.dispatch(BoundExpression)(penalty, presolved, rtol, guess)
