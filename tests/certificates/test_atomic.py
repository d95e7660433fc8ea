"""The certificate from the atoms can fail. It is called directly, with no conic checker behind."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import msdacvx as mx
from msdacvx.atoms import catalogue, reading, subgradients
from msdacvx.certificates import atomic
from msdacvx.certificates.conic import check_conic
from msdacvx.penalties.binding import bind
from tests.atoms.expressions import random_penalties
from tests.helpers import make_data, moments, norms, optimum, plain_model
from tests.strategies import seeds
from tests.user_penalties import PlainGroupLasso, Written

TOL, LAM = 1e-6, 0.5


def group(theta):
    return cp.sum(cp.norm(theta, 2, axis=1))


def judged(problem, theta, lam=LAM, formula=group, multipliers=None):
    rows, penalty = np.flatnonzero(theta.any(axis=1)), bind(Written(formula), problem)
    (verdict,) = atomic.check_atoms(
        penalty, np.array([lam]), rows, theta[None, rows], [multipliers]
    )
    return verdict.certificate(0, TOL, None)


@pytest.fixture
def solved(tall):
    """A problem, and its group lasso's θ, which has zero rows and others."""
    problem = mx.Problem.from_data(*tall)
    theta = mx.solve(problem, LAM).theta
    assert 1 < theta.any(axis=1).sum() < len(theta) - 1 and judged(problem, theta)
    return problem, theta


@pytest.fixture
def as_given(monkeypatch):
    """Multipliers are tested as they come, as if the search for better ones had a fault."""
    return lambda: monkeypatch.setattr(atomic, "explain", lambda *_: None)


@pytest.fixture
def screening(monkeypatch):
    """Even a small problem is screened, if its path has more than six λs."""
    monkeypatch.setattr("msdacvx.certificates.path.SCREEN_ENTRIES", 0)


def gradient(problem, theta):
    return problem.delta - problem.sigma @ theta


def multipliers_for(problem, pull, formula=group):
    """The shortest y with A'y = pull."""
    A = bind(Written(formula), problem).atoms.matrix.toarray()
    return np.linalg.lstsq(A.T, pull.ravel())[0]


@given(random_penalties(), seeds, st.integers(2, 4), st.sampled_from([0.02, 0.1, 0.5]))
def test_on_generated_penalties_a_gap_is_a_bound_and_the_conic_checker_agrees(
    formula, seed, classes, lam
):
    (X, y), rng = make_data(30, 6, classes, seed), np.random.default_rng(seed)
    problem = mx.Problem.from_data(X, y)
    variable, plain = plain_model(*moments(X, y), lam, formula)
    least = optimum(plain)
    best, noise = mx.solve(problem, lam, Written(formula)).theta, 1e-7 * (1 + abs(least))
    try:
        posed = bind(Written(formula), problem).conic_problem(lam)
    except NotImplementedError:  # A quadratic form of a cumulative sum has no cone program.
        reject()
    dropped = best.copy()
    dropped[norms(best).argmax()] = 0
    shaken = best + 1e-3 * rng.normal(size=best.shape)
    for theta in (best, (1 + 1e-4) * best, 0.97 * best, dropped, shaken):
        variable.value, verdict = theta, judged(problem, theta, lam, formula)
        miss = max((np.max(each.violation()) for each in plain.constraints), default=0)
        excess = plain.objective.value - least
        assert excess <= verdict.gap + noise
        if verdict:
            assert miss < 1e-7 and excess <= 10 * noise
            assert not check_conic(posed, theta, 10 * TOL, None, None).residuals.fails(10 * TOL)[0]


@pytest.mark.parametrize("share", [1 + 1e-5, 0.999, 0.5])
def test_the_residual_is_about_that_of_the_closed_form(solved, share):
    problem, theta = solved
    verdict, closed = judged(problem, share * theta), mx.certify(problem, share * theta, LAM)
    assert not verdict and 0.2 < verdict.kkt_residual / closed.kkt_residual < 5


def test_true_multipliers_pass_as_they_are(solved, as_given):
    problem, theta = solved
    pull = gradient(problem, theta)
    y = multipliers_for(problem, pull * np.minimum(1, LAM / norms(pull))[:, None])
    as_given()
    assert judged(problem, theta, multipliers=y)


