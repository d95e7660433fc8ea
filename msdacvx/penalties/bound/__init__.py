"""A penalty bound to one problem: all that solvers and checkers may know of it."""

from msdacvx.penalties.bound.base import BoundPenalty
from msdacvx.penalties.bound.concave import BoundConcave
from msdacvx.penalties.bound.expression import BoundExpression, BoundProx
from msdacvx.penalties.bound.matrix_norm import BoundMatrixNorm
from msdacvx.penalties.bound.row_norm import BoundRowNorm

__all__ = [
    "BoundConcave",
    "BoundExpression",
    "BoundMatrixNorm",
    "BoundPenalty",
    "BoundProx",
    "BoundRowNorm",
]
