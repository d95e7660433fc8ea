"""Adjusting the features for covariates, as in Pan, Mai and Zhang (2019).

Within the classes, each feature is regressed on the covariates C, and only its residual is used.
Those residuals are uncorrelated with C within the classes. So LDA on the projections and C together
is the sum of two scores: that of the projections, and that of C.

C is numeric here: a categorical covariate has one indicator column for each of its levels.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.rank import is_constant

_BATCH_WORDS = {"batch", "plate", "run", "lane", "chip", "slide", "site", "patient", "donor"}
_MEASUREMENT_WORDS = {"age", "rin", "bmi", "pmi", "weight", "height", "dose"}


class Covariate(NamedTuple):
    name: str  # As messages give it.
    position: int  # In the user's X.
    levels: tuple[str, ...] | None  # None if it is numeric.
    predicts: bool  # Otherwise it is only adjusted for, as a batch is.

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


def are_batch_codes(values: Floats, name: str) -> bool:
    """Whether numbers in ``adjust_for`` stand for categories. docs/covariates.md gives the rule.

    A doubt goes to categories: they remove a trend too, whereas a line leaves batches in place.
    """
    if (values % 1).any():
        return False
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    if words & (_BATCH_WORDS | _MEASUREMENT_WORDS):
        return bool(words & _BATCH_WORDS)
    distinct = np.unique(values)
    look_like_ages = len(distinct) > 12 and 10 <= distinct[0] < 100 and distinct[-1] <= 120
    return 3 * len(distinct) <= 2 * len(values) and not look_like_ages


def owners(covariates: tuple[Covariate, ...]) -> Indices:
    """For each column of C, the position of its covariate."""
    return np.repeat(np.arange(len(covariates)), [covariate.width for covariate in covariates])


def are_numbers(covariates: tuple[Covariate, ...]) -> np.ndarray:
    """For each column of C, whether it is a numeric covariate and not the indicator of a level."""
    return np.array([each.levels is None for each in covariates], bool)[owners(covariates)]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What was learnt of C, which has c columns."""

    covariates: tuple[Covariate, ...]
    centre: Floats  # The training mean, (c,)
    slopes: Floats  # α, (c, features)
    varies: Floats  # 0 for a feature that C explains entirely, and otherwise 1.
    class_slopes: Floats  # Of the LDA on C, (c, K). Zero for what does not predict.
    class_intercepts: Floats  # (K,)
    # The slopes of the class indicators on C, (c, K). Only fitting needs them, so no file has them.
    share_slopes: Floats | None = None

    @classmethod
    def learn(
        cls,
        covariates: tuple[Covariate, ...],
        C: Floats,
        X: Floats,
        codes: Indices,
        weights: Floats,
    ) -> "Adjustment":
        """A combination of covariates that is constant within the classes is left out."""
        from msdacvx.model.regression import Regression  # Predicting needs none of its imports.

        blocks, roots = _blocks(covariates, C, lone_levels=False), np.sqrt(weights)[:, None]
        within, n_classes = Regression(blocks, codes, weights), codes.max() + 1
        # A feature that is constant within the classes then gets a slope of exactly zero.
        anchored = X - X[np.unique(codes, return_index=True)[1]][codes]
        slopes = within.slopes(roots * anchored)
        residuals = X - _effects(covariates, within.centre, C, slopes)
        varies = (np.ptp(residuals, axis=0) > 1e-12 * np.abs(X).max(axis=0)) & ~is_constant(X)

        class_slopes, intercepts = np.zeros((C.shape[1], n_classes)), np.zeros(n_classes)
        if predictors := [j for j, covariate in enumerate(covariates) if covariate.predicts]:
            lda = Regression([blocks[j] for j in predictors], codes, weights)
            whitened = lda.pseudoinverse.T @ lda.means.T
            freedom = weights.sum() - n_classes
            class_slopes[np.isin(owners(covariates), predictors)] = freedom * lda.slopes(whitened)
            intercepts = -freedom * (whitened**2).sum(axis=0) / 2
        overall = Regression(blocks, np.zeros_like(codes), weights)
        shares = overall.slopes(roots * np.eye(n_classes)[codes])
        return cls(
            covariates, within.centre, slopes, varies * 1.0, class_slopes, intercepts, shares
        )

    def subset(self, features: Indices) -> "Adjustment":
        return replace(self, slopes=self.slopes[:, features], varies=self.varies[features])

    def residuals(self, X: Floats, C: Floats) -> Floats:
        return (X - _effects(self.covariates, self.centre, C, self.slopes)) * self.varies

    def class_scores(self, C: Floats) -> Floats:
        return _effects(self.covariates, self.centre, C, self.class_slopes) + self.class_intercepts

    def class_shares(self, C: Floats) -> Floats:
        """How much commoner each class is at these covariates than in all the training samples."""
        assert self.share_slopes is not None
        return _effects(self.covariates, self.centre, C, self.share_slopes)

    def less_class_means(self, excess: Floats) -> "Adjustment":
        """The adjustment that would be learnt if the class means were smaller by ``excess``.

        With all of the means taken away, each feature is regressed on C alone, as when each batch
        is simply centred.
        """
        slopes = np.asfortranarray(self.slopes + self.share_slopes @ excess)
        return replace(self, slopes=slopes)


