"""Which λ of a fold stands for which λ of the path on all the samples.

The floor is the λ below which the problem has no minimum.
A fold has fewer samples, and so a higher floor. Most of a path's change lies just above the floor,
so a shared λ would compare a fold's richest models with sparse ones. Where a floor binds, λs are
matched by their height instead: 1 at λ_max, and 0 at the floor. A single validation split is the
exception: its user expects the chosen λ to be the very one that was validated.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import Request, SolverChoice
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.floor import bracket_floor, lambda_max
from msdacvx.solvers.path.driver import FoldGrid, solve_at_heights, solve_grid, solve_lambdas
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.requests import why_no_grid
from msdacvx.solvers.path.solution import Path, finished
from msdacvx.solvers.settings import settings

LOWEST_HEIGHT = 0.01  # Lower predicts a little better still on real data, and takes far longer.
_FINE_BRACKET = 0.02  # How closely the floor is located for a path that goes so near it.
_LEAST_WIDTH = 4  # The least p / (n−K). With fewer features, fits near the floor overfit.
_MOST_FREEDOM = 500  # Beyond this n−K, going so near the floor takes minutes.


class FoldPath(NamedTuple):
    """The path that each fold of `MSDACV` solves: at shared λs, or at shared heights."""

    penalty: Penalty | None
    request: Request
    lambdas: Floats
    automatic_grid: bool
    heights: Floats | None = None  # In place of the λs.
    bracket: float = settings.rough_floor

    def solve(self, problem: Problem) -> list[Path]:
        penalty = bind(self.penalty, problem)
        if self.request.solver != "cvxpy":
            penalty = penalty.trusting_prox(objectives=False)
        if self.heights is not None:
            result = solve_at_heights(presolve(penalty), self.heights, self.bracket, self.request)
        elif self.automatic_grid and self.lambdas.all():
            result = solve_grid(presolve(penalty), FoldGrid(self.lambdas), self.request)
        else:
            result = solve_lambdas(penalty, self.lambdas, self.request)
        return [finished(result, penalty.problem)]

    def at_heights_of(self, path: Path, penalty: BoundPenalty) -> "FoldPath":
        """Match the folds' λs by height to those of ``path``, which is on all the samples."""
        floor, top = path.floor, path.lambdas[0]
        if not self.automatic_grid:
            top = lambda_max(presolve(penalty))
        if floor is None:
            floor = bracket_floor(presolve(penalty), settings.rough_floor).upper
        heights = np.ones(len(path))
        if floor < top:
            heights = np.maximum((path.lambdas - floor) / (top - floor), LOWEST_HEIGHT)
        bracket = _FINE_BRACKET if heights[-1] < 2 * LOWEST_HEIGHT else settings.rough_floor
        request = self.request._replace(likely=path.points.features)
        return self._replace(
            request=request, lambdas=path.lambdas, heights=heights, bracket=bracket
        )


def floor_and_top(penalty: BoundPenalty, solver: SolverChoice) -> tuple[float, float]:
    """The λs at the heights 0 and 1. Every λ above the first has a solution."""
    presolved = presolve(penalty if solver == "cvxpy" else penalty.trusting_prox(objectives=False))
    if (top := lambda_max(presolved)) == np.inf:
        raise why_no_grid(presolved)
    return min(bracket_floor(presolved, settings.fine_floor).upper, top), top


def can_approach_floor(penalty: BoundPenalty, request: Request) -> bool:
    """Whether going near the floor is likely to pay, and the solver is quick enough there."""
    problem = penalty.problem
    if not penalty.is_convex or penalty.ridge or problem.freedom > _MOST_FREEDOM:
        return False
    quick = request.solver != "cvxpy" and penalty.has_prox
    is_wide = presolve(penalty).n_usable >= _LEAST_WIDTH * problem.freedom
    return quick and is_wide and CoordinateDescent.accepts(penalty) is None


def acts_as_ridge(penalty: BoundPenalty) -> bool:
    """Whether a user's penalty leaves no floor although the data have one, as a ridge would.

    A grid that went on towards λ = 0 would then select nearly every feature, and take minutes.
    """
    if penalty.is_built_in or penalty.problem.has_unpenalised_solution:
        return False
    return bracket_floor(presolve(penalty), settings.rough_floor).lower == 0


def path_to_floor(penalty: BoundPenalty, n_lambdas: int, request: Request) -> Path:
    heights = np.geomspace(1, LOWEST_HEIGHT, n_lambdas)
    result = solve_at_heights(presolve(penalty), heights, _FINE_BRACKET, request)
    return finished(result, penalty.problem)
