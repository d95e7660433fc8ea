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
        raise ValueError(f"{type(self).__name__} is not convex, so it has no cvxpy expression.")

    @abstractmethod
    def _ramp(self) -> tuple[float, float]:
        """The slope falls linearly from λ to 0 between these two multiples of λ."""

    def value(self, norms: Floats, lam: float) -> Floats:
        """ρ_λ at each norm."""
        start, end = self._ramp()
        capped = np.minimum(norms, end * lam)
        return lam * capped - np.maximum(capped - start * lam, 0) ** 2 / (2 * (end - start))

    def derivative(self, norms: Floats, lam: float) -> Floats:
        """ρ_λ' at each norm."""
        start, end = self._ramp()
        return np.clip((end * lam - norms) / (end - start), 0, lam)


class GroupSCAD(FoldedConcave):
    """SCAD on each row's norm: the slope is λ up to λ, and falls to 0 at a·λ. Needs a > 2."""

    def __init__(self, *, a: float = 3.7) -> None:
        self.a = a

    def check_parameters(self) -> None:
        if not validate.non_negative(self.a, "a") > 2:
            raise ValueError(f"SCAD needs a > 2, not {self.a!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 1.0, self.a


class GroupMCP(FoldedConcave):
    """MCP on each row's norm: the slope falls from λ at 0 to 0 at gamma·λ. Needs gamma > 1."""

    def __init__(self, *, gamma: float = 3.0) -> None:
        self.gamma = gamma

    def check_parameters(self) -> None:
        if not validate.non_negative(self.gamma, "gamma") > 1:
            raise ValueError(f"MCP needs gamma > 1, not {self.gamma!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 0.0, self.gamma
