"""FISTA (Beck and Teboulle, 2009), for penalties that couple rows and for very large supports.

Momentum restarts when it points uphill (O'Donoghue and Candès, 2015). The step grows as well as
shrinks, so it follows the curvature on the support, which is far below that of Σ. An iteration
costs one product with Σ and one prox.
"""

import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import BALL_ROUNDING
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.problem.implicit_factors import StackedFactor
from msdacvx.solvers.base import Budget, Request, Solver, Stalled, Unbounded
from msdacvx.solvers.clarabel import InteriorPoint
from msdacvx.solvers.descent import CoordinateDescent, DescentThen
from msdacvx.solvers.extrapolation import WarmStart
from msdacvx.solvers.newton.dual import DualNewton
from msdacvx.solvers.path.presolve import Presolved, unreduced
from msdacvx.solvers.settings import settings

# The step grows by this factor at each iteration. Faster growth wastes more proxes.
_STEP_GROWTH = 1.05
# A step that proves too long is divided by this factor.
_STEP_SHRINKAGE = 1.7
_CVXPY = threading.Lock()  # Folds may run in threads, in which cvxpy is not safe.
# The working set holds the rows whose gradient reaches this share of their threshold.
_NEAR_ENTRY = 0.9


class _Objective(NamedTuple):
    """What FISTA needs to know of the problem at one λ."""

    gradient: Callable[[Floats], Floats]  # δ − Σθ − ρθ
    prox: Callable[[Floats, Any], Floats]  # Of λΩ, at a point and with step sizes.
    error: Callable[[Floats], float]  # The size of a KKT residual.
    curvature: Floats | float  # Step sizes are in inverse proportion: by row, or one for all.
    safe_step: float  # This step, over the curvature, is never too long.


class _Fista:
    """The iteration. Its step and its latest solutions carry over from one λ to the next."""

    def __init__(self) -> None:
        self.step, self.warm_start = 1.0, WarmStart()

    def start(self, lam: float, start: SparseRows) -> Floats:
        """The start, extrapolated to λ if it is the last solution of a path."""
        theta, earlier = start.dense(), self.warm_start
        if earlier.values and np.array_equal(earlier.values[0], theta):
            return earlier.at(lam) * (theta != 0)
        return theta

    def iterates(
        self, objective: _Objective, theta: Floats, patience: int
    ) -> Iterator[tuple[Floats, float]]:
        """Each θ and its error, until rounding or a wrong prox has stopped all progress."""
        ahead, gradient = theta, objective.gradient(theta)
        gradient_ahead, momentum, least, count, last_gain = gradient, 1.0, np.inf, 0, 0
        while count - last_gain <= max(patience, last_gain):
            steps = self.step / objective.curvature
            new = objective.prox(ahead + steps * gradient_ahead, steps)
            if not np.vdot(move := new - ahead, move) < 1e200:
                return
            pull, new_gradient = move / steps, objective.gradient(new)
            residual = new_gradient - gradient_ahead + pull
            if np.vdot(move, residual) < 0 and self.step > objective.safe_step:  # It was too long.
                self.step = max(self.step / _STEP_SHRINKAGE, objective.safe_step)
                continue
            error, count = objective.error(residual), count + 1
            yield new, error
            if error < 0.9 * least:
                least, last_gain = error, count
            if np.vdot(pull, new - theta) < 0:
                momentum = 1.0
            before, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            # The gradient is affine in θ, so extrapolating it needs no product.
            share = (before - 1) / momentum
            ahead = new + share * (new - theta)
            gradient_ahead = new_gradient + share * (new_gradient - gradient)
            theta, gradient, self.step = new, new_gradient, self.step * _STEP_GROWTH


