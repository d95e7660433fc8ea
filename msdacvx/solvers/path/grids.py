"""Grids of λ, and how each kind of grid is cut short by the floor.

Finding the floor costs more than most paths do. So the driver first tries a grid on a limited
budget, and asks for the λs above the floor only if that attempt stalls.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.solvers.base import Budget, Request, Status
from msdacvx.solvers.floor import Floor, bracket_floor, floor_among
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings


class AboveFloor(NamedTuple):
    floor: Floor
    lambdas: Floats
    cut_short: bool
    ray: Floats | None = None  # The proof that the next λ has no solution, if the user needs one.


@dataclass(frozen=True, eq=False)
class Grid(ABC):
    lambdas: Floats

    def first_attempt(self, presolved: Presolved, request: Request) -> Request:
        """A small budget, unless there are too few features for a floor to be likely."""
        singular = presolved.n_usable > presolved.problem.freedom and not presolved.penalty.ridge
        return request._replace(budget=Budget.SMALL) if singular else request

    def needs_floor(self, status: Status) -> bool:
        return status is Status.STALLED

    @abstractmethod
    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        """``guess`` is a gradient whose large rows are likely to set the floor."""


class GivenGrid(Grid):
    """The user's λs. Each that has a solution gets one, however near the floor."""

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        floor = floor_among(presolved, self.lambdas)
        above = self.lambdas[self.lambdas >= floor.lower]
        return AboveFloor(floor, above, len(above) < len(self.lambdas), floor.ray)


@dataclass(frozen=True, eq=False)
class ClearGrid(Grid):
    """λs that are known to be above the floor."""

    floor: Floor

    def first_attempt(self, presolved: Presolved, request: Request) -> Request:
        return request._replace(floor=self.floor.lower)

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        return AboveFloor(self.floor, self.lambdas, False)


class FoldGrid(Grid):
    """The full data's default grid, used on a fold and cut short above the fold's own floor."""

    def first_attempt(self, presolved: Presolved, request: Request) -> Request:
        """Exit early if the support nears n−K, as it must before there can be a ray."""
        problem = presolved.original.problem
        if problem.has_unpenalised_solution:
            return request
        limit = problem.freedom * (1 + problem.freedom / problem.n_features)
        limit = int(limit * settings.early_exit_share) - presolved.n_eliminated
        if presolved.is_wide and not presolved.penalty.ridge and limit < request.max_features:
            return request._replace(budget=Budget.EARLY_EXIT, exit_support=max(limit, 0))
        return super().first_attempt(presolved, request)

    def needs_floor(self, status: Status) -> bool:
        return status in (Status.STALLED, Status.UNBOUNDED)

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        floor = bracket_floor(presolved, settings.rough_floor, guess)
        clear = self.lambdas[self.lambdas > floor.lower * settings.floor_clearance]
        return AboveFloor(floor, clear, len(clear) < len(self.lambdas))


class DefaultGrid(FoldGrid):
    """Geometric from λ_max. Where the floor cuts into it, its points are spread out above that."""

    @classmethod
    def below(
        cls, top: float, n_lambdas: int, min_ratio: float | None, presolved: Presolved
    ) -> "DefaultGrid":
        if min_ratio is None:
            min_ratio = 0.2 if presolved.has_few_samples else 1e-3
        return cls(np.geomspace(top, top * min_ratio, n_lambdas))

    def above_floor(self, presolved: Presolved, guess: Floats | None) -> AboveFloor:
        top, last, clearance = self.lambdas[0], self.lambdas[-1], settings.floor_clearance
        floor = bracket_floor(presolved, settings.rough_floor, guess)
        if floor.lower <= last <= floor.upper or floor.lower * clearance**2 > top:
            floor = bracket_floor(presolved, settings.fine_floor, guess)
        if last > min(floor.upper, clearance * floor.lower):
            return AboveFloor(floor, self.lambdas, False)
        # End a little above the floor, but below λ_max even if the two are close.
        end = min(clearance * floor.lower, np.sqrt(floor.upper) * np.sqrt(top))
        end = max(end, min(floor.upper * (1 + settings.fine_floor), clearance * floor.lower))
        lambdas = np.geomspace(top, end, len(self.lambdas)) if end < top else np.array([top])
        return AboveFloor(floor, lambdas, True)
