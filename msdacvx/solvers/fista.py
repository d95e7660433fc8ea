"""FISTA (Beck and Teboulle, 2009), for penalties that couple rows and for very large supports.

Momentum restarts when it points uphill (O'Donoghue and Candès, 2015). The step grows as well as
shrinks, so it follows the curvature on the support, which is far below that of Σ. An iteration
costs one product with Σ and one prox.
"""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.jit import jitable, kernel, times
from msdacvx._utils.rows import SparseRows, lengths, strongest
from msdacvx._utils.thresholds import BALL_ROUNDING
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties import GroupLasso, GroupSLOPE
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.penalties.sorted_prox import sorted_prox
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.problem.implicit_factors import StackedFactor
from msdacvx.solvers.base import Budget, Request, Solver, Stalled, raise_if_unbounded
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
# A working set has this many spare rows, or half as many as the support if that is more.
_SPARE_ROWS = 24
# A working set is used, unchecked, until λ − floor has fallen by this ratio.
_UNCHECKED_RATIO = 0.9
# Clarabel takes over after this many stretches at one λ. Near the floor, ten can be needed.
_MOST_STRETCHES = 20

_Stretch = Callable[["_Scales", "_State", int], tuple["_State", float]]


class _State(NamedTuple):
    theta: Floats
    ahead: Floats  # The extrapolated point, from which the next step is taken.
    momentum: float
    step: float


class _Scales(NamedTuple):
    curvature: Floats  # A column. Each row's step size is in inverse proportion to it.
    safe_step: float  # This step, over the curvature, is never too long.
    allowed: Floats  # The KKT residual that each row may keep.


@jitable
def _stretch(
    gradient_at: Callable[[Any, Floats], Floats],
    prox: Callable[[Any, Floats, Floats], Floats],
    data: Any,
    scales: _Scales,
    state: _State,
    count: int,
) -> tuple[_State, float]:
    """Iterate up to ``count`` times. Also gives the least ratio of a residual to that allowed.

    ``gradient_at`` gives δ − Σθ − ρθ, and ``prox`` is that of λΩ, with a step size for each row.
    Both take ``data`` first. This runs compiled if they are, and otherwise as plain Python.
    """
    (theta, ahead, momentum, step), least = state, np.inf
    gradient, gradient_ahead = gradient_at(data, theta), gradient_at(data, ahead)
    while count and least > 1:
        steps = step / scales.curvature
        new = prox(data, ahead + steps * gradient_ahead, steps)
        move = new - ahead
        if not move.ravel() @ move.ravel() < 1e200:
            return _State(theta, ahead, momentum, step), np.nan
        pull, new_gradient = move / steps, gradient_at(data, new)
        residual, change = new_gradient - gradient_ahead + pull, new - theta
        if move.ravel() @ residual.ravel() < 0 and step > scales.safe_step:  # It was too long.
            step = max(step / _STEP_SHRINKAGE, scales.safe_step)
            continue
        sizes = np.sqrt(residual**2 @ np.ones(theta.shape[1]))
        least, count = min(least, (sizes / scales.allowed).max()), count - 1
        if pull.ravel() @ change.ravel() < 0:
            momentum = 1.0
        before, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        # The gradient is affine in θ, so extrapolating it needs no product.
        share = (before - 1) / momentum
        ahead = new + share * change
        gradient_ahead = new_gradient + share * (new_gradient - gradient)
        theta, gradient, step = new, new_gradient, step * _STEP_GROWTH
    return _State(theta, ahead, momentum, step), least


class _Slope(NamedTuple):
    """Group SLOPE's problem on a working set."""

    gram: Floats  # With the ridge added.
    delta: Floats
    thresholds: Floats
    order: Indices


@jitable
def _slope_gradient(data: _Slope, theta: Floats) -> Floats:
    return data.delta - times(theta.T, data.gram).T.copy()


@jitable
def _slope_prox(data: _Slope, point: Floats, steps: Floats) -> Floats:
    return sorted_prox(point, steps[0, 0] * data.thresholds, data.order)


@kernel
def _slope_stretch(
    data: _Slope, scales: _Scales, state: _State, count: int
) -> tuple[_State, float]:
    return _stretch(_slope_gradient, _slope_prox, data, scales, state, count)


