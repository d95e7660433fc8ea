"""Which solver a penalty gets."""

from msdacvx._utils.errors import ProxError, warn
from msdacvx.solvers.base import Solver
from msdacvx.solvers.clarabel import InteriorPoint, RowNormInteriorPoint
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.fista import AcceleratedProximalGradient
from msdacvx.solvers.large_support import LargeSupport
from msdacvx.solvers.newton.dual import DualNewton
from msdacvx.solvers.newton.sets import SetNewton
from msdacvx.solvers.path.presolve import Presolved, unreduced
from msdacvx.solvers.reweighting import LocalLinearApproximation

# By the user's ``solver=``. The first that accepts the penalty is used; "auto" tries them all.
SOLVERS: dict[str, tuple[type[Solver], ...]] = {
    "cd": (SetNewton, LargeSupport, DualNewton, CoordinateDescent, AcceleratedProximalGradient),
    "cvxpy": (RowNormInteriorPoint, InteriorPoint),
}


def choose_solver(presolved: Presolved, name: str) -> Solver:
    penalty = presolved.penalty
    if not penalty.is_convex:
        steps = choose_solver(unreduced(penalty.convex_start()), name)
        return LocalLinearApproximation(presolved, steps)
    refusal = None
    for solver in SOLVERS.get(name) or [solver for row in SOLVERS.values() for solver in row]:
        try:
            if (refusal := solver.accepts(penalty)) is None:
                return solver(presolved)
        except ProxError as error:
            if name != "auto":
                raise
            warn(f"Using the slower reference solver. {error}")
    raise ValueError(f"{refusal} Otherwise use solver='auto'.")
