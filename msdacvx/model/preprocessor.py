"""From training samples to a `Problem`.

The steps are, in order: normal scores, the adjustment for covariates, standardising, the moments
and screening. Every classifier builds its problem here, and so does every fold from its own
training samples. Whatever is learnt from the samples therefore belongs here, where held-out samples
cannot leak in.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import Samples
from msdacvx.model.covariates import Adjustment
from msdacvx.model.normal_scores import NormalScores
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.problem.factor import dense_columns
from msdacvx.problem.problem import position_of, problem_of_samples

_AUTO_SCREEN = 2000
# Where features are near-copies, as in spectra, the classes may differ only in directions of tiny
# variance, which `AutoMSDA`'s usual ridges hide.
SMALL_RIDGE = 0.003


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """The settings of a classifier that define its problem, and what they learn from samples.

    `problem` learns, and leaves a copy that can `transform` in the problem's summary. The factors
    of standardising and screening go to the problem's encoding, and are folded into each rule.
    """

    reference: Any = None
    contrast: str = "reference"
    standardize: bool = False
    screen: int | None = None
    moments: Callable[..., Problem] | None = None
    normal_scores: bool | str = False
    penalty_weights: Floats | None = None  # For screening, which heeds those of 0 and infinity.
    # What was learnt.
    score_map: NormalScores | None = None
    adjustment: Adjustment | None = None

    @property
    def n_covariate_columns(self) -> int:
        return 0 if self.adjustment is None else len(self.adjustment.centre)

    def subset(self, features: Indices) -> "Preprocessor":
        """Keep what was learnt of these features only."""
        score_map = self.score_map and self.score_map.subset(features)
        adjustment = self.adjustment and self.adjustment.subset(features)
        return replace(self, score_map=score_map, adjustment=adjustment)

    def take(self, X: Any, features: Indices, rows: Indices | None = None) -> tuple[Floats, Floats]:
        """Some features of an encoded X, and its covariates' columns, as dense arrays."""
        covariates = np.arange(X.shape[1] - self.n_covariate_columns, X.shape[1])
        values = dense_columns(X, features, rows)
        return values, dense_columns(X, covariates, rows) if len(covariates) else values[:, :0]

    def transform(self, values: Floats, C: Floats) -> Floats:
        """Apply any normal scores, and then any adjustment for the covariates C."""
        values = values if self.score_map is None else self.score_map(values)
        return values if self.adjustment is None else self.adjustment.residuals(values, C)

    def problem(
        self, samples: Samples, train: Indices | None = None, scale: Floats | None = None
    ) -> Problem:
        """The problem of all the samples, or of a fold's, which may lack some classes.

        ``scale`` replaces the factors that standardising and screening would give.
        """
        from msdacvx.moments import MomentEstimator  # This loads scikit-learn.

        X, rows, pooled = self._pooled(samples, train)
        if not self.standardize and self.screen is None:
            return self._with_moments(pooled, X, rows)
        factors, merits = self.factors_and_merits(pooled)
        if scale is None:
            scale = factors.copy()
            if self.screen is not None:  # A screened-out column keeps its place, with the factor 0.
                scale[self._screened_out(merits)] = 0
        screens_first = isinstance(self.moments, MomentEstimator) and self.moments.takes_any_columns
        if self.moments is None or scale.all() or screens_first:
            return self._with_moments(pooled.scaled(scale), X, rows)
        whole = pooled.scaled(np.where(scale > 0, scale, factors))
        return self._with_moments(whole, X, rows).scaled((scale > 0) * 1.0)

    def _screened_out(self, merits: Floats) -> Indices:
        """Unpenalised features stay without taking a place, and excluded ones rank last."""
        weights = np.ones(len(merits)) if self.penalty_weights is None else self.penalty_weights
        ranking = np.lexsort((-merits, np.isinf(weights)))
        return ranking[weights[ranking] > 0][validate.count(self.screen, "screen") :]

    def pooled_problem(self, samples: Samples) -> Problem:
        """The problem before standardising, the moment estimator and screening."""
        return self._pooled(samples, None)[2]

    def _pooled(self, samples: Samples, train: Indices | None) -> tuple[Any, Indices, Problem]:
        """The mapped features, the rows of them that are trained on, and their pooled problem."""
        validate.one_of(self.contrast, "contrast", ("reference", "symmetric"))
        rows = np.arange(len(samples.codes)) if train is None else train
        present, codes = np.unique(samples.codes[rows], return_inverse=True)
        weights = None if samples.weights is None else samples.weights[rows]
        # A fold that lacks the reference class takes its first class instead.
        reference = int((present == position_of(self.reference, samples.classes)).argmax())
        counts = np.bincount(codes, weights)
        encoding = ClassEncoding(samples.classes[present], counts, reference, self.contrast)
        steps = {"normal scores": self.normal_scores, "covariates": samples.columns.covariates}
        encoding = replace(encoding, steps=tuple(name for name in steps if steps[name]))
        X, learnt = samples.X, replace(self, score_map=None, adjustment=None)
        if self.normal_scores is not False or samples.columns.covariates:
            X, learnt = self._learn(samples, rows, codes)
            rows = np.arange(len(rows))
        names = samples.columns.feature_names
        pooled = problem_of_samples(X, rows, codes, encoding, names, weights=weights)
        assert pooled.summary is not None
        return X, rows, replace(pooled, summary=replace(pooled.summary, preprocessor=learnt))

    def _learn(
        self, samples: Samples, rows: Indices, codes: Indices
    ) -> tuple[Floats, "Preprocessor"]:
        """These rows' features after normal scores and adjustment, and a copy that repeats both."""
        if self.normal_scores not in (True, False, "within-class"):
            raise ValueError(
                f"normal_scores must be True, False or 'within-class', not {self.normal_scores!r}."
            )
        X, weights = samples.X[rows], samples.each_weight[rows]
        X = (X.toarray() if validate.is_sparse(X) else X).astype(float, copy=False)
        X, C = np.split(X, [len(samples.columns.features)], axis=1)
        score_map = adjustment = None
        if self.normal_scores:
            within = self.normal_scores == "within-class"
            score_map, X = NormalScores.learn(X, codes, weights, within_classes=within)
        if covariates := samples.columns.covariates:
            adjustment = Adjustment.learn(covariates, C, X, codes, weights)
            X = adjustment.residuals(X, C)
        return X, replace(self, score_map=score_map, adjustment=adjustment)

    def _with_moments(self, pooled: Problem, X: Any, rows: Indices) -> Problem:
        from msdacvx.moments import MomentEstimator, estimate  # This loads scikit-learn.

        if self.moments is None:
            return pooled
        if isinstance(self.moments, MomentEstimator):
            return self.moments.from_pooled(pooled)
        if self.reference is not None or self.contrast != "reference":
            raise ValueError(
                "A moment estimator of your own defines δ, so it must apply any reference or "
                "contrast itself."
            )
        assert pooled.summary is not None
        X = (X.tocsr() if validate.is_sparse(X) else X)[rows]
        scale = pooled.summary.encoding.scale
        if scale is not None:
            X = X.multiply(scale).tocsr() if validate.is_sparse(X) else X * scale
        y = pooled.summary.encoding.classes[pooled.summary.codes]
        return estimate(self.moments, pooled, X, y, pooled.summary.weights)

    def factors_and_merits(self, pooled: Problem) -> tuple[Floats, Floats]:
        """Each column's standardising factor, and the share of its variance between classes."""
        assert pooled.summary is not None
        counts = pooled.summary.encoding.counts
        between = (pooled.summary.between_factor**2).sum(axis=0)
        n = counts.sum()
        total = (n - len(counts)) * pooled.factor.variances + between
        total = np.where(total > 0, total, n)
        # This share ranks columns as the F statistic does, even if none of the variance is within.
        return np.sqrt(n / total) if self.standardize else np.ones(len(total)), between / total


def auto_steps(ridge: float, normal_scores: bool | str) -> Preprocessor:
    """`AutoMSDA`'s steps at one ridge, apart from its moments.

    Ranks would destroy the nearly exact linear relations that the small ridge is for.
    """
    normal_scores = False if ridge == SMALL_RIDGE else normal_scores
    return Preprocessor(standardize=True, screen=_AUTO_SCREEN, normal_scores=normal_scores)
