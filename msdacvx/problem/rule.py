"""The paper's classifier: classical LDA on the projections Xθ.

`Projections` holds the class means and covariances of Xθ for all L solutions of a path, and scores
samples under all of them at once. `LinearRule` is the classifier of one solution, in X's own units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import blocks
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.problem.factor import dense_columns

if TYPE_CHECKING:
    from msdacvx.model.preprocessor import Preprocessor

RANK_CUT = 1e-12  # A direction with less than this share of the first eigenvalue is dropped.


@dataclass(frozen=True, eq=False)
class LinearRule:
    """One fitted classifier, in X's own units. It reads only the columns ``features``."""

    features: Indices
    centre: Floats  # (s,)
    slopes: Floats  # (s, K)
    intercepts: Floats  # (K,)
    directions: Floats  # Fisher's, (s, K-1)

    def scores(self, values: Floats) -> Floats:
        """``values`` are those of ``features``, after any normal scores and adjustment."""
        return (values - self.centre) @ self.slopes + self.intercepts


@dataclass(frozen=True, eq=False)
class Projections:
    """The moments that LDA needs, on the m features that a path uses."""

    encoding: ClassEncoding
    n_features: int
    features: Indices
    origin: Floats  # The grand mean, (m,)
    means: Floats  # (K, m), less ``origin``
    thetas: Floats  # (L, m, K-1)
    within: Floats  # The projections' covariance within classes, (L, K-1, K-1)
    preprocessor: "Preprocessor | None" = None  # On ``features``.
    names: tuple[str, ...] | None = None  # Of all the problem's features.

    @classmethod
    def of(
        cls, problem: Problem, features: Indices, thetas: Floats, within: Floats
    ) -> "Projections | None":
        """None if the problem was not built from samples. ``within`` is θ'Σθ."""
        if (summary := problem.summary) is None:
            return None
        # Measured from the grand mean, the scores do not depend on the order of the samples.
        start, means = summary.origin[features], summary.means[:, features]
        counts = summary.encoding.counts
        origin = start + counts @ means / counts.sum()
        means = means - (origin - start)
        if summary.pooled_factor is not None:  # Σ is not the samples' own covariance.
            count, size, n_contrasts = thetas.shape
            directions = thetas.swapaxes(1, 2).reshape(count * n_contrasts, size)
            scores = summary.pooled_factor.project(features, directions)
            scores = scores.reshape(count, n_contrasts, scores.shape[1])
            within = scores @ scores.swapaxes(1, 2)
        preprocessor = summary.preprocessor and summary.preprocessor.subset(features)
        n_columns = problem.n_features + (preprocessor.n_covariate_columns if preprocessor else 0)
        moments = origin, means, thetas, within
        return cls(
            summary.encoding, n_columns, features, *moments, preprocessor, problem.feature_names
        )

    def with_ridge(self, ridge: float) -> "Projections":
        """`AutoMSDA`'s rule, whose covariance has the divisor n, and ridge·θ'θ added."""
        counts, squares = self.encoding.counts, self.thetas.swapaxes(1, 2) @ self.thetas
        return replace(
            self, within=(1 - len(counts) / counts.sum()) * self.within + ridge * squares
        )

    def priors(self, priors: Any) -> Floats:
        counts = self.encoding.counts
        if priors is None:
            return counts / counts.sum()
        return validate.class_priors(priors, self.encoding.classes)

    def rules(self, priors: Any = None, which: slice = slice(None)) -> tuple[Floats, Floats]:
        """Slopes (L, K-1, K) and intercepts (L, K) of the class scores, given the projections."""
        centres, within = self.means @ self.thetas[which], self.within[which]
        slopes = np.linalg.solve(with_rounding_ridge(within, centres), centres.swapaxes(1, 2))
        intercepts = np.log(self.priors(priors)) - np.einsum("ika,iak->ik", centres, slopes) / 2
        return slopes, intercepts

    def predict(self, X: Any, priors: Any = None) -> Any:
        """Labels of shape (n, L)."""
        validate.refuse_moved_columns(X, self.names)
        X = validate.as_matrix(X)
        if X.shape[1] != self.n_features:
            raise ValueError(f"X has {X.shape[1]} features, but the fit had {self.n_features}.")
        validate.refuse_non_finite(X, None)
        X = X.tocsr() if validate.is_sparse(X) else X
        parts = self.scores(X, np.arange(X.shape[0]), priors)
        return self.encoding.classes[np.hstack([first_best(scores) for _, scores in parts]).T]

    def scores(
        self, X: Any, samples: Indices, priors: Any, which: slice = slice(None)
    ) -> Iterator[tuple[slice, Floats]]:
        """Score the rows ``samples`` of a checked X, a block at a time to bound the memory.

        Yields a slice of ``samples``, and its class scores of shape (L, K, samples in the block).
        """
        count, size, n_contrasts = self.thetas[which].shape
        scale = 1.0 if self.encoding.scale is None else self.encoding.scale[self.features]
        directions = self.thetas[which].swapaxes(1, 2).reshape(count * n_contrasts, size)
        slopes, intercepts = self.rules(priors, which)
        for block in blocks(len(samples), max(size, count * n_contrasts), 2**21):
            values, by_covariates = self._read(X, samples[block])
            values = values * scale - self.origin
            projected = (directions @ values.T).reshape(count, n_contrasts, len(values))
            scores = slopes.swapaxes(1, 2) @ projected + intercepts[:, :, None]
            yield block, scores if by_covariates is None else scores + by_covariates.T

    def _read(self, X: Any, samples: Indices) -> tuple[Floats, Floats | None]:
        """The preprocessed features, and the covariates' class scores if there are any."""
        if self.preprocessor is None:
            return dense_columns(X, self.features, samples), None
        values, C = self.preprocessor.take(X, self.features, samples)
        adjustment = self.preprocessor.adjustment
        by_covariates = None if adjustment is None else adjustment.class_scores(C)
        return self.preprocessor.transform(values, C), by_covariates

    def mean_scores(self, which: slice) -> Floats:
        """Each class's mean of each class score in training, less the intercept: (L, K, K)."""
        return self.means @ self.thetas[which] @ self.rules(None, which)[0]

    def rule(self, index: int, priors: Any = None) -> LinearRule:
        used, scale = self._used(index)
        slopes, intercepts = (part[0] for part in self.rules(priors, slice(index, index + 1)))
        slopes = self.thetas[index][used] @ slopes * scale[:, None]
        directions = self.fisher_directions(index)[used] * scale[:, None]
        centre = self.origin[used] / scale
        return LinearRule(self.features[used], centre, slopes, intercepts, directions)

    def rule_preprocessor(self, index: int, batch_correction: Floats | None) -> "Preprocessor":
        """What feeds `rule`. ``batch_correction`` is the share of the class means that is noise."""
        assert self.preprocessor is not None
        used, scale = self._used(index)
        preprocessor = self.preprocessor.subset(used)
        if batch_correction is None or preprocessor.adjustment is None:
            return preprocessor
        excess = batch_correction @ self.means[:, used] / scale
        return replace(preprocessor, adjustment=preprocessor.adjustment.less_class_means(excess))

    def _used(self, index: int) -> tuple[Indices, Floats]:
        """The places in ``features`` that one θ uses, in the order of X, and their scale."""
        scale = self.encoding.scale
        scale = np.ones(len(self.features)) if scale is None else scale[self.features]
        # A screened-out column is zero, whatever θ gives it.
        used = np.flatnonzero(self.thetas[index].any(axis=1) & (scale > 0))
        used = used[np.argsort(self.features[used])]
        return used, scale[used]

    def fisher_directions(self, index: int) -> Floats:
        """The eigenvectors of θ₀Πδ₀' (Appendix A.1), strongest first, with unit variance.

        They are θa for the eigenvectors a of (C'C)⁻¹δ'θ, where C is the contrast matrix. For the
        group lasso δ'θ is symmetric at the optimum; otherwise its symmetric part is used.
        """
        theta, (values, vectors) = self.thetas[index], self.eigenpairs(index)
        variances = np.einsum("ik,ij,jk->k", vectors, self.within[index], vectors)
        kept = (values > RANK_CUT * values[0]) & (np.arange(len(values)) < theta.any(axis=1).sum())
        directions = theta @ vectors * kept / np.sqrt(np.where(variances > 0, variances, 1))
        # An eigenvector's sign is arbitrary, so each direction's largest entry is made positive.
        flip = directions.max(0, initial=0) < -directions.min(0, initial=0)
        return np.where(flip, -directions, directions)

    def eigenpairs(self, index: int) -> tuple[Floats, Floats]:
        """Eigenpairs of (C'C)⁻¹δ'θ, largest first. Weighted contrasts are orthonormal already."""
        from scipy.linalg import eigh

        if self.encoding.contrast == "custom":  # δ is unknown, so solve Fisher's problem itself.
            centres, within = self.means @ self.thetas[index], self.within[index]
            between = centres.T * self.priors(None) @ centres
            values, vectors = eigh(between, with_rounding_ridge(within, centres))
            return values[::-1], vectors[:, ::-1]
        contrast = self.encoding.matrix
        coupling = contrast.T @ self.means @ self.thetas[index]
        metric = None if self.encoding.contrast == "weighted" else contrast.T @ contrast
        values, vectors = eigh((coupling + coupling.T) / 2, metric)
        return values[::-1], vectors[:, ::-1]


def first_best(scores: Floats) -> Indices:
    """Equals ``scores.argmax(axis=1)``, which is slow along an axis as short as the classes'."""
    ranks = np.arange(scores.shape[1], 0, -1, dtype=np.int16)[:, None]
    is_best = scores >= scores.max(axis=1, keepdims=True)
    return (len(ranks) - (is_best * ranks).max(axis=1, initial=1)).astype(np.intp)


def with_rounding_ridge(within: Floats, centres: Floats) -> Floats:
    """The projections' covariances, with a ridge at the level of rounding to cope with lost rank.

    A direction with no variance at all then gets no weight, and one with variance only between the
    classes a decisive weight.
    """
    total = np.einsum("...aa->...", within) + np.einsum("...ka,...ka->...", centres, centres)
    ridge = np.where(total > 0, 1e-13 * total, 1.0)
    return within + ridge[..., None, None] * np.eye(within.shape[-1])
