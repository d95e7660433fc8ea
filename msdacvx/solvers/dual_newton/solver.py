"""The path: coordinate descent for its head, and then the dual at each λ."""

import numpy as np

from msdacvx._rows import SparseRows
from msdacvx._types import Floats, Indices
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Iterates, Request, Solver, Status, with_continuation
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.dual_newton.dual import Columns, Dual
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


class DualNewton(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j‖θ_j‖ + ρ/2·‖θ‖² through its dual.

    The scores R = Zθ determine θ = shrink(δ − Z'R)/ρ, and R − Zθ is the gradient of a strongly
    convex function of R. So Newton's method works on the n × (K-1) scores, with conjugate gradients
    for each step, as in the inner loop of Tomioka, Suzuki and Sugiyama (2011). It needs no block of
    Σ. Coordinate descent is quicker while the support is small, and takes that part of a path.

    It needs the group lasso, with a ridge.
    """

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self._descent, self._by_descent = CoordinateDescent(presolved), False
        self._repaired, self._given = False, presolved
        problem = presolved.problem
        self._limit = max(problem.factor.shape[0], settings.dual_newton_support)  # For descent.
        self._columns = Columns(presolved)
        self._dual = Dual(presolved, self._columns)
        self._recent: list[tuple[float, Floats]] = []  # The last two λs, and their scores.

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.is_group_lasso and penalty.ridge else "This needs an elastic net."

    def solve(self, lambdas: Floats, request: Request) -> Iterates:
        problem, limit = self.presolved.problem, self._limit
        self._descent.presolved = self.presolved
        head = self._descent.solve(
            lambdas, request._replace(max_features=min(limit, request.max_features))
        )
        self._by_descent = head.status is Status.COMPLETED or request.max_features <= limit
        if self._by_descent:
            return head
        return self.follow(lambdas, request, head.points(problem.n_features))

    def repair(
        self, lambdas: Floats, iterates: Iterates, failed: Indices, request: Request
    ) -> Iterates | None:
        if self._by_descent:
            return self._descent.repair(lambdas, iterates, failed, request)
        if self._repaired:
            return None
        self._repaired = True
        return self.solve_again(lambdas, iterates, failed, request)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        presolved, recent = self.presolved, self._recent
        if presolved is not self._given:
            return self._solve_reweighted(lam, start, request)
        if not recent or recent[-1][0] <= lam or self._repaired:
            # The λ that the start solves is about its gradient's dual norm.
            gradient = presolved.problem.gradient(start.support, start.rows)
            gradient[start.support] -= presolved.penalty.ridge * start.rows
            top = float(presolved.penalty.dual_norms(gradient).max())
            recent[:] = [
                (max(top, lam), presolved.problem.factor.project(start.support, start.rows.T))
            ]
        is_near = lam >= settings.continuation_ratio**2 * recent[-1][0]
        for step in [lam] if is_near else with_continuation(recent[-1][0], np.array([lam]), 0.0)[0]:
            (earlier, before), (last, guess) = recent[0], recent[-1]
            # Extrapolate, but no further than twice the last step.
            if last - step < 2 * (earlier - last) < np.inf:
                guess = guess + (last - step) / (earlier - last) * (guess - before)
            scores, support, rows = self._dual.solve(step, guess, request, self._repaired)
            recent[:] = [recent[-1], (step, scores)]
        return SparseRows(support, rows, start.n_features)

    def _solve_reweighted(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        """The start solves the same λ under other weights, so it is near, and of about the size."""
        if len(start.support) <= self._limit:
            self._descent.presolved = self.presolved
            return self._descent.solve_at(lam, start, request)
        guess = self.presolved.problem.factor.project(start.support, start.rows.T)
        return SparseRows(
            *Dual(self.presolved, self._columns).solve(lam, guess, request, True)[1:],
            start.n_features,
        )
