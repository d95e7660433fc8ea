"""Tests of the conventions of cvxpy that a certificate relies on, run before their first use.

The solver and the checker read the same cone program, so neither would notice if cvxpy laid it out
in another way. Each test evaluates a small problem both with numpy and as cvxpy has it.
docs/conic-certificate.md lists the conventions.
"""

from functools import cache

import cvxpy as cp
import numpy as np
from cvxpy.transforms import indicator

from msdacvx.cones.compiler import compile_program
from msdacvx.cones.cones import Cone, Kind, as_matrices
from msdacvx.cones.domain import DomainAndValue

_POINT = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])  # No two entries can be confused.


@cache
def verify_cvxpy() -> None:
    """Raise a `RuntimeError` that names cvxpy, unless all of its conventions are as expected."""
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
