"""Which route a penalty takes."""

import copy

from msdacvx import _validation as validate
from msdacvx.certificates.certificate import SparseRows
from msdacvx.penalties import AdaptiveGroupLasso, GroupLasso, Penalty
from msdacvx.penalties.base import has_closed_form, keeps_expression
from msdacvx.penalties.reweighted import FoldedConcave
from msdacvx.problem import Problem
from msdacvx.solvers.concave_route import ConcaveRoute
from msdacvx.solvers.grid import trace_default_grid
from msdacvx.solvers.route import NormRoute, Route
from msdacvx.solvers.trace import MAX_ITER, Limits


def route(problem: Problem, penalty: Penalty | None, solver: str = "auto") -> Route:
    if not isinstance(problem, Problem):
        raise ValueError("problem must be a Problem: call Problem.from_data(X, y) first.")
    if penalty is not None and not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance, such as GroupLasso(), not {penalty!r}.")
    validate.one_of(solver, "solver", ("auto", "cd", "cvxpy"))
    # Solutions keep the penalty, so later changes to the user's must not reach them.
    penalty = GroupLasso() if penalty is None else copy.deepcopy(penalty)
    penalty._check_params()
    if isinstance(penalty, AdaptiveGroupLasso):
        # The weights define the problem, so every solver must get the same ones.
        limits = Limits(1e-6, MAX_ITER, problem.n_features)
        pilot = trace_default_grid(route(problem, None), 2, penalty.pilot_ratio, limits)
        penalty.weighted_ = penalty._from_pilot(
            SparseRows(*pilot.point(-1), problem.n_features).dense()
        )
        penalty = penalty.weighted_ if keeps_expression(penalty, AdaptiveGroupLasso) else penalty
    if keeps_expression(penalty, FoldedConcave):
        return ConcaveRoute(problem, penalty, solver)
    if has_closed_form(penalty):
        return NormRoute(problem, penalty, solver)
    from msdacvx.solvers.expression_route import ExpressionRoute  # This loads cvxpy.

    return ExpressionRoute(problem, penalty, solver)