@pytest.mark.parametrize("is_searched", [True, False])
@pytest.mark.parametrize("forgery", ["outside the ball", "missing the equations", "NaN", "inf"])
def test_forged_multipliers_give_no_gap(solved, forgery, is_searched, as_given):
    """θ is the solution at a larger λ, so it meets every condition but that of the ball."""
    problem, theta = solved
    lam, y = 0.9 * LAM, multipliers_for(problem, gradient(problem, theta))
    forged = {"missing the equations": 0.899 * y, "NaN": np.nan * y, "inf": np.inf + y}
    if not is_searched:
        as_given()
    verdict = judged(problem, theta, lam, multipliers=forged.get(forgery, y))
    assert not verdict and verdict.gap == np.inf


@pytest.mark.parametrize("is_searched", [True, False])
@pytest.mark.parametrize("size", [1e6, 1e10, 1e17, 1e200])
def test_huge_multipliers_that_cancel_hide_no_miss(size, is_searched, as_given):
    """A constraint that is stated twice has multipliers of any size. Its row ought to enter."""

    def formula(t):
        return group(t), [t[0, 0] == t[0, 1], t[0, 1] == t[0, 0]]

    problem, zero = mx.Problem.from_moments(np.eye(2), [[3, 3], [1, 0]]), np.zeros((2, 2))
    omega, excluded = bind(Written(formula), problem).atoms, np.zeros(2, bool)
    huge = size * omega.is_constraint[omega.term_of]
    assert huge.any() and not omega.combined(huge).any()
    assert atomic.is_subgradient(problem, omega, 4.25, zero, 0 * huge, excluded)  # λ_max is √18.
    y = huge + multipliers_for(problem, problem.delta * [[0], [1]], formula)
    if not is_searched:
        as_given()
    assert judged(problem, zero, 4.2, formula, y).gap == np.inf
    assert not atomic.is_subgradient(problem, omega, 4.2, zero, y, excluded)


def test_multipliers_outside_the_ball_do_not_lower_lambda_max(tall, as_given):
    problem = mx.Problem.from_data(*tall)
    omega, top = bind(PlainGroupLasso(), problem).atoms, norms(problem.delta).max()
    given = 0 * problem.delta, multipliers_for(problem, problem.delta), np.zeros(12, bool)
    as_given()
    assert atomic.is_subgradient(problem, omega, 1.001 * top, *given)
    assert not atomic.is_subgradient(problem, omega, 0.999 * top, *given)


def test_under_a_ridge_a_miss_counts_in_the_gap():
    """The minimum of θ² − 3θ + |θ| is −1."""
    penalty = bind(PlainGroupLasso().with_ridge(1.0), mx.Problem.from_moments([[1.0]], [3.0]))
    (verdict,) = atomic.check_atoms(penalty, np.ones(1), np.arange(1), np.zeros((1, 1, 1)), [None])
    assert 1 <= verdict.gap[0] < np.inf


def test_a_constant_in_the_penalty_does_not_shrink_the_relative_gap():
    problem, theta = mx.Problem.from_moments([[1.0]], [3.0]), np.array([[2.5]])
    plain, shifted = (
        judged(problem, 1.01 * theta, formula=lambda t, c=c: group(t) + c) for c in (0, 1e7)
    )
    assert shifted.relative_gap >= plain.relative_gap / 10 > TOL


def test_an_excluded_row_must_be_zero(solved):
    class Rewritten(mx.GroupLasso):
        def expression(self, theta):
            return group(theta)

    (problem, theta), rows = solved, np.arange(12)
    weights = np.where(rows == norms(theta).argmax(), np.inf, 1)
    thetas = np.array([theta, mx.solve(problem, LAM, mx.GroupLasso(weights)).theta])
    for is_for_fold in (False, True):
        penalty = replace(bind(Rewritten(weights), problem), is_for_fold=is_for_fold)
        verdicts = atomic.check_atoms(penalty, np.full(2, LAM), rows, thetas, [None, None])
        assert [each.fails(TOL)[0] for each in verdicts] == [True, False]


