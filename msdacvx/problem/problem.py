"""The data of the MSDA problem: the covariance Σ and the mean differences δ.

Σ is held as a factor Z with Σ = Z'Z. From samples, Z is the centred data over the root of the
degrees of freedom, so no p × p matrix is formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.thresholds import LARGEST, SMALLEST
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.validation import by_feature, row_names
from msdacvx.problem.factor import DenseFactor, Factor, SparseFactor
from msdacvx.problem.rank import square_root

if TYPE_CHECKING:
    from msdacvx.model.preprocessor import Preprocessor

_MOST_SIGMA_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class ClassEncoding:
    """How labelled data became a problem: all that is needed to build it again from X and y."""

    classes: Any
    counts: Any  # Each class's number of samples, or the sum of their weights.
    reference: int  # A position in ``classes``.
    contrast: str  # "reference", "symmetric", "weighted", or "custom" for a user's own δ.
    scale: Floats | None = None  # Multiplies X's columns; 0 leaves a column out.
    # The rest only describes the problem, for whatever must refuse or report it.
    covariance: str = "pooled"  # Or the moment estimator's name in lower case, or "custom".
    steps: tuple[str, ...] = ()  # Any of "normal scores", "covariates" and "sample weights".

    @property
    def matrix(self) -> Floats:
        """The K × (K-1) matrix C with δ = (class means)' C."""
        size = len(self.classes)
        if self.contrast == "weighted":  # Then δδ' is the covariance between the classes.
            shares = self.counts / self.counts.sum()
            before, own = np.cumsum(shares)[:-1], shares[1:]
            matrix = np.triu(np.outer(shares, 1 / before)) - np.eye(size, size - 1, -1)
            return matrix * np.sqrt(before * own / (before + own))
        if self.contrast == "symmetric":
            from scipy.linalg import helmert

            return helmert(size).T
        matrix = np.eye(size)[:, np.arange(size) != self.reference]
        matrix[self.reference] = -1
        return matrix