def _by_products(presolved: Presolved, rows: Indices, prox: Callable[..., Floats]) -> _Stretch:
    """`_stretch` on some rows, with no block of Σ."""
    factor, positions = presolved.problem.factor.subset(rows), np.arange(len(rows))

    def gradient_at(delta: Floats, point: Floats) -> Floats:
        products = factor.covariance_times(positions, point.T[:, None])[:, 0].T
        return delta - products - presolved.penalty.ridge * point

    return partial(_stretch, gradient_at, prox, presolved.problem.delta[rows])


class _Fista:
    """The iteration. Its step and its latest solutions carry over from one λ to the next."""

    def __init__(self) -> None:
        self.step, self.warm_start = 1.0, WarmStart()

    def start(self, lam: float, theta: Floats) -> Floats:
        """θ, extrapolated to λ if it is the last solution of a path."""
        earlier = self.warm_start
        if earlier.values and np.array_equal(earlier.values[0], theta):
            return earlier.at(lam) * (theta != 0)
        return theta

    def stretches(
        self, stretch: _Stretch, scales: _Scales, theta: Floats, max_iter: int
    ) -> Iterator[tuple[Floats, float]]:
        """θ and its error after each stretch, until it is solved or nothing more is gained."""
        state, length = _State(theta, theta, 1.0, self.step), settings.gradient_patience
        least, last_gain = np.inf, 0
        for done in range(0, max_iter, length):
            state, error = stretch(scales, state, min(length, max_iter - done))
            self.step = state.step
            yield state.theta, error
            if error < 0.9 * least:
                least, last_gain = error, done
            # Rounding or a wrong prox can stop all progress.
            if not error > 1 or done - last_gain >= max(4 * length, last_gain):
                return


