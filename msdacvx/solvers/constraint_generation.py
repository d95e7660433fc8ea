"""What the solvers share: which features to take in, and a small factor for them."""

import numpy as np

from msdacvx._utils.types import Floats, Indices

_MIN_INCREMENT = 40


def most_violated(violations: Floats, features: Indices, support_size: int) -> Indices:
    """The features outside ``features`` whose violations are positive, largest first."""
    outside = np.setdiff1d(np.flatnonzero(violations > 0), features)
    order = np.argsort(-violations[outside], kind="stable")
    return outside[order[: max(_MIN_INCREMENT, support_size)]]


def compact(matrix: Floats) -> Floats:
    """A matrix with the same Gram matrix, and no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > matrix.shape[1] else matrix
