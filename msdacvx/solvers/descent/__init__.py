"""Block coordinate descent on a working set."""

from msdacvx.solvers.descent.solver import CoordinateDescent

__all__ = ["CoordinateDescent"]
