"""A definite Σ, which can select so many features that their block of Σ would not fit in memory."""

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates, Status
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.problem.implicit_factors import StackedFactor
from msdacvx.solvers.base import Request, Solver
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.extrapolation import WarmStart
from msdacvx.solvers.fista import STEP_GROWTH, STEP_SHRINKAGE
from msdacvx.solvers.newton.dual import DualNewton
from msdacvx.solvers.path.presolve import Presolved, unreduced
from msdacvx.solvers.settings import settings

# The working set holds the rows whose gradient reaches this share of their threshold.
_NEAR_ENTRY = 0.9


class LargeSupport(Solver):
    """Coordinate descent while the support is small, and then FISTA, which needs only products.

    FISTA is as in `proximal_gradient`. But the prox of one row lets each row have its own step, in
    proportion to 1/Σ_jj, so the features' scales do not matter. The group lasso with a shrunk Σ of
    wide data goes to `DualNewton` instead, which strong correlations slow much less.
    """

    def __init__(self, presolved: Presolved, descent: Solver | None = None) -> None:
        super().__init__(presolved)
        self._descent = descent or CoordinateDescent(presolved)
        self.advice, self._warm_start, self._step = self._descent.advice, WarmStart(), 1.0
        self._is_by_descent = self._is_repaired = False
        self._net: DualNewton | None = None

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        problem = penalty.problem
        # Then every λ has a solution, so FISTA need not look for rays.
        if problem.has_unpenalised_solution and problem.n_features > 2 * settings.largest_support:
            return CoordinateDescent.accepts(penalty)
        return "This needs a large Σ with no floor."

    def for_problem(self, presolved: Presolved) -> Solver:
        return LargeSupport(presolved, self._descent.for_problem(presolved))

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
        limit, self._net = min(settings.largest_support, request.max_features), None
        head = self._descent.solve(lambdas, request._replace(max_features=limit))
        self._is_by_descent = (
            head.status is not Status.SUPPORT_LIMIT or limit == request.max_features
        )
        if self._is_by_descent:
            return head
        solved = head.each(self.presolved.problem.n_features)
        return self.follow(lambdas, request, solved, solve_at=self._by_products)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        if len(self._likely_rows(lam, start)[0]) <= 2 * settings.largest_support:
            return self._descent.solve_at(lam, start, request)
        return self._by_products(lam, start, request)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        if self._is_by_descent:
            return self._descent.repair(found, failed, request)
        if self._is_repaired:
            return None
        self._is_repaired = True
        return self.solve_again(found, failed, request)

    def _likely_rows(self, lam: float, theta: SparseRows) -> tuple[Indices, Indices]:
        """The rows that are in use or near entry, and those that ought to be in use."""
        gradient = self.presolved.problem.gradient(theta.support, theta.rows)
        norms = self.presolved.penalty.dual_norms(gradient, _NEAR_ENTRY * lam)
        near = np.flatnonzero(norms > _NEAR_ENTRY * lam)
        return np.union1d(theta.support, near), np.flatnonzero(norms > lam)

    def _as_elastic_net(self, request: Request) -> tuple[DualNewton, Floats] | None:
        """With Σ = Z'Z + D, the group lasso is an elastic net in D^½·θ, with Z'Z in Σ's place."""
        problem, penalty = self.presolved.problem, self.presolved.penalty
        factor = problem.factor
        if not (penalty.is_group_lasso and isinstance(factor, StackedFactor)):
            return None
        if not isinstance(factor.top, DenseFactor) or factor.top.shape[0] > factor.shape[1]:
            return None
        diagonal = factor.bottom.variances + penalty.ridge
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))
        weights = self.presolved.targets(np.arange(len(scale)), request.accuracy)[0] * scale
        if self._net is None:
            scaled = Problem(
                factor.top.scaled(scale), problem.delta * scale[:, None], factor.top.shape[0]
            )
            self._net = DualNewton(unreduced(bind(GroupLasso(weights).with_ridge(1.0), scaled)))
        return self._net, scale

    def _by_products(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        if lam > 0 and (net := self._as_elastic_net(request)) is not None:
            solver, scale = net
            # A residual is multiplied by ``scale`` in these units.
            allowed = self.presolved.targets(np.arange(len(scale)), request.accuracy)[1] * scale
            closer = request._replace(accuracy=allowed[allowed > 0].min())
            found = solver.by_dual(
                lam, start._replace(rows=start.rows / scale[start.support, None]), closer
            )
            return found._replace(rows=found.rows * scale[found.support, None])
        theta, earlier = start.dense(), self._warm_start
        if earlier.values and lam < earlier.lambdas[0] and np.array_equal(earlier.values[0], theta):
            theta = earlier.at(lam) * (theta != 0)  # The path goes on.
        else:
            earlier = self._warm_start = WarmStart()
        rows = self._likely_rows(lam, SparseRows.of(theta))[0]
        while len(rows):
            theta[rows] = self._iterate(lam, rows, theta[rows], request)
            likely, needed = self._likely_rows(lam, SparseRows.of(theta))
            if np.isin(needed, rows).all():
                break
            rows = np.union1d(rows, likely)
        if lam > 0:
            earlier.add(lam, theta)
        return SparseRows.of(theta)

    def _iterate(self, lam: float, rows: Indices, theta: Floats, request: Request) -> Floats:
        problem, penalty = self.presolved.problem, self.presolved.penalty
        factor, positions = problem.factor.subset(rows), np.arange(len(rows))
        delta, curvature = problem.delta[rows], self.presolved.curvature[rows, None]
        weights, allowed = self.presolved.targets(rows, request.accuracy)
        thresholds, allowed = lam * weights, (lam or problem.delta_size) * allowed

        def gradient_at(point: Floats) -> Floats:
            products = factor.covariance_times(positions, point.T[:, None])[:, 0].T
            return delta - products - penalty.ridge * point

        ahead, gradient = theta, gradient_at(theta)
        gradient_ahead, momentum, least, last_gain = gradient, 1.0, np.inf, 0
        for iteration in range(request.max_iter):
            steps = self._step / curvature
            new = penalty.row_prox(ahead + steps * gradient_ahead, steps[:, 0] * thresholds, rows)
            move, new_gradient = new - ahead, gradient_at(new)
            pull = move / steps
            residual = new_gradient - gradient_ahead + pull
            if (error := (lengths(residual) / allowed).max()) <= 1:
                return new
            if error < 0.9 * least:
                least, last_gain = error, iteration
            if iteration - last_gain > max(settings.gradient_patience, last_gain):
                break  # Rounding, or a wrong prox, has stopped all progress.
            if not np.vdot(move, residual) >= 0:  # The step was too long.
                self._step = max(self._step / STEP_SHRINKAGE, 1 / len(rows))
                continue
            if np.vdot(pull, new - theta) < 0:
                momentum = 1.0
            before, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            share = (before - 1) / momentum
            ahead = new + share * (new - theta)
            gradient_ahead = new_gradient + share * (new_gradient - gradient)
            theta, gradient, self._step = new, new_gradient, self._step * STEP_GROWTH
        return theta
