"""Penalties on θ. A new built-in one is a file here and a line in `BUILT_IN`."""

from msdacvx.penalties.adaptive import AdaptiveGroupLasso
from msdacvx.penalties.base import Penalty
from msdacvx.penalties.concave import ConcavePenalty as ConcavePenalty
from msdacvx.penalties.concave import GroupMCP, GroupSCAD
from msdacvx.penalties.gene_sets import GeneSetLasso
from msdacvx.penalties.group_lasso import GroupElasticNet, GroupLasso
from msdacvx.penalties.linf import GroupLinf
from msdacvx.penalties.slope import GroupSLOPE
from msdacvx.penalties.sparse_group import SparseGroupLasso

# By their names on the command line. The model file stores the class's name.
BUILT_IN: dict[str, type[Penalty]] = {
    "group-lasso": GroupLasso,
    "adaptive": AdaptiveGroupLasso,
    "elastic-net": GroupElasticNet,
    "sparse-group": SparseGroupLasso,
    "linf": GroupLinf,
    "gene-sets": GeneSetLasso,
    "slope": GroupSLOPE,
    "scad": GroupSCAD,
    "mcp": GroupMCP,
}
