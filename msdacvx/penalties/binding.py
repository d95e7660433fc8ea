"""`bind`: the one place that asks what kind of penalty a user has given."""

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.thresholds import RESOLUTION
from msdacvx.penalties.adaptation import adapted_copy
from msdacvx.penalties.base import Penalty, RowNorm, keeps_expression
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.penalties.concave import ConcavePenalty
from msdacvx.penalties.group_lasso import EuclideanNorm, GroupElasticNet, GroupLasso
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
        return BoundPenalty(source, problem, weights, ridge, "row norm", inner.norm_of_rows(), True)
    if keeps_expression(inner, ConcavePenalty):
        bound = BoundPenalty(source, problem, np.ones(p), ridge, "concave", EuclideanNorm(), True)
        _check_start_of_concave(bound)
        return bound
    if keeps_expression(inner, MatrixNorm):
        norm = inner.whole_norm(p)
        return BoundPenalty(
            source, problem, np.ones(p), ridge, "matrix norm", norm, has_matrix_prox=norm.has_prox
        )
    weights = np.where(np.isinf(feature_weights(inner, p)), np.inf, 1.0)
    proxes = _defines(inner, "prox"), _defines(inner, "prox_matrix")
    return BoundPenalty(source, problem, weights, ridge, "expression", None, *proxes)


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
    return given if adapts(given) else bound.source


def _defines(penalty: Penalty, method: str) -> bool:
    """An inherited method does not count once the expression has been rewritten."""
    for ancestor in (penalty, *type(penalty).__mro__):
        if method in vars(ancestor) or "expression" in vars(ancestor):
            return method in vars(ancestor)
    return False
