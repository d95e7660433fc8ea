"""Whatever is ok is optimal, ordinary input is ok, and a damaged θ is refused."""

import contextlib
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, event, given
from hypothesis import strategies as st

import msdacvx as mx
from tests import strategies
from tests.helpers import moments, norms
from tests.rationals import exact_least_loss, exact_loss, exact_moments

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:Solution may be inaccurate"
)
solvers = st.sampled_from(["cd", "cvxpy"])


class Plain:
    """The objective as printed, in units that suit Clarabel."""

    def __init__(self, data, penalty, lam):
        X = data.X.astype(float)
        self.Z, self.delta = moments(X - X[0], data.y)
        self.penalty, self.lam, self.kept = penalty, lam, np.isfinite(penalty.weights)
        self.ridge = getattr(penalty, "ridge", 0)
        self.units = np.sqrt(norms(self.Z.T) ** 2 + self.ridge)
        self.units[self.units == 0] = 1

    def expressions(self, scaled, charged):
        rows = cp.norm(scaled, 2, axis=1)
        if isinstance(self.penalty, mx.GroupLinf):
            rows = cp.max(cp.abs(scaled), axis=1)
        if isinstance(self.penalty, mx.SparseGroupLasso):
            share = self.penalty.l1_ratio
            rows = share * cp.sum(cp.abs(scaled), axis=1) + (1 - share) * rows
        charge = self.lam * np.where(charged, self.penalty.weights, 0) / self.units @ rows
        factor = np.vstack([self.Z, np.sqrt(self.ridge) * np.eye(len(self.units))]) / self.units
        gain = cp.sum(cp.multiply(self.delta / self.units[:, None], scaled))
        return cp.sum_squares(factor @ scaled) / 2 - gain + charge, charge

    def at(self, theta):
        """The objective, and the size that a relative gap refers to."""
        assert not theta[~self.kept].any()
        value, charge = (e.value for e in self.expressions(theta * self.units[:, None], self.kept))
        return float(value), abs(value) + charge

    def least(self):
        """The objective at Clarabel's θ: whatever its accuracy, no less than the minimum."""
        scaled = cp.Variable(self.delta.shape)
        # A row charged far more than it could gain stays at zero, and would only upset Clarabel.
        levels = self.lam * np.where(self.kept, self.penalty.weights, 0) / self.units
        moving = self.kept & (levels <= 1e4 * (norms(self.delta) / self.units).max())
        objective = self.expressions(cp.multiply(moving[:, None] * 1.0, scaled), moving)[0]
        with contextlib.suppress(cp.SolverError):
            cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        assume(scaled.value is not None)
        return float(objective.value)


@st.composite
def cases(draw, decades, values=(1.0, 1.0, 1.0, 0.1, 7.0, 0.0, np.inf)):
    """Data, a convex penalty, and a λ clear of the floor."""
    data = draw(strategies.datasets(decades=decades))
    problem, weights = data.problem(), draw(strategies.weights(data.X.shape[1], values))
    penalty = draw(strategies.convex_penalties(weights, problem.factor.variances.mean()))
    top, floor = mx.lambda_max(problem, penalty), mx.lambda_floor(problem, penalty, 0.05).upper
    assume(floor < np.inf)
    share = draw(st.sampled_from([0.3, 0.01, 0.1, 0.9, 1, 0]))
    return data, penalty, max(share * top, 1.2 * floor)


def assert_optimal_if_ok(plain, least, theta, certificate):
    value, size = plain.at(theta)
    assert value - least <= certificate.gap + 1e-9 * size + 1e-13
    assert not certificate.ok or value - least <= 1.01e-6 * size + 1e-13


@given(cases(decades=1), solvers)
def test_ordinary_input_is_certified_and_optimal(case, solver):
    data, penalty, lam = case
    solution, plain = mx.solve(data.problem(), lam, penalty, solver), Plain(*case)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(plain.at(solution.theta)[0], rel=1e-7, abs=1e-12)
    assert_optimal_if_ok(plain, plain.least(), solution.theta, solution.certificate)


