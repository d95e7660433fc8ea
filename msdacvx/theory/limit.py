"""The population's problem as λ → 0, for a penalty that is given as a cone program.

There θ = θ* + λu + o(λ), where u minimises ½ tr(u'Σu) + Ω'(θ*; u). Write v for the rows of u
outside the true support D. If v is not zero, no small λ gives the true support.
verification/derivations.md says when a v of zero shows that every small λ does.

The directional derivative Ω'(θ*; ·) is a cone program too. Its cost is the gradient of the original
cost at an optimal point, and each cone is replaced by its tangent cone there (Bonnans and Shapiro,
*Perturbation Analysis of Optimization Problems*, 2000).
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.compiled import ConicPenalty
from msdacvx.cones.cones import Cone, Cones, Kind, as_matrices
from msdacvx.cones.program import Answer, ConeProgram
from msdacvx.penalties.slope import GroupSLOPE

# A relative slack below the first is zero, and above the second positive. Between them is doubt.
_ZERO, _POSITIVE = 1e-7, 1e-5
# An inequality is only just active if its relative slack and multiplier are both below this.
_BARELY_ACTIVE = 1e-3
_RESIDUAL = 1e-8  # The largest relative error accepted in the optimality conditions.
ACCURACY = 1e-5  # Of a minimiser, relative to its size: about the root of the solver's gap.
_CLEAR = 1e-3  # A scaled row or multiplier this far from zero is not the solver's error.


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


def rows_of_parts(program: ConeProgram, shape: tuple[int, ...]) -> tuple[Indices, Indices] | None:
    """The row of θ that each variable and each block belongs to, or −1; None if rows are coupled.

    Ω is a sum over rows if no chain of constraints or quadratic terms joins two rows.
    """
    variables, blocks = program.components
    rows = np.arange(shape[0]).repeat(shape[1])
    owners = np.full(len(variables) + len(blocks), -1)
    owners[variables[: len(rows)]] = rows
    if (owners[variables[: len(rows)]] != rows).any():
        return None
    return owners[variables], owners[blocks]


def on_rows(tangent: Tangent, shape: tuple[int, ...], rows: Indices) -> Tangent:
    """The terms of a sum over rows that belong to some of them, given in increasing order."""
    parts = rows_of_parts(tangent.program, shape)
    assert parts is not None
    variables, blocks = np.flatnonzero(np.isin(parts[0], rows)), np.isin(parts[1], rows)
    return Tangent(
        tangent.program.select(variables, blocks),
        tangent.curved[blocks],
        tangent.hessian[variables][:, variables],
        tangent.magnitudes[variables],
    )


def _with_loss(tangent: Tangent, root: Floats, q: int) -> tuple[ConeProgram, Floats, float]:
    """½‖root·u‖² + Ω'(θ*; u)/size, its variables' magnitudes, and the size that makes u about 1."""
    size = float((abs(tangent.program.c) * tangent.magnitudes).max()) or 1.0
    program = replace(tangent.program, c=tangent.program.c / size)
    program = program.plus_squares(sparse.kron(root, sparse.eye_array(q), format="csr"))
    return program, np.append(tangent.magnitudes, np.ones(len(root) * q)), size


def oracle_subgradient(tangent: Tangent, inner: Floats, n_contrasts: int) -> Floats:
    """The limit t of (δ − Σθ)/λ on D, from the derivative of the penalty on D alone."""
    if len(inner) == 0:
        return np.empty((0, n_contrasts))
    program, magnitudes, size = _with_loss(tangent, np.linalg.cholesky(inner).T, n_contrasts)
    u = solve_checked(program, magnitudes).x[: len(inner) * n_contrasts]
    return -size * inner @ u.reshape(-1, n_contrasts)


def dual_norms(tangent: Tangent, gradient: Floats) -> Floats:
    """The largest ⟨g_j, v⟩ with N_j(v) ≤ 1, for each row of a homogeneous sum over rows Σ_j N_j.

    With g_j at unit length and N_j scaled to about 1, one program finds for every row the largest
    a = ⟨g_j, v⟩ with N_j(v) + a ≤ 1. The dual norm is a/(1 − a), so an infinite one does no harm.
    """
    derivative, magnitudes = tangent.program, tangent.magnitudes
    parts, (count, n_contrasts) = rows_of_parts(derivative, gradient.shape), gradient.shape
    assert parts is not None
    if count == 0:
        return np.empty(0)
    owned = np.flatnonzero(parts[0] >= 0)
    norms = lengths(gradient) * magnitudes[: gradient.size : n_contrasts]
    owners = parts[0][owned]
    sizes = np.bincount(owners, (abs(derivative.c) * magnitudes)[owned])
    sizes[sizes == 0] = 1
    pull = (gradient / np.where(norms > 0, norms, 1)[:, None]).ravel()
    pull = np.pad(pull, (0, len(magnitudes) - len(pull)))
    budgets = sparse.csr_array(
        (derivative.c[owned] / sizes[owners] + pull[owned], (owners, owned)), (count, len(pull))
    )
    program = replace(derivative, c=-pull).subject_to(Kind.NONNEGATIVE, budgets, np.ones(count))
    x = solve_checked(program, magnitudes).x
    shares = (pull * x)[: gradient.size]
    shares = shares.reshape(count, n_contrasts).sum(axis=1).clip(0)
    odds = np.divide(shares, 1 - shares, out=np.full(count, np.inf), where=shares < 1 - 1e-7)
    extents = abs(x / magnitudes)[: gradient.size].reshape(count, n_contrasts).max(axis=1)
    if (np.isinf(odds) & (extents * _CLEAR > 1)).any():
        raise UndecidedError("The gradient along an unpenalised direction is too near zero.")
    return odds * norms / sizes


def slope_limit_holds(
    norm: GroupSLOPE, rows: Floats, inner: Floats, coefficients: Floats, accuracy: float
) -> bool:
    """`coupled_limit_holds` for SLOPE, whose whole cone program can have p² constraints.

    Near θ* the true rows take the first d weights and the false rows the rest. So the condition is
    that the false rows' gradient is inside the dual ball of the remaining weights.
    """
    first, rest = np.split(norm.weights, [len(rows)])
    if len(rows) == 0 or not coefficients.any():
        return True
    theta = cp.Variable(rows.shape)
    program = ConicPenalty(theta, GroupSLOPE(first).expression(theta), [], 0.0).omega
    t = oracle_subgradient(tangent_at(program, rows, np.diag(inner)), inner, rows.shape[1])
    pulls, errors = lengths(coefficients @ t), accuracy * first[0] * abs(coefficients).sum(axis=1)
    if (np.sort(pulls + errors)[::-1].cumsum() < rest.cumsum()).all():
        return True
    if (np.sort(pulls - errors)[::-1].cumsum() > rest.cumsum()).any():
        return False
    raise UndecidedError("The false features are within their error of entering.")


def coupled_limit_holds(
    tangent: Tangent, support: Indices, inner: Floats, regression: Floats, q: int
) -> bool:
    """Whether every small λ gives the true support (or else none does), for θ with q columns.

    ``inner`` is Σ_DD and ``regression`` is Σ_DD⁻¹Σ_D·, so that tr(u'Σu) is the square of
    regression·u in the metric ``inner``, plus a positive definite form in v. Which form that is
    has no bearing on whether v = 0, so a diagonal one is used, and Σ is never formed.
    """
    derivative, p = tangent.program, regression.shape[1]
    outside = np.repeat(~np.isin(np.arange(p), support), q)
    program, magnitudes, _ = _with_loss(tangent, np.linalg.cholesky(inner).T @ regression, q)
    in_v = np.pad(outside, (0, len(magnitudes) - p * q))
    curvature = sparse.csr_array(program.P + sparse.diags_array(in_v / magnitudes**2))
    answer = solve_checked(replace(program, P=curvature), magnitudes)
    if abs(answer.x / magnitudes)[in_v].max(initial=0) > _CLEAR:
        return False

    # A multiplier inside its cone forces that cone's slack to zero. Those equations must force v=0.
    cones, magnitudes = derivative.cones, tangent.magnitudes
    row_sizes = derivative.row_magnitudes(magnitudes)
    inset = answer.z[: len(row_sizes)] * row_sizes - _CLEAR * cones.interior()
    is_inside = cones.block_maximum(abs(cones.into_dual(inset) - inset)) == 0
    A = (sparse.diags_array(1 / row_sizes) @ derivative.A @ sparse.diags_array(magnitudes)).tocsr()
    if not _forces_zero(A[np.flatnonzero(is_inside)], in_v[: len(magnitudes)]):
        raise UndecidedError(
            "No false feature clearly enters at first order in λ, but the penalty has no room to "
            "spare in holding them all at zero."
        )
    if not _margin_persists(tangent, A, outside):
        raise UndecidedError(
            "No false feature enters at first order in λ, but a kink of the penalty joins true and "
            "false features, so one may enter at a higher order."
        )
    return True


def _margin_persists(tangent: Tangent, A: sparse.csr_array, outside: Indices) -> bool:
    """Whether multipliers with room to spare in the limit imply such multipliers at small λ.

    They do if the multipliers are unique; or if each term of Ω that joins true and false rows is
    differentiable; or if each term with a true row is differentiable or polyhedral. A term is
    differentiable if the costs of its own variables determine its multipliers.
    """
    size, program = len(outside), replace(tangent.program, P=tangent.hessian)
    own = program.select(np.arange(size, len(program.c)))
    variables, blocks = own.components
    terms = blocks[program.cones.block_of_row]
    with_true, with_false = (
        np.isin(terms, terms[abs(A[:, :size]) @ columns.astype(float) > 0])
        for columns in (~outside, outside)
    )
    curved = np.isin(terms, np.union1d(blocks[tangent.curved], variables[own.P.diagonal() != 0]))
    candidates = (A[np.flatnonzero(with_true & rows)][:, size:] for rows in (with_false, curved))
    return any(_forces_zero(rows.T, np.ones(rows.shape[0], bool)) for rows in (*candidates, A))


def _forces_zero(A: sparse.csr_array, entries: Indices) -> bool:
    """Whether Ax = 0 implies that the entries of x in a mask are zero, to working precision.

    It does if A'A stays positive semidefinite when their diagonal is lowered a little. Elimination
    without pivoting shows that by the signs of its pivots.
    """
    if not entries.any():
        return True
    shifted = sparse.csc_array(A.T @ A + sparse.diags_array(1e-13 - 1e-7 * entries))
    try:
        factors = splu(shifted, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is exactly zero.
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