@dataclass(frozen=True, eq=False)
class SampleSummary:
    """What a problem keeps of the samples that it came from, so that its θ can classify."""

    encoding: ClassEncoding
    origin: Floats  # The point that ``means`` are measured from, (p,)
    means: Floats  # The class means, (K, p)
    codes: Indices  # Each sample's position among the classes, (n,)
    weights: Floats | None = None  # (n,)
    pooled_factor: Factor | None = None  # Of the pooled covariance, if Σ is another estimate.
    preprocessor: "Preprocessor | None" = None  # What a classifier put the samples through.

    @property
    def is_plain(self) -> bool:
        """Whether Σ is the unweighted pooled covariance, so that Z's rows are centred samples."""
        return self.weights is None and self.pooled_factor is None

    @property
    def between_factor(self) -> Floats:
        """The (K, p) matrix with rows √n_k·(μ_k − μ): a factor of the between-class scatter."""
        counts = self.encoding.counts
        return np.sqrt(counts)[:, None] * (self.means - counts @ self.means / counts.sum())

    def scaled(self, scale: Floats) -> "SampleSummary":
        earlier = 1.0 if self.encoding.scale is None else self.encoding.scale
        return replace(
            self,
            encoding=replace(self.encoding, scale=earlier * scale),
            origin=self.origin * scale,
            means=self.means * scale,
            pooled_factor=self.pooled_factor and self.pooled_factor.scaled(scale),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The moments that define ½ tr(θ'Σθ) − ⟨δ, θ⟩. Build one with a ``from_`` method.

    Attributes
    ----------
    factor : Factor
        Z, with Σ = Z'Z.
    delta : ndarray of shape (p, K-1)
        δ, the contrasts of the class means.
    freedom : int
        The degrees of freedom: n-K for the pooled covariance. Otherwise a bound on the rank of a
        singular Σ, or p+1.
    summary : SampleSummary or None
        What is kept of the samples: their classes' ``encoding``, ``codes`` and ``means``. None for
        a problem from moments.
    feature_names : tuple of str or None
        A DataFrame's column names.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> mx.Problem.from_data(X, y)
    Problem(n=6, p=2, K=2)
    """

    factor: Factor
    delta: Floats
    freedom: int
    summary: SampleSummary | None = None
    feature_names: tuple[str, ...] | None = None

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any,
        reference: Any = None,
        contrast: str = "reference",
        *,
        sample_weight: Any = None,
    ) -> "Problem":
        """Take the pooled covariance (divisor n-K) and the class means from labelled samples.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.
        reference : label, optional
            The class that the others are compared with; by default the first sorted label.
        contrast : {"reference", "symmetric"}, default "reference"
            "symmetric" compares the classes through orthonormal contrasts instead.
        sample_weight : array of shape (n,), optional
            How many times each sample counts: a whole number is the same as repeating its row.

        Returns
        -------
        Problem
            With δ of shape (p, K-1).

        Raises
        ------
        ValueError
            If X is not numeric and finite, or is too large or small to square; if y has one class
            or no more samples than classes; or if ``reference`` is not one of them.

        Examples
        --------
        >>> import msdacvx as mx
        >>> mx.Problem.from_data([[0], [2], [5], [7]], list("aabb"), reference="b").delta
        array([[-5.]])
        """
        validate.one_of(contrast, "contrast", ("reference", "symmetric"))
        names = validate.column_names(X)
        X = validate.as_matrix(X)
        samples, classes, codes, weights = weighted_labels(y, sample_weight, X.shape[0])
        X = X.tocsr() if validate.is_sparse(X) and weights is not None else X
        counts = np.bincount(codes, weights)
        encoding = ClassEncoding(classes, counts, position_of(reference, classes), contrast)
        return problem_of_samples(X, samples, codes, encoding, names, cls, weights)

    @classmethod
    def from_moments(cls, sigma: Any, delta: Any) -> "Problem":
        """Take Σ and δ as given.

        Parameters
        ----------
        sigma : array of shape (p, p)
            Symmetric and positive semidefinite. A DataFrame's columns name the features, and
            labelled rows, of Σ or δ, are matched to them.
        delta : array of shape (p, K-1)
            For two classes it may have the shape (p,).

        Returns
        -------
        Problem
            It can be solved, but has no classes to predict.

        Raises
        ------
        ValueError
            If the shapes disagree, an entry is not finite, or Σ is not a covariance matrix.

        Examples
        --------
        >>> import msdacvx as mx
        >>> mx.Problem.from_moments(sigma=[[2.0]], delta=[[3.0, 4.0]])
        Problem(p=1, K=3)
        """
        names = (row_names(sigma.T) if hasattr(sigma, "iloc") else None) or row_names(delta)
        sigma = np.atleast_2d(validate.finite_array(by_feature(sigma, names, "sigma"), "sigma"))
        delta = _checked_delta(by_feature(delta, names, "delta"))
        p = len(delta)
        if delta.ndim != 2 or delta.size == 0 or sigma.shape != (p, p):
            raise ValueError(
                f"sigma has shape {sigma.shape} and delta {delta.shape}; "
                "they must be (p, p) and (p, K-1)."
            )
        variances = np.diag(sigma)
        small = np.flatnonzero((variances > 0) & (variances < SMALLEST**2))
        _refuse_underflow("sigma or delta", small, variances, delta, names)
        root = square_root(sigma)
        rank = len(root) if root.any() else 0
        return cls(DenseFactor(root), delta, rank if rank < p else p + 1, feature_names=names)

    @classmethod
    def from_factor(cls, Z: Any, delta: Any) -> "Problem":
        """Take δ and a factor of Σ = Z'Z, which is never formed.

        Parameters
        ----------
        Z : array or sparse matrix of shape (m, p)
            Any number of rows. It is neither centred nor scaled, and stays sparse if it is.
        delta : array of shape (p, K-1)
            For two classes it may have the shape (p,).

        Returns
        -------
        Problem
            It can be solved, but has no classes to predict.

        Raises
        ------
        ValueError
            If the shapes disagree, or an entry is not finite or is too large or small to square.

        Examples
        --------
        >>> import msdacvx as mx
        >>> mx.Problem.from_factor([[1, 2]], delta=[3, 4]).sigma.tolist()
        [[1.0, 2.0], [2.0, 4.0]]
        """
        from scipy import sparse

        names = validate.column_names(Z)
        delta = _checked_delta(by_feature(delta, names, "delta"))
        if is_sparse := validate.is_sparse(Z):
            Z = sparse.csc_array(Z, copy=True)
            Z.data = validate.finite_array(Z.data, "Z")
            Z.sum_duplicates()
        else:
            Z = np.array(validate.finite_array(Z, "Z"), order="C")
        if Z.ndim != 2 or delta.ndim != 2 or 0 in Z.shape + delta.shape or Z.shape[1] != len(delta):
            raise ValueError(
                f"Z has shape {Z.shape} and delta {delta.shape}; they must be (m, p) and (p, K-1)."
            )
        if max(Z.max(), -Z.min()) >= LARGEST:
            raise ValueError("Z is too large to square in double precision; rescale it.")
        m, p = Z.shape
        factor = (
            SparseFactor(Z, np.empty((m, 0)), np.ones(p), Z.power(2).sum(axis=0))
            if is_sparse
            else DenseFactor(Z)
        )
        small = np.flatnonzero(factor.variances < SMALLEST**2)
        small = small[np.unique(Z[:, small].nonzero()[1])]
        _refuse_underflow("Z or delta", small, factor.variances, delta, names)
        return cls(factor, delta, min(m, p + 1), feature_names=names)

    @property
    def n_features(self) -> int:
        """The number of features, p."""
        return len(self.delta)

    @property
    def sigma(self) -> Floats:
        """Σ, of shape (p, p). It is formed on each access, and refused for p > 16,384 (2 GiB)."""
        if (p := self.n_features) > _MOST_SIGMA_ROWS:
            raise ValueError(
                f"Σ would take {8 * p**2 / 2**30:.1f} GiB for {p:,} features, and is formed for at "
                f"most {_MOST_SIGMA_ROWS:,}. problem.gradient multiplies by it without forming it."
            )
        features = np.arange(p)
        return self.factor.gram(features, features)

    @cached_property
    def delta_size(self) -> float:
        """The largest ‖δ_j‖: the scale of the gradient."""
        return float(np.sqrt(np.einsum("jk,jk->j", self.delta, self.delta).max()))

    @cached_property
    def has_unpenalised_solution(self) -> bool:
        """Whether Σθ = δ is known to have a solution, from the structure of Σ alone."""
        return self.factor.is_known_to_span(self.delta.T)

    @cached_property
    def squared_units(self) -> Floats:
        """A positive scale for each feature: Σ_jj; where that is 0, ‖δ_j‖²; failing both, 1."""
        variances = self.factor.variances
        if variances.all():
            return variances
        stand_in = np.einsum("jk,jk->j", self.delta, self.delta)
        return np.where(variances > 0, variances, np.where(stand_in > 0, stand_in, 1))

    def gradient(self, features: Indices, rows: Floats) -> Floats:
        """Compute δ − Σθ, the negative gradient of the smooth part, at a sparse θ.

        Parameters
        ----------
        features : int ndarray of shape (s,)
            The positions of θ's non-zero rows.
        rows : ndarray of shape (s, K-1)
            Those rows.

        Returns
        -------
        ndarray of shape (p, K-1)
            δ − Σθ.
        """
        products = self.factor.correlate(self.factor.project(features, rows.T))
        return np.subtract(self.delta.T, products, out=products).T

    def scaled(self, scale: Floats) -> "Problem":
        """Change the features' units.

        Parameters
        ----------
        scale : ndarray of shape (p,)
            A factor for each feature; 0 leaves it out.

        Returns
        -------
        Problem
            That of the data with column j multiplied by ``scale[j]``.
        """
        factor, delta = self.factor.scaled(scale), self.delta * scale[:, None]
        summary = self.summary and self.summary.scaled(scale)
        return replace(self, factor=factor, delta=delta, summary=summary)

    def __repr__(self) -> str:
        samples = f"n={self.summary.encoding.counts.sum():.10g}, " if self.summary else ""
        return f"Problem({samples}p={self.n_features}, K={self.delta.shape[1] + 1})"


def weighted_labels(y: Any, sample_weight: Any, n: int) -> tuple[Indices, Any, Indices, Any]:
    """The rows whose weight is not 0, and their classes, codes and weights (None if unweighted)."""
    classes, codes = validate.encode_labels(y, n)
    if (weights := validate.sample_weights(sample_weight, n)) is None:
        return np.arange(n), classes, codes, None
    rows = np.flatnonzero(weights)
    return rows, *validate.encode_labels(classes[codes[rows]], len(rows)), weights[rows]


def problem_of_samples(
    X: Any,
    samples: Indices,
    codes: Indices,
    encoding: ClassEncoding,
    names: tuple[str, ...] | None = None,
    cls: type[Problem] = Problem,
    weights: Floats | None = None,
) -> Problem:
    """The problem of X[samples], whose classes are at ``codes`` in the encoding's."""
    from msdacvx.problem.centring import (
        centre_dense,
        centre_sparse,
        underflowing,
        verify_numba,
        without_rounding,
    )

    n, total, n_classes = len(codes), encoding.counts.sum(), len(encoding.counts)
    if weights is not None and total < n_classes + 1:
        raise ValueError(
            f"A weight is a number of repeats, and these sum to only {total:.3g} for {n_classes} "
            "classes. Scale sample_weight so that its mean is about 1."
        )
    verify_numba(validate.is_sparse(X))
    centre = centre_sparse if validate.is_sparse(X) else centre_dense
    factor, origin, means = centre(X, samples, codes, np.ones(n) if weights is None else weights)
    if not (np.isfinite(factor.variances).all() and np.abs(means).max() < LARGEST):
        validate.refuse_non_finite(X, names)
        raise ValueError("X is too large to square in double precision; rescale it.")
    small = underflowing(X, samples, codes, factor)
    factor, means = without_rounding(X, samples, factor, origin, means)
    delta = (encoding.matrix.T @ means).T
    _refuse_underflow("X", small, factor.variances, delta, names)
    # Repeating the rows would give this freedom too, and with it the same default grid of λ.
    freedom = max(n, round(total)) - n_classes
    if weights is not None:
        encoding = replace(encoding, steps=(*encoding.steps, "sample weights"))
    return cls(
        factor, delta, freedom, SampleSummary(encoding, origin, means, codes, weights), names
    )


def _checked_delta(delta: Any) -> Floats:
    delta = np.atleast_1d(validate.finite_array(delta, "delta"))
    if np.abs(delta).max(initial=0) >= LARGEST:
        raise ValueError("delta is too large to square in double precision; rescale it.")
    return delta[:, None] if delta.ndim == 1 else delta


def _refuse_underflow(
    name: str, small: Indices, variances: Floats, delta: Floats, names: tuple[str, ...] | None
) -> None:
    """Refuse the columns in ``small``, whose variance underflows, and any whose δ_j does."""
    # A tiny δ_j is harmless unless its column has no variance to set a scale, or all of δ is tiny.
    all_tiny = delta.min() > -SMALLEST and delta.max() < SMALLEST
    rows = np.flatnonzero((variances == 0) | all_tiny)
    sizes = np.abs(delta[rows]).max(axis=1)
    if len(small) or len(small := rows[(sizes > 0) & (sizes < SMALLEST)]):
        raise ValueError(
            f"{name} is too small to square in double precision, in "
            f"{validate.describe_columns(small, names)}; rescale it."
        )


def position_of(reference: Any, classes: Any) -> int:
    labels = classes.tolist()
    if reference is None:
        return 0
    if reference not in labels:
        raise ValueError(f"reference={reference!r} is not one of the classes {labels}.")
    return labels.index(reference)
