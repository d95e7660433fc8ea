"""Reading cvxpy's cones, after checking that it lays them out as `Cones` expects.

The solver and the checker read the same rows, so neither would notice if cvxpy rearranged them.
"""

from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from msdacvx.penalties.cone_program.cones import Cone, Cones, Kind, as_matrices


def read_cones(data: dict[str, Any]) -> Cones:
    """The cones of a problem that cvxpy has compiled for Clarabel."""
    verify_layout()
    return Cones.from_cvxpy(data["dims"])


@cache
def verify_layout() -> None:
    """Evaluate a constraint of each kind at one point, both as written and as compiled."""
    x = cp.Variable((3, 3))
    x.value = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])  # No two entries can be confused.
    matrix, weights = x + x.T, (0.2, 0.3, 0.5)
    stack = cp.reshape(cp.vstack([2 * matrix, 3 * matrix]), (2, 3, 3), order="C")
    constraints = [
        cp.PowCone3D(x[0], x[1], x[2], 0.25),
        cp.PowConeND(x[0], x[1, 1], np.array(weights)),
        cp.PSD(matrix),
        cp.PSD(stack),
        cp.ExpCone(x[2], x[0], x[1]),
        cp.SOC(x[:, 0], x[:, 1:], axis=1),
        x[0, 1] >= 1,
        x[1, 2] == 0,
    ]
    written = {
        Cone(Kind.ZERO): x.value[1, 2],
        Cone(Kind.NONNEGATIVE): x.value[0, 1] - 1,
        Cone(Kind.SECOND_ORDER, 3): x.value,
        Cone(Kind.SEMIDEFINITE, 6): np.array([matrix.value, *stack.value]),
        Cone(Kind.EXPONENTIAL, 3): x.value[[2, 0, 1]].T,
        Cone(Kind.POWER, 3, (0.25, 0.75)): x.value.T,
        Cone(Kind.POWER, 4, weights): np.append(x.value[0], x.value[1, 1]),
    }
    data = cp.Problem(cp.Minimize(cp.sum(x)), constraints).get_problem_data(
        cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts={}
    )[0]
    cones, compiled = Cones.from_cvxpy(data["dims"]), {}
    if data["A"].shape == (cones.sizes.sum(), x.size):
        slack = data["b"] - data["A"] @ x.value.ravel(order="F")
        compiled = {cone: slack[rows] for cone, rows in cones.groups()}
    for cone, expected in written.items():
        found = compiled.get(cone, np.empty((0, cone.size)))
        if cone.kind is Kind.SEMIDEFINITE:
            found = as_matrices(found, 3)
        elif cone.kind is Kind.ZERO:  # An equation may be compiled with either sign.
            found = np.abs(found)
        if found.size != expected.size or not np.allclose(found.ravel(), expected.ravel()):
            raise RuntimeError(
                f"cvxpy {cp.__version__} lays out its cones in a way that msdacvx does not know, "
                "so no answer from Clarabel could be trusted. Upgrade msdacvx, or install an "
                "earlier cvxpy."
            )
