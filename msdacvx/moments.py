"""Estimates of Σ and δ other than the pooled covariance and the class means' differences.

A *moment estimator* is any callable that takes (X, y) and returns a `Problem`. Give one to a
classifier as ``moments=``, and it is run again on each training fold. Whatever it estimates, the
classifier remains LDA on the samples' projections.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import BLOCK_ENTRIES, blocks
from msdacvx._utils.types import Floats
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor, Factor
from msdacvx.problem.implicit_factors import DiagonalFactor, KroneckerFactor, StackedFactor
from msdacvx.problem.rank import square_root

__all__ = ["Kronecker", "Shrunk", "Total"]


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
        assert pooled.summary is not None
        weight = validate.non_negative(self.weight, "weight")
        counts = pooled.summary.encoding.counts
        contrasts = replace(pooled.summary.encoding, contrast="weighted").matrix
        delta = (contrasts.T @ pooled.summary.means).T
        within = pooled.factor.scaled(np.full(len(delta), np.sqrt(1 - len(counts) / counts.sum())))
        between = np.sqrt(weight) * delta.T
        factor = (
            DenseFactor(np.vstack([within.matrix, between]))
            if isinstance(within, DenseFactor)
            else StackedFactor(within, DenseFactor(between))
        )
        freedom = pooled.freedom + (len(counts) - 1 if weight else 0)
        return with_sigma(replace(pooled, delta=delta), factor, freedom, "total", "weighted")


class Shrunk(MomentEstimator):
    """The pooled covariance S, shrunk towards its diagonal: Σ = (1 − a)·S + a·diag(S).

    For a > 0, Σ is definite on the features that vary, so more than n of them can be selected.

    Parameters
    ----------
    intensity : float, optional
        a, from 0 to 1. By default it is estimated from the correlations within the classes, by
        the formula of Schäfer and Strimmer (2005), which does not depend on the features' units.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X = [[0, 0], [2, 2], [4, 5], [6, 7]]
    >>> mx.moments.Shrunk(0.25)(X, list("aabb")).sigma.round(6).tolist()
    [[2.0, 1.5], [1.5, 2.0]]
    """

    def __init__(self, intensity: float | None = None) -> None:
        self.intensity = intensity

    def from_pooled(self, pooled: Problem) -> Problem:
        share = _intensity(pooled) if self.intensity is None else validate.real(self.intensity)
        if not 0 <= share <= 1:
            raise ValueError(f"intensity must be from 0 to 1, or None, not {self.intensity!r}.")
        factor, freedom, p = pooled.factor, pooled.freedom, pooled.n_features
        if share > 0:
            diagonal = DiagonalFactor(np.sqrt(share * factor.variances), np.arange(p), p)
            factor = StackedFactor(factor.scaled(np.full(p, np.sqrt(1 - share))), diagonal)
            freedom = p + 1
        return with_sigma(pooled, factor, freedom, "shrunk")


def _intensity(pooled: Problem) -> float:
    """Σ Var(r_ij) / Σ r_ij² over the correlations with i ≠ j, clipped to [0, 1].

    With Z's columns scaled to length 1, r_ij = Σ_k z_ki·z_kj, and its variance is estimated by
    (n·Σ_k z_ki²·z_kj²/w_k − r_ij²)/(n − 1) for the weights w. Neither sum needs the pairs.
    """
    assert pooled.summary is not None
    varying = np.flatnonzero(pooled.factor.variances)
    factor = pooled.factor.scaled(1 / np.sqrt(pooled.squared_units))
    height, p = factor.shape[0], len(varying)
    # ZZ' has the same sum of squares as Z'Z. It is used if it is smaller, and fits in memory.
    by_samples = height <= p and height**2 <= 4 * BLOCK_ENTRIES
    inner = np.zeros((height, height) if by_samples else 0)
    second, fourth, squares = np.zeros(height), np.zeros(height), 0.0
    # Z is read a block at a time, so that a sparse X stays sparse.
    for block in blocks(p, height if by_samples else max(height, p)):
        columns = factor.columns(varying[block])
        if by_samples:
            inner += columns @ columns.T
        else:
            squares += np.sum(factor.gram(varying[block], varying) ** 2)
        columns = columns**2
        second += columns.sum(axis=1)
        fourth += np.einsum("kj,kj->k", columns, columns)
    squares += np.vdot(inner, inner) - p
    if squares <= 1e-12 * p:  # Nothing is correlated, so every intensity gives the same Σ.
        return 1.0
    n, weights = pooled.summary.encoding.counts.sum(), pooled.summary.weights
    products = np.sum((second**2 - fourth) / (1 if weights is None else weights))
    share = (n * products / squares - 1) / (n - 1)
    return float(min(share, 1)) if share > 1e-12 else 0.0  # So little is only rounding.


class Kronecker(MomentEstimator):
    """The moments of CATCH (Pan, Mai and Zhang, 2019), for samples that are arrays.

    Σ is the Kronecker product of one covariance for each axis, scaled to have the trace of the
    pooled covariance. Each is estimated within the classes, pooling over the other axes.

    Parameters
    ----------
    shape : tuple of int
        The shape of one sample. Each row of X is such an array, flattened in C order.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> images = np.random.default_rng(0).normal(size=(10, 4, 5))
    >>> mx.moments.Kronecker((4, 5))(images.reshape(10, -1), [0, 1] * 5)
    Problem(n=10, p=20, K=2)
    """

    takes_any_columns = False

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def from_pooled(self, pooled: Problem) -> Problem:
        if np.ndim(self.shape) != 1 or len(self.shape) == 0:
            raise ValueError(f"shape must list the length of each axis, not {self.shape!r}.")
        shape = [validate.count(size, "Each length in shape") for size in self.shape]
        if prod(shape) != (p := pooled.n_features):
            raise ValueError(
                f"An array of shape {tuple(shape)} has {prod(shape):,} entries, but X has {p:,} "
                "features."
            )
        trace = pooled.factor.variances.sum() or 1.0
        roots = [square_root(sigma / trace) for sigma in _axis_covariances(pooled.factor, shape)]
        factor = KroneckerFactor(roots, np.arange(p), np.full(p, np.sqrt(trace)))
        freedom = p + 1 if factor.is_definite else factor.shape[0]
        return with_sigma(pooled, factor, freedom, "kronecker")


def _axis_covariances(factor: Factor, shape: list[int]) -> list[Floats]:
    """For each axis, the sum of EE' over Z's rows, each unfolded to a matrix E along that axis."""
    sigmas, n = [np.zeros((size, size)) for size in shape], factor.shape[0]
    for block in blocks(n, max(factor.shape)):
        if isinstance(factor, DenseFactor):
            rows = factor.matrix[block]
        else:
            rows = factor.correlate(np.eye(block.stop - block.start, n, block.start))
        for axis, sigma in enumerate(sigmas, 1):
            unfolded = np.moveaxis(rows.reshape(-1, *shape), axis, 0).reshape(len(sigma), -1)
            sigma += unfolded @ unfolded.T
    return sigmas


def with_sigma(
    pooled: Problem, factor: Factor, freedom: int, name: str, contrast: str | None = None
) -> Problem:
    """The same samples' problem with Σ = Z'Z for another factor Z.

    ``freedom`` bounds the rank of Σ, and exceeds p if Σ is definite. ``name`` is the estimator's,
    in lower case, and ``contrast`` says what δ is if the estimator has changed it.
    """
    assert pooled.summary is not None
    encoding = pooled.summary.encoding
    encoding = replace(encoding, covariance=name, contrast=contrast or encoding.contrast)
    summary = replace(pooled.summary, encoding=encoding, pooled_factor=pooled.factor)
    return replace(pooled, factor=factor, freedom=freedom, summary=summary)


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
    custom = replace(pooled, delta=found.delta)
    return with_sigma(custom, found.factor, found.freedom, "custom", "custom")


def _takes_weights(estimator: Callable[..., Problem]) -> bool:
    parameters = inspect.signature(estimator).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters)
