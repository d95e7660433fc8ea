"""One Newton step after Clarabel, which doubles the digits of a second-order cone's direction.

An interior-point answer whose objective has twelve correct digits has only about six in the
direction of each θ_j under a Euclidean norm. That is too few for a KKT residual of 1e-6. So each
cone that is active away from its apex is replaced by its tangent plane, its curvature is moved into
the objective, and the program is solved again. This is a step of sequential quadratic programming.
"""

from typing import Any

import numpy as np
from scipy import sparse

from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.cones import Kind
from msdacvx.cones.program import Answer, ConeProgram, Outcome


def polished_minimiser(
    program: ConeProgram, magnitudes: Floats, scale: float, **options: Any
) -> Floats | None:
    """x, or None if Clarabel finds no minimum. The arguments are those of `ConeProgram.solve`."""
    answer = program.solve(magnitudes, scale, **options)
    if answer.outcome is not Outcome.POINT:
        return None
    curved = _curved_blocks(program, answer, program.row_magnitudes(magnitudes), scale)
    if not curved.any():
        return answer.x
    model = _quadratic_model(program, answer, curved)
    sizes = np.pad(magnitudes, (0, len(model.c) - len(magnitudes)), constant_values=scale**0.5)
    step = model.solve(sizes, scale, **options)
    return step.x[: len(magnitudes)] if step.outcome is Outcome.POINT else answer.x


def _curved_blocks(program: ConeProgram, answer: Answer, sizes: Floats, scale: float) -> Indices:
    """A mask of the second-order cones in which both s and z are on the boundary, and not zero."""
    cones = program.cones
    curved = np.zeros(len(cones), bool)
    for cone, rows in cones.groups():
        if cone.kind is Kind.SECOND_ORDER and cone.size > 2:  # A smaller one has flat sides.
            s, z = answer.s[rows] / sizes[rows], answer.z[rows] * sizes[rows] / scale
            s_depth, z_depth = (v[:, 0] - np.linalg.norm(v[:, 1:], axis=1) for v in (s, z))
            # Of each of these pairs, complementarity sends one to zero: the smaller.
            is_off_apex, is_active = s[:, 0] * z[:, 0] > z_depth, z[:, 0] > np.abs(s_depth)
            curved[cones.block_of_row[rows[:, 0]]] = is_off_apex & is_active & s[:, 1:].any(axis=1)
    return curved


def _quadratic_model(program: ConeProgram, answer: Answer, curved: Indices) -> ConeProgram:
    """Replace each ‖v‖ ≤ t by u'v ≤ t and the cost z/(2‖v‖)·‖v − tu‖², where u is v's direction."""
    cones, slack = program.cones, sparse.hstack([program.b[:, None], program.A], format="csr")
    tops = cones.starts[curved]
    others = np.setdiff1d(np.flatnonzero(curved[cones.block_of_row]), tops)
    block = tops.searchsorted(others) - 1
    lengths = np.sqrt(np.bincount(block, answer.s[others] ** 2))
    directions = sparse.csr_array((answer.s[others] / lengths[block], (range(len(block)), block)))
    planes = sparse.vstack([slack[tops], slack[tops] - directions.T @ slack[others]], format="csr")
    weights = sparse.diags_array(np.sqrt(answer.z[tops] / lengths)[block])
    bends = sparse.csr_array(weights @ (slack[others] - directions @ slack[tops]))
    model = program.select(np.arange(len(program.c)), ~curved)
    model = model.subject_to(Kind.NONNEGATIVE, planes[:, 1:], planes[:, [0]].toarray()[:, 0])
    return model.plus_squares(bends[:, 1:], bends[:, [0]].toarray()[:, 0])
