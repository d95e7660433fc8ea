"""Whether new samples lie far outside the training data, and the likely cause.

Each sample is reduced to four summaries of its selected features: their level, which a shift
moves; their size, which a factor moves; their norm, which follows the abundant features, where a
mistake with logs shows most; and their distance from the training means. Averaging over features
and compressing the tails keeps skewed or sparse features from raising false alarms.

The limits are rules of thumb, and no test at a stated level.
"""

from dataclasses import dataclass

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import Samples
from msdacvx.problem.factor import dense_columns

N_SUMMARIES = 4
_STEP = 0.25  # The limits of the summaries are rounded to this, so that they are no sample's own.
_LEAST_SPREAD = 0.12  # Of a summary. Without it, many features would make a trifling shift "far".
_SAMPLE_MARGIN = 2.0  # How many spreads one sample may lie beyond the training extremes.
_MEAN_MARGIN = 0.2  # How far a batch's mean summary may lie beyond the classes' means...
_STANDARD_ERRORS = 3.0  # ...in addition to this many standard errors.
_COVARIATE_MARGIN = 10.0  # How many deviations a numeric covariate may lie from its mean.
_LARGEST_LOG = 25  # Logs of counts or intensities seldom exceed this.
_SHARE = 0.2  # Fewer far samples than this share of a batch are taken for ordinary outliers.


@dataclass(frozen=True, eq=False)
class TrainingRange:
    """The selected features in training: after any log transform, but before the `Preprocessor`."""

    means: Floats  # (s,)
    deviations: Floats  # (s,)
    extremes: Floats  # Each summary's least and greatest value, rounded outwards, (2, 4)
    usual: Floats  # Likewise, over the classes' means, (2, 4)
    spreads: Floats  # Each summary's standard deviation within the classes, widened, (4,)
    covariate_deviations: Floats | None = None  # Of the covariates' columns, (c,)

    @classmethod
    def of(cls, samples: Samples, features: Indices) -> "TrainingRange | None":
        """None if no feature was selected."""
        if len(features) == 0:
            return None
        values, C = dense_columns(samples.X, features), samples.covariate_values
        codes, weights = samples.codes, samples.each_weight
        shares = weights / weights.sum()
        means = shares @ values
        deviations = _deviations(values, shares)
        summaries = _summaries(values, means, deviations)
        members = (codes == np.unique(codes)[:, None]) * shares
        centres = members @ summaries / members.sum(axis=1, keepdims=True)
        spreads = np.sqrt(shares @ (summaries - centres[codes]) ** 2)
        # Few samples understate the spreads, and the more so as they chose the features.
        n_residual = max(len(weights) - len(centres), 1)
        spreads = np.maximum(spreads, _LEAST_SPREAD) * (1 + 8 / n_residual + (8 / n_residual) ** 2)
        extremes = np.array([summaries.min(axis=0), summaries.max(axis=0)])
        # A batch may be all of one class, and all at one end of a covariate too.
        usual = extremes if C.size else np.array([centres.min(axis=0), centres.max(axis=0)])
        limits = rounded_outwards(extremes), rounded_outwards(usual)
        return cls(means, deviations, *limits, spreads, _deviations(C, shares) if C.size else None)

    def summaries(self, values: Floats) -> Floats:
        """Of shape (n, 4). Each sample may have NaN for missing cells, but not only NaN."""
        return _summaries(values, self.means, self.deviations)

    def far(self, summaries: Floats) -> np.ndarray:
        """Which samples lie far outside."""
        return _outside(summaries, self.extremes, _SAMPLE_MARGIN * self.spreads)

    def have_moved(self, summaries: Floats) -> bool:
        """Whether these samples lie outside on average, which shows a smaller change than `far`."""
        if len(summaries) < 5:
            return False
        margin = _MEAN_MARGIN + _STANDARD_ERRORS * self.spreads / np.sqrt(len(summaries))
        return bool(_outside(summaries.mean(axis=0), self.usual, margin))

    def far_covariates(self, centred: Floats) -> np.ndarray:
        """Which entries lie far outside, of the covariates' columns less their training means."""
        deviations = np.inf if self.covariate_deviations is None else self.covariate_deviations
        return np.asarray(np.abs(centred) > _COVARIATE_MARGIN * deviations)

    def are_rescaled(self, values: Floats) -> bool:
        """Whether both the size and the spread have changed twofold, which no shift would do."""
        sizes = np.sqrt(np.nanmean((values / np.hypot(self.means, self.deviations)) ** 2, axis=0))
        factors = np.nanmedian([sizes, np.nanstd(values / self.deviations, axis=0)], axis=1)
        return bool(factors.min() > 2 or factors.max() < 0.5)

    def warning(self, values: Floats, transform: str | None) -> str | None:
        """What to tell the user, if anything. ``values`` may hold NaN for missing cells."""
        values = values[~np.isnan(values).all(axis=1)]
        if len(values) == 0:
            return None
        summaries = self.summaries(values)
        far, moved = self.far(summaries), self.have_moved(summaries)
        if not moved and far.mean() < _SHARE:
            return None
        in_part = far.any() and not far.all() and (not moved or far.mean() < 0.5)
        subject = f"{far.sum()} of the {len(far)} new samples" if in_part else "The new values"
        cause = self.cause(values[far] if in_part else values, transform)
        return (
            f"{subject} lie far outside the training data, so the predictions and their "
            f"probabilities may be wrong. {cause}"
        )

    @np.errstate(all="ignore")
    def cause(self, values: Floats, transform: str | None) -> str:
        """Name the mistake whose undoing brings the values nearest to the training means."""
        seen = ~np.isnan(values).all(axis=0)
        values, means, deviations = values[:, seen], self.means[seen], self.deviations[seen]
        shift = np.median(np.nanmean(values, axis=0) - means)
        sizes = np.hypot(means, deviations)
        factor = np.median(np.sqrt(np.nanmean((values / sizes) ** 2, axis=0)))
        shifted = f"They seem shifted by about {shift:+.2g}, as by another batch or normalisation."
        scaled = f"They seem to be on another scale, about {factor:.2g} times as large."
        if transform is not None:  # A factor on the raw values is a shift of their logs.
            shifted = f"They seem to be on another scale, about {2**shift:.2g} times as large."
            scaled = "Their logs seem to be on another scale."
        undone = {shifted: [values - shift], scaled: [values / (factor or 1)]}
        twice = f"Were logs taken twice? The model applies {transform}, so give it raw values."
        if transform == "log-cpm":  # Logs, taken for counts, make all genes about equal.
            flat = np.nanstd(values) < 0.5 * np.hypot(means.std(), deviations.mean())
            return twice if flat else "Are these raw counts of all the training data's genes?"
        # Each mistake with logs is undone in the bases 2, e and 10.
        bases = np.log([2, np.e, 10])
        if transform is not None:
            undone[twice] = [(2**values - 1) * base / np.log(2) for base in bases]
        elif factor < 0.7 and np.nanmax(values) < _LARGEST_LOG:
            cause = "Were logs taken twice, or of these values but not of the training data?"
            undone[cause] = [np.expm1(values * base) for base in bases]
        elif factor > 2 and sizes.max() < _LARGEST_LOG < np.nanmax(values):
            cause = "Were logs not taken? The training data seem to have been logged."
            undone[cause] = [np.log1p(np.maximum(values, 0)) / base for base in bases]

        def misfit(restored: Floats) -> float:
            """How far the values' distances from the means exceed, or fall short of, the usual."""
            distances = np.abs(np.arcsinh((restored - means) / deviations))
            found = np.mean(np.nan_to_num(distances[~np.isnan(values)], nan=np.inf))
            centred = np.abs(np.arcsinh((np.nanmean(restored, axis=0) - means) / deviations))
            total = abs(found - self.usual[:, -1].mean()) + centred.mean()
            return float(np.nan_to_num(total, nan=np.inf))

        misfits = {cause: min(map(misfit, restored)) for cause, restored in undone.items()}
        best = min(misfits, key=misfits.__getitem__)
        if misfits[best] > 0.8 * misfit(values):
            return "Check that they were measured and prepared as the training data were."
        return best


