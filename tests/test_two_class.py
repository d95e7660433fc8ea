import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import Lasso

import msdacvx as mx
from msdacvx.certificates.two_class import LeastSquares, check_least_squares, check_lpd
from tests.helpers import assert_is_ray, make_data, moments, real_data

X4, Y4 = np.array([[1, 1], [-1, -1], [4, 1], [2, 3]]), np.array([1, 1, 2, 2])


def test_known_values():
    lpd = mx.lpd(mx.Problem.from_moments([[1, 2], [2, 5]], [2, 3]), 1)
    np.testing.assert_allclose(lpd.theta, [[0], [0.5]], atol=1e-12)
    assert lpd.support.tolist() == [1]
    np.testing.assert_allclose(mx.road(mx.Problem.from_data(X4, Y4), 0.5).theta, [[1 / 4], [1 / 8]])
    np.testing.assert_allclose(mx.dsda(X4, Y4, 2 / 3).theta, [[1 / 6], [1 / 12]])


def test_dsda_is_the_lasso():
    X, y = make_data(40, 60, 2)
    lasso = Lasso(alpha=3 / 80, tol=1e-14, max_iter=10**5).fit(X, y + 1)
    solution = mx.dsda(X, y, 3)
    np.testing.assert_allclose(solution.theta[:, 0], lasso.coef_, atol=1e-9)
    assert solution.support.tolist() == np.flatnonzero(lasso.coef_).tolist()


def test_lpd_matches_a_simplex_solver():
    X, y = make_data(40, 60, 2)
    Z, delta = moments(X, y)
    block = np.hstack([Z.T @ Z, -Z.T @ Z])
    vertex = linprog(np.ones(120), np.vstack([block, -block]), 0.7 + np.append(delta, -delta)).x
    solution = mx.lpd(mx.Problem.from_data(X, y), 0.7)
    np.testing.assert_allclose(solution.theta[:, 0], vertex[:60] - vertex[60:], atol=1e-7)
    assert solution.support.tolist() == np.flatnonzero(vertex[:60] - vertex[60:]).tolist()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("share", [0, 0.05, 0.5, 1, 3])
def test_all_three_are_certified_at_any_scale_with_awkward_columns(scale, share):
    X, y = make_data(40, 8, 2)
    X = np.column_stack([X, X[:, 0], np.full(40, 0.1)]) * scale
    problem = mx.Problem.from_data(X, y)
    lam = share * mx.lambda_max(problem)
    for solution in (mx.lpd(problem, lam), mx.road(problem, lam), mx.dsda(X, y, 20 * lam)):
        assert solution.certificate.ok and 9 not in solution.support


@pytest.mark.parametrize("name", ["ibd", "penicillium"])
def test_certified_on_real_data(name):
    X, y = real_data(name)
    X, y = X[y <= 2], y[y <= 2]
    problem = mx.Problem.from_data(X, y)
    lam = mx.lambda_max(problem) / 2
    assert mx.lpd(problem, lam).certificate.ok
    assert mx.theory.check_equivalence(X, y, lam).holds


def test_lpd_is_infeasible_below_the_floor():
    X, y = make_data(20, 50, 2)
    problem = mx.Problem.from_data(X, y)
    floor = mx.lambda_floor(problem)
    assert mx.lpd(problem, 1.01 * floor.upper).certificate.ok
    with pytest.raises(mx.InfeasibleError) as refusal:
        mx.lpd(problem, 0.99 * floor.lower)
    assert_is_ray(X, y, refusal.value.ray, 0.99 * floor.lower)


def test_wrong_answers_are_refused():
    Z, delta = moments(X4, Y4)
    road = LeastSquares(Z, np.zeros(4), 0.5, delta[:, 0])
    dsda = LeastSquares(X4 - X4.mean(axis=0), Y4 - 1.5, 2 / 3)
    for squares, right in [(road, np.array([1 / 4, 1 / 8])), (dsda, np.array([1 / 6, 1 / 12]))]:
        assert check_least_squares(squares, right, 1e-6).ok
        for wrong in (1.001 * right, right + [2e-4, -3e-4], 0 * right):
            assert not check_least_squares(squares, wrong, 1e-6).ok
    solution = mx.lpd(mx.Problem.from_data(X4, Y4), 1)
    theta, dual = solution.theta[:, 0], solution.certificate.dual[:, 0]
    assert check_lpd(Z, delta[:, 0], 1, theta, dual, 1e-6).ok
    for wrong in [(1.001 * theta, dual), (0.999 * theta, dual), (1.1 * theta, 1.1 * dual)]:
        assert not check_lpd(Z, delta[:, 0], 1, *wrong, 1e-6).ok


def test_three_classes_are_refused(tall):
    problem = mx.Problem.from_data(*tall)
    for call in (
        lambda: mx.lpd(problem, 1),
        lambda: mx.road(problem, 1),
        lambda: mx.dsda(*tall, 1),
    ):
        with pytest.raises(ValueError, match="two classes"):
            call()
