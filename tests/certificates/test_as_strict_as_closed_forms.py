"""A built-in penalty gets the same verdicts when it is written as a plain cvxpy expression."""

import contextlib
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msdacvx as mx
from tests.helpers import make_data
from tests.strategies import seeds
from tests.user_penalties import PlainGroupLasso, Written

pytestmark = pytest.mark.usefixtures("route")

P, TOL = 9, 1e-6
WEIGHTS = np.linspace(0.5, 2, P)
SETS = [[0, 1, 2], [3, 4], [5, 6, 7, 8]]


def rows(theta):
    return cp.norm(theta, 2, axis=1)


# Each built-in penalty, and its formula.
PENALTIES = {
    "group lasso": (mx.GroupLasso(), lambda t: cp.mixed_norm(t, 2, 1)),
    "weighted": (mx.GroupLasso(WEIGHTS), lambda t: WEIGHTS @ rows(t)),
    "sparse group": (
        mx.SparseGroupLasso(0.4),
        lambda t: 0.4 * cp.sum(cp.abs(t)) + 0.6 * cp.sum(rows(t)),
    ),
    "largest entry": (mx.GroupLinf(), lambda t: cp.sum(cp.max(cp.abs(t), axis=1))),
    "SLOPE": (
        mx.GroupSLOPE([2, 1.5, 1]),
        lambda t: cp.sum(rows(t)) + cp.dotsort(rows(t), np.array([1, 0.5])),
    ),
    "gene sets": (
        mx.GeneSetLasso(SETS, weights="sqrt_size"),
        lambda t: sum(np.sqrt(len(members)) * cp.norm(t[members], "fro") for members in SETS),
    ),
}
DAMAGES = ["none", "scale", "scale a row", "turn a row", "noise", "drop a row", "add a row"]


class Case(NamedTuple):
    problem: Any
    lam: float
    built_in: Any
    written: Any
    theta: Any


@st.composite
def cases(draw):
    X, y = make_data(40, P, draw(st.integers(2, 4)), draw(seeds))
    scale = 10.0 ** draw(st.integers(-9, 9))
    problem = mx.Problem.from_data(scale * X, y)
    built_in, formula = PENALTIES[draw(st.sampled_from(sorted(PENALTIES)))]
    lam = mx.lambda_max(problem, built_in) * draw(st.sampled_from([0.1, 0.5, 0.95, 1.005]))
    # On data in small units, a ridge of 1 dwarfs Σ.
    ridge = draw(st.sampled_from([0, 0, scale**2, 1.0]))
    built_in = built_in.with_ridge(ridge) if ridge else built_in
    theta = mx.solve(problem, lam, built_in).theta
    # The constraints hold strictly at θ and at each damaged θ, so they change no verdict.
    bound = 10 * (np.abs(theta).max() or lam / (scale**2 + ridge))
    constraints = draw(
        st.sampled_from(
            [lambda t: [], lambda t: [cp.abs(t) <= bound], lambda t: [cp.norm(t, "fro") <= bound]]
        )
    )
    if ridge and draw(st.booleans()):  # The ridge as a part of the expression.
        written = Written(
            lambda t: (formula(t) + ridge / (2 * lam) * cp.sum_squares(t), constraints(t))
        )
    else:
        written = Written(lambda t: (formula(t), constraints(t)))
        written = written.with_ridge(ridge) if ridge else written
    return Case(problem, lam, built_in, written, theta)


def damaged(case, damage, amount, generator):
    theta, used = case.theta.copy(), case.theta.any(axis=1)
    size = np.abs(theta).max() or case.lam / (case.problem.squared_units.max() + 1)
    row = generator.choice(np.flatnonzero(used)) if used.any() else 0
    noise = generator.standard_normal(theta.shape)
    if damage == "scale":
        theta *= 1 + amount * generator.choice([-1, 1])
    elif damage == "scale a row":
        theta[row] *= 1 + amount
    elif damage == "turn a row":  # Only the second order of this shows in the objective.
        theta[row, [0, -1]] += amount * theta[row, [-1, 0]] * [1, -1]
    elif damage == "noise":
        theta *= 1 + amount * noise
    elif damage == "drop a row":
        theta[row] = 0
    elif damage == "add a row":
        theta[used.argmin()] += amount * size * noise[0]
    return theta


