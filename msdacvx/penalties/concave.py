"""Concave functions of the rows' norms: SCAD (Fan and Li, 2001) and MCP (Zhang, 2010)."""

from abc import abstractmethod
from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.penalties.base import Penalty


class FoldedConcave(Penalty):
    """Σ_j ρ_λ(‖θ_j‖), where ρ_λ is concave and has the slope λ at 0."""

    def expression(self, theta: Any) -> Any:
        """Refuse, since cvxpy takes only convex penalties.

        Parameters
        ----------
        theta : cvxpy.Variable of shape (p, K-1)
            Unused.

        Raises
        ------
        ValueError
            Always.
        """
        raise ValueError(f"{type(self).__name__} is not convex, so it has no cvxpy expression.")

    @abstractmethod
    def _ramp(self) -> tuple[float, float]:
        """The slope falls linearly from λ to 0 between these two multiples of λ."""

    def value(self, norms: Floats, lam: float) -> Floats:
        """Evaluate ρ_λ, the penalty on one row.

        Parameters
        ----------
        norms : ndarray
            Values of ‖θ_j‖.
        lam : float
            λ, at least 0.

        Returns
        -------
        ndarray
            ρ_λ at each norm.
        """
        start, end = self._ramp()
        capped = np.minimum(norms, end * lam)
        return lam * capped - np.maximum(capped - start * lam, 0) ** 2 / (2 * (end - start))

    def derivative(self, norms: Floats, lam: float) -> Floats:
        """Evaluate the slope of ρ_λ.

        Parameters
        ----------
        norms : ndarray
            Values of ‖θ_j‖.
        lam : float
            λ, at least 0.

        Returns
        -------
        ndarray
            ρ_λ' at each norm.
        """
        start, end = self._ramp()
        return np.clip((end * lam - norms) / (end - start), 0, lam)


class GroupSCAD(FoldedConcave):
    """SCAD on each row's norm: the slope is λ up to λ, and falls to 0 at a·λ.

    It is not convex, so a certificate claims only a stationary point.

    Parameters
    ----------
    a : float, default 3.7
        Above 2.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
    >>> solution = mx.solve(problem, 1.0, mx.GroupSCAD())  # A large row is not shrunk.
    >>> solution.theta.round(6), solution.certificate.claim
    (array([[3., 4.]]), 'stationary')
    """

    def __init__(self, *, a: float = 3.7) -> None:
        self.a = a

    def check_parameters(self) -> None:
        if not validate.non_negative(self.a, "a") > 2:
            raise ValueError(f"SCAD needs a > 2, not {self.a!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 1.0, self.a


class GroupMCP(FoldedConcave):
    """MCP on each row's norm: the slope falls from λ at 0 to 0 at gamma·λ.

    It is not convex, so a certificate claims only a stationary point.

    Parameters
    ----------
    gamma : float, default 3.0
        Above 1.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.solve(problem, 1.0, mx.GroupMCP()).theta.round(4).tolist()
    [[4.0], [1.5]]
    """

    def __init__(self, *, gamma: float = 3.0) -> None:
        self.gamma = gamma

    def check_parameters(self) -> None:
        if not validate.non_negative(self.gamma, "gamma") > 1:
            raise ValueError(f"MCP needs gamma > 1, not {self.gamma!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 0.0, self.gamma
