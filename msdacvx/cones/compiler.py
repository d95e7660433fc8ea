"""From a cvxpy problem to a `ConeProgram`. `verify_cvxpy` tests this translation before its use."""

from functools import cache
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.transforms import indicator
from scipy import sparse

from msdacvx.cones.cones import Cone, Cones, Kind, as_matrices
from msdacvx.cones.domain import DomainAndValue
from msdacvx.cones.program import ConeProgram
from msdacvx.cones.size import require_room_for_program, require_room_for_tree

_POINT = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])  # No two entries can be confused.


def for_clarabel(problem: Any) -> tuple[ConeProgram, Any, Any]:
    """The cone program of a cvxpy problem, less any constant, and cvxpy's means to map it back."""
    # cvxpy's default backend varies by release, and one of them needs memory quadratic in p.
    data, chain, inverse = problem.get_problem_data(
        cp.CLARABEL, ignore_dpp=True, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts={}
    )
    count, cones = len(data["c"]), Cones.from_cvxpy(data["dims"])
    P = sparse.csr_array(data["P"]) if "P" in data else sparse.csr_array((count, count))
    A = sparse.csr_array(data["A"]) if len(cones) else sparse.csr_array((0, count))
    b = np.asarray(data["b"], dtype=float) if len(cones) else np.empty(0)
    return ConeProgram(P, data["c"], A, b, cones), chain, inverse


def compile_program(theta: Any, objective: Any, constraints: list[Any]) -> ConeProgram:
    """The cone program whose leading variables are θ, row by row."""
    objective, constraints = with_small_cones(objective, constraints)
    require_room_for_tree([objective, *constraints])
    # The zero term keeps θ among the variables even if nothing else mentions it.
    problem = cp.Problem(cp.Minimize(objective + 0 * cp.sum(theta)), constraints)
    program, chain, inverse = for_clarabel(problem)
    # Map back a made-up answer of Clarabel's, in which each variable holds its own position and
    # the objective is 0. That shows where θ's entries are, and what constant cvxpy has set aside.
    positions = np.arange(len(program.c))
    answer = SimpleNamespace(
        status="Solved",
        x=1.0 * positions,
        z=0 * program.b,
        obj_val=0.0,
        solve_time=0.0,
        iterations=0,
    )
    mapped = chain.invert(answer, inverse)
    leading = np.ravel(mapped.primal_vars[theta.id]).astype(np.intp)
    P, c, A, b, constant = program.P, program.c, program.A, program.b, float(mapped.opt_val)
    if not all(np.isfinite(part).all() for part in (P.data, c, A.data, b, constant)):
        raise ValueError(
            "The penalty's expression holds NaN or infinity. To exclude a feature, constrain its "
            "row to zero; to leave an entry unbounded, leave it out of the constraint."
        )
    require_room_for_program(program)
    program = ConeProgram(P, c, A, b, program.cones, constant)
    return program.select(np.concatenate([leading, np.delete(positions, leading)]))


class _Bound(cp.Variable):  # type: ignore[misc]
    """A bound from above on a norm. cvxpy's rules need its sign, which needs no constraint."""

    def is_nonneg(self) -> bool:
        return True


