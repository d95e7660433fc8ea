"""From training samples to a `Problem`.

The steps are, in order: normal scores, the adjustment for covariates, standardising, the moments
and screening. Every classifier builds its problem here, and so does every fold from its own
training samples. Whatever is learnt from the samples therefore belongs here, where held-out samples
cannot leak in. X holds the features first, and then the covariates' columns.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.moments import MomentEstimator, estimate
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.problem.covariates import Adjustment, Covariate, owners, refuse_confounded
from msdacvx.problem.feature_map import FeatureMap, dense_columns
from msdacvx.problem.normal_scores import NormalScores
from msdacvx.problem.problem import position_of, problem_of_samples


class Samples(NamedTuple):
    """Checked training data. Every class has a sample, and every weight is positive."""

    X: Any
    classes: Any
    codes: Indices  # Each sample's position in ``classes``.
    weights: Floats | None = None
    names: tuple[str, ...] | None = None  # Of the features.

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any = None, names: Any = None) -> "Samples":
        """Samples of weight 0 are left out."""
        X = validate.as_matrix(X)
        classes, codes = validate.encode_labels(y, X.shape[0])
        if (weights := validate.sample_weights(sample_weight, len(codes))) is None:
            return cls(X, classes, codes, None, names)
        kept = np.flatnonzero(weights)
        if len(kept) < len(codes):
            X = (X.tocsr() if validate.is_sparse(X) else X)[kept]
            classes, codes = validate.encode_labels(classes[codes[kept]], len(kept))
        return cls(X, classes, codes, weights[kept], names)

    @property
    def each_weight(self) -> Floats:
        return np.ones(len(self.codes)) if self.weights is None else self.weights


class Preparation(NamedTuple):
    """The settings of a classifier that define its problem, apart from λ and the penalty."""

    reference: Any = None
    contrast: str = "reference"
    standardize: bool = False
    screen: int | None = None
    moments: Callable[..., Problem] | None = None
    normal_scores: bool | str = False
    covariates: tuple[Covariate, ...] = ()
    penalty_weights: Floats | None = None  # For screening, which heeds those of 0 and infinity.

    def problem(
        self, samples: Samples, train: Indices | None = None, scale: Floats | None = None
    ) -> Problem:
        """The problem of all the samples, or of a fold's, which may lack some classes.

        ``scale`` replaces the factors that standardising and screening would give.
        """
        X, rows, pooled = self._pooled(samples, train)
        if not self.standardize and self.screen is None:
            return self._with_moments(pooled, samples, train, X, rows)
        factors, merits = self.factors_and_merits(pooled)
        if scale is None:
            scale = factors.copy()
            if self.screen is not None:  # A screened-out column keeps its place, with the factor 0.
                scale[self._screened_out(merits)] = 0
        screens_first = isinstance(self.moments, MomentEstimator) and self.moments.takes_any_columns
        if self.moments is None or scale.all() or screens_first:
            return self._with_moments(pooled.scaled(scale), samples, train, X, rows)
        whole = pooled.scaled(np.where(scale > 0, scale, factors))
        return self._with_moments(whole, samples, train, X, rows).scaled((scale > 0) * 1.0)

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
        steps = {"normal scores": self.normal_scores, "covariates": self.covariates}
        encoding = replace(encoding, steps=tuple(name for name in steps if steps[name]))
        X, feature_map = samples.X, FeatureMap()
        if self.normal_scores is not False or self.covariates:
            X = dense_columns(X, np.arange(X.shape[1]), rows) if validate.is_sparse(X) else X[rows]
            X, feature_map = self._mapped(X, codes, samples.each_weight[rows], train is None)
            rows = np.arange(len(rows))
        pooled = problem_of_samples(X, rows, codes, encoding, samples.names, weights=weights)
        return X, rows, replace(pooled, feature_map=feature_map)

    def _mapped(
        self, X: Any, codes: Indices, weights: Floats, is_whole: bool
    ) -> tuple[Floats, FeatureMap]:
        """A fold may confound a covariate with the classes by chance, and is not refused for it."""
        if self.normal_scores not in (True, False, "within-class"):
            raise ValueError(
                f"normal_scores must be True, False or 'within-class', not {self.normal_scores!r}."
            )
        validate.refuse_non_finite(X, None)
        n_features = X.shape[1] - len(owners(self.covariates))
        X, C = np.split(X.astype(float, copy=False), [n_features], axis=1)
        normal_scores = adjustment = None
        if self.normal_scores:
            within = self.normal_scores == "within-class"
            normal_scores, X = NormalScores.learn(X, codes, weights, within_classes=within)
        if self.covariates:
            if is_whole:
                refuse_confounded(self.covariates, C, codes, weights)
            adjustment = Adjustment.learn(self.covariates, C, X, codes, weights)
            X = adjustment.residuals(X, C)
        return X, FeatureMap(normal_scores, adjustment)

    def _with_moments(
        self, pooled: Problem, samples: Samples, train: Indices | None, X: Any, rows: Indices
    ) -> Problem:
        if self.moments is None:
            return pooled
        if isinstance(self.moments, MomentEstimator):
            return self.moments.from_pooled(pooled)
        if self.reference is not None or self.contrast != "reference":
            raise ValueError(
                "A moment estimator of your own defines δ, so it must apply any reference or "
                "contrast itself."
            )
        assert pooled.design is not None
        X, scale = (X.tocsr() if validate.is_sparse(X) else X)[rows], pooled.design.scale
        if scale is not None:
            X = X.multiply(scale).tocsr() if validate.is_sparse(X) else X * scale
        chosen = slice(None) if train is None else train
        weights = None if samples.weights is None else samples.weights[chosen]
        return estimate(self.moments, pooled, X, samples.classes[samples.codes[chosen]], weights)

    def factors_and_merits(self, pooled: Problem) -> tuple[Floats, Floats]:
        """Each column's standardising factor, and the share of its variance between classes."""
        assert pooled.design is not None
        counts, between = pooled.design.counts, (between_factor(pooled) ** 2).sum(axis=0)
        n = counts.sum()
        total = (n - len(counts)) * pooled.factor.variances + between
        total = np.where(total > 0, total, n)
        # This share ranks columns as the F statistic does, even if none of the variance is within.
        return np.sqrt(n / total) if self.standardize else np.ones(len(total)), between / total


def between_factor(problem: Problem) -> Floats:
    """The (K, p) matrix with rows √n_k·(μ_k − μ): a factor of the between-class scatter."""
    assert problem.design is not None and problem.means is not None
    counts = problem.design.counts
    return np.sqrt(counts)[:, None] * (problem.means - counts @ problem.means / counts.sum())
