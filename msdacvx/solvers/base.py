"""What a solver is, what it is asked for, and the steps that several solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.errors import progress
from msdacvx._utils.rows import SparseRows, stack, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates, Status
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

SolverChoice = str | Callable[[Any], Any]  # A name in `SOLVERS`, or a function from a case to θ.

MAX_ITER = 100_000
MIN_INCREMENT = 60  # Each round starts an external solver afresh, so small increments waste time.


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
    solver: SolverChoice = "auto"
    budget: Budget = Budget.FULL
    floor: float = 0.0  # A lower bound on the floor.
    likely: Indices | None = None  # Features to try first. They change only the time taken.
    # Under EARLY_EXIT, a support larger than this is taken as a sign that the floor is near.
    exit_support: int | None = None

    @property
    def support_limit(self) -> int:
        return self.max_features if self.exit_support is None else self.exit_support


class Unbounded(Exception):  # noqa: N818
    """Raised by `Solver.solve_at`, with a checked ray of the original problem."""

    def __init__(self, ray: SparseRows, status: Status = Status.UNBOUNDED) -> None:
        self.ray, self.status = ray, status


class Stalled(Exception):  # noqa: N818
    """Raised by `Solver.solve_at` when a budget other than the full one runs out."""


def raise_if_unbounded(presolved: Presolved, lam: float, ray: SparseRows) -> None:
    """Raise `Unbounded` if a ray of the presolved problem proves that λ is below the floor."""
    if presolved.unbounded_below(ray) > lam * (1 + 1e-12):
        raise Unbounded(presolved.postsolve_ray(ray))


class Solver(ABC):
    """One algorithm for the presolved problem. A new one is a file, and an entry in `SOLVERS`.

    It must define `accepts` and `solve_at`. It may replace `solve` if it has a better way along a
    path, and `repair`. An instance serves one path, and may keep what it has computed.
    """

    advice = "Raise max_iter or tol."  # For a solution that is not certified.

    def __init__(self, presolved: Presolved) -> None:
        self.presolved, self.has_solved_again = presolved, False
        self.hints: dict[float, Any] = {}  # By λ: a dual point that the checker is to try first.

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

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
        """Follow decreasing λs, each from the solution before, for as long as there is one."""
        return self.follow(lambdas, request, [])

    def follow(
        self,
        lambdas: Floats,
        request: Request,
        known: list[SparseRows],
        starts: list[SparseRows] | None = None,
        solve_at: Callable[[float, SparseRows, Request], SparseRows] | None = None,
    ) -> Candidates:
        """Go on from the ``known`` leading solutions.

        Each λ starts from its entry in ``starts``, or else from the solution before. ``solve_at``
        takes the place of the method of that name.
        """
        points, zero = list(known), SparseRows.zero(self.presolved.problem.delta.shape)
        with progress(len(lambdas), "path") as report:
            for index in range(len(known), len(lambdas)):
                start = starts[index] if starts else points[-1] if points else zero
                try:
                    theta = (solve_at or self.solve_at)(lambdas[index], start, request)
                except Unbounded as end:
                    return self.gather(lambdas, points, end.status, end.ray)
                except Stalled:
                    return self.gather(lambdas, points, Status.STALLED)
                if len(theta.support) > request.support_limit:
                    early = request.budget is Budget.EARLY_EXIT
                    status = Status.STALLED if early else Status.SUPPORT_LIMIT
                    return self.gather(lambdas, points, status)
                points.append(theta)
                report(len(points))
        return self.gather(lambdas, points, Status.COMPLETED)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        """Improve the points that the checker refused, worst first. None if nothing can be done."""
        return None

    def solve_again(
        self, found: Candidates, failed: Indices, request: Request
    ) -> Candidates | None:
        """A repair for any solver, tried once: `solve_at` each failed point, from where it is."""
        if self.has_solved_again:
            return None
        self.has_solved_again = True
        lambdas, points = found.lambdas, found.each(self.presolved.problem.n_features)
        for index in sorted(failed.tolist()):
            try:
                points[index] = self.solve_at(lambdas[index], points[index], request)
            except Unbounded as end:
                return self.gather(lambdas, points[:index], end.status, end.ray)
            if len(points[index].support) > request.max_features:
                return self.gather(lambdas, points[:index], Status.SUPPORT_LIMIT)
        return self.gather(lambdas, points, found.status, found.ray)

    def gather(
        self,
        lambdas: Floats,
        points: list[SparseRows],
        status: Status,
        ray: SparseRows | None = None,
    ) -> Candidates:
        """The solutions at the leading λs, on the union of their supports."""
        features, thetas = stack(points, self.presolved.problem.delta.shape[1])
        lambdas = lambdas[: len(points)]
        hints = [self.hints.get(lam) for lam in lambdas] if self.hints else None
        return Candidates(lambdas, features, thetas, hints=hints, status=status, ray=ray)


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


def grow(
    features: Indices, scores: Floats, threshold: float, count: int, least: int = MIN_INCREMENT
) -> Indices:
    """``features``, then up to ``max(count, least)`` others above ``threshold``, the highest first.

    This is constraint generation: few features matter to a sparse solution, so several small
    problems cost less than the whole one. Each caller has its own scores and test for stopping.
    """
    scores = scores.copy()
    scores[features] = -np.inf
    new = strongest(scores, threshold, max(count, least))
    return np.concatenate([features, new[np.argsort(-scores[new], kind="stable")]])


def compact(matrix: Floats) -> Floats:
    """A matrix with the same Gram matrix, and no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > matrix.shape[1] else matrix
