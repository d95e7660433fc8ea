"""The group elastic net, once it selects far more features than there are samples.

With the ridge ρ, the scores R = Zθ determine θ = shrink(δ − Z'R)/ρ, where shrink shortens row j by
λw_j. The error R − Zθ is the gradient of the dual function, which is strongly convex in R. Newton's
method solves

    (I + ZJZ'/ρ)·step = −(R − Zθ)

by conjugate gradients, where J_j = shares_j·I + radial_j·radial_j' is shrink's Jacobian at row j.
This is the inner loop of Tomioka, Suzuki and Sugiyama (2011). Arrays hold θ' and R', with K-1 rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from msdacvx._utils.jit import jitable, kernel, times, times_transpose
from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats
from msdacvx.certificates.check import Candidates
from msdacvx.penalties.base import thresholds
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Request, Solver, with_continuation
from msdacvx.solvers.descent import DescentThen
from msdacvx.solvers.extrapolation import WarmStart
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

# The most Newton steps at one λ.
_MOST_STEPS = 200
# The residual left by conjugate gradients. Less means fewer Newton steps, each dearer.
_CG_ACCURACY = 0.01
# The preconditioner is made again after a step that needs more iterations than this.
_STALE_AFTER = 7
# The working set holds the rows whose gradient reaches this share of their threshold.
_NEAR_ENTRY = 0.8
# With at most this many features per sample, a block of Σ costs less than the preconditioners do,
# which grow as n³. Descent then keeps supports of up to the second number times n.
_NARROW, _NARROW_SUPPORT = 5, 3


class DualNewton(DescentThen):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j‖θ_j‖ + ρ/2·‖θ‖² through its dual.

    The dual has n × (K-1) unknowns however many features are selected, and needs no block of Σ. So
    it is chosen for the group lasso with a ridge, once the support outgrows n. Coordinate descent
    is quicker while the support is small, and takes that part of a path.
    """

    def __init__(self, presolved: Presolved, descent: Solver | None = None) -> None:
        super().__init__(presolved, descent)
        self._dual, self._warm_start = _Dual(presolved), WarmStart()

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.is_group_lasso and penalty.ridge else "This needs an elastic net."

    @property
    def descent_limit(self) -> int:
        n, p = self.presolved.problem.factor.shape
        return max(_NARROW_SUPPORT * n if p <= _NARROW * n else n, settings.dual_newton_support)

    def take_over(self, lambdas: Floats, request: Request, solved: list[SparseRows]) -> Candidates:
        zero, self._warm_start = SparseRows.zero(self.presolved.problem.delta.shape), WarmStart()
        self._warm_start.add(self.presolved.first_entry, self._scores(zero))
        for lam, theta in list(zip(lambdas, solved, strict=False))[-2:]:
            self._warm_start.add(lam, self._scores(theta))
        return self.follow(lambdas, request, solved, solve_at=self._continue_path)

    def _continue_path(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        """A feature that the working set misses is left for the checker to find."""
        last = self._warm_start.lambdas[0]
        is_near = lam >= settings.continuation_ratio**2 * last
        for step in [lam] if is_near else with_continuation(last, np.array([lam]), 0.0)[0]:
            scores, theta = self._dual.solve(step, self._warm_start.at(step), request, False)
            self._warm_start.add(step, scores)
        return theta

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        """The start is taken to be near the solution, and so to have about as many rows."""
        if len(start.support) <= self.descent_limit and lam > 0:
            return self.descent.solve_at(lam, start, request)
        return self.by_dual(lam, start, request)

    def by_dual(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        return self._dual.solve(lam, self._scores(start), request, True)[1]

    def _scores(self, theta: SparseRows) -> Floats:
        return self.presolved.problem.factor.project(theta.support, theta.rows.T)


class _Point(NamedTuple):
    """The dual at some scores. Its arrays have a column for each feature of the working set."""

    scores: Floats
    theta: Floats
    shares: Floats
    radial: Floats
    error: Floats
    error_norm: float


class _Dual:
    """Newton's method on the scores, with a working set and a preconditioner that outlast a λ."""

    def __init__(self, presolved: Presolved) -> None:
        self.problem, self.penalty = presolved.problem, presolved.penalty
        self._serves_above = np.inf  # The working set is chosen afresh below this λ.
        self._preconditioner: tuple[Floats, Floats] | None = None
        self._largest_deviation = np.sqrt(presolved.problem.squared_units.max())

    def solve(
        self, lam: float, scores: Floats, request: Request, check_all_rows: bool
    ) -> tuple[Floats, SparseRows]:
        # Row j's KKT residual is Z_j'(R − Zθ). A little of the accuracy is left for the gap.
        divisor = lam * self.penalty.weight_unit or self.problem.delta_size
        allowed = request.accuracy * divisor / self._largest_deviation
        allowed *= 0.05 if check_all_rows else 0.9
        limits = thresholds(lam, self.penalty.weights)
        if check_all_rows or lam < self._serves_above:
            self._choose_features(self._gradient_norms(scores) >= _NEAR_ENTRY * limits)
            self._serves_above = lam * _NEAR_ENTRY**0.2
        while True:
            point = self._newton(limits[self._features], scores, allowed, request.max_iter)
            scores = point.scores
            missed = check_all_rows and (self._gradient_norms(scores) >= limits) & ~self._chosen
            if not np.any(missed):
                used = point.shares.nonzero()[0]
                rows = point.theta.take(used, axis=1).T
                return scores, SparseRows(self._features[used], rows, len(limits))
            self._choose_features(self._chosen | missed)

    def _gradient_norms(self, scores: Floats) -> Floats:
        products = self.problem.factor.correlate(scores)
        products -= self.problem.delta.T
        return lengths(products.T)

    def _choose_features(self, chosen: Any) -> None:
        factor, ridge = self.problem.factor, self.penalty.ridge
        # The products are twice as quick on whole vectors, so a few other features fill the last.
        spare = (~chosen).nonzero()[0][: -np.count_nonzero(chosen) % 64]
        chosen[spare] = True
        self._chosen, self._features = chosen, chosen.nonzero()[0]
        self._delta = self.problem.delta.T.take(self._features, axis=1)
        self._Z = np.ascontiguousarray(factor.columns(self._features))
        # A step needs few digits, so single precision serves while it can hold I beside ZZ'/ρ.
        kind = np.float32 if factor.variances[self._features].sum() < 1e5 * ridge else np.float64
        self._step_Z = np.multiply(self._Z, ridge**-0.5, out=np.empty(self._Z.shape, kind))
        if self._preconditioner is not None and self._preconditioner[0].dtype != kind:
            self._preconditioner = None

    def _newton(self, limits: Floats, start: Floats, allowed: float, max_steps: int) -> _Point:
        dual = self._Z, self._delta, limits, self.penalty.ridge
        point = _evaluate(dual, start)
        for _ in range(min(max_steps, _MOST_STEPS)):
            if point.error_norm <= allowed:
                break
            if self._preconditioner is None:
                self._preconditioner = _preconditioner(self._step_Z, point)
            accuracy = min(max(allowed / point.error_norm / 2, _CG_ACCURACY), 0.3)
            step, iterations = _newton_step(self._step_Z, point, *self._preconditioner, accuracy)
            if iterations > _STALE_AFTER:
                self._preconditioner = None
            scores, descent = point.scores, np.vdot(point.error, step)
            for halvings in range(40):  # Until any overshoot has at most half the starting slope.
                point = _evaluate(dual, scores + 0.5**halvings * step)
                if np.vdot(point.error, step) <= -0.5 * descent:
                    break
        return point


@kernel
def _evaluate(dual: tuple[Floats, Floats, Floats, float], scores: Floats) -> _Point:
    Z, delta, limits, ridge = dual
    gradient, (n_contrasts, size) = delta - times(scores, Z), delta.shape
    squares, shares = np.zeros(size), np.empty(size)
    theta, radial = np.empty_like(delta), np.empty_like(delta)
    for k in range(n_contrasts):
        for j in range(size):
            squares[j] += gradient[k, j] ** 2
    radial_scale = np.empty(size)
    for j in range(size):
        shares[j] = 1 - limits[j] / np.sqrt(squares[j]) if squares[j] > limits[j] ** 2 else 0.0
        radial_scale[j] = np.sqrt((1 - shares[j]) / squares[j]) if shares[j] > 0 else 0.0
    for k in range(n_contrasts):
        for j in range(size):
            theta[k, j] = shares[j] * (1 / ridge) * gradient[k, j]
            radial[k, j] = radial_scale[j] * gradient[k, j]
    error = scores - times_transpose(theta, Z)
    return _Point(scores, theta, shares, radial, error, np.sqrt(_inner(error, error)))


@kernel
def _newton_step(
    Z: Floats, point: _Point, sample_inverse: Floats, class_inverse: Floats, accuracy: float
) -> tuple[Floats, int]:
    """Solve (I + ZJZ')·step = −error in Z's precision, by preconditioned conjugate gradients.

    The preconditioner is class_inverse ⊗ sample_inverse. Returns the step and the iterations.
    """
    shares, radial = point.shares.astype(Z.dtype), point.radial.astype(Z.dtype)
    residual = (point.error * (-1 / point.error_norm)).astype(Z.dtype)
    step, direction, product, count = np.zeros_like(residual), np.zeros_like(residual), 1.0, 0
    while count <= 2 * step.size and _inner(residual, residual) > accuracy**2:
        preconditioned = times(times(class_inverse, residual), sample_inverse)
        previous, product = product, _inner(residual, preconditioned)
        _add_multiple(preconditioned, product / previous, direction)
        direction = preconditioned
        image = times_transpose(_times_jacobian(times(direction, Z), shares, radial), Z)
        _add_multiple(image, 1.0, direction)
        length = product / _inner(direction, image)
        _add_multiple(step, length, direction)
        _add_multiple(residual, -length, image)
        count += 1
    return step * point.error_norm, count


@jitable
def _times_jacobian(moves: Floats, shares: Floats, radial: Floats) -> Floats:
    along = np.zeros_like(shares)
    for k in range(len(moves)):
        for j in range(len(shares)):
            along[j] += radial[k, j] * moves[k, j]
    for k in range(len(moves)):
        for j in range(len(shares)):
            moves[k, j] = shares[j] * moves[k, j] + along[j] * radial[k, j]
    return moves


@jitable
def _inner(left: Floats, right: Floats) -> float:
    total = 0.0
    for k in range(len(left)):
        for i in range(left.shape[1]):
            total += left[k, i] * right[k, i]
    return total


@jitable
def _add_multiple(target: Floats, amount: float, other: Floats) -> None:
    for k in range(len(target)):
        for i in range(target.shape[1]):
            target[k, i] += amount * other[k, i]


def _preconditioner(Z: Floats, point: _Point) -> tuple[Floats, Floats]:
    """The inverses of two Kronecker factors that approximate I + ZJZ'.

    In the samples' factor each J_j is replaced by its mean eigenvalue, which is exact for K = 2. In
    the classes' factor the J_j are averaged.
    """
    used, (n_contrasts, n) = point.shares.nonzero()[0], point.scores.shape
    columns, shares, radial = Z.take(used, axis=1), point.shares[used], point.radial[:, used]
    squares = np.einsum("ij,ij->j", columns, columns)
    classes = (radial * squares) @ radial.T + (n + shares @ squares) * np.eye(n_contrasts)
    columns *= np.sqrt(shares + (1 - shares) / n_contrasts).astype(Z.dtype)
    samples = (columns @ columns.T).astype(float)
    samples.flat[:: n + 1] += max(1, 1e-14 * np.trace(samples))  # More than I if rounding hides it.
    root = lapack.dtrtri(lapack.dpotrf(samples.T, lower=True, overwrite_a=True)[0], lower=True)[0]
    inverses = root.T @ root, np.linalg.inv(classes / np.trace(classes))
    return inverses[0].astype(Z.dtype), inverses[1].astype(Z.dtype)
