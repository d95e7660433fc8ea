"""Population covariances. The structured ones never form a p × p matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_banded

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices


class Covariance(ABC):
    p: int

    @property
    def variances(self) -> Floats:
        """Σ's diagonal. The structured covariances have unit variances."""
        return np.ones(self.p)

    @abstractmethod
    def block(self, rows: Indices, columns: Indices) -> Floats:
        """Take a block of Σ.

        Parameters
        ----------
        rows, columns : int ndarray of shapes (r,) and (c,)
            Positions of features.

        Returns
        -------
        ndarray of shape (r, c)
            Σ[rows][:, columns].
        """

    @abstractmethod
    def solve(self, matrix: Floats) -> Floats:
        """Solve a linear system in Σ.

        Parameters
        ----------
        matrix : ndarray of shape (p, m)
            The right-hand sides.

        Returns
        -------
        ndarray of shape (p, m)
            Σ⁻¹ @ matrix.
        """

    @abstractmethod
    def correlate(self, noise: Floats) -> Floats:
        """Multiply each row by a square root of Σ.

        Parameters
        ----------
        noise : ndarray of shape (n, p)
            One row for each sample.

        Returns
        -------
        ndarray of shape (n, p)
            Its rows have the covariance Σ, if those of ``noise`` have the identity.
        """

    def draw(self, n: int, generator: np.random.Generator) -> Floats:
        """Sample from N(0, Σ).

        Parameters
        ----------
        n : int
            How many samples.
        generator : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n, p)
            One row for each sample.
        """
        return self.correlate(generator.standard_normal((n, self.p)))

    def multiply(self, matrix: Floats) -> Floats:
        """Multiply by Σ.

        Parameters
        ----------
        matrix : ndarray of shape (p, m)
            The cost is in proportion to its non-zero rows.

        Returns
        -------
        ndarray of shape (p, m)
            Σ @ matrix.
        """
        support, everything = np.flatnonzero(matrix.any(axis=1)), np.arange(self.p)
        product, size = np.zeros(matrix.shape), max(1, 2**21 // self.p)
        for start in range(0, len(support), size):
            part = support[start : start + size]
            product += self.block(everything, part) @ matrix[part]
        return product


class DenseCovariance(Covariance):
    def __init__(self, sigma: Any) -> None:
        self.sigma = np.atleast_2d(validate.finite_array(sigma, "sigma"))
        self.p = len(self.sigma)
        if self.sigma.shape != (self.p, self.p) or self.p == 0:
            raise ValueError("sigma must be a symmetric square matrix.")
        deviations = np.sqrt(np.abs(np.diag(self.sigma)))
        uneven = np.abs(self.sigma - self.sigma.T) > 1e-10 * np.outer(deviations, deviations)
        if uneven.any():
            i, j = np.argwhere(uneven)[0]
            raise ValueError(
                f"sigma must be a symmetric square matrix, but sigma[{i}, {j}] is "
                f"{self.sigma[i, j]} and sigma[{j}, {i}] is {self.sigma[j, i]}."
            )
        # Remove any asymmetry that is only rounding.
        self.sigma = np.triu(self.sigma) + np.triu(self.sigma, 1).T
        try:
            self._root = cholesky(self.sigma)
        except LinAlgError:
            raise ValueError("A population's sigma must be positive definite.") from None

    @property
    def variances(self) -> Floats:
        return np.diag(self.sigma)

    def block(self, rows: Indices, columns: Indices) -> Floats:
        return self.sigma[np.ix_(rows, columns)]

    def solve(self, matrix: Floats) -> Floats:
        return cho_solve((self._root, False), matrix)

    def correlate(self, noise: Floats) -> Floats:
        return noise @ self._root


@dataclass(frozen=True)
class Autoregressive(Covariance):
    """The covariance σ_ij = rho^|i−j|, for a `Population`. It is not stored as a matrix.

    Parameters
    ----------
    p : int
        The number of features.
    rho : float
        Strictly between -1 and 1.

    Raises
    ------
    ValueError
        If ``p`` or ``rho`` is out of range.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.theory.Population([[0, 0, 0], [1, 0, 0]], mx.theory.Autoregressive(3, 0.5)).sigma[0]
    array([1.  , 0.5 , 0.25])
    """

    p: int
    rho: float

    def __post_init__(self) -> None:
        validate.count(self.p, "p")
        if not -1 < validate.real(self.rho) < 1:
            raise ValueError(f"rho must lie strictly between -1 and 1, not {self.rho!r}.")
        object.__setattr__(self, "rho", float(self.rho))

    def block(self, rows: Indices, columns: Indices) -> Floats:
        return float(self.rho) ** np.abs(np.subtract.outer(rows, columns))

    def solve(self, matrix: Floats) -> Floats:
        # Σ⁻¹ = D'D, where D turns the series into its innovations.
        innovations = (matrix[1:] - self.rho * matrix[:-1]) / (1 - self.rho**2)
        result = np.vstack([matrix[:1], innovations])
        result[:-1] -= self.rho * innovations
        return result

    def correlate(self, noise: Floats) -> Floats:
        # The recursion x_j = rho·x_{j-1} + innovation_j is a bidiagonal linear system.
        innovations = noise.copy()
        innovations[:, 1:] *= np.sqrt(1 - self.rho**2)
        bands = np.repeat([[1.0], [-self.rho]], self.p, axis=1)
        return np.asarray(solve_banded((1, 0), bands, innovations.T).T)


@dataclass(frozen=True)
class CompoundSymmetric(Covariance):
    """Unit variances, and correlation rho within blocks of features, for a `Population`.

    Parameters
    ----------
    p : int
        The number of features.
    rho : float
        Below 1, and above -1/(m − 1) for blocks of m features.
    blocks : int, default 1
        Each is a run of p/blocks features, rounded up, so the last may be shorter, or empty.

    Raises
    ------
    ValueError
        If ``p`` or ``blocks`` is not a positive integer, or Σ would not be positive definite.

    Examples
    --------
    >>> import msdacvx as mx
    >>> sigma = mx.theory.CompoundSymmetric(4, 0.5, blocks=2)
    >>> mx.theory.Population([[0, 0, 0, 0], [1, 0, 0, 0]], sigma).sigma[0]
    array([1. , 0.5, 0. , 0. ])
    """

    p: int
    rho: float
    blocks: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        validate.count(self.p, "p")
        validate.count(self.blocks, "blocks")
        if not (validate.real(self.rho) < 1 and 1 + (self._size - 1) * self.rho > 0):
            raise ValueError(
                f"rho={self.rho!r} does not give a positive definite matrix. With blocks of "
                f"{self._size} it must be below 1, and above -1/{max(self._size - 1, 1)}."
            )
        object.__setattr__(self, "rho", float(self.rho))

    @property
    def _size(self) -> int:
        return -(-self.p // self.blocks)

    def _power(self, vectors: Floats, exponent: float) -> Floats:
        """Multiply each row of ``vectors`` by a power of Σ.

        In a block of m features, Σ has the eigenvalue 1 + (m − 1)·rho along the vector of ones, and
        1 − rho in every direction orthogonal to it.
        """
        across = (1 - self.rho) ** exponent
        result = across * vectors
        for start in range(0, self.p, self._size):
            block = slice(start, start + self._size)
            along = (1 + (vectors[:, block].shape[1] - 1) * self.rho) ** exponent
            result[:, block] += (along - across) * vectors[:, block].mean(axis=1, keepdims=True)
        return result

    def block(self, rows: Indices, columns: Indices) -> Floats:
        together = np.equal.outer(rows // self._size, columns // self._size)
        return np.where(np.equal.outer(rows, columns), 1.0, self.rho * together)

    def solve(self, matrix: Floats) -> Floats:
        return self._power(matrix.T, -1).T

    def correlate(self, noise: Floats) -> Floats:
        return self._power(noise, 0.5)