@pytest.mark.parametrize("size", [1e-7, 1e-13, 1e-60])
def test_a_tiny_row_that_should_be_zero_is_refused(solved, size):
    problem, theta = solved
    row = norms(gradient(problem, theta)).argmin()
    theta[row] = size * gradient(problem, theta)[row]
    assert judged(problem, theta).kkt_residual > 0.1


def test_a_turned_row_is_refused_though_the_objective_hardly_moves(solved):
    problem, theta = solved
    row = np.where(theta.any(axis=1), norms(theta), np.inf).argmin()
    theta[row] += 1e-4 * theta[row, ::-1] * [1, -1]
    assert judged(problem, theta).kkt_residual > 10 * TOL


@pytest.mark.parametrize(
    "formula",
    [
        group,
        lambda t: cp.sum(cp.abs(t)),
        lambda t: cp.sum(cp.max(cp.abs(t), axis=1)),
        lambda t: np.linspace(2, 0.2, 80) @ cp.norm(t, 2, axis=1) + 0.1 * cp.sum(cp.abs(t)),
        lambda t: cp.sum(cp.norm(t @ np.diag([1, 0.5]), 2, axis=1)),
        lambda t: cp.sum(cp.norm(cp.hstack([t[:, :1], t[:, :1], t[:, 1:]]), "inf", axis=1)),
        lambda t: group(t) + 0.3 * cp.sum(t),
        lambda t: group(t) + 0.3 * cp.sum(cp.abs(t - 1) - 1),
        lambda t: 0.5 * group(t) + cp.sum(cp.pos(t)),
    ],
)
def test_screening_clears_no_row_that_should_enter(wide, formula, screening):
    X, y = np.roll(wide[0], 40, axis=1), wide[1]
    problem, (_, delta), V = mx.Problem.from_data(X, y), moments(X, y), cp.Variable((80, 2))
    gain = cp.Maximize(cp.sum(cp.multiply(delta, V)))
    top = optimum(cp.Problem(gain, [formula(V) <= 0.1])) / 0.1
    assert norms(V.value).argmax() > 0  # The first row is never screened.
    lambdas, penalty = top * np.geomspace(3, 0.9999, 8), bind(Written(formula), problem)
    verdicts = atomic.check_atoms(penalty, lambdas, np.arange(0), np.zeros((8, 0, 2)), [None] * 8)
    assert [each.fails(TOL)[0] for each in verdicts] == [False] * 7 + [True]


def test_screening_along_a_path_clears_no_row_that_was_left_out(wide, screening):
    problem = mx.Problem.from_data(*wide)
    path = mx.solve_path(problem, n_lambdas=20)
    row = np.setdiff1d(path[12].support, [0, *path[6].support])[-1]
    without = mx.GroupLasso(np.where(np.arange(80) == row, np.inf, 1))
    thetas = np.array([s.theta for s in mx.solve_path(problem, path.lambdas, penalty=without)])
    rows = np.flatnonzero(thetas.any(axis=(0, 2)))
    penalty = bind(PlainGroupLasso(), problem)
    verdicts = atomic.check_atoms(penalty, path.lambdas, rows, thetas[:, rows], [None] * 20)
    assert [each.fails(TOL)[0] for each in verdicts] == [row in s.support for s in path]
    screened = atomic._rows_in_doubt(penalty, penalty.atoms, path.lambdas, rows, thetas[:, rows])
    assert row in screened and len(screened) < 60


@pytest.mark.parametrize("closeness", [1e-10, 1e-12])
def test_nearly_collinear_unpenalised_columns_hide_no_gain(closeness):
    """The second column adds to the first's span, but its gradient is only rounding."""
    (X, y), formula = make_data(30, 6, 3), lambda t: group(t[2:])
    best = mx.solve(mx.Problem.from_data(X, y), LAM, mx.GroupLasso([0, 0, 1, 1, 1, 1]))
    X[:, 1] = X[:, 0] + closeness * X[:, 1]  # The same span, so the same minimum.
    problem = mx.Problem.from_data(X, y)
    without = mx.solve(problem, LAM, mx.GroupLasso([0, np.inf, 1, 1, 1, 1]))
    assert without.objective > best.objective + 0.01
    assert judged(problem, without.theta, formula=formula).gap == np.inf
    X[:, 1] = X[:, 0]  # An exact copy has nothing to add.
    assert judged(mx.Problem.from_data(X, y), without.theta, formula=formula)


