"""The compiled path: predict the working set, then sweep it at each λ."""

from collections.abc import Callable

import numpy as np

from msdacvx._utils.errors import progress
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import (
    Budget,
    Iterates,
    Request,
    Solver,
    Status,
    Unbounded,
    with_continuation,
)
from msdacvx.solvers.descent.gram import GramBlock
from msdacvx.solvers.descent.prediction import admit_violators, first_violation, predict_features
from msdacvx.solvers.descent.working_set import WorkingSet
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings


class CoordinateDescent(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j Ω_j(θ_j), one row at a time.

    It is Algorithm 1 of Mai, Yang and Zou as the errata correct it, on a working set with Anderson
    acceleration (Bertrand and Massias, 2021), and with Newton's method where sweeps stall.

    It is chosen for any penalty with a prox of one row. A sweep is cheap when few features are
    selected, and is indifferent to the features' scales.
    """

    def __init__(self, presolved: Presolved, gram: GramBlock | None = None) -> None:
        super().__init__(presolved)
        self.prox = presolved.penalty.row_prox  # Raises ProxError if the prox cannot be compiled.
        self._gram = gram or GramBlock(presolved)  # Shared by all calls of `solve_at`.
        self._work: WorkingSet | None = None  # That of the last path, kept for `repair`.
        self._wanted = np.empty(0, np.intp)  # The positions of the requested λs in its grid.
        self._repaired = False
        if not presolved.penalty.is_built_in:
            self.advice = "Test the prox with check_penalty; if it is right, raise max_iter or tol."

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.has_row_prox else "This needs the prox of one row."

    def for_problem(self, presolved: Presolved) -> Solver:
        return CoordinateDescent(presolved, self._gram)

    def solve(self, lambdas: Floats, request: Request) -> Iterates:
        presolved = self.presolved
        if presolved.penalty.ridge and lambdas[-1] == 0:
            # Every weight is 0 here, so λ only sets the scale of the tolerances.
            grid = np.full(len(lambdas), presolved.problem.delta_size)
            wanted = np.arange(len(lambdas))
        else:
            grid, wanted = with_continuation(presolved.first_entry, lambdas, request.floor)
        work = self._work = WorkingSet(presolved, grid, request.accuracy, GramBlock(presolved))
        with progress(len(grid), "path") as report:
            reached, status = _follow(work, request, report)
        if status is Status.STALLED or (
            request.budget is Budget.EARLY_EXIT and status is not Status.COMPLETED
        ):
            last = work.thetas[max(reached - 1, 0) : reached]
            return Iterates(work.features, last, Status.STALLED)
        self._wanted, self._repaired = wanted[wanted < reached], False
        return self._iterates(work, status)

    def repair(
        self, lambdas: Floats, iterates: Iterates, failed: Indices, request: Request
    ) -> Iterates | None:
        """Add the features that the prediction missed, and solve the failed points again.

        A feature can enter and leave between two look-aheads. It makes a run of points fail, so
        the worst of those points is enough to find it.
        """
        work, status = self._work, iterates.status
        assert work is not None
        grown = any(admit_violators(work, index) for index in self._wanted[failed])
        if self._repaired and not grown:
            return None
        self._repaired = True
        for index in self._wanted[np.sort(failed)]:
            reached, outcome = work.solve(index, index + 1, request, warm=True)
            if outcome is not Status.COMPLETED:
                self._wanted, status = self._wanted[self._wanted < reached], outcome
                break
        return self._iterates(work, status)

    def _iterates(self, work: WorkingSet, status: Status) -> Iterates:
        ray = work.ray if status is Status.UNBOUNDED else None
        return Iterates(*work.extract(self._wanted), status, ray)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        work = WorkingSet(self.presolved, np.array([lam]), request.accuracy, self._gram)
        work.start_from(start)
        while True:
            if work.solve(0, 1, request, warm=True)[1] is Status.UNBOUNDED and work.ray is not None:
                raise Unbounded(work.ray)
            if not admit_violators(work, 0):
                return SparseRows.on(work.features, work.thetas[0], start.n_features)


def _follow(
    work: WorkingSet, request: Request, report: Callable[[int], object]
) -> tuple[int, Status]:
    """Solve the working set's λs, a segment at a time. Returns the index reached."""
    count = reach = len(work.lambdas)
    start = int(np.count_nonzero(work.lambdas >= work.presolved.first_entry))
    while start < count:
        predicted, reach = predict_features(work, start, reach, request)
        if request.budget is Budget.EARLY_EXIT and predicted < count:
            return predicted, Status.STALLED
        # Where no look-ahead succeeds, a few points are solved first and checked afterwards.
        first, warm = start, False
        stop = predicted if predicted > start else min(start + settings.shortest_look_ahead, count)
        while True:
            reached, status = work.solve(first, stop, request, warm=warm, report=report)
            if status is Status.COMPLETED and stop == predicted:
                break
            if status is Status.STALLED or (status is Status.UNBOUNDED and reached == start):
                break
            # Even a segment cut short is checked: a missing feature may have caused the stop.
            last, size = reached - (status is not Status.SUPPORT_LIMIT), len(work.features)
            if not admit_violators(work, last):
                break
            first, warm = first_violation(work, size, start, last), True
        if status is not Status.COMPLETED:
            return reached, status
        start = stop
    return count, Status.COMPLETED
