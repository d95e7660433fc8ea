"""The compiled path: gather features, solve on them, and go on until the certificate holds."""

from collections.abc import Callable

import numpy as np

from msdacvx._progress import progress
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.solvers.floor import Floor, floor_among
from msdacvx.solvers.gathering import SHORTEST_LEAP, admit_violators, gather
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace
from msdacvx.solvers.working_set import WorkingSet

_STEPPING_RATIO = 0.8  # Wider gaps between λs are crossed by stepping stones.


def descend(
    task: Task,
    lambdas: Floats,
    limits: Limits,
    accuracy: float,
    find_floor: Callable[[Task, Floats], Floor] = floor_among,
) -> Trace:
    """Solve at decreasing ``lambdas``, aiming at ``accuracy``, which is at most the tolerance."""
    hasty = task.usable > task.reduced.freedom and not task.ridge
    trace = _descend(task, lambdas, limits, accuracy, 0.0, hasty)
    if trace is not None:
        return trace
    # Trouble means that the floor is near. θ changes with log(λ − floor), so step in that.
    floor = find_floor(task, lambdas)
    above = lambdas[lambdas >= floor.lower]
    trace = _descend(task, above, limits, limits.tol, floor.lower, False)
    assert trace is not None
    if len(above) == len(lambdas) or floor.ray is None or trace.stop_reason != "completed":
        return trace
    return trace._replace(stop_reason="floor", ray=SparseRows.of(floor.ray))


def _descend(
    task: Task, lambdas: Floats, limits: Limits, accuracy: float, floor: float, hasty: bool
) -> Trace | None:
    """None if a hasty attempt met a hard point."""
    if task.ridge and lambdas[-1] == 0:  # The kernel's tolerances are relative to λ.
        grid, wanted = np.full(len(lambdas), task.problem.delta_size), np.arange(len(lambdas))
    else:
        grid, wanted = with_stepping_stones(task.lambda_max, lambdas, floor)
    work = WorkingSet(task, grid, accuracy, hasty=hasty)
    room = limits._replace(max_features=limits.max_features - len(task.free))
    reached, reason = 0, "max_features"
    if room.max_features >= 0:
        with progress(len(grid), "path") as report:
            reached, reason = _follow(work, room, floor, report)
    if limits.scout and reason != "completed":
        last = slice(max(reached - 1, 0), reached)
        unchecked = Figures.join([], task.problem.delta.shape[1])
        return Trace(grid[last], *task.lift(work.features, work.thetas[last]), unchecked, reason)
    if reason == "hard":
        return None
    work.hasty = False
    wanted = wanted[wanted < reached]

    retried = False
    while True:
        features, thetas = task.lift(*work.extract(wanted))
        figures = task.check(lambdas[: len(wanted)], features, thetas)
        # A feature can enter and leave between two leaps; only the certificate sees that. It
        # usually fails a run of points, so the worst of them is enough to find it.
        short = np.flatnonzero(~(figures.shortfall <= limits.tol))
        failed, worst_first = wanted[short], np.argsort(-figures.kkt_residual[short])
        grown = any(admit_violators(work, index) for index in failed[worst_first])
        if len(failed) == 0 or (retried and not grown):
            ray = work.ray if reason == "floor" else None
            return Trace(lambdas[: len(wanted)], features, thetas, figures, reason, ray)
        retried = True
        for index in failed:
            reached, outcome = work.solve(index, index + 1, room, warm=True)
            if outcome != "completed":
                wanted, reason = wanted[wanted < reached], outcome
                break


def with_stepping_stones(top: float, lambdas: Floats, floor: float) -> tuple[Floats, Floats]:
    """A grid that holds ``lambdas`` with no wide gap, and their positions in it."""
    heights = lambdas - floor
    above = np.minimum(np.append(top, lambdas)[:-1], top) - floor
    wide = np.flatnonzero((heights < _STEPPING_RATIO**2 * above) & (heights > 0) & (above < np.inf))
    if len(wide) == 0:
        return lambdas, np.arange(len(lambdas))
    extra = np.zeros(len(lambdas), np.intp)
    extra[wide] = np.minimum(np.log(heights[wide] / above[wide]) / np.log(_STEPPING_RATIO), 40)
    stones = [floor + np.geomspace(above[i], heights[i], extra[i] + 2)[1:-1] for i in wide]
    grid = np.sort(np.concatenate([lambdas, *stones]))[::-1].copy()
    return grid, np.arange(len(lambdas)) + np.cumsum(extra)


def _follow(
    work: WorkingSet, limits: Limits, floor: float, report: Callable[[int], object]
) -> tuple[int, str]:
    count = leap = len(work.lambdas)
    start = int(np.count_nonzero(work.lambdas >= work.task.lambda_max))
    while start < count:
        gathered, leap = gather(work, start, leap, floor, limits)
        if limits.scout and gathered < count:
            return gathered, "hard"
        # Where no leap succeeds, a few points are solved first and checked afterwards.
        first, warm = start, False
        stop = gathered if gathered > start else min(start + SHORTEST_LEAP, count)
        while True:
            reached, reason = work.solve(first, stop, limits, warm=warm, report=report)
            if reason == "completed" and stop == gathered:
                break
            if reason == "hard" or (reason == "floor" and reached == start):
                break
            # Even a stretch cut short is checked: a missing feature may have caused the stop.
            last = reached if reason == "max_features" else reached - 1
            size = len(work.features)
            if not admit_violators(work, last):
                break
            first, warm = _first_violation(work, size, start, last), True
        if reason != "completed":
            return reached, reason
        start = stop
    return count, "completed"


def settle(work: WorkingSet, limits: Limits) -> None:
    """Solve at a working set's only λ, from the solution it holds, adding features as needed."""
    while True:
        work.solve(0, 1, limits, warm=True)
        if work.ray is not None or not admit_violators(work, 0):
            return


def _first_violation(work: WorkingSet, old_size: int, start: int, last: int) -> int:
    """The first point of a stretch that the features just added would change."""
    thetas, factor = work.thetas[start : last + 1].swapaxes(1, 2), work.task.reduced.factor
    products = factor.covariance_times(work.features, thetas, work.features[old_size:])
    gradients = (work.delta[:, old_size:] - products).swapaxes(1, 2)
    count, _, width = gradients.shape
    levels = np.outer(work.lambdas[start : last + 1], work.weights[old_size:]).ravel()
    moves = work.prox(
        gradients.reshape(-1, width), levels, np.tile(work.features[old_size:], count)
    )
    return start + int(moves.reshape(count, -1).any(axis=1).argmax())
