"""The scores R that stand for a witness Φ.

Any R with a feasible δ − Z'R bounds the objective below by −½‖R‖², so R need not equal ZΦ exactly.
But the test of feasibility and the gap must use the same R: a large part of Φ in the null space of
Z lets two ways of rounding ZΦ differ by any amount.
"""

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import EPS, LOST_SCORES
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem import Problem


def witness_scores(problem: Problem, features: Indices, rows: Floats) -> Floats:
    """(ZΦ)'; or 0 if it overflows, or is lost in its own rounding.

    Such noise can be so long that the rounding of Z'R would decide whether R is feasible.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        scores = problem.factor.project(features, rows.T)
        uncancelled = lengths(np.sqrt(problem.factor.variances[features])[:, None] * rows).sum()
        is_resolved = EPS * uncancelled <= LOST_SCORES * np.linalg.norm(scores) < np.inf
    return scores if is_resolved else np.zeros_like(scores)
