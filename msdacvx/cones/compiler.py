"""From a cvxpy problem to a `ConeProgram`. `conventions` tests this translation before its use."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from msdacvx.cones.cones import Cones
from msdacvx.cones.program import ConeProgram
from msdacvx.cones.size import require_room_for_program, require_room_for_tree
from msdacvx.cones.spectral import with_small_cones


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