def rounded_outwards(limits: Floats) -> Floats:
    """Lower and upper limits on a coarse grid. The 0.01 keeps a limit of 0 off the grid's edge."""
    return _STEP * np.array([np.floor(limits[0] / _STEP - 0.01), np.ceil(limits[1] / _STEP + 0.01)])


def _deviations(values: Floats, shares: Floats) -> Floats:
    units = np.where(values.any(axis=0), np.abs(values).max(axis=0), 1)  # Against overflow.
    deviations = units * np.sqrt(shares @ ((values - shares @ values) / units) ** 2)
    # Below a millionth of the mean, rounding would matter.
    return np.maximum(deviations, 1e-6 * np.where(values.any(axis=0), np.abs(shares @ values), 1))


@np.errstate(all="ignore")
def _summaries(values: Floats, means: Floats, deviations: Floats) -> Floats:
    """Each sample's level, size, norm and distance, of shape (n, 4)."""
    scores = np.arcsinh((values - means) / deviations)
    typical = np.hypot(means, deviations)
    ratios, shares = np.abs(values) / typical, (typical / typical.max()) ** 2 * ~np.isnan(values)
    sizes = np.nanmean(ratios, axis=1)
    norms = np.sqrt(np.nansum(shares * ratios**2, axis=1) / shares.sum(axis=1))
    level, distance = np.nanmean(scores, axis=1), np.nanmean(np.abs(scores), axis=1)
    # The 0.02 is for a sample that is all zeros.
    return np.column_stack([level, np.log(sizes + 0.02), np.log(norms + 0.02), distance])


def _outside(summaries: Floats, limits: Floats, margins: Floats) -> np.ndarray:
    below = summaries[..., :-1] < (limits[0] - margins)[:-1]  # A small distance is no fault.
    return below.any(axis=-1) | (summaries > limits[1] + margins).any(axis=-1)