def _effects(
    covariates: tuple[Covariate, ...], centre: Floats, C: Floats, slopes: Floats
) -> Floats:
    """(C − centre)·slopes. A level that was not trained on counts as the average level."""
    is_number = are_numbers(covariates)
    total = (C[:, is_number] - centre[is_number]) @ slopes[is_number]
    for covariate, place in zip(covariates, _places(covariates), strict=True):
        if covariate.levels is not None:
            level, has_level = _level_of(C[:, place])
            by_level = slopes[place] - centre[place] @ slopes[place]
            total += by_level[level] * (has_level & (centre[place][level] > 0))[:, None]
    return total


def refuse_confounded(
    covariates: tuple[Covariate, ...], C: Floats, codes: Indices, weights: Floats
) -> None:
    """Refuse covariates from which the class, or membership of some classes, can be read off."""
    from msdacvx.model.regression import Regression  # Predicting needs none of its imports.

    blocks, everyone = _blocks(covariates, C, lone_levels=True), range(len(covariates))
    for group in [*([index] for index in everyone), list(everyone)]:
        found = Regression([blocks[index] for index in group], codes, weights)
        if np.abs(found.means @ found.null @ found.null.T).max() > 1e-6:
            names = " and ".join(covariates[index].name for index in group)
            subject = "covariate {} determines" if len(group) == 1 else "covariates {} determine"
            raise ValueError(
                f"The {subject.format(names)} the class, or whether a sample is in certain "
                "classes. The two effects cannot be told apart, so there is no adjusting for one. "
                "Leave it out, or leave out the classes that it sets apart."
            )


def _blocks(covariates: tuple[Covariate, ...], C: Floats, *, lone_levels: bool) -> list[Any]:
    """Each covariate's columns, which are sparse if it is categorical.

    Without ``lone_levels``, a sample that is alone in its level has none, as if its level were new.
    That level's slopes would be the sample's own values, which a saved model must not give away.
    """
    from scipy.sparse import csr_array

    blocks: list[Any] = [C[:, place] for place in _places(covariates)]
    for index, covariate in enumerate(covariates):
        if covariate.levels is not None:
            level, has_level = _level_of(blocks[index])
            kept = has_level & (lone_levels | (np.bincount(level, has_level)[level] > 1))
            entries = kept * 1.0, (np.arange(len(C)), level)
            blocks[index] = csr_array(entries, shape=blocks[index].shape)
    return blocks


def _places(covariates: tuple[Covariate, ...]) -> list[slice]:
    """Where each covariate's columns are in C."""
    ends = np.cumsum([0] + [covariate.width for covariate in covariates])
    return list(map(slice, ends[:-1], ends[1:]))


def _level_of(indicators: Floats) -> tuple[Indices, np.ndarray]:
    """The position of each sample's level, and whether it has one at all."""
    level = indicators.argmax(axis=1)
    return level, indicators[np.arange(len(level)), level] > 0