class AcceleratedProximalGradient(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ) by FISTA, with the prox of all of θ.

    That prox takes one step size for every row, so columns of very uneven scale make the
    iterations hopelessly slow. Clarabel is indifferent to scale, and then takes over.

    It iterates on a working set, which a step on all the rows checks and renews. For a built-in
    penalty that is done only every few λs, and the certificate catches any row that was missed.

    It is chosen for a penalty that couples rows, if that has a prox of all of θ.
    """

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self._fista = _Fista()
        self._rows, self._gram = np.empty(0, np.intp), np.empty((0, 0))
        self._checked_at = 0.0  # The last λ at which the working set proved to be complete.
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
        theta = start
        if not self._is_slow:
            theta = self._on_working_set(lam, theta, request, may_give_up=True)
        return self._by_interior_point(lam, theta, request) if self._is_slow else theta

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        """The checker may measure the residual in a stricter norm, so solve again more closely."""
        self._fista.warm_start = WarmStart()
        closer = max(request.accuracy / 100, settings.finest_accuracy / 10)
        return self.solve_again(found, failed, request._replace(accuracy=closer))

    def _by_interior_point(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        from msdacvx.cones.size import TooLargeError

        try:
            with _CVXPY:
                theta = InteriorPoint(self.presolved).solve_at(lam, start, request)
        except TooLargeError:
            return self._on_working_set(lam, start, request)
        if not (self.presolved.penalty.trust_prox or self.presolved.penalty.is_built_in):
            return theta
        # These certificates ask for more digits in the stiffest rows, which a few steps give.
        steps = min(request.max_iter, settings.gradient_patience - 1)
        return self._on_working_set(lam, theta, request._replace(max_iter=steps))

    def _on_working_set(
        self, lam: float, theta: SparseRows, request: Request, *, may_give_up: bool = False
    ) -> SparseRows:
        penalty, floor = self.presolved.penalty, request.floor
        just_above = lam * (1 + BALL_ROUNDING / 2)  # At λ_max itself the prox leaves rounding.
        if not (theta.rows.any() or penalty.matrix_prox(penalty.problem.delta, just_above).any()):
            return theta
        height, checked = lam - floor, self._checked_at - floor
        is_trusted = penalty.is_built_in and _UNCHECKED_RATIO * checked < height < checked
        is_trusted &= not (self.has_solved_again or self._is_slow)
        if not is_trusted and len(theta.support):
            self._use(np.union1d(self._rows, theta.support))
        while True:
            if len(rows := self._rows):
                start = self._fista.start(lam, theta.dense()[rows])
                found = self._iterate(lam, start, request, may_give_up)
                theta = SparseRows.on(rows, found, theta.n_features)
            if is_trusted or (may_give_up and self._is_slow) or self._renew(lam, theta, request):
                if len(rows):
                    self._fista.warm_start.add(lam, theta.dense()[self._rows])
                return theta

    def _renew(self, lam: float, theta: SparseRows, request: Request) -> bool:
        """Whether the working set was complete. It then moves on, and otherwise it grows."""
        penalty, problem, dense = self.presolved.penalty, self.presolved.problem, theta.dense()
        step = 1 / self.presolved.curvature.max()
        point = dense + step * (problem.gradient(theta.support, theta.rows) - penalty.ridge * dense)
        level = lam * (1 - settings.weight_margin * request.accuracy)
        moves = lengths(penalty.matrix_prox(point, step * level))
        if not penalty.is_built_in:  # Its prox may spread into the zeros that pad the working set.
            padded = SparseRows(self._rows, point[self._rows], len(point)).dense()
            moves += lengths(penalty.matrix_prox(padded, step * level))
        moves[self._rows] = 0
        size = len(theta.support) + max(len(theta.support) // 2, _SPARE_ROWS)
        missed = strongest(moves, 0.0, size)
        kept = np.append(self._rows, missed) if len(missed) else theta.support
        self._use(np.union1d(kept, strongest(lengths(point), 0.0, size)))
        self._checked_at = lam
        return len(missed) == 0

    def _use(self, rows: Indices) -> None:
        if np.array_equal(rows, self._rows):
            return
        earlier, p = self._fista.warm_start, self.presolved.problem.n_features
        earlier.values = [SparseRows(self._rows, old, p).dense()[rows] for old in earlier.values]
        self._rows, penalty = rows, self.presolved.penalty
        if isinstance(penalty.norm, GroupSLOPE) and len(rows) <= settings.largest_support:
            self._gram = penalty.problem.factor.gram(rows, rows) + penalty.ridge * np.eye(len(rows))

    def _iterate(self, lam: float, theta: Floats, request: Request, may_give_up: bool) -> Floats:
        penalty, rows = self.presolved.penalty, self._rows
        # As in descent, a slightly smaller λ leaves δ − Σθ strictly feasible.
        margin = settings.weight_margin * request.accuracy * lam
        curvature, level = self.presolved.curvature[rows], lam - margin
        allowed = settings.residual_share * margin / penalty.largest_dual_norm(rows)
        scales = _Scales(
            np.full((len(rows), 1), curvature.mean()), 1 / len(rows), np.full(len(rows), allowed)
        )
        if len(self._gram) == len(rows):
            thresholds = level * penalty.norm.weights[: len(rows)]
            order = np.argsort(-lengths(theta))
            data = _Slope(self._gram, penalty.problem.delta[rows], thresholds, order)
            stretch: _Stretch = partial(_slope_stretch, data)
        else:
            prox = penalty.matrix_prox_on(rows)
            stretch = _by_products(
                self.presolved, rows, lambda _, point, steps: prox(point, steps[0, 0] * level)
            )
        checkpoint = theta
        stretches = self._fista.stretches(stretch, scales, theta, request.max_iter)
        for count, (theta, error) in enumerate(stretches, 1):
            if not error > 1 or request.max_iter < settings.gradient_patience:
                return theta
            if request.budget is not Budget.FULL:
                raise Stalled
            self._raise_if_ray(SparseRows.on(rows, theta - checkpoint, len(penalty.weights)), lam)
            if may_give_up and count == _MOST_STRETCHES:
                break
            checkpoint = theta
        self._is_slow |= (
            may_give_up and error * settings.residual_share * margin > request.tol * lam
        )
        return theta

    def _raise_if_ray(self, direction: SparseRows, lam: float) -> None:
        presolved = self.presolved
        if presolved.penalty.ridge or len(direction.support) == 0:
            return
        ray = nearest_ray(presolved.problem, direction)
        # Evaluating Ω on a ray can be costly, so the drift must be mostly a null direction.
        if np.linalg.norm(ray.rows) > 0.9 * np.linalg.norm(direction.rows):
            raise_if_unbounded(presolved, lam, ray)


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
        theta = self._fista.start(lam, start.dense())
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
        weights, allowed = self.presolved.targets(rows, request.accuracy)
        thresholds, allowed = lam * weights, (lam or problem.delta_size) * allowed
        stretch = _by_products(
            self.presolved,
            rows,
            lambda _, point, steps: penalty.row_prox(point, steps[:, 0] * thresholds, rows),
        )
        scales = _Scales(self.presolved.curvature[rows, None], 1 / len(rows), allowed)
        *_, (theta, _) = self._fista.stretches(stretch, scales, theta, request.max_iter)
        return theta
