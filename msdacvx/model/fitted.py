"""A fitted classifier, apart from the estimator that made it: all that prediction needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import Columns
from msdacvx.model.covariates import owners
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model.training_range import TrainingRange
from msdacvx.problem.rule import LinearRule
from msdacvx.solvers.path.solution import Solution


@dataclass(frozen=True, eq=False)
class FittedModel:
    """New samples go through ``columns``, then ``preprocessor``, and then ``rule``."""

    columns: Columns
    preprocessor: Preprocessor  # What it learnt is kept for ``rule.features`` alone.
    solution: Solution | None  # None for the competitors that are not convex.
    rule: LinearRule
    classes: Any
    priors: Floats
    training_range: TrainingRange | None = None
    # The rest was learnt by cross-validation. Both corrections have been applied already.
    calibration: float = 1.0
    batch_correction: Floats | None = None
    n_groups: int | None = None
    cv_error: float | None = None
    cv_height: float | None = None  # Only from a model file: MSDACV finds its own on demand.

    @property
    def support(self) -> Indices:
        """The positions in X of the selected features."""
        return self.columns.features[self.rule.features]

    def scores(self, X: Any) -> Floats:
        """The class scores, (n, K), with a warning if X lies far outside the training data."""
        values, C = self.selected(self.columns.encode(X))
        known = self.training_range
        if known is not None and (message := known.warning(values, self.columns.log_transform)):
            warn(message)
        return self.score_selected(values, C)

    def selected(self, encoded: Any) -> tuple[Floats, Floats]:
        """The selected features and the covariates' columns, of what `Columns.encode` gave."""
        return self.preprocessor.take(encoded, self.rule.features)

    def score_selected(
        self, values: Floats, C: Floats, new_batches: Sequence[np.ndarray] = ()
    ) -> Floats:
        """The class scores of what `selected` gave, in which NaN counts as the training mean.

        Each of ``new_batches`` is a mask of samples, whose mean is moved to the training mean.
        """
        # The rule's centre is the training mean after normal scores and adjustment, so holes are
        # filled after those steps.
        holes, centre = np.isnan(values), self.rule.centre
        mapped = self.preprocessor.transform(np.where(holes, 0, values), C)
        for rows in new_batches:
            seen = ~holes[rows]
            excess = ((mapped[rows] - centre) * seen).sum(axis=0)
            mapped[rows] -= excess / np.maximum(seen.sum(axis=0), 1)
        scores = self.rule.scores(np.where(holes, centre, mapped))
        adjustment = self.preprocessor.adjustment
        return scores if adjustment is None else scores + adjustment.class_scores(C)

    def coordinates(self, X: Any) -> Floats:
        """The samples' positions along the rule's directions, (n, K-1)."""
        values, C = self.selected(self.columns.encode(X))
        return (self.preprocessor.transform(values, C) - self.rule.centre) @ self.rule.directions

    def coefficients(self) -> tuple[Floats, Floats]:
        """The scores' slopes on X's columns, (K, p), and their intercepts, (K,)."""
        rule, covariates = self.rule, self.columns.covariates
        slopes = np.zeros((len(self.classes), self.columns.n_columns))
        slopes[:, self.support] = rule.slopes.T
        intercepts = rule.intercepts - rule.centre @ rule.slopes
        if (adjustment := self.preprocessor.adjustment) is None:
            return slopes, intercepts
        intercepts += adjustment.class_intercepts
        # A covariate acts both directly and through the features that are adjusted for it.
        effects = adjustment.class_slopes - adjustment.slopes @ rule.slopes
        for index, mean, effect in zip(owners(covariates), adjustment.centre, effects, strict=True):
            if covariates[index].levels is None:
                slopes[:, covariates[index].position] = effect
                intercepts -= mean * effect
        return slopes, intercepts

    def calibrated(self, factor: float) -> "FittedModel":
        """The model whose class scores are ``factor`` times these."""
        rule, adjustment = self.rule, self.preprocessor.adjustment
        if adjustment is not None:
            slopes, intercepts = adjustment.class_slopes, adjustment.class_intercepts
            adjustment = replace(
                adjustment, class_slopes=factor * slopes, class_intercepts=factor * intercepts
            )
        return replace(
            self,
            preprocessor=replace(self.preprocessor, adjustment=adjustment),
            rule=replace(rule, slopes=factor * rule.slopes, intercepts=factor * rule.intercepts),
            calibration=factor * self.calibration,
        )
