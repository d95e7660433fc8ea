"""Norms that couple θ's rows, and still have a certificate that needs no conic solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Penalty


class WholeNorm(ABC):
    """A norm Ω on the whole of θ. Neither `value` nor `dual` uses `prox`."""

    has_prox = False

    @abstractmethod
    def expression(self, theta: Any) -> tuple[Any, list[Any]]:
        """Ω in cvxpy, and its constraints."""

    @abstractmethod
    def value(self, theta: Floats, hint: Any = None) -> float:
        """Ω(θ), or a close bound on it from above. ``hint`` is a solver's, and is not trusted."""

    @abstractmethod
    def dual(self, gradient: Floats) -> float:
        """The dual norm."""

    @abstractmethod
    def row_residuals(self, gradient: Floats, theta: Floats, hint: Any = None) -> Floats:
        """For each non-zero row of θ, how far the gradient is from Ω's slope, as a share of it."""

    def ray_cost(self, ray: Floats) -> float:
        """A bound on Ω from above. It may be looser than `value`: that only weakens the ray."""
        return self.value(ray)

    def prox(self, theta: Floats, step: float) -> Floats:
        raise NotImplementedError

    def excess(self, gradient: Floats, lam: float) -> tuple[float, Floats]:
        """The squared distance from a gradient to the dual ball of radius λ, and half its slope.

        A subclass may measure that distance another way, if the square stays convex.
        """
        outside = self.prox(gradient, lam)
        return float(np.vdot(outside, outside)), outside


class MatrixNorm(Penalty):
    """A built-in penalty that is a `WholeNorm`."""

    @abstractmethod
    def whole_norm(self, n_features: int) -> WholeNorm:
        """Give Ω's closed forms.

        Parameters
        ----------
        n_features : int
            p. Parameters that do not suit it are refused.

        Returns
        -------
        object
            For the package's own solvers and checkers.
        """

    def by_position(self, names: Sequence[str] | None) -> "MatrixNorm":
        """Replace any features' names by their positions.

        Parameters
        ----------
        names : sequence of str, or None
            The data's feature names.

        Returns
        -------
        Penalty
            The same penalty.
        """
        return self

    def expression(self, theta: Any) -> Any:
        expression, constraints = self.whole_norm(theta.shape[0]).expression(theta)
        return (expression, constraints) if constraints else expression
