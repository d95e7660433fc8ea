"""The numerical rank of some columns of Z, where Σ = Z'Z.

Whether the objective is bounded depends on Σ's null space. The columns are scaled to length 1
before their singular values are taken, so that the answer does not depend on the features' units.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.thresholds import COLLINEAR_DATA, COLLINEAR_MOMENTS, EPS, RESOLUTION
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.problem import Problem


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


def spectrum(problem: Problem, features: Indices) -> Spectrum:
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


def entry_rounding(problem: Problem, features: Indices) -> Floats:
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


def nearly_collinear(problem: Problem, features: Indices) -> Indices:
    """Those of the features that are in a combination with a variance lost in Σ's rounding."""
    if len(features) == 0:
        return features
    found = spectrum(problem, features)
    small = found.values[:, 0] < (COLLINEAR_DATA if problem.summary else COLLINEAR_MOMENTS)
    return np.union1d(found.undecided, leading(features, found.right[:, small]))


def why_singular(problem: Problem, features: Indices) -> str:
    columns = validate.describe_columns(features, problem.feature_names)
    return (
        f"Σ is singular to working precision: within the classes, {columns} are nearly "
        "collinear. Drop one of them, or use a larger λ or a ridge."
    )


def _centred(problem: Problem, scores: Floats) -> Floats:
    if (summary := problem.summary) is not None and summary.is_plain:
        for code in range(summary.codes.max() + 1):
            members = summary.codes == code
            scores[members] -= scores[members].mean(axis=0)
    return scores
