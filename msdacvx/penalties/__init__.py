"""Penalties on θ. A new built-in one is a class here and a line in `BUILT_IN`."""

from msdacvx.penalties.adaptive import AdaptiveGroupLasso
from msdacvx.penalties.base import Penalty
from msdacvx.penalties.concave import ConcavePenalty as ConcavePenalty
from msdacvx.penalties.concave import GroupMCP, GroupSCAD
from msdacvx.penalties.gene_sets import GeneSetLasso
from msdacvx.penalties.row_norms import GroupElasticNet, GroupLasso, GroupLinf, SparseGroupLasso
from msdacvx.penalties.slope import GroupSLOPE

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
