"""Normal scores: a monotone map for each feature, learnt from the training samples.

MSDA assumes normal classes. Replacing each value by a normal quantile of its rank removes skewness
and tames outliers, and makes θ indifferent to any increasing transform of a feature.

The training samples get their exact scores. New samples go through a summary of that map, which
holds no sample's value: a few knots, each the mean of a block of neighbouring values.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from msdacvx._utils.jit import jitable, kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.rank import is_constant

MOST_KNOTS = 9
SMALLEST_BLOCK = 5
_LARGEST_GRADE = 20  # Different people often agree in whole numbers up to this size.


@dataclass(frozen=True, eq=False)
class NormalScores:
    """A map that interpolates between its knots, and is constant beyond them.

    Each array has a row for each feature. A feature with fewer knots than others repeats its last.
    """

    knots: Floats  # In increasing order.
    scores: Floats  # What each knot becomes.
    is_exact: bool = False  # The knots are the training values, as in files before version 4.
    # The exact map within classes is a step function, with this value below the first knot.
    lowest: float | None = None

    @classmethod
    def learn(
        cls, X: Floats, codes: Indices, weights: Floats, *, within_classes: bool
    ) -> tuple["NormalScores", Floats]:
        """The map for new samples, and the exact scores of X."""
        exact, order = cls.exact(X, codes, weights, within_classes=within_classes)
        by_sample = np.empty(X.shape)
        np.put_along_axis(by_sample.T, order, exact.scores, axis=1)  # This undoes the sorting.
        return exact.in_blocks(_people(X, weights), order), by_sample

    @classmethod
    def exact(
        cls, X: Floats, codes: Indices, weights: Floats, *, within_classes: bool
    ) -> tuple["NormalScores", Indices]:
        """The map with a knot at every training value, and the sample that each knot came from.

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
            learnt = cls(knots, scores, lowest=float(lowest))
        else:
            learnt = cls(knots, ndtri(_weight_below(knots, order, weights, 0.5) / total))
        learnt.scores[is_constant(X)] = 0  # The ranks of rounding errors mean nothing.
        return replace(learnt, is_exact=True), order

    def in_blocks(self, counts: Indices, order: Indices) -> "NormalScores":
        """Summarise an exact map by the means of blocks, taking each sample ``counts`` times."""
        n = int(counts.sum())
        n_blocks = int(np.clip(n // SMALLEST_BLOCK, 2, MOST_KNOTS))
        # The samples that are to spare go mostly to the middle blocks, to space the scores evenly.
        shares = ndtr(np.linspace(-2.25, 2.25, n_blocks + 1)[1:-1])
        cuts = SMALLEST_BLOCK * np.arange(1, n_blocks) + (n - SMALLEST_BLOCK * n_blocks) * shares
        values, scores = self.knots, self.scores
        if (counts != 1).any():
            repeats = counts[order].ravel()
            values, scores = (each.repeat(repeats).reshape(-1, n) for each in (values, scores))
        return NormalScores(*_block_means(values, scores, np.append(cuts, np.inf)))

    def subset(self, features: Indices) -> "NormalScores":
        return replace(self, knots=self.knots[features], scores=self.scores[features])

    def __call__(self, X: Floats) -> Floats:
        lowest = np.nan if self.lowest is None else self.lowest
        return np.asarray(_look_up(self.knots, self.scores, lowest, np.array(X.T, order="C")).T)


def _people(X: Floats, weights: Floats) -> Indices:
    """How many people each row stands for: one, whatever its weight, and none if it is a copy.

    Equal rows of small whole numbers, such as all zeros, are taken for different people.
    """
    firsts: dict[bytes, int] = {}
    # Adding 0 turns -0.0 into 0.0.
    originals = [firsts.setdefault((row + 0.0).tobytes(), i) for i, row in enumerate(X)]
    totals = np.bincount(originals, weights, len(X))
    counts = (totals > 0).astype(np.intp)
    for i in np.flatnonzero(totals >= 2):
        if np.abs(X[i]).max(initial=0) <= _LARGEST_GRADE and not (X[i] % 1).any():
            counts[i] = min(totals[i], SMALLEST_BLOCK)
    return counts


@kernel
def _block_means(values: Floats, scores: Floats, cuts: Floats) -> tuple[Floats, Floats]:
    """Each block's mean value and mean score. A block ends near a rank in ``cuts``.

    Tied values stay together, so that the zeros of a count keep their own score. A feature that
    cannot fill two blocks gets a straight line.
    """
    n = values.shape[1]
    knots, levels = np.empty((len(values), len(cuts))), np.empty((len(values), len(cuts)))
    for j in range(len(values)):
        row, block, start, first, cut = values[j], 0, 0, 0, 0
        for end in range(1, n + 1):
            if end < n and row[end] == row[first]:
                continue
            if (first + end) / 2 > cuts[cut] and min(first - start, n - first) >= SMALLEST_BLOCK:
                knots[j, block] = _mean(row, start, first)
                levels[j, block] = _mean(scores[j], start, first)
                block, start = block + 1, first
            while start == first and (first + end) / 2 > cuts[cut]:
                cut += 1
            first = end
        knots[j, block:], levels[j, block:] = _mean(row, start, n), _mean(scores[j], start, n)
        if block == 0 and row[-1] > row[0]:  # Least squares, out to two standard deviations.
            centred = (row - knots[j, 0]) / (row[-1] - row[0])
            deviation = np.sqrt(np.mean(centred**2))
            run, rise = deviation * (row[-1] - row[0]), np.mean(centred * scores[j]) / deviation
            for position in range(len(cuts)):
                knots[j, position] += 2 * run if position else -2 * run
                levels[j, position] += 2 * rise if position else -2 * rise
    return knots, levels


@jitable
def _mean(values: Floats, start: int, end: int) -> float:
    """The mean of a slice, without rounding if its values are all equal."""
    excess = 0.0
    for i in range(start, end):
        excess += values[i] - values[start]
    return values[start] + excess / (end - start)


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
