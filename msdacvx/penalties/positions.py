"""From the way a user refers to features, by name or by column of X, to the rows of θ.

The two numberings differ if X has covariates, for which θ has no rows.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.validation import in_order, labels_of, shares_labels
from msdacvx.penalties.base import RowNorm, keeps_expression, row_weights
from msdacvx.penalties.gene_sets import GeneSetLasso, renumbered
from msdacvx.penalties.ridge import add_ridge, split_ridge


def on_rows(penalty: Any, names: Sequence[str] | None, columns: Indices, n_columns: int) -> Any:
    """The penalty with its weights and positions in terms of θ's rows. The original is unchanged.

    X has ``n_columns`` columns, called ``names``, and the rows of θ are those at ``columns``.
    """
    inner, added = split_ridge(penalty)
    if isinstance(inner, GeneSetLasso) and len(columns) < n_columns:
        rows = dict(zip(columns.tolist(), range(len(columns)), strict=True))
        return add_ridge(renumbered(inner, rows, n_columns), added)
    if not isinstance(inner, RowNorm):
        return penalty
    if (weights := _weights_by_row(inner, names, columns, n_columns)) is inner.weights:
        return penalty
    inner = copy.copy(inner)
    inner.weights = weights
    return add_ridge(inner, added)


def on_columns(penalty: Any, columns: Indices) -> Any:
    """Undo `on_rows`. Weights need no undoing, since their number shows what they count."""
    inner, added = split_ridge(penalty)
    if not isinstance(inner, GeneSetLasso) or columns[-1] == len(columns) - 1:
        return penalty
    return add_ridge(renumbered(inner, dict(enumerate(columns.tolist())), len(columns)), added)


def feature_weights(penalty: Any, n_features: int) -> Floats:
    """Each row's weight. It is 1 under a penalty that has no weight for each feature."""
    inner = split_ridge(penalty)[0]
    has_weights = isinstance(inner, RowNorm) and (
        keeps_expression(inner, RowNorm) or np.shape(inner.weights) == (n_features,)
    )
    return row_weights(inner.weights if has_weights else None, n_features)


def _weights_by_row(
    penalty: RowNorm, names: Sequence[str] | None, columns: Indices, n_columns: int
) -> Any:
    weights = penalty.weights
    if labels_of(weights) is None:
        counts_covariates = len(columns) < n_columns and np.shape(weights) == (n_columns,)
        return row_weights(weights, n_columns)[columns] if counts_covariates else weights
    wanted = columns.tolist() if names is None else [names[j] for j in columns]
    is_built_in = keeps_expression(penalty, RowNorm)
    if not shares_labels(weights, wanted):
        if not is_built_in:  # A subclass's expression may use weights for something else.
            return weights
        if names is None:
            raise ValueError(
                "weights is matched by feature name, but the data have no names. Pass X as a "
                "DataFrame, or the weights as a plain array in the order of its columns."
            )
    weights = in_order(weights, wanted, "weights", "feature", allow_others=True)
    return row_weights(weights, len(columns)) if is_built_in else weights
