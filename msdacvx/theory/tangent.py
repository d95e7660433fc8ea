"""The directional derivative u ↦ Ω'(θ; u) of a penalty that is given as a cone program.

The derivative is a cone program too. Its cost is the gradient of the original cost at an optimal
point, and each cone is replaced by its tangent cone there (Bonnans and Shapiro, *Perturbation
Analysis of Optimization Problems*, 2000).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.cones import Cone, Cones, Kind, as_matrices
from msdacvx.cones.program import Answer, ConeProgram

# A relative slack below the first is zero, and above the second positive. Between them is doubt.
_ZERO, _POSITIVE = 1e-7, 1e-5
# An inequality is only just active if its relative slack and multiplier are both below this.
_BARELY_ACTIVE = 1e-3
_RESIDUAL = 1e-8  # The largest relative error accepted in the optimality conditions.


class UndecidedError(Exception):
    """The limit λ → 0 could not be established. The message says why."""


class Tangent(NamedTuple):
    """Ω'(θ; ·), whose leading variables are the direction u, row by row."""

    program: ConeProgram
    curved: Indices  # A mask of its blocks that come from a cone that is not polyhedral.
    hessian: sparse.csr_array  # The quadratic part of Ω's own program.
    magnitudes: Floats  # The likely sizes of its variables.


def solve_checked(program: ConeProgram, magnitudes: Floats) -> Answer:
    """Solve a program whose costs are of order 1, and check the optimality conditions."""
    # Rounding can tilt a flat direction, so that the solver runs off along it. Later attempts add
    # a slight curvature. Their answers must be optimal for costs within 1e-6 of those given.
    for curvature in (0, 1e-9, 1e-7):
        P = sparse.csr_array(program.P + sparse.diags_array(curvature / magnitudes**2))
        answer = replace(program, P=P).solve(magnitudes, 1.0)
        x, z, slack = answer.x, program.cones.into_dual(answer.z), program.b - program.A @ answer.x
        primal = program.cones.violation(slack) / program.row_magnitudes(magnitudes)
        dual = abs(program.P @ x + program.c + program.A.T @ z) * magnitudes
        gap = abs(z @ slack) / max(1, abs(program.c @ x))
        is_stationary = dual.max(initial=0) <= max(_RESIDUAL, 10 * curvature)
        if is_stationary and max(primal.max(initial=0), gap) <= _RESIDUAL:
            return answer
    raise UndecidedError(
        "A cone program of the limit has no accurate solution. The true θ may break the "
        "penalty's constraints, or the penalty may have no subgradient there."
    )


def tangent_at(program: ConeProgram, theta: Floats, variances: Floats) -> Tangent:
    """Differentiate the penalty ``program`` at θ. The features' variances set the scale of u."""
    sizes = abs(theta).max(axis=1)
    units = np.where(sizes > 0, sizes, sizes.max() or 1).repeat(theta.shape[1])
    magnitudes = program.magnitudes(units)
    x, z = _optimal_point(program, theta.ravel(), magnitudes)
    slack = (program.b - program.A @ x) / program.row_magnitudes(magnitudes)
    if (program.cones.violation(slack) > _POSITIVE).any():
        raise UndecidedError(
            "The true θ breaks the penalty's constraints, so the solution does not tend to it."
        )
    has_own = abs(program.A[:, theta.size :]).sum(axis=1) > 0
    whole, parts, runs = [np.empty(0, np.intp)], [], []
    for cone, rows in program.cones.groups():
        at_apex = _is_zero(abs(slack[rows]).max(axis=1)) | (cone.kind is Kind.ZERO)
        whole.append(rows[at_apex].ravel())
        runs.append((cone, int(at_apex.sum())))
        if cone.kind is Kind.NONNEGATIVE:
            continue
        for block in rows[~at_apex]:
            face, matrix = _tangent_cone(cone, slack[block], z[block], has_own[block[1:]].any())
            if len(matrix):
                parts.append((face, sparse.csr_array(matrix) @ program.A[block]))
    A = sparse.vstack([program.A[np.concatenate(whole)], *(A for _, A in parts)], format="csr")
    flat = [cone.kind in (Kind.ZERO, Kind.NONNEGATIVE) for cone, _ in runs] + [False] * len(parts)
    runs += [(face, 1) for face, _ in parts]
    cost, no_curvature = program.c + program.P @ x, sparse.csr_array(program.P.shape)
    derivative = ConeProgram(no_curvature, cost, A, np.zeros(A.shape[0]), Cones.of(runs))
    # The sizes come from the original constraints: rounding in a normal would inflate them.
    scales = replace(program, b=0 * program.b).magnitudes(
        np.repeat(variances**-0.5, theta.shape[1])
    )
    curved = ~np.repeat(flat, [count for _, count in runs]).astype(bool)
    return Tangent(derivative, curved, program.P, scales)


