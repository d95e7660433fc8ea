"""`bind`: the one place that asks what kind of penalty a user has given."""

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx.penalties.adaptation import adapted_copy
from msdacvx.penalties.base import Penalty, RowNorm, keeps_expression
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
from msdacvx.penalties.positions import feature_weights
from msdacvx.penalties.ridge import adapts, add_ridge
from msdacvx.problem import Problem


def bind(penalty: Penalty | None, problem: Problem) -> BoundPenalty:
    """Adapt a penalty to a problem, and check it against that problem. None is the group lasso.

    Closed forms apply only while a subclass keeps its parent's expression. Its parent's ridge and
    excluded rows apply in any case.
    """
    if not isinstance(problem, Problem):
        raise ValueError("problem must be a Problem: call Problem.from_data(X, y) first.")
    if penalty is not None and not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance, such as GroupLasso(), not {penalty!r}.")
    inner, added = adapted_copy(GroupLasso() if penalty is None else penalty, problem)
    source, p = add_ridge(inner, added), problem.n_features
    has_ridge = isinstance(inner, GroupElasticNet | ConcavePenalty)
    ridge = added + (validate.non_negative(inner.ridge, "ridge") if has_ridge else 0.0)
    if keeps_expression(inner, RowNorm):
        weights = feature_weights(inner, p)
        return BoundRowNorm(source, problem, weights, ridge, True, inner.norm_of_rows())
    if keeps_expression(inner, ConcavePenalty):
        return BoundConcave.of(source, problem, ridge)
    if keeps_expression(inner, MatrixNorm):
        return BoundMatrixNorm.of(source, problem, ridge, inner.whole_norm(p))
    weights = np.where(np.isinf(feature_weights(inner, p)), np.inf, 1.0)
    return BoundExpression(
        source, problem, weights, ridge, _defines(inner, "prox"), _defines(inner, "prox_matrix")
    )


def for_subsamples(given: Penalty | None, bound: BoundPenalty) -> Penalty | None:
    """What to bind to a fold: the copy with names looked up, unless it was fitted to the data."""
    return given if adapts(given) else bound.source


def _defines(penalty: Penalty, method: str) -> bool:
    """An inherited method does not count once the expression has been rewritten."""
    for ancestor in (penalty, *type(penalty).__mro__):
        if method in vars(ancestor) or "expression" in vars(ancestor):
            return method in vars(ancestor)
    return False
