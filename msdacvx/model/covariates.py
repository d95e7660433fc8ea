"""Adjusting the features for covariates, as in Pan, Mai and Zhang (2019).

Within the classes, each feature is regressed on the covariates C, and only its residual is used.
Those residuals are uncorrelated with C within the classes. So LDA on the projections and C together
is the sum of two scores: that of the projections, and that of C.

C is numeric here: a categorical covariate has one indicator column for each of its levels.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.rank import is_constant

_RANK_CUT = 1e-9  # A combination of standardised columns with less spread than this is constant.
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
        C = _without_lone_levels(covariates, C, weights)
        centre, means, within, units = _standardised(C, codes, weights)
        roots = np.sqrt(weights)[:, None]
        # A feature that is constant within the classes then gets a slope of exactly zero.
        anchored = X - X[np.unique(codes, return_index=True)[1]][codes]
        slopes = _pseudoinverse(within) @ (roots * anchored) / units[:, None]
        varies = np.ptp(X - (C - centre) @ slopes, axis=0) > 1e-12 * np.abs(X).max(axis=0)
        varies &= ~is_constant(X)

        predicts = np.array([covariate.predicts for covariate in covariates])[owners(covariates)]
        inverse = _pseudoinverse(within * predicts)
        class_slopes = (weights.sum() - len(means)) * inverse @ inverse.T @ means.T
        intercepts = -np.einsum("kc,ck->k", means, class_slopes) / 2
        class_slopes /= units[:, None]
        indicators = roots * np.eye(len(means))[codes]
        share_slopes = _pseudoinverse(within + roots * means[codes]) @ indicators / units[:, None]
        return cls(covariates, centre, slopes, varies * 1.0, class_slopes, intercepts, share_slopes)

    def subset(self, features: Indices) -> "Adjustment":
        return replace(self, slopes=self.slopes[:, features], varies=self.varies[features])

    def residuals(self, X: Floats, C: Floats) -> Floats:
        return (X - self._deviations(C) @ self.slopes) * self.varies

    def class_scores(self, C: Floats) -> Floats:
        return self._deviations(C) @ self.class_slopes + self.class_intercepts

    def class_shares(self, C: Floats) -> Floats:
        """How much commoner each class is at these covariates than in all the training samples."""
        return self._deviations(C) @ self.share_slopes

    def less_class_means(self, excess: Floats) -> "Adjustment":
        """The adjustment that would be learnt if the class means were smaller by ``excess``.

        With all of the means taken away, each feature is regressed on C alone, as when each batch
        is simply centred.
        """
        slopes = np.asfortranarray(self.slopes + self.share_slopes @ excess)
        return replace(self, slopes=slopes)

    def _deviations(self, C: Floats) -> Floats:
        """C less its training mean. A level that was not trained on counts as the average level."""
        deviations, owner = C - self.centre, owners(self.covariates)
        for index, covariate in enumerate(self.covariates):
            if covariate.levels is not None:
                is_unseen = ~C[:, (owner == index) & (self.centre > 0)].any(axis=1)
                deviations[np.ix_(is_unseen, owner == index)] = 0
        return deviations


def refuse_confounded(
    covariates: tuple[Covariate, ...], C: Floats, codes: Indices, weights: Floats
) -> None:
    """Refuse covariates from which the class, or membership of some classes, can be read off."""
    _, means, within, _ = _standardised(C, codes, weights)
    owner, everyone = owners(covariates), range(len(covariates))
    for group in [*([index] for index in everyone), list(everyone)]:
        columns = np.isin(owner, group)
        block, between = within[:, columns], means[:, columns]
        if np.abs(between - between @ _pseudoinverse(block) @ block).max() > 1e-6:
            names = " and ".join(covariates[index].name for index in group)
            subject = "covariate {} determines" if len(group) == 1 else "covariates {} determine"
            raise ValueError(
                f"The {subject.format(names)} the class, or whether a sample is in certain "
                "classes. The two effects cannot be told apart, so there is no adjusting for one. "
                "Leave it out, or leave out the classes that it sets apart."
            )


def _without_lone_levels(covariates: tuple[Covariate, ...], C: Floats, weights: Floats) -> Floats:
    """A sample that is alone in its level counts as being at the average level, as a new one does.

    That level's slopes would be the sample's own values, which a saved model must not give away.
    """
    C, owner = C.copy(), owners(covariates)
    for index, covariate in enumerate(covariates):
        levels = C[:, owner == index]
        is_lone = levels[:, levels.sum(axis=0) == 1].any(axis=1)
        if covariate.levels is not None and is_lone.any():
            shares = weights * ~is_lone
            C[np.ix_(is_lone, owner == index)] = shares @ levels / (shares.sum() or 1)
    return C


def _standardised(
    C: Floats, codes: Indices, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """C's mean, and in units of its columns' lengths: class means, weighted deviations, units."""
    centre = C[0] + weights @ (C - C[0]) / weights.sum()
    centre[~C.any(axis=0)] = 0
    units = np.sqrt(weights @ (C - centre) ** 2)
    units[(units == 0) | is_constant(C)] = np.inf
    scaled, members = (C - centre) / units, np.eye(codes.max() + 1)[codes].T * weights
    means = members @ scaled / members.sum(axis=1, keepdims=True)
    return centre, means, np.sqrt(weights)[:, None] * (scaled - means[codes]), units


def _pseudoinverse(matrix: Floats) -> Floats:
    """The cut is absolute, since every column of ``matrix`` may be no more than rounding."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _RANK_CUT
    return np.asarray(right[kept].T / values[kept] @ left[:, kept].T)
