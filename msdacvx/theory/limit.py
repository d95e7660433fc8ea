"""The population's problem as λ → 0, for a penalty that is given as a cone program.

There θ = θ* + λu + o(λ), where u minimises ½ tr(u'Σu) + Ω'(θ*; u). Write v for the rows of u
outside the true support D. If v is not zero, no small λ gives the true support.
docs/verifying-theory.md says when a v of zero shows that every small λ does.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.compiled import ConicPenalty
from msdacvx.cones.cones import Kind
from msdacvx.cones.program import ConeProgram
from msdacvx.penalties.slope import GroupSLOPE
from msdacvx.theory.tangent import Tangent, UndecidedError, solve_checked, tangent_at

ACCURACY = 1e-5  # Of a minimiser, relative to its size: about the root of the solver's gap.
_CLEAR = 1e-3  # A scaled row or multiplier this far from zero is not the solver's error.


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