@given(cases(decades=8, values=(1.0, 1.0, 1e-5, 1e-14, 1e4, 0.0, np.inf)), solvers, st.data())
def test_at_any_scales_only_an_optimum_is_certified(case, solver, more):
    data, penalty, lam = case
    problem, plain = data.problem(), Plain(*case)
    try:
        solution = mx.solve(problem, lam, penalty, solver, max_iter=2000)
    except mx.SolverError:
        event("no answer")
        return
    event(f"certified: {solution.certificate.ok}")
    least, theta = plain.least(), solution.theta.copy()
    assert_optimal_if_ok(plain, least, theta, solution.certificate)
    theta[more.draw(st.integers(0, len(theta) - 1))] *= more.draw(st.sampled_from([0, 1.1, -1]))
    for dual in (theta, solution.theta):
        certificate = mx.certify(problem, theta, lam, penalty, dual=dual)
        assert_optimal_if_ok(plain, least, theta, certificate)


@given(cases(decades=1), strategies.seeds, st.sampled_from([0.02, 1.0]))
def test_a_damaged_theta_is_refused(case, seed, share):
    data, penalty, lam = case
    problem, plain = data.problem(), Plain(*case)
    theta = mx.solve(problem, lam, penalty).theta
    noise = np.random.default_rng(seed).standard_normal(theta.shape) * (theta != 0)
    damaged = theta + share * np.abs(theta) * noise
    (value, size), least = plain.at(damaged), plain.least()
    assume(value - least > 2e-6 * size + 1e-12)
    certificate = mx.certify(problem, damaged, lam, penalty)
    assert not certificate.ok and certificate.gap >= (value - least) * (1 - 1e-3)


@given(strategies.datasets(tall=True, decades=10), solvers)
def test_at_zero_the_columns_scales_do_not_matter(data, solver):
    solution = mx.solve(data.problem(), 0, solver=solver)
    plain = Plain(data, mx.GroupLasso(np.ones(data.X.shape[1])), 0)
    assert solution.certificate.ok
    assert_optimal_if_ok(plain, plain.least(), solution.theta, solution.certificate)


@given(
    strategies.nearly_collinear_datasets(),
    st.sampled_from([mx.GroupLasso(), mx.GroupLinf(), mx.GroupMCP(), None]),
    solvers,
)
def test_nearly_collinear_columns_are_right_or_called_singular(data, penalty, solver):
    problem, p = data.problem(), data.X.shape[1]
    lam, penalty = (0, penalty) if penalty else (problem.delta_size, mx.GroupLasso(np.zeros(p)))
    sigma, delta = exact_moments(data.X, data.y)
    least, solution = exact_least_loss(sigma, delta), mx.solve(problem, lam, penalty, solver)
    event(f"certified: {solution.certificate.ok}")
    assert solution.certificate.ok or "singular to working" in solution.certificate.reason
    assert not solution.certificate.ok or solution.objective == pytest.approx(float(least), 2e-6)
    without = mx.solve(problem, 0, mx.GroupLasso([1] * (p - 1) + [np.inf])).theta
    for theta in (solution.theta, without):
        if mx.certify(problem, theta, lam, penalty):
            assert exact_loss(sigma, delta, theta) <= least * (1 - Fraction(2, 10**6))
    assert mx.lambda_floor(problem).lower == 0


@given(strategies.datasets(tall=True, decades=1), st.sampled_from([mx.GroupSCAD(), mx.GroupMCP()]))
def test_concave_penalties_reach_a_stationary_point(data, penalty):
    problem, X = data.problem(), data.X.astype(float)
    lam, (Z, delta) = 0.3 * mx.lambda_max(problem), moments(X - X[0], data.y)
    solution = mx.solve(problem, lam, penalty)
    theta, sizes = solution.theta, norms(solution.theta)
    assume(sizes.any())
    start, end = (1, 3.7) if isinstance(penalty, mx.GroupSCAD) else (0, 3)
    slopes = np.clip((end * lam - sizes) / (end - start), 0, lam)
    gradient, used = delta - Z.T @ (Z @ theta), sizes > 0
    pull = (slopes[used] / sizes[used])[:, None] * theta[used]
    assert solution.certificate.ok and norms(gradient[used] - pull).max() <= 1.1e-6 * lam
    assert (norms(gradient[~used]) <= lam * (1 + 1.1e-6)).all()
    assert not mx.certify(problem, 1.5 * theta, lam, penalty)
