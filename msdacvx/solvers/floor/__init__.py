"""λ_max and the floor, by the method that suits the penalty."""

from dataclasses import replace

import numpy as np

from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats
from msdacvx.solvers.floor.bracket import Floor, unpenalised_solution
from msdacvx.solvers.floor.from_prox import estimated_floor, norm_floor, prox_lambda_max
from msdacvx.solvers.floor.from_row_norm import row_norm_floor
from msdacvx.solvers.path.presolve import Presolved

_WIDTHS = (2e-2, 5e-4, 1e-7)  # Brackets for `floor_among`. Each costs several times the one before.


def lambda_max(presolved: Presolved) -> float:
    """The least λ at which every penalised row is zero; infinity if there is none."""
    if presolved.ray is not None:
        return np.inf
    match (penalty := presolved.penalty).kind:
        case "row norm":
            return _row_norm_lambda_max(presolved)
        case "concave":
            return penalty.lambda_for(presolved.first_entry)
        case "matrix norm":
            return penalty.norm.dual(presolved.problem.delta)
    return _expression_lambda_max(presolved)


def bracket_floor(presolved: Presolved, rtol: float, guess: Floats | None = None) -> Floor:
    """``guess`` is a gradient whose large rows are likely to set the floor."""
    if presolved.ray is not None:
        return Floor(np.inf, np.inf, presolved.ray.dense(), None)
    if presolved.penalty.ridge:
        return Floor(0.0, 0.0, None, np.zeros(presolved.problem.delta.shape))
    if (problem := presolved.original.problem).has_unpenalised_solution:
        return Floor(0.0, 0.0, None, unpenalised_solution(problem))
    match presolved.penalty.kind:
        case "row norm":
            return row_norm_floor(presolved, rtol, guess)
        case "concave":
            return _concave_floor(presolved, rtol, guess)
        case "matrix norm":
            floor = norm_floor(presolved, lambda_max(presolved), rtol)
            if floor.upper <= floor.lower * (1 + rtol):
                return floor
    return _expression_floor(presolved, rtol, guess)


def floor_among(presolved: Presolved, lambdas: Floats) -> Floor:
    """A bracket just tight enough to say which of the λs lie above the floor, and how far."""
    for rtol in _WIDTHS:
        floor = bracket_floor(presolved, rtol)
        above = lambdas[lambdas >= floor.lower]
        if len(above) == 0 or above.min() - floor.upper >= (floor.upper - floor.lower) / 2:
            break
    return floor


def _row_norm_lambda_max(presolved: Presolved) -> float:
    problem, penalty = presolved.problem, presolved.penalty
    if penalty.weights.all():
        return presolved.first_entry
    # Under a ridge the unpenalised rows are not eliminated, so solve for them here.
    free = np.flatnonzero(penalty.weights == 0)
    gram = problem.factor.gram(free, free) + penalty.ridge * np.eye(len(free))
    gradient = problem.gradient(free, np.linalg.solve(gram, problem.delta[free]))
    gradient[free] = 0
    return float(penalty.dual_norms(gradient).max())


def _expression_lambda_max(presolved: Presolved) -> float:
    if (penalty := presolved.penalty).trust_prox:
        return prox_lambda_max(presolved)
    from msdacvx.cones.size import TooLargeError
    from msdacvx.solvers.floor.from_atoms import atom_lambda_max
    from msdacvx.solvers.floor.from_expression import conic_lambda_max

    slope = penalty.atoms and penalty.atoms.near_zero
    if slope is not None and (top := atom_lambda_max(presolved, slope)) is not None:
        return top
    try:
        return conic_lambda_max(presolved.problem, penalty.conic)
    except TooLargeError as error:
        if not penalty.has_prox:
            raise
        warn(f"λ_max is taken from the prox, unchecked. {error.cause}")
        return prox_lambda_max(presolved)


def _concave_floor(presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    """The floor of the convex penalty that is tangent at 0, from which reweighting starts."""
    penalty = presolved.penalty

    def in_lambdas(accuracy: float) -> tuple[Floor, Floor]:
        slopes = row_norm_floor(presolved, accuracy, guess)
        lower, upper = penalty.lambda_for(slopes.lower), penalty.lambda_for(slopes.upper)
        return slopes, replace(slopes, lower=lower, upper=upper)

    slopes, floor = in_lambdas(rtol)
    # The bracket is on the penalty's slope at 0. If that slope grows more slowly than λ, the
    # bracket on λ is wider, so search again with a narrower target.
    if slopes.upper <= slopes.lower * (1 + rtol) and 0 < floor.lower * (1 + rtol) < floor.upper:
        share = np.log(slopes.upper / slopes.lower) / np.log(min(floor.upper / floor.lower, 1e3))
        floor = in_lambdas(rtol * share / 2)[1]
    return floor


def _expression_floor(presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    if (penalty := presolved.penalty).trust_prox:
        return estimated_floor(presolved, lambda_max(presolved), rtol)
    from msdacvx.cones.size import TooLargeError
    from msdacvx.solvers.floor.from_atoms import atom_floor
    from msdacvx.solvers.floor.from_expression import conic_floor

    if penalty.atoms and (floor := atom_floor(presolved, penalty.atoms.far_away, rtol, guess)):
        return floor
    try:
        return conic_floor(presolved.problem, penalty.conic, rtol)
    except TooLargeError as error:
        if not penalty.has_prox:
            raise
        warn(f"The floor is estimated from the prox, unchecked. {error.cause}")
        return estimated_floor(presolved, lambda_max(presolved), rtol)