@settings(max_examples=4 * settings.default.max_examples)
@given(cases(), st.sampled_from(DAMAGES), st.sampled_from([1e-4, 1e-2, 0.5]), seeds)
def test_the_two_checkers_agree_unless_the_verdict_is_borderline(case, damage, amount, seed):
    theta = damaged(case, damage, amount, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        closed = mx.certify(case.problem, theta, case.lam, case.built_in, TOL)
        conic = mx.certify(case.problem, theta, case.lam, case.written, TOL)
    error = max(closed.kkt_residual, closed.relative_gap)
    if not TOL / 10 < error < 10 * TOL:
        assert conic.ok == closed.ok, (conic, closed)


@given(cases())
def test_the_two_solvers_select_the_same_features(case):
    solution = mx.solve(case.problem, case.lam, case.written)
    assert solution.certificate
    assert solution.support.tolist() == np.flatnonzero(case.theta.any(axis=1)).tolist()
    np.testing.assert_allclose(solution.theta, case.theta, atol=1e-4 * np.abs(case.theta).max())


@pytest.fixture
def sample():
    return mx.theory.paper_model(1, p=20).sample(20, seed=0)


@pytest.mark.parametrize("scale", [1e-4, 1e-6, 1e-7])
def test_a_ridge_that_dwarfs_the_data_hides_nothing(sample, scale):
    X, y = scale * sample[0], sample[1]
    problem, penalty = mx.Problem.from_data(X, y), PlainGroupLasso().with_ridge(1.0)
    top = mx.lambda_max(problem)
    assert mx.lambda_max(problem, penalty) == pytest.approx(top, rel=1e-6)
    assert len(mx.MSDA(1.005 * top, penalty).fit(X, y).support_) == 0
    theta = mx.solve(problem, top / 2, mx.GroupElasticNet(1.0)).theta
    verdicts = [mx.certify(problem, share * theta, top / 2, penalty).ok for share in (0.5, 1, 1.5)]
    assert verdicts == [False, True, False]


@pytest.mark.parametrize("error", [1e-5, 1e-4, 1e-2])
def test_the_kkt_residual_measures_the_error_in_theta(sample, error):
    problem = mx.Problem.from_data(*sample)
    theta = (1 + error) * mx.solve(problem, 1.0).theta
    closed, conic = (mx.certify(problem, theta, 1.0, p) for p in (None, PlainGroupLasso()))
    assert conic.kkt_residual == pytest.approx(closed.kkt_residual, rel=0.2)


def test_a_row_of_rounding_noise_is_refused_as_by_the_closed_form(sample):
    problem = mx.Problem.from_data(*sample)
    theta = mx.solve(problem, 1.5).theta
    theta[theta.any(axis=1).argmin()] = 1e-13
    for penalty in (None, PlainGroupLasso()):
        assert not mx.certify(problem, theta, 1.5, penalty)
        assert mx.certify(problem, theta, 1.5, penalty, round_negligible=True)


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_tight_constraint_is_judged_on_its_own_scale(sample, scale):
    problem = mx.Problem.from_data(scale * sample[0], sample[1])
    lam, penalty = scale, Written(lambda t: (cp.sum(rows(t)), [cp.abs(t) <= 0.01]))
    solution = mx.solve(problem, lam, penalty)
    assert solution.certificate and np.abs(solution.theta).max() == pytest.approx(0.01)
    for share in (0, 0.5, 1.5):
        assert not mx.certify(problem, share * solution.theta, lam, penalty)


@pytest.mark.parametrize("weight", [1e-10, 1e9, 1e10, 1 / np.finfo(float).eps])
@pytest.mark.parametrize(
    "formula",
    [
        lambda w, t: w @ rows(t),
        lambda w, t: cp.mixed_norm(cp.multiply(w[:, None], t), 2, 1),
        lambda w, t: w @ rows(t) + 1e-20 * cp.norm(t, "fro"),
        lambda w, t: w @ rows(t) + np.maximum(w - 1, 0) @ cp.norm(t, 1, axis=1),
    ],
)
def test_extreme_weights_give_the_closed_forms_lambda_max_and_path(sample, formula, weight):
    problem, weights = mx.Problem.from_data(*sample), np.repeat([1, weight], [6, 14])
    written = Written(lambda t: formula(weights, t))
    expected = mx.solve_path(problem, n_lambdas=3, min_ratio=0.3, penalty=mx.GroupLasso(weights))
    path = mx.solve_path(problem, n_lambdas=3, min_ratio=0.3, penalty=written)
    np.testing.assert_allclose(path.lambdas, expected.lambdas, rtol=1e-6)
    assert all(solution.certificate for solution in path)
    assert path[-1].support.tolist() == expected[-1].support.tolist()


def through_a_copy(weight, theta):
    copy = cp.Variable(theta.shape)
    return cp.sum(rows(copy)) + weight * cp.sum(cp.abs(theta - copy))


# Each heavy term leaves some directions free. It is paired with the constraint that it enforces.
HEAVY = [
    (through_a_copy, lambda t: []),
    (
        lambda w, t: cp.sum(rows(t)) + w * cp.sum(cp.abs(t[:, 0] - t[:, 1])),
        lambda t: [t[:, 0] == t[:, 1]],
    ),
    (lambda w, t: cp.sum(rows(t)) + w * cp.sum(cp.neg(t)), lambda t: [t >= 0]),
    (lambda w, t: cp.sum(rows(t)) + w * cp.norm(t[2] - t[3]), lambda t: [t[2] == t[3]]),
    (lambda w, t: cp.sum(rows(t)) + w * cp.sum_squares(t[0] - t[1]), None),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e8, 1e10, 1e14])
@pytest.mark.parametrize(("formula", "constraints"), HEAVY)
def test_a_heavy_term_excuses_no_error_in_the_directions_that_it_leaves_free(
    formula, constraints, weight
):
    problem = mx.Problem.from_data(*mx.theory.paper_model(1, p=12).sample(15, seed=1))
    heavy = Written(lambda t: formula(weight, t))
    exact = constraints and Written(lambda t: (cp.sum(rows(t)), constraints(t)))
    top, zero = mx.lambda_max(problem, exact), np.zeros((12, 3))
    with contextlib.suppress(mx.SolverError):
        assert mx.lambda_max(problem, heavy) == pytest.approx(top, rel=1e-3)
    assert not any(mx.certify(problem, zero, s * top, heavy, dual=zero) for s in (0.5, 0.9, 0.97))
    if exact and (solution := mx.solve(problem, top / 2, heavy)).certificate:
        assert solution.support.tolist() == mx.solve(problem, top / 2, exact).support.tolist()