def with_small_cones(objective: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
    """Write the nuclear and spectral norms of a tall M with a small semidefinite cone a row.

    cvxpy would use one cone whose side is the sum of M's sides. With m_j for row j of M:

        ‖M‖_* is the least ½(tr W + Σ_j s_j) such that [[W, m_j'], [m_j, s_j]] ⪰ 0,
        ‖M‖₂ is the least t such that [[W_j, m_j'], [m_j, t]] ⪰ 0 and Σ_j W_j ⪯ tI.

    The problem is DCP, so it stays equivalent when a norm gives way to such a bound from above.
    """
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
    return cp.PSD(cp.reshape(triangles[:, positions.ravel()], shape, order="C"))


@cache
def verify_cvxpy() -> None:
    """Raise a `RuntimeError` unless cvxpy keeps the conventions that a certificate relies on.

    The solver and the checker read the same cone program, so neither would notice if cvxpy laid it
    out in another way. Each test evaluates a small problem both with numpy and as cvxpy has it.
    verification/derivations.md lists the conventions.
    """
    tests = {
        "lays out its cones": _cones_agree,
        "lays out its objective": _objective_agrees,
        "describes constraints and domains": _domains_agree,
    }
    for convention, holds in tests.items():
        error = RuntimeError(
            f"cvxpy {cp.__version__} {convention} in a way that msdacvx does not know, so no "
            "certificate from it could be trusted. Upgrade msdacvx, or install an earlier cvxpy."
        )
        try:
            if not holds():
                raise error
        except (AttributeError, LookupError, TypeError, ValueError) as cause:
            raise error from cause


def _cones_agree() -> bool:
    """Whether a constraint of each kind has the slack that it was written with."""
    x, weights = cp.Variable((3, 3)), (0.2, 0.3, 0.5)
    matrix, symmetric = x + x.T, _POINT + _POINT.T
    constraints = [
        cp.PowCone3D(x[0], x[1], x[2], 0.25),
        cp.PowConeND(x[0], x[1, 1], np.array(weights)),
        cp.PSD(matrix),
        cp.PSD(cp.reshape(cp.vstack([2 * matrix, 3 * matrix]), (2, 3, 3), order="C")),
        cp.ExpCone(x[2], x[0], x[1]),
        cp.SOC(x[:, 0], x[:, 1:], axis=1),
        x[0, 1] >= 1,
        x[1, 2] == 1,
    ]
    written = {
        Cone(Kind.ZERO): _POINT[1, 2] - 1,
        Cone(Kind.NONNEGATIVE): _POINT[0, 1] - 1,
        Cone(Kind.SECOND_ORDER, 3): _POINT,
        Cone(Kind.SEMIDEFINITE, 6): np.array([symmetric, 2 * symmetric, 3 * symmetric]),
        Cone(Kind.EXPONENTIAL, 3): _POINT[[2, 0, 1]].T,
        Cone(Kind.POWER, 3, (0.25, 0.75)): _POINT.T,
        Cone(Kind.POWER, 4, weights): np.append(_POINT[0], _POINT[1, 1]),
    }
    program = compile_program(x, cp.sum(x), constraints)
    slack = program.b - program.A @ _POINT.ravel()
    compiled = {cone: slack[rows] for cone, rows in program.cones.groups()}
    compiled[Cone(Kind.SEMIDEFINITE, 6)] = as_matrices(compiled[Cone(Kind.SEMIDEFINITE, 6)], 3)
    compiled[Cone(Kind.ZERO)] = np.abs(compiled[Cone(Kind.ZERO)])  # It may have either sign.
    return all(np.allclose(compiled[cone].ravel(), np.ravel(written[cone])) for cone in written)


def _objective_agrees() -> bool:
    """Whether the compiled objective is ½x'Px + c'x + constant, with the whole of P stored."""
    x, before = cp.Variable((1, 3)), cp.Variable(3)
    gram, point = _POINT @ _POINT.T, _POINT[2]
    objective = cp.quad_form(before, gram) + cp.sum_squares(x) + x[0] @ _POINT[1] + 29
    program = compile_program(x, objective, [])
    expected = _POINT[0] @ gram @ _POINT[0] + point @ point + point @ _POINT[1] + 29
    found = program.objective(np.append(point, _POINT[0]))
    P = program.P.toarray()
    return bool(np.isclose(found, expected)) and np.allclose(P, P.T)


def _domains_agree() -> bool:
    """Whether each kind of constraint, and each kind of domain, holds 2 but not −2."""
    x, nothing = cp.Variable((1, 1)), cp.Constant(0)
    constraints = [x >= 1, -x <= 1, x == 2, cp.NonNeg(x), cp.Zero(x - 2), x >> 0]
    functions = [cp.inv_pos(x), -cp.log(x), -cp.log_det(x), indicator([x >= 0])]
    parts = [DomainAndValue(x, nothing, [constraint]) for constraint in constraints]
    parts += [DomainAndValue(x, function, []) for function in functions]
    inside, exactly = np.full((1, 1), 2.0), np.zeros((1, 1))
    return all(
        part.contains(inside, exactly) and not part.contains(-inside, exactly) for part in parts
    )
