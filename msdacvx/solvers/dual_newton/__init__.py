"""The group elastic net, once it selects far more features than there are samples."""

from msdacvx.solvers.dual_newton.solver import DualNewton

__all__ = ["DualNewton"]