class AcceleratedProximalGradient(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ) by FISTA, with the prox of all of θ.

    That prox takes one step size for every row, so columns of very uneven scale make the
    iterations hopelessly slow. Clarabel is indifferent to scale, and then takes over.

    It is chosen for a penalty that couples rows, if that has a prox of all of θ.
    """

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self._fista = _Fista()
        self._is_slow = False  # Once true, Clarabel solves the rest of the path.
        if not presolved.penalty.is_built_in:
            self.advice = (
                "Test prox_matrix with check_penalty; if it is right, raise max_iter or tol."
            )

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        if penalty.has_matrix_prox:
            return None
        return (
            f"Descent needs {type(penalty.definition).__name__} to define prox(self, row, step), "
            "the proximal operator of one row, or prox_matrix(self, theta, step)."
        )

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        theta = self._fista.start(lam, start)
        if not self._is_slow:
            theta = self._iterate(lam, theta, request, may_give_up=True)
        if self._is_slow:
            theta = self._by_interior_point(lam, theta, request)
        self._fista.warm_start.add(lam, theta)
        return SparseRows.of(theta)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        """The checker may measure the residual in a stricter norm, so solve again more closely."""
        self._fista.warm_start = WarmStart()
        closer = request._replace(
            accuracy=max(request.accuracy / 100, settings.finest_accuracy / 10)
        )
        return self.solve_again(found, failed, closer)

    def _by_interior_point(self, lam: float, start: Floats, request: Request) -> Floats:
        from msdacvx.cones.size import TooLargeError

        try:
            with _CVXPY:
                theta = InteriorPoint(self.presolved).solve_at(lam, SparseRows.of(start), request)
        except TooLargeError:
            return self._iterate(lam, start, request)
        if not (self.presolved.penalty.trust_prox or self.presolved.penalty.is_built_in):
            return theta.dense()
        # These certificates ask for more digits in the stiffest rows, which a few steps give.
        steps = min(request.max_iter, settings.gradient_patience - 1)
        return self._iterate(lam, theta.dense(), request._replace(max_iter=steps))

    def _iterate(
        self, lam: float, theta: Floats, request: Request, *, may_give_up: bool = False
    ) -> Floats:
        penalty = self.presolved.penalty
        just_above = lam * (1 + BALL_ROUNDING / 2)  # At λ_max itself the prox leaves rounding.
        if not theta.any() and not penalty.matrix_prox(penalty.problem.delta, just_above).any():
            return theta
        # As in descent, a slightly smaller λ leaves δ − Σθ strictly feasible.
        margin = settings.weight_margin * request.accuracy * lam
        curvature = self.presolved.curvature
        typical = float(np.median(curvature))
        objective = _Objective(
            self._gradient,
            lambda point, step: penalty.matrix_prox(point, step * (lam - margin)),
            penalty.residual_norm,
            typical,
            typical / curvature.sum(),
        )
        checkpoint, least, least_at_checkpoint = theta, np.inf, np.inf
        iterates = self._fista.iterates(objective, theta, 4 * settings.gradient_patience)
        for iteration, (theta, error) in enumerate(islice(iterates, request.max_iter), 1):
            if error <= settings.residual_share * margin:
                break
            least = min(least, error)
            if iteration % settings.gradient_patience == 0:
                if request.budget is not Budget.FULL:
                    raise Stalled
                self._raise_if_ray(theta - checkpoint, lam)
                # At the latest rate, five more such stretches would not reach the tolerance.
                if may_give_up and least * (least / least_at_checkpoint) ** 5 > request.tol * lam:
                    self._is_slow = True
                    break
                checkpoint, least_at_checkpoint = theta, least
        return theta

    def _gradient(self, theta: Floats) -> Floats:
        problem, ridge = self.presolved.problem, self.presolved.penalty.ridge
        support = np.flatnonzero(np.einsum("jk,jk->j", theta, theta))
        gradient = problem.gradient(support, theta[support])
        return np.ascontiguousarray(gradient - ridge * theta if ridge else gradient)

    def _raise_if_ray(self, drift: Floats, lam: float) -> None:
        presolved, direction = self.presolved, SparseRows.of(drift)
        if presolved.penalty.ridge or len(direction.support) == 0:
            return
        ray = nearest_ray(presolved.problem, direction)
        # Evaluating Ω on a ray can be costly, so the drift must be mostly a null direction.
        null = np.linalg.norm(ray.rows) > 0.9 * np.linalg.norm(drift)
        if null and presolved.unbounded_below(ray) > lam * (1 + 1e-12):
            raise Unbounded(ray)


class LargeSupport(DescentThen):
    """FISTA for a definite Σ, which can select more features than a block of Σ has memory for.

    The prox of one row lets each row have its own step, in proportion to 1/Σ_jj, so the features'
    scales do not matter. The group lasso with a shrunk Σ of wide data goes to `DualNewton` instead,
    which strong correlations slow much less.
    """

    def __init__(self, presolved: Presolved, descent: Solver | None = None) -> None:
        super().__init__(presolved, descent)
        self._fista = _Fista()
        self._net: DualNewton | None = None

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        problem = penalty.problem
        # Then every λ has a solution, so FISTA need not look for rays.
        if problem.has_unpenalised_solution and problem.n_features > 2 * settings.largest_support:
            return CoordinateDescent.accepts(penalty)
        return "This needs a large Σ with no floor."

    @property
    def descent_limit(self) -> int:
        return settings.largest_support

    def take_over(self, lambdas: Floats, request: Request, solved: list[SparseRows]) -> Candidates:
        self._net = None
        return self.follow(lambdas, request, solved, solve_at=self._by_products)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        if len(self._likely_rows(lam, start)[0]) <= 2 * settings.largest_support:
            return self.descent.solve_at(lam, start, request)
        return self._by_products(lam, start, request)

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
        theta = self._fista.start(lam, start)
        rows = self._likely_rows(lam, SparseRows.of(theta))[0]
        while len(rows):
            theta[rows] = self._iterate(lam, rows, theta[rows], request)
            likely, needed = self._likely_rows(lam, SparseRows.of(theta))
            if np.isin(needed, rows).all():
                break
            rows = np.union1d(rows, likely)
        if lam > 0:
            self._fista.warm_start.add(lam, theta)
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

        objective = _Objective(
            gradient_at,
            lambda point, steps: penalty.row_prox(point, steps[:, 0] * thresholds, rows),
            lambda residual: (lengths(residual) / allowed).max(),
            curvature,
            1 / len(rows),
        )
        iterates = self._fista.iterates(objective, theta, settings.gradient_patience)
        for theta, error in islice(iterates, request.max_iter):
            if error <= 1:
                return theta
        return theta
