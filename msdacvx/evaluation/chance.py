"""What "chance" means for a classifier: how it could score if the features held no signal.

Usually that is guessing. But if the classes are spread unevenly over the batches, the batch alone
predicts the class, and any trace of it that is left in the features does too. `MSDA` at a fixed λ
leaves such a trace even in pure noise. So an adjusted classifier must beat the batch.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.folds import Splits
from msdacvx.model.columns import Samples
from msdacvx.model.covariates import owners


class Batches(NamedTuple):
    """The columns of ``adjust_for``."""

    names: str
    values: Floats  # With an indicator for each level of a categorical column.
    strata: Indices  # Equal for samples that share the level of every categorical column.

    @classmethod
    def of(cls, samples: Samples) -> "Batches | None":
        covariates = samples.columns.covariates
        if not (adjusted := tuple(each for each in covariates if not each.predicts)):
            return None
        predicts = np.array([each.predicts for each in covariates])[owners(covariates)]
        values = samples.covariate_values[:, ~predicts]
        is_level = np.array([each.levels is not None for each in adjusted])[owners(adjusted)]
        strata = np.unique(values * is_level, axis=0, return_inverse=True)[1].ravel()
        return cls(" and ".join(each.name for each in adjusted), values, strata)

    def accuracy(self, codes: Indices, weights: Floats, splits: Splits) -> float:
        """The held-out balanced accuracy of a logistic regression on these columns alone."""
        # Most reports have no batches, and need not wait for these imports.
        from sklearn.linear_model import LogisticRegression
        from sklearn.preprocessing import StandardScaler

        def predict(train: Indices, test: Indices) -> Indices:
            if len(seen := np.unique(codes[train])) == 1:
                return seen.repeat(len(test))
            values = StandardScaler().fit(self.values[train]).transform(self.values)
            values = np.asarray(values)  # scikit-learn may be set to return a DataFrame.
            equal = balanced(weights[train], codes[train]) * len(train) / len(seen)
            model = LogisticRegression(max_iter=1000).fit(values[train], codes[train], equal)
            return model.predict(values[test])

        predicted = np.concatenate([predict(*split) for split in splits])
        return held_out_accuracy(predicted, codes, weights, splits)


def held_out_accuracy(predicted: Indices, codes: Indices, weights: Floats, splits: Splits) -> float:
    """The balanced accuracy of predictions that are listed split after split."""
    tested = np.concatenate([test for _, test in splits])
    right = predicted == codes[tested]
    return float(np.average(right, weights=balanced(weights[tested], codes[tested])))


def balanced(weights: Floats, codes: Indices) -> Floats:
    """The weights, rescaled so that every class has the same total."""
    return weights / np.bincount(codes, weights)[codes]


def exchangeable(
    codes: Indices, groups: Indices | None, strata: Indices | None = None
) -> tuple[Indices, Indices]:
    """Each sample's unit, which has one label, and its block, within which units swap labels.

    Permuting within a group of one class would change nothing. So each such group is one unit, and
    together they form a block. Any other group is a block of its own samples. Blocks are then split
    by ``strata``, so that a permutation keeps the way that the batches line up with the classes.
    """
    units, blocks = np.arange(len(codes)), np.zeros(len(codes), int)
    if groups is not None:
        mixed = np.array([np.ptp(codes[groups == g]) > 0 for g in range(groups.max() + 1)])[groups]
        units, blocks = np.where(mixed, len(codes) + units, groups), np.where(mixed, groups + 1, 0)
    if strata is not None:
        spans = np.zeros((units.max() + 1, strata.max() + 1), bool)
        spans[units, strata] = True
        kinds = np.column_stack([blocks, spans[units]])
        blocks = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    return units, blocks
