"""What a solver is: what it is asked for, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.errors import progress
from msdacvx._utils.rows import SparseRows, stack
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

MAX_ITER = 100_000


class Status(Enum):
    COMPLETED = auto()
    SUPPORT_LIMIT = auto()  # The next solution has more than ``max_features`` rows.
    UNBOUNDED = auto()  # A ray shows that the next λ is below the floor.
    DIVERGED = auto()  # At the next λ a non-convex objective fell for ever, along a ray.
    STALLED = auto()  # The budget ran out. The last iterate is only a hint.


class Budget(Enum):
    """How hard to try at a λ that resists, as one near the floor does."""

    EARLY_EXIT = auto()  # Stall at once.
    SMALL = auto()  # Stall after one short fall-back.
    FULL = auto()  # Never stall: solve, find a ray, or leave it for the checker to refuse.


class Request(NamedTuple):
    tol: float  # The tolerance of the certificate.
    accuracy: float  # The tolerance that the solver aims at, which may be smaller.
    max_iter: int
    max_features: int
    solver: str = "auto"
    budget: Budget = Budget.FULL
    floor: float = 0.0  # A lower bound on the floor.
    likely: Indices | None = None  # Features to try first. They change only the time taken.
    # Under EARLY_EXIT, a support larger than this is taken as a sign that the floor is near.
    exit_support: int | None = None

    @property
    def support_limit(self) -> int:
        return self.max_features if self.exit_support is None else self.exit_support


class Iterates(NamedTuple):
    """Unchecked solutions at the leading λs of a request, on the union of their supports."""

    features: Indices
    thetas: Floats  # (number of λs, len(features), K-1)
    status: Status
    ray: SparseRows | None = None
    hints: list[Any] | None = None  # For the checker: a dual point at each λ.

    @classmethod
    def of(cls, points: Sequence[SparseRows], n_contrasts: int, *outcome: Any) -> "Iterates":
        return cls(*stack(points, n_contrasts), *outcome)

    def points(self, n_features: int) -> list[SparseRows]:
        return [SparseRows.on(self.features, rows, n_features) for rows in self.thetas]


class Unbounded(Exception):  # noqa: N818
    """Raised by `Solver.solve_at`, with a checked ray of the original problem."""

    def __init__(self, ray: SparseRows, status: Status = Status.UNBOUNDED) -> None:
        self.ray, self.status = ray, status


class Stalled(Exception):  # noqa: N818
    """Raised by `Solver.solve_at` when a budget other than the full one runs out."""


class Solver(ABC):
    """One algorithm for the presolved problem. A new one is a file, and an entry in `table`.

    It must define `accepts` and `solve_at`. It may replace `solve` if it has a better way along a
    path, and `repair`. An instance serves one path, and may keep what it has computed.
    """

    advice = "Raise max_iter or tol."  # For a solution that is not certified.

    def __init__(self, presolved: Presolved) -> None:
        self.presolved = presolved

    @classmethod
    @abstractmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        """None if the solver can take this convex penalty, and otherwise why not."""

    @abstractmethod
    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        """θ at one λ, from a start. It may raise `Unbounded` or `Stalled`."""

    def for_problem(self, presolved: Presolved) -> "Solver":
        """A solver for other weights or another δ. It may share what this one knows of Σ."""
        return type(self)(presolved)

    def solve(self, lambdas: Floats, request: Request) -> Iterates:
        """Follow decreasing λs, each from the solution before, for as long as there is one."""
        return self.follow(lambdas, request, [])

    def follow(
        self,
        lambdas: Floats,
        request: Request,
        known: list[SparseRows],
        starts: list[SparseRows] | None = None,
        solve_at: Callable[[float, SparseRows, Request], SparseRows] | None = None,
    ) -> Iterates:
        """Go on from the ``known`` leading solutions.

        Each λ starts from its entry in ``starts``, or else from the solution before. ``solve_at``
        takes the place of the method of that name.
        """
        p, n_contrasts = self.presolved.problem.delta.shape
        points, zero = list(known), SparseRows.zero((p, n_contrasts))
        with progress(len(lambdas), "path") as report:
            for index in range(len(known), len(lambdas)):
                start = starts[index] if starts else points[-1] if points else zero
                try:
                    theta = (solve_at or self.solve_at)(lambdas[index], start, request)
                except Unbounded as end:
                    return Iterates.of(points, n_contrasts, end.status, end.ray)
                except Stalled:
                    return Iterates.of(points, n_contrasts, Status.STALLED)
                if len(theta.support) > request.support_limit:
                    early = request.budget is Budget.EARLY_EXIT
                    status = Status.STALLED if early else Status.SUPPORT_LIMIT
                    return Iterates.of(points, n_contrasts, status)
                points.append(theta)
                report(len(points))
        return Iterates.of(points, n_contrasts, Status.COMPLETED)

    def repair(
        self, lambdas: Floats, iterates: Iterates, failed: Indices, request: Request
    ) -> Iterates | None:
        """Improve the points that the checker refused, worst first. None if nothing can be done."""
        return None

    def solve_again(
        self, lambdas: Floats, iterates: Iterates, failed: Indices, request: Request
    ) -> Iterates:
        """A repair for any solver: `solve_at` each failed point, from where it is."""
        p, n_contrasts = self.presolved.problem.delta.shape
        points = iterates.points(p)
        for index in sorted(failed.tolist()):
            try:
                points[index] = self.solve_at(lambdas[index], points[index], request)
            except Unbounded as end:
                return Iterates.of(points[:index], n_contrasts, end.status, end.ray)
            if len(points[index].support) > request.max_features:
                return Iterates.of(points[:index], n_contrasts, Status.SUPPORT_LIMIT)
        return Iterates.of(points, n_contrasts, iterates.status, iterates.ray)


def with_continuation(top: float, lambdas: Floats, floor: float) -> tuple[Floats, Indices]:
    """A grid from below ``top`` that holds ``lambdas`` with no wide gap, and their positions in it.

    θ changes with log(λ − floor), so gaps are measured in that.
    """
    heights, ratio = lambdas - floor, settings.continuation_ratio
    above = np.minimum(np.concatenate([[top], lambdas[:-1]]), top) - floor
    wide = ((heights < ratio**2 * above) & (heights > 0) & (above < np.inf)).nonzero()[0]
    if len(wide) == 0:
        return lambdas, np.arange(len(lambdas))
    extra, needed = np.zeros(len(lambdas), np.intp), np.log(heights[wide] / above[wide])
    extra[wide] = np.minimum(needed / np.log(ratio), settings.max_continuation_steps)
    steps = [floor + np.geomspace(above[i], heights[i], extra[i] + 2)[1:-1] for i in wide]
    grid = np.sort(np.concatenate([lambdas, *steps]))[::-1].copy()
    return grid, np.arange(len(lambdas)) + np.cumsum(extra)
