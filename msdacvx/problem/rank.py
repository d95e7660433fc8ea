"""Telling variation from rounding: in one column, in a combination of columns, and in a given Σ.

Whether the objective is bounded depends on Σ's null space. Columns are scaled to length 1 before
a rank is judged, so that the answer does not depend on the features' units.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.thresholds import (
    COLLINEAR_DATA,
    COLLINEAR_MOMENTS,
    EPS,
    NULL_DIRECTION,
    RESOLUTION,
    SMALLEST,
    WEAK_DIRECTION,
)
from msdacvx._utils.types import Floats, Indices

if TYPE_CHECKING:
    from msdacvx.problem.problem import Problem

ROUNDING = 1e-13  # Values that differ by no more than this share of their size are the same.
LARGEST_REMAINDER = 1e-9  # What subtracting equal numbers of up to about a million can leave.
_STRIP = 128  # Rows of a p × p matrix handled at a time. So few stay in the cache.
# An estimate of the least eigenvalue above this is too far from rounding to need a closer look.
_CLEARLY_DEFINITE = 1e4 * EPS


class Spectrum(NamedTuple):
    """A truncated SVD: Z[:, features] ≈ left · diag(values) · right' · diag(scale).

    ``undecided`` lists the features in a combination that is too small to resolve, yet larger than
    the rounding of X's entries. When it is empty, whatever was left out counts as exactly zero.
    """

    left: Floats
    values: Floats  # A column, as is ``scale``.
    right: Floats
    scale: Floats
    undecided: Indices

    def scores_for(self, rows: Floats) -> Floats:
        """The shortest R, in the basis ``left``, with Z[:, features]'R nearest to ``rows``."""
        return self.right.T @ (rows / self.scale) / self.values

    def null_part(self, rows: Floats) -> Floats:
        """Project on the null space of the scaled columns. ``rows`` must be in their units."""
        for _ in range(2):  # The second pass removes the rounding of the first.
            rows = rows - self.right @ (self.right.T @ rows)
        return rows


def spectrum(problem: "Problem", features: Indices) -> Spectrum:
    scale = np.sqrt(problem.squared_units[features])[:, None]
    columns = problem.factor.columns(features) / scale.T
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    rank = int((values > RESOLUTION * values[0]).sum())
    left, rest, undecided = left[:, :rank], right[rank:].T, features[:0]
    # Only samples can show whether a discarded singular value is real. A Σ given as a matrix holds
    # the squares of the singular values, and those this small are lost in its rounding.
    if problem.summary is not None and rank < min(len(features), problem.freedom):
        # Remove what errors in the class means and in the singular vectors contribute to each
        # discarded combination. It is real if what remains exceeds the rounding of X's entries.
        images = _centred(problem, columns @ rest)
        images -= left @ (left.T @ images)
        real = np.linalg.norm(images, axis=0) > entry_rounding(problem, features) @ np.abs(rest)
        undecided = leading(features, rest[:, real])
    return Spectrum(left, values[:rank, None], right[:rank].T, scale, undecided)


def entry_rounding(problem: "Problem", features: Indices) -> Floats:
    """Estimate each column of Z's relative error, from storing X in doubles and centring it."""
    if (summary := problem.summary) is None:
        return np.full(len(features), RESOLUTION / 16)
    offsets = ((summary.origin[features] + summary.means[:, features]) ** 2).mean(axis=0)
    variances = problem.factor.variances[features]
    ratios = np.divide(offsets, variances, out=np.zeros(len(features)), where=variances > 0)
    # A rounding moves a typical entry by about 0.2ε, so this leaves some room for chance.
    return np.minimum(0.35 * EPS * (1 + np.sqrt(1 + ratios)), RESOLUTION)


def leading(features: Indices, vectors: Floats) -> Indices:
    """The features with large coefficients in the combinations that are ``vectors``' columns."""
    sizes = np.linalg.norm(vectors, axis=1)
    return np.sort(features[sizes > 0.1 * sizes.max(initial=0)])


def nearly_collinear(problem: "Problem", features: Indices) -> Indices:
    """Those of the features that are in a combination with a variance lost in Σ's rounding."""
    if len(features) == 0:
        return features
    found = spectrum(problem, features)
    small = found.values[:, 0] < (COLLINEAR_DATA if problem.summary else COLLINEAR_MOMENTS)
    return np.union1d(found.undecided, leading(features, found.right[:, small]))


def weak_directions(problem: "Problem", is_free: Any, is_used: Any) -> tuple[Indices, Floats]:
    """Some features, and as rows their combinations v whose ‖Zv‖ is tiny but more than rounding.

    Each v is scaled to ‖Zv‖ = 1. The features are those in either mask; or only the free ones, if
    together they would outnumber Σ's rank.
    """
    rows = np.flatnonzero(is_free | is_used)
    rows = rows if len(rows) <= problem.freedom else np.flatnonzero(is_free)
    if not 1 < len(rows) <= problem.freedom:
        return rows, np.empty((0, len(rows)))
    scale = np.sqrt(problem.squared_units[rows])
    columns = problem.factor.compact_columns(rows) / scale
    _, values, vectors = np.linalg.svd(columns, full_matrices=False)
    weak = (values < WEAK_DIRECTION) & (values > NULL_DIRECTION * len(rows) ** 0.5)
    return rows, vectors[weak] / values[weak, None] / scale


def why_singular(problem: "Problem", features: Indices) -> str:
    columns = validate.describe_columns(features, problem.feature_names)
    return (
        f"Σ is singular to working precision: within the classes, {columns} are nearly "
        "collinear. Drop one of them, or use a larger λ or a ridge."
    )


def _centred(problem: "Problem", scores: Floats) -> Floats:
    if (summary := problem.summary) is not None and summary.is_plain:
        for code in range(summary.codes.max() + 1):
            members = summary.codes == code
            scores[members] -= scores[members].mean(axis=0)
    return scores


def is_constant(X: Floats, largest: float | None = None) -> np.ndarray:
    """Whether each column is constant up to rounding.

    Removing a batch effect leaves rounding errors in a constant feature. Standardising or ranking
    it would turn them into a signal.

    ``largest`` is the size of the whole table's values, if X holds only some of its columns.
    """
    lowest, highest = X.min(axis=0), X.max(axis=0)
    sizes = np.maximum(-lowest, highest)
    constant = highest - ROUNDING * sizes <= lowest
    # Whole numbers, such as time stamps, are exact however large they are.
    close = np.flatnonzero(constant & (lowest < highest))
    constant[close] = (X[:, close] % 1).any(axis=0)
    # A constant that was centred has lost its size. What remains is tiny beside the other columns,
    # and, unlike a feature in tiny units, it moves in a few steps of one power of two.
    largest = sizes.max(initial=0) if largest is None else largest
    limit = min(LARGEST_REMAINDER, 10 * ROUNDING * largest)
    tiny = np.flatnonzero(~constant & (sizes > SMALLEST) & (sizes <= limit))
    multiples = np.ldexp(X[:, tiny] - X[0, tiny], 12 - np.frexp(sizes[tiny])[1])
    constant[tiny] = (np.abs(multiples - np.rint(multiples)) < 1e-9).all(axis=0)
    return np.asarray(constant)


def square_root(sigma: Floats) -> Floats:
    """A factor Z with Z'Z = sigma and as many rows as sigma's rank, but at least one.

    The work is done on the correlation matrix. Cholesky's method with pivoting settles one that is
    exact up to rounding. Any other needs an eigendecomposition, which takes many times as long.
    """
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
