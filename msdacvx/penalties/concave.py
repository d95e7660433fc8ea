"""Concave functions of row norms, such as SCAD (Fan and Li, 2001) and MCP (Zhang, 2010)."""

from abc import abstractmethod
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Penalty


class ConcavePenalty(Penalty):
    """Σ_j f(‖θ_j‖; λ) + ridge/2·‖θ‖², for an f that is concave, increasing, and 0 at 0.

    A subclass defines `value` and `derivative`. The slope at 0 must be positive and finite, and
    increase with λ; λ = 0 means no f at all. A certificate claims only a stationary point.

    A subclass with its own ``__init__`` need not call this one: any ``ridge`` attribute counts.

    Parameters
    ----------
    ridge : float, default 0.0
        Adds ridge/2·‖θ‖², whatever λ is. With a positive ridge every λ has a solution.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> class LogSum(mx.ConcavePenalty):
    ...     def value(self, norms, lam):
    ...         return lam * np.log1p(2 * norms)
    ...     def derivative(self, norms, lam):
    ...         return lam / (0.5 + norms)
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[4.0])
    >>> mx.lambda_max(problem, LogSum())
    2.0
    >>> solution = mx.solve(problem, 1.5, LogSum(ridge=2.0))
    >>> solution.theta.round(4).tolist(), solution.certificate.claim
    ([[1.0]], 'stationary')
    """

    ridge: float = 0.0

    def __init__(self, *, ridge: float = 0.0) -> None:
        # The default must not hide a ridge that a subclass has set already.
        if ridge != 0 or self.ridge == 0:
            self.ridge = ridge

    def check_parameters(self) -> None:
        validate.non_negative(self.ridge, "ridge")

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
    def value(self, norms: Floats, lam: float) -> Floats:
        """Evaluate f, the penalty on one row.

        Parameters
        ----------
        norms : ndarray of shape (m,)
            Values of ‖θ_j‖, which may be 0.
        lam : float
            λ.

        Returns
        -------
        ndarray of shape (m,)
            f at each norm.
        """

    @abstractmethod
    def derivative(self, norms: Floats, lam: float) -> Floats:
        """Evaluate the slope of f. At 0 it is the slope to the right.

        Parameters
        ----------
        norms : ndarray of shape (m,)
            Values of ‖θ_j‖, which may be 0.
        lam : float
            λ.

        Returns
        -------
        ndarray of shape (m,)
            f' at each norm.
        """


class QuadraticSpline(ConcavePenalty):
    """An f whose slope is λ at first, and then falls linearly to 0."""

    @abstractmethod
    def _ramp(self) -> tuple[float, float]:
        """The slope falls between these two multiples of λ."""

    def value(self, norms: Floats, lam: float) -> Floats:
        start, end = self._ramp()
        capped = np.minimum(norms, end * lam)
        return lam * capped - np.maximum(capped - start * lam, 0) ** 2 / (2 * (end - start))

    def derivative(self, norms: Floats, lam: float) -> Floats:
        start, end = self._ramp()
        return np.clip((end * lam - norms) / (end - start), 0, lam)


class GroupSCAD(QuadraticSpline):
    """SCAD on each row's norm: the slope is λ up to λ, and falls to 0 at a·λ.

    It is not convex, so a certificate claims only a stationary point.

    Parameters
    ----------
    a : float, default 3.7
        Above 2.
    ridge : float, default 0.0
        Adds ridge/2·‖θ‖², whatever λ is. With a positive ridge every λ has a solution.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
    >>> solution = mx.solve(problem, 1.0, mx.GroupSCAD())  # A large row is not shrunk.
    >>> solution.theta.round(6), solution.certificate.claim
    (array([[3., 4.]]), 'stationary')
    """

    def __init__(self, *, a: float = 3.7, ridge: float = 0.0) -> None:
        super().__init__(ridge=ridge)
        self.a = a

    def check_parameters(self) -> None:
        super().check_parameters()
        if not validate.non_negative(self.a, "a") > 2:
            raise ValueError(f"SCAD needs a > 2, not {self.a!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 1.0, self.a


class GroupMCP(QuadraticSpline):
    """MCP on each row's norm: the slope falls from λ at 0 to 0 at gamma·λ.

    It is not convex, so a certificate claims only a stationary point.

    Parameters
    ----------
    gamma : float, default 3.0
        Above 1.
    ridge : float, default 0.0
        Adds ridge/2·‖θ‖², whatever λ is. With a positive ridge every λ has a solution.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.solve(problem, 1.0, mx.GroupMCP()).theta.round(4).tolist()
    [[4.0], [1.5]]
    """

    def __init__(self, *, gamma: float = 3.0, ridge: float = 0.0) -> None:
        super().__init__(ridge=ridge)
        self.gamma = gamma

    def check_parameters(self) -> None:
        super().check_parameters()
        if not validate.non_negative(self.gamma, "gamma") > 1:
            raise ValueError(f"MCP needs gamma > 1, not {self.gamma!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 0.0, self.gamma
