"""Normal scores: a monotone map for each feature, learnt from the training samples.

MSDA assumes normal classes. Replacing each value by a normal quantile of its rank removes skewness
and tames outliers, and makes the fit indifferent to any increasing transform of a feature.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from msdacvx._utils.jit import kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.constant import is_constant


@dataclass(frozen=True, eq=False)
class NormalScores:
    """Each array has a row for each feature."""

    knots: Floats  # The training values, in increasing order.
    scores: Floats  # What each of them becomes.
    # SeSDA's map is a step function, with this value below the first knot. Without it, the map
    # interpolates between the knots and is constant beyond them.
    lowest: float | None = None

    @classmethod
    def learn(
        cls, X: Floats, codes: Indices, weights: Floats, *, within_classes: bool
    ) -> tuple["NormalScores", Floats]:
        """The map, and X under it.

        The plain map is the rankit, Φ⁻¹((mid-rank − ½)/n). ``within_classes`` gives the map
        Σ_k π_k Φ⁻¹(F_k) of SeSDA (Mai and Zou, 2015), where F_k is class k's empirical distribution
        function, kept within 1/n_k² of 0 and 1.
        """
        columns = np.ascontiguousarray(X.T)
        order, knots, total = columns.argsort(axis=1), np.sort(columns, axis=1), weights.sum()
        if within_classes:
            scores, lowest = np.zeros(knots.shape), 0.0
            for k, size in enumerate(np.bincount(codes, weights)):
                shares = _weight_below(knots, order, weights * (codes == k), 1.0) / size
                margin = min(size**-2, 0.5)
                scores += size / total * ndtri(np.clip(shares, margin, 1 - margin))
                lowest += size / total * ndtri(margin)
            learnt = cls(knots, scores, float(lowest))
        elif (weights != 1).any():
            learnt = cls(knots, ndtri(_weight_below(knots, order, weights, 0.5) / total))
        else:  # The ranks are multiples of ½, so a table of quantiles is much quicker.
            learnt = cls(knots, _at_mid_ranks(knots, ndtri(np.arange(2 * total) / (2 * total))))
        learnt.scores[is_constant(X)] = 0  # The ranks of rounding errors mean nothing.
        transformed = np.empty(columns.shape)
        np.put_along_axis(transformed, order, learnt.scores, axis=1)
        return learnt, np.ascontiguousarray(transformed.T)

    def subset(self, features: Indices) -> "NormalScores":
        return replace(self, knots=self.knots[features], scores=self.scores[features])

    def __call__(self, X: Floats) -> Floats:
        lowest = np.nan if self.lowest is None else self.lowest
        return np.asarray(_look_up(self.knots, self.scores, lowest, np.array(X.T, order="C")).T)


@kernel
def _at_mid_ranks(knots: Floats, table: Floats) -> Floats:
    """For each knot, the table's entry at twice its mid-rank, less one."""
    result, n = np.empty(knots.shape), knots.shape[1]
    for j in range(len(knots)):
        first = 0
        for end in range(1, n + 1):
            if end == n or knots[j, end] > knots[j, end - 1]:
                for equal in range(first, end):
                    result[j, equal] = table[first + end]
                first = end
    return result


@kernel
def _weight_below(knots: Floats, order: Indices, weights: Floats, tie_share: float) -> Floats:
    """For each knot, the weight of the smaller values, plus a share of that of the equal ones."""
    result, n = np.empty(knots.shape), knots.shape[1]
    for j in range(len(knots)):
        first, below, tied = 0, 0.0, 0.0
        for i in range(n):
            tied += weights[order[j, i]]
            if i + 1 == n or knots[j, i + 1] > knots[j, i]:
                for equal in range(first, i + 1):
                    result[j, equal] = below + tie_share * tied
                first, below, tied = i + 1, below + tied, 0.0
    return result


@kernel
def _look_up(knots: Floats, scores: Floats, lowest: float, values: Floats) -> Floats:
    """Map each row of ``values`` in place. ``lowest`` is NaN for a map that interpolates."""
    n, is_step = knots.shape[1], not np.isnan(lowest)
    for j in range(len(values)):
        for i in range(values.shape[1]):
            value = values[j, i]
            above = np.searchsorted(knots[j], value, side="right")
            if above == 0:
                values[j, i] = lowest if is_step else scores[j, 0]
            elif above == n or is_step:
                values[j, i] = scores[j, above - 1]
            else:
                share = (value - knots[j, above - 1]) / (knots[j, above] - knots[j, above - 1])
                values[j, i] = (1 - share) * scores[j, above - 1] + share * scores[j, above]
    return values
