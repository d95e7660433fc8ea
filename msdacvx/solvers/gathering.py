"""Find the features that a path will use, before solving it.

Rough solutions at a few λs far apart, each followed by one pass over Z, find nearly all of them.
The path is then solved once, and the certificate catches any feature that was missed.
"""

from msdacvx._progress import progress
from msdacvx._types import Floats
from msdacvx.solvers.task import strongest
from msdacvx.solvers.working_set import WorkingSet

SHORTEST_LEAP = 8  # In points of the grid.
_LEAP_RATIO = 0.19  # A leap divides the height of λ above the floor by at most about five.
_NEAR = 0.85  # Features this close to entering are taken in.
_CLEAR = 0.98  # A rough solution shows that a feature below this share of λ stays out.
_MIN_INTAKE = 48


def gather(
    work: WorkingSet, start: int, leap: int, floor: float, max_features: int
) -> tuple[int, int]:
    """Leap along the path from ``start``, halving the leap whenever one fails.

    Returns the end of the points whose features are gathered, and the leap to go on with.
    """
    heights = work.lambdas - floor
    with progress(len(heights), "features") as report:
        while start < len(heights) and len(work.features) < work.task.usable:
            stop = min(start + leap, int((heights >= _LEAP_RATIO * heights[start]).sum()))
            if _gather_at(work, start, stop - 1, max_features):
                start = stop
            elif stop - start > SHORTEST_LEAP:
                leap = max((stop - start) // 2, SHORTEST_LEAP)
            else:
                return start, leap
            report(start)
    return len(heights), leap


def _gather_at(work: WorkingSet, start: int, index: int, max_features: int) -> bool:
    lam = work.lambdas[index]
    if len(work.features) == 0:
        _admit(work, work.task.entry_scores.copy(), index)
    work.thetas[index] = work.thetas[start - 1] if start else 0
    while work.probe(index, max_features):
        scores = _outside_scores(work, index)
        worst = scores.max() / lam
        if not worst > _CLEAR:
            return True
        _admit(work, scores, index)
        # Mild violators move the other rows little, so another pass would find nothing.
        if max(scores.max() / lam, _NEAR) + max(worst - 1, 0) / 3 < _CLEAR:
            return True
    work.thetas[index] = 0
    return False


def admit_violators(work: WorkingSet, index: int) -> bool:
    """If features outside the working set should be non-zero, add them and those nearly so."""
    scores = _outside_scores(work, index)
    if not scores.max() > work.lambdas[index]:
        return False
    _admit(work, scores, index)
    return True


def _outside_scores(work: WorkingSet, index: int) -> Floats:
    scores = work.task.scores(work.gradient(index), _NEAR * work.lambdas[index])
    scores[work.features] = 0
    return scores


def _admit(work: WorkingSet, scores: Floats, index: int) -> None:
    """Add the strongest features, at most doubling the support, and clear their scores."""
    intake = max(_MIN_INTAKE, int(work.thetas[index].any(axis=1).sum()))
    new = strongest(scores, _NEAR * work.lambdas[index], intake)
    work.add(new)
    scores[new] = 0