@pytest.mark.parametrize("factor", [1.05, 0.95])
def test_a_wrong_dual_prox_certifies_nothing(solved, factor, monkeypatch):
    """Every use of the prox has a ball of the wrong radius. θ is the solution for that ball."""
    problem, honest = solved[0], subgradients._kernels(catalogue.Norm2)
    theta = mx.solve(problem, factor * LAM).theta

    def project(run, starts, radii, *rest):
        honest[0](run, starts, factor * radii, *rest)

    def sweep(first, last, parameter, layout, given, state):
        honest[1](first, last, parameter, layout, (factor * given[0], *given[1:]), state)

    monkeypatch.setattr(subgradients, "_kernels", lambda _: (project, sweep))
    verdict = judged(problem, theta)
    assert verdict.kkt_residual < TOL and not verdict  # Only the gap is free of the prox.
    solution = mx.solve(problem, LAM, PlainGroupLasso())
    assert solution.certificate
    assert solution.objective == pytest.approx(mx.solve(problem, LAM).objective, rel=1e-6)


MISREADINGS = {
    "too heavy": (group, lambda t: 1.02 * group(t)),
    "too light": (group, lambda t: 0.98 * group(t)),
    "another norm": (group, lambda t: cp.sum(cp.abs(t))),
    "a lost term": (lambda t: group(t) + 0.05 * cp.sum_squares(t), group),
    "a lost constraint": (lambda t: (group(t), [t >= 0]), group),
}


@pytest.mark.parametrize("name", MISREADINGS)
def test_a_misreading_is_refused_by_the_value_of_the_expression(solved, name, monkeypatch):
    (problem, _), (written, misread) = solved, MISREADINGS[name]
    right, wrong = (mx.solve(problem, LAM, Written(each)) for each in (written, misread))
    atoms = bind(Written(misread), problem).atoms
    monkeypatch.setattr(reading, "read", lambda *_: atoms)
    monkeypatch.setattr(atomic, "_is_misread", lambda *_: False)
    verdict = judged(problem, wrong.theta, formula=written)
    assert verdict.kkt_residual < TOL and not verdict
    assert not mx.certify(problem, wrong.theta, LAM, Written(written))
    solution = mx.solve(problem, LAM, Written(written))
    assert solution.certificate and solution.objective == pytest.approx(right.objective, rel=1e-6)


@pytest.mark.parametrize("is_constraint", [False, True])
def test_a_misreading_that_agrees_at_theta_is_refused(solved, is_constraint, monkeypatch):
    problem = solved[0]
    right = mx.solve(problem, LAM)
    j = np.linalg.norm(right.theta, axis=1).argmax()

    def misread(t):
        return (group(t), [t[j] == 0]) if is_constraint else group(t) + 100 * cp.norm(t[j])

    wrong, atoms = mx.solve(problem, LAM, Written(misread)), bind(Written(misread), problem).atoms
    assert wrong.certificate and wrong.objective > right.objective + 1e-3
    monkeypatch.setattr(reading, "read", lambda *_: atoms)
    assert not mx.certify(problem, wrong.theta, LAM, Written(group))


def test_uneven_weights_within_a_norm_need_no_solver_for_their_multipliers():
    problem, costs = mx.Problem.from_data(*make_data(30, 80, 3)), np.array([1, 0.2])
    top = np.linalg.norm(problem.delta / costs, axis=1).max()
    penalty = bind(Written(lambda t: group(t @ np.diag(costs))), problem)
    lambdas, zeros = top * np.array([1.01, 0.99]), np.zeros((2, 0, 2))
    above, below = atomic.check_atoms(penalty, lambdas, np.empty(0, int), zeros, [None] * 2)
    assert above.optimality_error[0] <= TOL < below.optimality_error[0]
