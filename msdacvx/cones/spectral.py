"""The nuclear and spectral norms of a tall matrix M, as one small semidefinite cone for each row.

cvxpy would use one cone whose side is the sum of M's sides. With m_j for row j of M:

    ‖M‖_* is the least ½(tr W + Σ_j s_j) such that [[W, m_j'], [m_j, s_j]] ⪰ 0,
    ‖M‖₂ is the least t such that [[W_j, m_j'], [m_j, t]] ⪰ 0 and Σ_j W_j ⪯ tI.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import PSD
from cvxpy.transforms import indicator


class _Bound(cp.Variable):  # type: ignore[misc]
    """A bound from above on a norm. cvxpy's rules need its sign, which needs no constraint."""

    def is_nonneg(self) -> bool:
        return True


def with_small_cones(objective: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
    """An equivalent problem. It is DCP, so a norm may give way to any bound on it from above."""
    added: list[Any] = []
    seen: dict[int, Any] = {}

    def rewritten(node: Any) -> Any:
        if id(node) in seen or not isinstance(node, Atom | indicator | cp.Constraint):
            return seen.get(id(node), node)
        new, arguments = node, [rewritten(argument) for argument in node.args]
        if any(now is not before for now, before in zip(arguments, node.args, strict=True)):
            new = indicator(arguments) if isinstance(node, indicator) else node.copy(arguments)
        if isinstance(new, cp.normNuc | cp.sigma_max) and _is_worth_splitting(new.args[0]):
            new, cones = _epigraph(new)
            added.extend(cones)
        return seen.setdefault(id(node), new)

    objective, constraints = rewritten(objective), [rewritten(c) for c in constraints]
    return objective, constraints + added


def _is_worth_splitting(matrix: Any) -> bool:
    # A small cone is cheap as it is, and Clarabel gets more digits from it.
    if matrix.ndim != 2 or sum(matrix.shape) <= 24 or matrix.is_constant() or matrix.is_complex():
        return False
    short, long = sorted(matrix.shape)
    return bool(long * (short + 1) ** 4 < (long + short) ** 4)


def _epigraph(norm: Any) -> tuple[Any, list[Any]]:
    matrix = norm.args[0]
    matrix = matrix.T if matrix.shape[0] < matrix.shape[1] else matrix
    (count, side), bound = matrix.shape, _Bound()
    rows, columns = np.tril_indices(side)
    ones, identity = np.ones((count, 1)), (rows == columns).astype(float)
    if isinstance(norm, cp.normNuc):
        shared, corners = cp.Variable((1, len(rows))), cp.Variable((count, 1))
        blocks = cp.hstack([ones @ shared, matrix, corners])
        total = (cp.sum(shared @ identity) + cp.sum(corners)) / 2
        return bound, [_semidefinite(blocks, side + 1), total == bound]
    squares = cp.Variable((count, len(rows)))
    blocks = cp.hstack([squares, matrix, ones * bound])
    rest = identity[None] * bound - ones.T @ squares
    return bound, [_semidefinite(blocks, side + 1), _semidefinite(rest, side)]


def _semidefinite(triangles: Any, side: int) -> Any:
    """One cone for each row, which holds a symmetric matrix's lower triangle, row by row."""
    rows, columns = np.tril_indices(side)
    positions = np.zeros((side, side), dtype=int)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    shape = (triangles.shape[0], side, side)
    return PSD(cp.reshape(triangles[:, positions.ravel()], shape, order="C"))
