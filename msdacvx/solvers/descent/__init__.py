"""Block coordinate descent: predict the features that a path will use, then sweep them at each λ.

Rough solutions at a few λs far apart, each followed by one pass over Z, find nearly all of them.
The path is then solved once, and the certificate catches any feature that was missed.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from msdacvx._utils.errors import progress
from msdacvx._utils.rows import SparseRows, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates, Status
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Budget, Request, Solver, Unbounded, with_continuation
from msdacvx.solvers.descent.products import GramBlock
from msdacvx.solvers.descent.working_set import WorkingSet
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

# The fewest features added at once. More means fewer passes over Z, and a larger block of Σ.
_MIN_INCREMENT = 48
# A rough solution is trusted to keep out the features whose gradient is below this share of λ.
_CLEAR_OF_ENTRY = 0.995
# One look-ahead reduces λ − floor by at most this ratio. Longer ones are fewer, but fail more.
_LOOK_AHEAD_RATIO = 0.19
# A tall problem takes in every feature once this share of them is in the working set.
_ALL_IN_SHARE = 0.1
# It does so at once if half of them would enter, each alone, at this multiple of the last λ.
_ALL_IN_DEPTH = 4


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
        if not presolved.penalty.is_built_in:
            self.advice = "Test the prox with check_penalty; if it is right, raise max_iter or tol."

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.has_row_prox else "This needs the prox of one row."

    def for_problem(self, presolved: Presolved) -> Solver:
        return CoordinateDescent(presolved, self._gram)

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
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
            last = slice(max(reached - 1, 0), reached)
            return Candidates(grid[last], work.features, work.thetas[last], status=Status.STALLED)
        self._wanted, self.has_solved_again = wanted[wanted < reached], False
        return self._candidates(lambdas, work, status)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        """Add the features that the prediction missed, and solve the failed points again.

        A feature can enter and leave between two look-aheads. It makes a run of points fail, so
        the worst of those points is enough to find it.
        """
        work, status = self._work, found.status
        assert work is not None
        grown = any(admit_violators(work, index) for index in self._wanted[failed])
        if not grown and not self.presolved.penalty.is_built_in:
            # A user's prox may hold large weights of its own, which magnify the margin on λ.
            return self.solve_again(found, failed, request._replace(accuracy=request.tol / 1000))
        if self.has_solved_again and not grown:
            return None
        self.has_solved_again = True
        for index in self._wanted[np.sort(failed)]:
            reached, outcome = work.solve(index, index + 1, request, warm=True)
            if outcome is not Status.COMPLETED:
                self._wanted, status = self._wanted[self._wanted < reached], outcome
                break
        return self._candidates(found.lambdas, work, status)

    def _candidates(self, lambdas: Floats, work: WorkingSet, status: Status) -> Candidates:
        ray = work.ray if status is Status.UNBOUNDED else None
        features, thetas = work.extract(self._wanted)
        return Candidates(lambdas[: len(thetas)], features, thetas, status=status, ray=ray)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        work = WorkingSet(self.presolved, np.array([lam]), request.accuracy, self._gram)
        work.start_from(start)
        while True:
            if work.solve(0, 1, request, warm=True)[1] is Status.UNBOUNDED and work.ray is not None:
                raise Unbounded(work.ray)
            if not admit_violators(work, 0):
                return SparseRows.on(work.features, work.thetas[0], start.n_features)


class DescentThen(Solver):
    """Coordinate descent while the support is small, and then a method that needs no block of Σ."""

    def __init__(self, presolved: Presolved, descent: Solver | None = None) -> None:
        super().__init__(presolved)
        self.descent = descent or CoordinateDescent(presolved)
        self.advice, self._has_taken_over = self.descent.advice, False

    @property
    @abstractmethod
    def descent_limit(self) -> int:
        """The largest support that is left to descent."""

    @abstractmethod
    def take_over(self, lambdas: Floats, request: Request, solved: list[SparseRows]) -> Candidates:
        """Finish a path, whose leading λs descent has ``solved``."""

    def for_problem(self, presolved: Presolved) -> Solver:
        return type(self)(presolved, self.descent.for_problem(presolved))

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
        limit = min(self.descent_limit, request.max_features)
        head = self.descent.solve(lambdas, request._replace(max_features=limit))
        is_cut_short = head.status not in (Status.COMPLETED, Status.STALLED)
        self._has_taken_over = is_cut_short and limit < request.max_features
        if not self._has_taken_over:
            return head
        return self.take_over(lambdas, request, head.each(self.presolved.problem.n_features))

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        if self._has_taken_over:
            return self.solve_again(found, failed, request)
        return self.descent.repair(found, failed, request)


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


def predict_features(work: WorkingSet, start: int, reach: int, request: Request) -> tuple[int, int]:
    """Look ahead along the path from ``start``, halving the reach whenever that fails.

    Returns the end of the points whose features are predicted, and the reach to go on with.
    """
    heights = work.lambdas - request.floor
    theta = work.thetas[start - 1] if start else np.zeros(work.thetas.shape[1:])
    with progress(len(heights), "features") as report:
        while start < len(heights) and len(work.features) < work.presolved.n_usable:
            lowest = _LOOK_AHEAD_RATIO * heights[start]
            stop = min(start + reach, int(np.count_nonzero(heights >= lowest)))
            if (rough := _look_ahead(work, work.lambdas[stop - 1], theta, request)) is not None:
                start, theta = stop, rough
            elif stop - start > settings.shortest_look_ahead:
                reach = max((stop - start) // 2, settings.shortest_look_ahead)
            else:
                work.thetas[start - 1 : start, : len(theta)] = theta  # A hint for the floor.
                return start, reach
            report(start)
    return len(heights), reach


def _look_ahead(work: WorkingSet, lam: float, start: Floats, request: Request) -> Floats | None:
    """Add the features of one λ, and return a rough solution. None if it is too far to go."""
    near, clear = settings.near_entry, _CLEAR_OF_ENTRY
    if len(work.features) == 0:
        work.add(_first_features(work, lam, request))
    if len(work.features) >= work.presolved.n_usable:
        return start
    while (theta := work.solve_roughly(lam, start, request.support_limit)) is not None:
        norms = _dual_norms_outside(work, lam, theta)
        worst = norms.max() / lam
        if not worst > clear:
            break
        _admit(work, norms, lam, theta)
        if len(work.features) >= work.presolved.n_usable:
            break
        # Rows that barely violate move the other gradients little, by about a third as much. If
        # that cannot bring any feature near entry, another pass over Z would find nothing.
        if max(norms.max() / lam, near) + max(worst - 1, 0) / 3 < clear:
            break
        start = theta
    return theta


def _first_features(work: WorkingSet, lam: float, request: Request) -> Indices:
    presolved, increment, likely = work.presolved, _MIN_INCREMENT, request.likely
    if presolved.n_usable <= 2 * increment:  # Choosing among so few would cost more than it saves.
        return np.flatnonzero(presolved.entry_lambdas)
    norms = presolved.entry_lambdas.copy()
    # If most features will enter, forming Σ whole costs half as much as forming it in parts.
    is_unlimited = request.support_limit >= presolved.n_usable
    deep = _ALL_IN_DEPTH * work.lambdas[-1]
    if _is_tall(work) and is_unlimited and np.median(norms) > deep:
        return _usable(presolved)
    if likely is not None and len(likely) <= request.support_limit:
        norms[likely[norms[likely] > 0]] = np.inf
        increment = len(likely) + increment // 2
    return strongest(norms, settings.near_entry * lam, increment)


def _is_tall(work: WorkingSet) -> bool:
    n, p = work.presolved.problem.factor.shape
    # A factor that is definite by its structure has p rows or more, however few the samples are.
    return n > p and not work.presolved.original.problem.factor.is_definite


def _usable(presolved: Presolved) -> Indices:
    return np.flatnonzero(np.isfinite(presolved.penalty.weights))


def admit_violators(work: WorkingSet, index: int) -> bool:
    """If features outside the working set should be non-zero, add them and those nearly so."""
    lam, theta = work.lambdas[index], work.thetas[index]
    norms = _dual_norms_outside(work, lam, theta)
    if not norms.max() > lam:
        return False
    _admit(work, norms, lam, theta)
    return True


def first_violation(work: WorkingSet, old_size: int, start: int, last: int) -> int:
    """The first point of a segment that the features just added would change."""
    thetas, factor = work.thetas[start : last + 1].swapaxes(1, 2), work.presolved.problem.factor
    products = factor.covariance_times(work.features, thetas, work.features[old_size:])
    gradients = (work.delta[:, old_size:] - products).swapaxes(1, 2)
    count, _, n_contrasts = gradients.shape
    steps = np.outer(work.lambdas[start : last + 1], work.weights[old_size:]).ravel()
    features = np.tile(work.features[old_size:], count)
    moves = work.prox(gradients.reshape(-1, n_contrasts), steps, features)
    return start + int(moves.reshape(count, -1).any(axis=1).argmax())


def _dual_norms_outside(work: WorkingSet, lam: float, theta: Floats) -> Floats:
    norms = work.presolved.penalty.dual_norms(work.gradient(theta), settings.near_entry * lam)
    norms[work.features] = 0
    return norms


def _admit(work: WorkingSet, norms: Floats, lam: float, theta: Floats) -> None:
    """Add the strongest features, at most doubling the support, and clear their dual norms."""
    increment = max(_MIN_INCREMENT, int(np.count_nonzero(theta.any(axis=1))))
    new = strongest(norms, settings.near_entry * lam, increment)
    share = (len(work.features) + len(new)) / work.presolved.problem.n_features
    if _is_tall(work) and work.lambdas[-1] < lam / 10 and share > _ALL_IN_SHARE:
        new = np.setdiff1d(_usable(work.presolved), work.features)
    work.add(new)
    norms[new] = 0
