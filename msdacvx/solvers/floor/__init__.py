"""The range of λ over which θ is neither zero nor unbounded."""

from msdacvx.solvers.floor.bracket import Floor
from msdacvx.solvers.floor.limits import bracket_floor, floor_among, lambda_max

__all__ = ["Floor", "bracket_floor", "floor_among", "lambda_max"]
