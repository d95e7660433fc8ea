"""Find the features that a path will use, before solving it.

Rough solutions at a few λs far apart, each followed by one pass over Z, find nearly all of them.
The path is then solved once, and the certificate catches any feature that was missed.
"""

import numpy as np

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.solvers.task import Task, strongest
from msdacvx.solvers.trace import Limits
from msdacvx.solvers.working_set import WorkingSet

SHORTEST_LEAP = 8  # In points of the grid.
_LEAP_RATIO = 0.19  # A leap divides the height of λ above the floor by at most about five.
_NEAR = 0.85  # Features this close to entering are taken in.
_CLEAR = 0.98  # A rough solution shows that a feature below this share of λ stays out.
_MIN_INTAKE = 48


def gather(
    work: WorkingSet, start: int, leap: int, floor: float, limits: Limits
) -> tuple[int, int]:
    """Leap along the path from ``start``, halving the leap whenever one fails.

    Returns the end of the points whose features are gathered, and the leap to go on with.
    """
    heights = work.lambdas - floor
    theta = work.thetas[start - 1] if start else np.zeros(work.thetas.shape[1:])
    with progress(len(heights), "features") as report:
        while start < len(heights) and len(work.features) < work.task.usable:
            stop = min(start + leap, int((heights >= _LEAP_RATIO * heights[start]).sum()))
            if (landed := _leap(work, work.lambdas[stop - 1], theta, limits)) is not None:
                start, theta = stop, landed
            elif stop - start > SHORTEST_LEAP:
                leap = max((stop - start) // 2, SHORTEST_LEAP)
            else:
                work.thetas[start - 1 : start, : len(theta)] = theta  # A scout's hint.
                return start, leap
            report(start)
    return len(heights), leap


def _leap(work: WorkingSet, lam: float, start: Floats, limits: Limits) -> Floats | None:
    """Gather the features of one λ, and return a rough solution. None if it is too far to go."""
    if len(work.features) == 0:
        work.add(_first_features(work.task, lam, limits))
    if len(work.features) == work.task.usable:
        return start
    while (theta := work.probe(lam, start, limits.max_features)) is not None:
        scores = _outside_scores(work, lam, theta)
        worst = scores.max() / lam
        if not worst > _CLEAR:
            break
        _admit(work, scores, lam, theta)
        # Mild violators move the other rows little, so another pass would find nothing.
        if max(scores.max() / lam, _NEAR) + max(worst - 1, 0) / 3 < _CLEAR:
            break
        start = theta
    return theta


def _first_features(task: Task, lam: float, limits: Limits) -> Indices:
    if task.usable <= 2 * _MIN_INTAKE:  # So few cost less to carry along than to choose among.
        return np.flatnonzero(task.entry_scores)
    scores, intake = task.entry_scores.copy(), _MIN_INTAKE
    if limits.likely is not None and len(limits.likely) <= limits.max_features:
        scores[limits.likely[scores[limits.likely] > 0]] = np.inf
        intake = len(limits.likely) + _MIN_INTAKE // 2
    return strongest(scores, _NEAR * lam, intake)


def admit_violators(work: WorkingSet, index: int) -> bool:
    """If features outside the working set should be non-zero, add them and those nearly so."""
    lam, theta = work.lambdas[index], work.thetas[index]
    scores = _outside_scores(work, lam, theta)
    if not scores.max() > lam:
        return False
    _admit(work, scores, lam, theta)
    return True


def _outside_scores(work: WorkingSet, lam: float, theta: Floats) -> Floats:
    scores = work.task.scores(work.gradient(theta), _NEAR * lam)
    scores[work.features] = 0
    return scores


def _admit(work: WorkingSet, scores: Floats, lam: float, theta: Floats) -> None:
    """Add the strongest features, at most doubling the support, and clear their scores."""
    new = strongest(scores, _NEAR * lam, max(_MIN_INTAKE, int(theta.any(axis=1).sum())))
    work.add(new)
    scores[new] = 0
