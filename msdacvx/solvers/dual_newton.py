"""The group elastic net, once it selects far more features than there are samples."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from msdacvx._rows import SparseRows, lengths
from msdacvx._types import Floats, Indices
from msdacvx.penalties.base import thresholds
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Iterates, Request, Solver, Status, with_continuation
from msdacvx.solvers.descent import CoordinateDescent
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
        n_scores = problem.factor.shape[0] * problem.delta.shape[1]
        self._limit = max(n_scores, settings.dual_newton_support)  # Of descent's support.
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
        for step in with_continuation(recent[-1][0], np.array([lam]), 0.0)[0]:
            (earlier, before), (last, guess) = recent[0], recent[-1]
            # Extrapolate, but no further than twice the last step.
            if last - step < 2 * (earlier - last) < np.inf:
                guess = guess + (last - step) / (earlier - last) * (guess - before)
            scores, support, rows = _solve(presolved, step, guess, request)
            recent[:] = [recent[-1], (step, scores)]
        return SparseRows(support, rows, start.n_features)

    def _solve_reweighted(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        """The start solves the same λ under other weights, so it is near, and of about the size."""
        if len(start.support) <= self._limit:
            self._descent.presolved = self.presolved
            return self._descent.solve_at(lam, start, request)
        guess = self.presolved.problem.factor.project(start.support, start.rows.T)
        return SparseRows(*_solve(self.presolved, lam, guess, request)[1:], start.n_features)


def _solve(
    presolved: Presolved, lam: float, scores: Floats, request: Request
) -> tuple[Floats, Indices, Floats]:
    problem, ridge = presolved.problem, presolved.penalty.ridge
    limits = thresholds(lam, presolved.penalty.weights)
    # Row j's KKT residual is Z_j'(R − Zθ). A tenth of the accuracy leaves room for the gap.
    allowed = (
        0.1 * request.accuracy * (lam or problem.delta_size) / np.sqrt(problem.squared_units.max())
    )

    def evaluate(scores: Floats) -> tuple[Floats, Indices, Floats, Floats]:
        gradient = (problem.delta.T - problem.factor.correlate(scores)).T
        sizes = lengths(gradient)
        support = np.flatnonzero(sizes > limits)
        shares = 1 - limits[support] / sizes[support]
        rows = gradient[support] * (shares / ridge)[:, None]
        return scores - problem.factor.project(support, rows.T), support, rows, shares

    error, support, rows, shares = evaluate(scores)
    for _ in range(min(request.max_iter, settings.dual_newton_steps)):
        if np.linalg.norm(error) <= allowed:
            break
        step = _newton_step(problem.factor.columns(support), rows, shares, ridge, error)
        descent = np.vdot(error, step)
        # Halve the step until any overshoot has at most half the starting slope.
        for length in 0.5 ** np.arange(40):
            error, support, rows, shares = evaluate(moved := scores + length * step)
            if np.vdot(error, step) <= -0.5 * descent:
                break
        scores = moved
    return scores, support, rows


def _newton_step(Z: Floats, rows: Floats, shares: Floats, ridge: float, error: Floats) -> Floats:
    """Solve (I + ZJZ'/ρ) step = −error, where J_j is shares[j] across row j and 1 along it."""
    n_contrasts, n = error.shape
    units = (rows / lengths(rows)[:, None]).T

    def hessian(flat: Floats) -> Floats:
        moves = flat.reshape(n_contrasts, n) @ Z
        moves = shares * moves + (1 - shares) * (units * moves).sum(axis=0) * units
        return flat + (moves @ Z.T).ravel() / ridge

    # The preconditioner replaces each J_j by its mean eigenvalue, which is exact for K = 2.
    weighted = Z * np.sqrt((shares + (1 - shares) / n_contrasts) / ridge)
    inverse = np.linalg.inv(np.eye(n) + weighted @ weighted.T)
    shape = (error.size, error.size)
    rough = LinearOperator(
        shape, lambda flat: (flat.reshape(n_contrasts, n) @ inverse).ravel(), dtype=float
    )
    step = cg(
        LinearOperator(shape, hessian, dtype=float),
        -error.ravel(),
        rtol=settings.dual_newton_cg_accuracy,
        M=rough,
    )[0]
    return step.reshape(n_contrasts, n)
