"""The reference solvers. They give the cvxpy formulation to Clarabel, with no hint from descent."""

from msdacvx.solvers.clarabel.solver import InteriorPoint, RowNormInteriorPoint

__all__ = ["InteriorPoint", "RowNormInteriorPoint"]
