"""Running a penalty's `adapt` on a training problem, and only once."""

import copy
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.penalties.base import ADAPTED_TO, Penalty
from msdacvx.penalties.matrix_norm import MatrixNorm
from msdacvx.penalties.positions import on_rows
from msdacvx.penalties.ridge import adapts, split_ridge
from msdacvx.problem import Problem


def adapted_copy(penalty: Penalty, problem: Problem) -> tuple[Any, float]:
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
