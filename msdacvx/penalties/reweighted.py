"""Penalties that become weighted group lassos once the data are known."""

from abc import abstractmethod
from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.penalties.base import Penalty, lengths
from msdacvx.penalties.group_lasso import GroupLasso


class AdaptiveGroupLasso(Penalty):
    """The group lasso with w_j = (max_i ‖θ̃_i‖ / ‖θ̃_j‖)^gamma, from a pilot group lasso θ̃.

    The pilot is fitted to each problem that this is used on, so also inside each fold. A feature
    that it drops is excluded. A solution's ``penalty`` holds the weights.

    Parameters
    ----------
    gamma : float
    pilot_ratio : float, optional
        The pilot is the last point of the default path with this ``min_ratio``.
    """

    weighted_: GroupLasso  # Set on a subclass's copy, for its own expression to build on.

    def __init__(self, *, gamma: float = 1.0, pilot_ratio: float | None = None) -> None:
        self.gamma = gamma
        self.pilot_ratio = pilot_ratio

    def _check_params(self) -> None:
        validate.non_negative(self.gamma, "gamma")
        if self.pilot_ratio is not None:
            validate.fraction(self.pilot_ratio, "pilot_ratio")

    def expression(self, theta: Any) -> Any:
        if not hasattr(self, "weighted_"):
            raise ValueError("The adaptive weights depend on the data: use a solution's penalty.")
        return self.weighted_.expression(theta)

    def _from_pilot(self, pilot: Floats) -> GroupLasso:
        sizes = lengths(pilot)
        weights = np.full(len(sizes), np.inf)
        weights[sizes > 0] = (sizes.max() / sizes[sizes > 0]) ** self.gamma
        return GroupLasso(weights)


class FoldedConcave(Penalty):
    """Σ_j ρ_λ(‖θ_j‖), where ρ_λ is concave and has the slope λ at 0."""

    def expression(self, theta: Any) -> Any:
        raise ValueError(f"{type(self).__name__} is not convex, so it has no cvxpy expression.")

    @abstractmethod
    def _ramp(self) -> tuple[float, float]:
        """The slope falls linearly from λ to 0 between these two multiples of λ."""

    def _weights(self, sizes: Floats, lam: float) -> Floats:
        """ρ_λ'(size) / λ."""
        start, end = self._ramp()
        return np.clip((end - sizes / lam) / (end - start), 0, 1)

    def _value(self, sizes: Floats, lam: float) -> float:
        start, end = self._ramp()
        capped = np.minimum(sizes, end * lam)
        bent = np.maximum(capped - start * lam, 0)
        return float(np.sum(lam * capped - bent**2 / (2 * (end - start))))


class GroupSCAD(FoldedConcave):
    """SCAD on each row's norm: the slope is λ up to λ, and falls to 0 at a·λ. Needs a > 2."""

    def __init__(self, *, a: float = 3.7) -> None:
        self.a = a

    def _check_params(self) -> None:
        if not validate.non_negative(self.a, "a") > 2:
            raise ValueError(f"SCAD needs a > 2, not {self.a!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 1.0, self.a


class GroupMCP(FoldedConcave):
    """MCP on each row's norm: the slope falls from λ at 0 to 0 at gamma·λ. Needs gamma > 1."""

    def __init__(self, *, gamma: float = 3.0) -> None:
        self.gamma = gamma

    def _check_params(self) -> None:
        if not validate.non_negative(self.gamma, "gamma") > 1:
            raise ValueError(f"MCP needs gamma > 1, not {self.gamma!r}.")

    def _ramp(self) -> tuple[float, float]:
        return 0.0, self.gamma
