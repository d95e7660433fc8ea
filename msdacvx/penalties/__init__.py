"""Penalties on θ."""

from msdacvx.penalties.base import Penalty
from msdacvx.penalties.group_lasso import GroupElasticNet, GroupLasso
from msdacvx.penalties.norms import GroupLinf, SparseGroupLasso
from msdacvx.penalties.reweighted import AdaptiveGroupLasso, GroupMCP, GroupSCAD

__all__ = [
    "AdaptiveGroupLasso",
    "GroupElasticNet",
    "GroupLasso",
    "GroupLinf",
    "GroupMCP",
    "GroupSCAD",
    "Penalty",
    "SparseGroupLasso",
]
