"""`bind`: the one place that asks what kind of penalty a user has given.

It copies the penalty, runs its `adapt` once, and turns the way that it refers to features, by name
or by column of X, into rows of θ. The two numberings differ if X has covariates, which have no row.
"""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.thresholds import RESOLUTION
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.validation import in_order, labels_of, shares_labels
from msdacvx.penalties.base import (
    ADAPTED_TO,
    MatrixNorm,
    Penalty,
    RowNorm,
    adapts,
    add_ridge,
    keeps_expression,
    row_weights,
    split_ridge,
)
from msdacvx.penalties.bound import BoundPenalty, Reading
from msdacvx.penalties.concave import ConcavePenalty
from msdacvx.penalties.gene_sets import GeneSetLasso, renumbered
from msdacvx.penalties.row_norms import GroupElasticNet, GroupLasso
from msdacvx.problem import Problem

# The attribute in which the folds' copy of a penalty holds the reading of its expression.
_READING = "_reading"


def bind(penalty: Penalty | None, problem: Problem) -> BoundPenalty:
    """Adapt a penalty to a problem, and check it against that problem. None is the group lasso.

    Closed forms apply only while a subclass keeps its parent's expression. Its parent's ridge and
    excluded rows apply in any case.
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    if penalty is not None and not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance, such as GroupLasso(), not {penalty!r}.")
    inner, added = _adapted_copy(GroupLasso() if penalty is None else penalty, problem)
    p, shared = problem.n_features, vars(inner).pop(_READING, None)
    has_ridge = isinstance(inner, GroupElasticNet | ConcavePenalty)
    ridge = added + (validate.non_negative(inner.ridge, "ridge") if has_ridge else 0.0)
    bound = BoundPenalty(inner, problem, np.ones(p), ridge, "expression", added_ridge=added)
    if keeps_expression(inner, ConcavePenalty):
        bound = replace(bound, kind="concave", norm=GroupLasso(), has_row_prox=True)
        _check_start_of_concave(bound)
        return bound
    weights, norm = feature_weights(inner, p), _closed_forms(inner)
    if isinstance(norm, RowNorm):
        used = weights[(weights > 0) & (weights < np.inf)]
        unit = float(np.clip(1, used.min(), used.max())) if len(used) else 1.0
        bound = replace(bound, weights=weights, weight_unit=unit)
        return replace(bound, kind="row norm", norm=norm, has_row_prox=True)
    if isinstance(norm, MatrixNorm):
        norm, has_prox = norm.for_features(p), hasattr(norm, "prox_matrix")
        return replace(bound, kind="matrix norm", norm=norm, has_matrix_prox=has_prox)
    is_for_fold = shared is not None and shared.shape == problem.delta.shape
    # A screened-out column is zero. If its row were free, it could lower an Ω that couples rows.
    scale = problem.summary and problem.summary.encoding.scale
    excluded = np.isinf(weights) if scale is None else np.isinf(weights) | (scale == 0)
    return replace(
        bound,
        weights=np.where(excluded, np.inf, 1.0),
        reading=shared if is_for_fold else Reading(inner, problem.delta.shape),
        is_for_fold=is_for_fold,
        has_row_prox=_defines(inner, "prox"),
        # A prox of all of θ does not give the prox with some rows held at zero.
        has_matrix_prox=_defines(inner, "prox_matrix") and not excluded.any(),
    )


def _closed_forms(penalty: Penalty) -> Penalty | None:
    """An instance of the very class that defines its norm. None if it has another expression.

    A user's subclass may have its own ``value`` or ``dual``, which no certificate must call.
    """
    for ancestor in type(penalty).__mro__:
        if {RowNorm, MatrixNorm} & set(ancestor.__bases__) and keeps_expression(penalty, ancestor):
            names = inspect.signature(ancestor).parameters
            return ancestor(**{name: getattr(penalty, name) for name in names})
    return None


def _check_start_of_concave(bound: BoundPenalty) -> None:
    bound.slope_at_zero(1.0)  # This refuses a slope that is not positive and finite.
    at_zero, at_one = bound.values(np.array([0.0, 1.0]), 1.0)
    if abs(at_zero) > RESOLUTION * abs(at_one):
        raise ValueError(
            f"{type(bound.definition).__name__}.value is {at_zero:g} at the norm 0, with λ = 1. "
            "It must be 0 there: subtract that constant."
        )


def for_subsamples(given: Penalty | None, bound: BoundPenalty) -> Penalty | None:
    """What to bind to a fold: the copy with names looked up, unless it was fitted to the data."""
    if adapts(given):
        return given
    inner = copy.copy(bound.definition)
    if bound.reading is not None:
        vars(inner)[_READING] = bound.reading
    return add_ridge(inner, bound.added_ridge)


def _defines(penalty: Penalty, method: str) -> bool:
    """An inherited method does not count once the expression has been rewritten."""
    for ancestor in (penalty, *type(penalty).__mro__):
        if method in vars(ancestor) or "expression" in vars(ancestor):
            return method in vars(ancestor)
    return False


def _adapted_copy(penalty: Penalty, problem: Problem) -> tuple[Any, float]:
    """A copy for this problem, with features' names looked up, and what `with_ridge` added.

    If `adapt` returns a penalty of another class, that one is adapted in its turn.
    """
    inner, added = _checked_copy(penalty, problem)
    adapted_classes = set()
    while adapts(inner) and type(inner) not in adapted_classes and not _is_for(inner, problem):
        adapted_classes.add(type(inner))
        if not isinstance(result := inner.adapt(problem), Penalty):
            raise ValueError(
                f"{type(inner).__name__}.adapt must return the Penalty to use, not {result!r}."
            )
        inner, more = _checked_copy(result, problem)
        added += more
    if isinstance(inner, MatrixNorm):
        inner = inner.by_position(problem.feature_names)
    # `certify` and the plots get this copy back. A second `adapt` could give them another penalty.
    if adapts(inner):
        vars(inner)[ADAPTED_TO] = _summary(problem)
    return inner, added


def without_adapting_again(penalty: Penalty, problem: Problem) -> Penalty | None:
    """A solution's penalty, for use as it is on another problem. None if it was never adapted."""
    penalty = copy.deepcopy(penalty)
    if ADAPTED_TO not in (attributes := vars(split_ridge(penalty)[0])):
        return None
    attributes[ADAPTED_TO] = _summary(problem)
    return penalty


