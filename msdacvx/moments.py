"""Estimates of Σ and δ other than the pooled covariance and the class means' differences.

A *moment estimator* is any callable that takes (X, y) and returns a `Problem`. Give one to a
classifier as ``moments=``, and it is run again on each training fold. Whatever it estimates, the
classifier remains LDA on the samples' projections.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor, Factor

__all__ = ["Total"]


class MomentEstimator(BaseEstimator, ABC):
    """A built-in estimator. It needs only the pooled problem, so it never copies X."""

    takes_any_columns = True  # Whether features may be screened out before it runs.

    def __call__(self, X: Any, y: Any, sample_weight: Any = None) -> Problem:
        """Estimate the moments of labelled samples, as `Problem.from_data` does."""
        return self.from_pooled(Problem.from_data(X, y, sample_weight=sample_weight))

    @abstractmethod
    def from_pooled(self, pooled: Problem) -> Problem:
        """Estimate the moments from those of `Problem.from_data`.

        Parameters
        ----------
        pooled : Problem
            With the pooled covariance.

        Returns
        -------
        Problem
            Of the same samples.
        """


class Total(MomentEstimator):
    """The moments of MGSDA (Gaynanova, Booth and Wells, 2016): Σ = W + weight·δδ'.

    W is the covariance within the classes, with the divisor n. The contrasts in δ are weighted so
    that δδ' is the covariance between the classes, so no class is a reference. δ lies in the range
    of Σ, and every λ has a solution.

    Parameters
    ----------
    weight : float, default 1.0
        At least 0. At 1, Σ is the total covariance.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.moments.Total()([[0], [2], [4], [6]], list("aabb")).sigma.round(6)
    array([[5.]])
    """

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def from_pooled(self, pooled: Problem) -> Problem:
        assert pooled.design is not None and pooled.means is not None
        weight, counts = validate.non_negative(self.weight, "weight"), pooled.design.counts
        design = replace(pooled.design, contrast="weighted", covariance="total")
        delta = (design.matrix.T @ pooled.means).T
        Z = pooled.factor.columns(np.arange(len(delta))) * np.sqrt(1 - len(counts) / counts.sum())
        factor = DenseFactor(np.vstack([Z, np.sqrt(weight) * delta.T]))
        freedom = pooled.freedom + (len(counts) - 1 if weight else 0)
        return replace(_with_sigma(pooled, factor, freedom), delta=delta, design=design)


def _with_sigma(pooled: Problem, factor: Factor, freedom: int) -> Problem:
    return replace(pooled, factor=factor, freedom=freedom, codes=None, pooled_factor=pooled.factor)


def estimate(
    estimator: Callable[..., Problem], pooled: Problem, X: Any, y: Any, weights: Floats | None
) -> Problem:
    """Run a user's estimator, and keep what ``pooled`` knows of the samples, for the LDA rule."""
    if not callable(estimator) or inspect.isclass(estimator):
        raise ValueError(
            f"moments must take (X, y) and return a Problem, as Total() does, not {estimator!r}."
        )
    if weights is not None and not _takes_weights(estimator):
        raise ValueError("With sample_weight, the moment estimator must take that keyword too.")
    found = estimator(X, y) if weights is None else estimator(X, y, sample_weight=weights)
    if not isinstance(found, Problem):
        raise ValueError(f"The moment estimator must return a Problem, not {type(found).__name__}.")
    if found.delta.shape != pooled.delta.shape:
        raise ValueError(
            f"The moment estimator gave a δ of shape {found.delta.shape}, not "
            f"{pooled.delta.shape}: it needs a row for each feature, and K-1 columns for K classes."
        )
    assert pooled.design is not None
    design = replace(pooled.design, contrast="custom", covariance="custom")
    return replace(
        _with_sigma(pooled, found.factor, found.freedom), delta=found.delta, design=design
    )


def _takes_weights(estimator: Callable[..., Problem]) -> bool:
    parameters = inspect.signature(estimator).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters)