def _optimal_point(
    program: ConeProgram, theta: Floats, magnitudes: Floats
) -> tuple[Floats, Floats]:
    """The variables that attain Ω(θ), and multipliers, each term's scaled to a cost of 1."""
    x, fixed, own, kept = program.with_leading_fixed(theta)
    z, sizes = np.zeros(len(program.b)), magnitudes[len(theta) :]
    if len(own):
        fixed = fixed.balanced(sizes)
        found = _solve_with_exact_slacks(fixed.select(own, kept), sizes[own])
        x[len(theta) + own], z[kept[fixed.cones.block_of_row]] = found
    return x, z * program.row_magnitudes(magnitudes)


def _solve_with_exact_slacks(program: ConeProgram, magnitudes: Floats) -> tuple[Floats, Floats]:
    """An optimal x and its multipliers, with exact slacks where an inequality is only just active.

    In ‖max(θ, 0)‖, for example, the bound of 0 is met with a multiplier of 0. An interior-point
    method then gives both only half of their digits. So such inequalities are imposed as equations,
    and that answer is kept if its multipliers show it to be optimal for the inequalities too.
    """
    answer, cones = solve_checked(program, magnitudes), program.cones
    sizes, rows = program.row_magnitudes(magnitudes), cones.first_rows(Kind.NONNEGATIVE)
    slack = (program.b - program.A @ answer.x) / sizes
    rows = rows[np.maximum(slack, answer.z * sizes)[rows] < _BARELY_ACTIVE]
    if len(rows) == 0:
        return answer.x, answer.z
    others = ~np.isin(np.arange(len(cones)), cones.block_of_row[rows])
    exact = program.select(np.arange(len(program.c)), others)
    try:
        again = solve_checked(
            exact.subject_to(Kind.ZERO, program.A[rows], program.b[rows]), magnitudes
        )
    except UndecidedError:
        return answer.x, answer.z
    z = np.empty(len(program.b))
    z[others[cones.block_of_row]], z[rows] = np.split(again.z, [len(exact.b)])
    is_optimal = (z * sizes)[rows].min() >= -_RESIDUAL
    return (again.x, z) if is_optimal else (answer.x, answer.z)


def _is_zero(slacks: Floats) -> Indices:
    if ((slacks > _ZERO) & (slacks < _POSITIVE)).any():
        raise UndecidedError("The true θ is too near a kink of the penalty to tell if it is on it.")
    return slacks <= _ZERO


def _tangent_cone(cone: Cone, slack: Floats, z: Floats, is_solved: bool) -> tuple[Cone, Floats]:
    """A cone C and a matrix M, such that the tangent cone at a non-zero slack is {s: Ms ∈ C}.

    Where the slack ``is_solved`` for, and not a formula in θ, the normal is taken from the
    multiplier z. The normals of different cones then agree, as the optimality conditions need.
    """
    half_space, everything = Cone(Kind.NONNEGATIVE), np.empty((0, cone.size))
    if cone.kind is Kind.SEMIDEFINITE:
        side = int((2 * cone.size) ** 0.5)
        nullity = int(_is_zero(np.linalg.eigvalsh(as_matrices(slack[None], side)[0])).sum())
        values, vectors = np.linalg.eigh(as_matrices(z[None], side)[0])
        if nullity == 0:
            return half_space, everything
        if values[-nullity] > _POSITIVE:
            null, size = vectors[:, -nullity:], nullity * (nullity + 1) // 2
            images = null.T @ as_matrices(np.eye(cone.size), side) @ null
            matrix = np.einsum("aij,bij->ab", as_matrices(np.eye(size), nullity), images)
            return (Cone(cone.kind, size) if nullity > 1 else half_space), matrix
    elif cone.kind is Kind.SECOND_ORDER:
        length = np.linalg.norm(slack[1:])
        if not _is_zero(slack[0] - length):
            return half_space, everything
        normal = z / z[0] if is_solved and z[0] > _POSITIVE else np.append(1, -slack[1:] / length)
        return half_space, normal[None]
    else:
        alone = Cones.of([(cone, 1)])
        if not alone.violation(slack - _POSITIVE * alone.interior()).any():
            return half_space, everything
        factors = slack[1:] if cone.kind is Kind.EXPONENTIAL else slack[:-1]
        is_smooth = (factors < _POSITIVE).sum() <= (cone.kind is Kind.POWER)
        if is_smooth and abs(z).max() > _POSITIVE:
            return half_space, z[None] / abs(z).max()
    raise UndecidedError("The penalty's cone program is degenerate at the true θ.")
