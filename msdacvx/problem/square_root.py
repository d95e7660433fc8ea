"""A factor Z with Z'Z = Σ, for a Σ that is given as a matrix.

The work is done on the correlation matrix, so that the rank does not depend on the features' units.
Cholesky's method with pivoting settles a covariance matrix that is exact up to rounding. Any other
matrix needs an eigendecomposition, which takes many times as long.
"""

import numpy as np

from msdacvx._utils.thresholds import EPS
from msdacvx._utils.types import Floats, Indices

_STRIP = 128  # Rows of a p × p matrix handled at a time. So few stay in the cache.
# An estimate of the least eigenvalue above this is too far from rounding to need a closer look.
_CLEARLY_DEFINITE = 1e4 * EPS


def square_root(sigma: Floats) -> Floats:
    """A factor Z with Z'Z = sigma and as many rows as sigma's rank, but at least one."""
    deviations = np.sqrt(np.abs(np.diag(sigma)))
    correlation = _correlation(sigma, np.where(deviations > 0, deviations, 1))
    root, dependent = _pivoted_root(correlation)
    if len(dependent):
        remainder = _remainder_norm(correlation, root, dependent)
        # By Weyl's inequality, no eigenvalue that the root leaves out exceeds the remainder's norm.
        if not remainder <= _rounding_level(len(sigma), _largest_eigenvalue(root)):
            root = _root_by_eigenvalues(correlation, root)
    if len(root) == 0:
        return np.zeros((1, len(sigma)))
    root *= deviations
    return root


def _rounding_level(size: int, largest_eigenvalue: float) -> float:
    """The size below which an eigendecomposition cannot tell an eigenvalue from 0."""
    return 8 * size * EPS * largest_eigenvalue


def _correlation(sigma: Floats, deviations: Floats) -> Floats:
    correlation = np.empty(sigma.shape)
    for start in range(0, len(sigma), _STRIP):
        strip, onwards = slice(start, start + _STRIP), slice(start, None)
        units = np.outer(deviations[strip], deviations[onwards])
        upper, lower = sigma[strip, onwards] / units, sigma[onwards, strip].T / units
        if np.abs(upper - lower).max() > 1e-8:
            raise ValueError("sigma is not symmetric; pass a covariance matrix.")
        mean = _without_tiny_entries((upper + lower) / 2)
        correlation[strip, onwards], correlation[onwards, strip] = mean, mean.T
    return correlation


def _without_tiny_entries(block: Floats) -> Floats:
    """Zero, in place, entries far below rounding. Their products would be subnormal, and slow."""
    block[np.abs(block) < EPS**2] = 0
    return block


def _pivoted_root(correlation: Floats) -> tuple[Floats, Indices]:
    """Cholesky's factor with pivoting, cut off at rounding, and the features that gave no pivot.

    An eigendecomposition loses eigenvalues below ε times the largest. Cholesky's method resolves
    them down to the rounding of the entries, so it can find a higher rank.
    """
    from scipy.linalg import lapack

    # The transpose is the same matrix, laid out as LAPACK wants it.
    lower, order, rank, _ = lapack.dpstrf(correlation.T, tol=EPS, lower=True)
    if rank:
        n_varying = int(np.count_nonzero(np.diag(correlation)))
        rank = _pivots_above_rounding(lower[:rank, :rank], n_varying)
    root, positions = np.empty((rank, len(order))), np.argsort(order)
    for start in range(0, rank, _STRIP):
        strip = slice(start, min(start + _STRIP, rank))
        root[strip] = _without_tiny_entries(np.triu(lower.T[strip], start)).take(positions, axis=1)
    return root, order[rank:] - 1


def _pivots_above_rounding(lower: Floats, n_varying: int) -> int:
    """Count the leading pivots of a Cholesky factor that are real. Its upper triangle is unread."""
    from scipy.linalg import lapack

    size, clear = len(lower), int((np.diag(lower) ** 2 > np.sqrt(EPS)).sum())
    # Given a norm of 1, LAPACK estimates 1/‖inverse‖₁, which is at most the least eigenvalue. If
    # that is large for the leading pivots, only the rows of the inverse after them are needed.
    if clear > size / 2 and lapack.dpocon(lower[:clear, :clear], 1, "L")[0] > _CLEARLY_DEFINITE:
        if clear == size:
            return size
        unit_vectors = np.eye(size, size - clear, -clear)
        inverse = lapack.dtrtrs(lower, unit_vectors, lower=True, trans=True)[0].T
    else:
        clear, inverse = 0, np.triu(lapack.dtrtri(lower, lower=True)[0].T).T
    # Each row of the factor's inverse is a combination of features with variance 1. Scaled to unit
    # length, the combinations have these variances.
    variances = 1 / np.einsum("ij,ij->i", inverse, inverse)
    # Rounding makes some pivots of a singular matrix positive, but hardly all of them.
    if size == n_varying and variances.min() > 2 * EPS:
        return size
    return clear + int(np.logical_and.accumulate(variances > 64 * EPS).sum())


def _remainder_norm(correlation: Floats, root: Floats, dependent: Indices) -> float:
    """The Frobenius norm of correlation − root'root, which is 0 outside the dependent features."""
    dependent = np.sort(dependent)
    columns, squares = root.take(dependent, axis=1), 0.0
    for start in range(0, len(dependent), _STRIP):
        strip, onwards = slice(start, start + _STRIP), slice(start, None)
        block = correlation[dependent[strip]].take(dependent[onwards], axis=1)
        block -= columns[:, strip].T @ columns[:, onwards]
        # Entries to the right of the diagonal block stand for their mirror images too.
        squares += 2 * np.vdot(block, block) - np.vdot(block[:, :_STRIP], block[:, :_STRIP])
    return float(np.sqrt(squares))


def _largest_eigenvalue(root: Floats) -> float:
    """A lower bound on the largest eigenvalue of root'root, from the power method."""
    scores, value = np.ones(len(root)), 0.0
    for _ in range(6 if len(root) else 0):
        scores = root @ (scores / np.linalg.norm(scores) @ root)
        value = float(np.linalg.norm(scores))
    return value


def _root_by_eigenvalues(correlation: Floats, pivoted: Floats) -> Floats:
    """A row for each eigenvalue above rounding, unless ``pivoted`` is right and has more rows."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-10 * max(1, values[-1]):
        raise ValueError(
            f"sigma is not positive semidefinite: scaled, it has the eigenvalue {values[0]:.3g}."
        )
    cut = _rounding_level(len(values), values[-1])
    kept = values > cut
    if len(pivoted) > kept.sum() and np.abs(pivoted.T @ pivoted - correlation).max() <= cut:
        return pivoted
    return np.ascontiguousarray((vectors[:, kept] * np.sqrt(values[kept])).T)
