"""Penalties on θ."""

from msdacvx.penalties.base import Penalty
from msdacvx.penalties.group_lasso import GroupLasso

__all__ = ["GroupLasso", "Penalty"]
