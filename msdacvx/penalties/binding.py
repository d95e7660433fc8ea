"""`bind`: the one place that asks what kind of penalty a user has given."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.penalties.adaptive import AdaptiveGroupLasso
from msdacvx.penalties.base import Penalty, RowNorm, row_weights
from msdacvx.penalties.bound import (
    BoundConcave,
    BoundExpression,
    BoundMatrixNorm,
    BoundPenalty,
    BoundRowNorm,
)
from msdacvx.penalties.concave import ConcavePenalty
from msdacvx.penalties.group_lasso import GroupElasticNet, GroupLasso
from msdacvx.penalties.matrix_norm import MatrixNorm
from msdacvx.problem import Problem

Pilot = Callable[[Problem, float | None], Floats]  # The last θ of a default path, by its min_ratio.


def bind(penalty: Penalty | None, problem: Problem, pilot: Pilot | None = None) -> BoundPenalty:
    """Check a penalty against a problem. None is the group lasso.

    Closed forms apply only while a subclass keeps its parent's expression. Its parent's ridge and
    excluded rows apply in any case.
    """
    if not isinstance(problem, Problem):
        raise ValueError("problem must be a Problem: call Problem.from_data(X, y) first.")
    if penalty is not None and not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance, such as GroupLasso(), not {penalty!r}.")
    # Solutions keep the penalty, so later changes to the user's must not reach them.
    try:
        source: Any = GroupLasso() if penalty is None else copy.deepcopy(penalty)
    except TypeError as error:
        raise ValueError(
            f"{type(penalty).__name__} cannot be copied ({error}). Give its parameters as plain "
            "data, such as a list of numbers."
        ) from error
    source.check_parameters()
    p = problem.n_features
    if pilot is not None and isinstance(source, AdaptiveGroupLasso):
        source.weighted_ = source.from_pilot(pilot(problem, source.pilot_ratio))
        source = source.weighted_ if _keeps_expression(source, AdaptiveGroupLasso) else source
    has_ridge = isinstance(source, GroupElasticNet | ConcavePenalty)
    ridge = validate.non_negative(source.ridge, "ridge") if has_ridge else 0.0
    if _keeps_expression(source, RowNorm):
        weights = row_weights(source.weights, p)
        return BoundRowNorm(source, problem, weights, ridge, True, source.norm_of_rows())
    if _keeps_expression(source, ConcavePenalty):
        return BoundConcave.of(source, problem, ridge)
    if isinstance(source, MatrixNorm):
        source = source.by_position(problem.feature_names)
    if _keeps_expression(source, MatrixNorm):
        return BoundMatrixNorm.of(source, problem, source.whole_norm(p))
    weights = np.ones(p)
    if isinstance(source, RowNorm) and np.shape(source.weights) == (p,):
        weights[np.isinf(row_weights(source.weights, p))] = np.inf
    return BoundExpression(
        source, problem, weights, ridge, _defines(source, "prox"), _defines(source, "prox_matrix")
    )


def for_subsamples(given: Penalty | None, bound: BoundPenalty) -> Penalty | None:
    """What to bind to a fold: the copy with names looked up, unless it was fitted to the data."""
    return given if isinstance(given, AdaptiveGroupLasso) else bound.source


def _keeps_expression(penalty: Penalty, parent: Any) -> bool:
    return getattr(penalty.expression, "__func__", None) is parent.expression


def _defines(penalty: Penalty, method: str) -> bool:
    """An inherited method does not count once the expression has been rewritten."""
    for ancestor in (penalty, *type(penalty).__mro__):
        if method in vars(ancestor) or "expression" in vars(ancestor):
            return method in vars(ancestor)
    return False