def _checked_copy(penalty: Penalty, problem: Problem) -> tuple[Any, float]:
    """Solutions keep the penalty, so later changes to the user's must not reach them."""
    inner, added = split_ridge(penalty)
    try:
        inner = copy.deepcopy(inner)
    except TypeError as error:
        raise ValueError(
            f"{type(inner).__name__} cannot be copied ({error}). Give its parameters as plain "
            "data, such as a list of numbers."
        ) from error
    inner.check_parameters()
    p = problem.n_features
    return on_rows(inner, problem.feature_names, np.arange(p), p), added


def _summary(problem: Problem) -> tuple[Floats, Floats]:
    """δ and Σδ (with δ scaled to unit size), which tell one training set from another."""
    everything, unit = np.arange(problem.n_features), problem.delta / (problem.delta_size or 1)
    return problem.delta, problem.factor.correlate(problem.factor.project(everything, unit.T))


def _is_for(penalty: Penalty, problem: Problem) -> bool:
    """Whether it was adapted to this problem. The samples' order changes only the last digits."""
    return ADAPTED_TO in vars(penalty) and all(
        old.shape == new.shape and np.abs(old - new).max() <= 1e-10 * np.abs(new).max()
        for old, new in zip(vars(penalty)[ADAPTED_TO], _summary(problem), strict=True)
    )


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
