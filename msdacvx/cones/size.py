"""Refusing what Clarabel could not hold, before anything is allocated for it.

Sizes are in entries of the linear system that it factorises.
"""

from collections import Counter
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from msdacvx.cones.cones import Kind
from msdacvx.cones.program import ConeProgram

MAX_ENTRIES = 30_000_000
_PER_CONSTRAINT = 10  # Its coefficients, and its share of Clarabel's vectors.
# cvxpy stores a sparse identity matrix each time that a term mentions a variable. This many of that
# matrix's entries count as one entry of Clarabel's system.
_PER_MENTION = 16
_MANY_TERMS = "the number of separate terms, which one vectorised term would avoid"
_ONE_CONE = (cp.lambda_max, cp.lambda_sum_largest, cp.tr_inv, cp.von_neumann_entr)


class TooLargeError(ValueError):
    """A problem is too large for the conic solver."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.cause} Give the penalty a prox_matrix (or a prox) and leave solver at 'auto', "
            "or use fewer features."
        )


def require_room(entries: float, cause: str) -> None:
    if entries > MAX_ENTRIES:
        raise TooLargeError(
            f"The problem is too large for the conic solver, because of {cause}: it needs about "
            f"{entries:.1e} matrix entries, and the limit is {MAX_ENTRIES:.0e}."
        )


def require_room_for_tree(roots: list[Any]) -> None:
    """Estimate the size from cvxpy's expressions and constraints, before they are compiled."""
    entries: Counter[str] = Counter()
    pending, seen = list(roots), set()
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            for argument in getattr(node, "args", ()):
                pending += argument if isinstance(argument, list) else [argument]
                if isinstance(argument, cp.Variable):
                    entries[_MANY_TERMS] += argument.size // _PER_MENTION
            count, cause = _entries(node)
            entries[cause] += count
    require_room(entries.total(), entries.most_common(1)[0][0])


def require_room_for_program(program: ConeProgram) -> None:
    cones = program.cones
    sizes = cones.sizes[cones.block_of_row[cones.first_rows(Kind.SEMIDEFINITE)]]
    dense, rest = np.sum(sizes.astype(float) ** 2), program.A.nnz + program.P.nnz
    require_room(dense + rest, "its semidefinite cones" if dense > rest else "its constraints")


def _entries(node: Any) -> tuple[int, str]:
    if isinstance(node, cp.PSD):
        side = node.args[0].shape[-1]
        return _cones(side, "a constraint", node.args[0].size // side**2)
    if not isinstance(node, cp.Expression) or node.is_constant():
        return 0, ""
    name = type(node).__name__
    if isinstance(node, cp.Variable) and (node.attributes["PSD"] or node.attributes["NSD"]):
        return _cones(node.shape[-1], "a variable")
    if isinstance(node, cp.normNuc | cp.sigma_max | cp.log_det | cp.MatrixFrac):
        return _cones(sum(node.args[0].shape), name)
    if isinstance(node, _ONE_CONE):
        return _cones(node.args[0].shape[-1], name)
    if isinstance(node, cp.dotsort):
        length, weights = node.args[0].size, len(np.unique(node.args[1].value))
        cause = f"dotsort of {length} values with {weights} distinct weights"
        return _PER_CONSTRAINT * length * weights, cause
    if type(node) is cp.MulExpression or isinstance(node, cp.QuadForm):
        left, right = node.args
        matrix, axis = (left, 0) if left.is_constant() else (right, -1)
        if matrix.is_constant() and matrix.ndim == 2:
            value = matrix.value
            count = value.nnz if sparse.issparse(value) else np.count_nonzero(value)
            copies = max(1, node.size // matrix.shape[axis])
            return int(count) * copies, f"a product with a matrix of shape {matrix.shape}"
    # Smaller ones are counted once they are compiled, since many cost nothing.
    count = _PER_CONSTRAINT * node.size
    return count * (count > MAX_ENTRIES), f"a term of shape {node.shape}"


def _cones(side: int, source: str, count: int = 1) -> tuple[int, str]:
    """Each has a dense block, with a row for each entry of its triangle."""
    cause = f"a semidefinite cone of side {side}, from {source}"
    return count * (side * (side + 1) // 2) ** 2, cause
