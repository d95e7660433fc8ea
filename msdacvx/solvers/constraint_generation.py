"""Constraint generation: solve on a working set of features, and add those that violate optimality.

Few features matter to a sparse solution, so several small problems cost less than the whole one.
The solvers that call Clarabel or HiGHS, and the searches for the floor, all enlarge their sets by
`grow`. Each has its own measure of violation and its own test for stopping.
"""

import numpy as np

from msdacvx._utils.rows import strongest
from msdacvx._utils.types import Floats, Indices

MIN_INCREMENT = 60  # Each round starts an external solver afresh, so small increments waste time.


def grow(
    features: Indices, scores: Floats, threshold: float, count: int, least: int = MIN_INCREMENT
) -> Indices:
    """``features``, followed by the other features that score highest above ``threshold``.

    At most ``max(count, least)`` are added, the highest score first.
    """
    scores = scores.copy()
    scores[features] = -np.inf
    new = strongest(scores, threshold, max(count, least))
    return np.concatenate([features, new[np.argsort(-scores[new], kind="stable")]])


def compact(matrix: Floats) -> Floats:
    """A matrix with the same Gram matrix, and no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > matrix.shape[1] else matrix
