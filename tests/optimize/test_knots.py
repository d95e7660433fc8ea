import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import lars_path_gram

import msdacvx as mx
from msdacvx.solvers import homotopy
from tests.helpers import make_data, real_data


def assert_is_the_path(problem, path):
    """Optimality from its definition, on both sides of each knot and on a grid."""
    sigma, ends = problem.sigma, np.append(path.lambdas[1:], path.end)
    assert (np.diff(path.lambdas) < 0).all() and path.lambdas[0] == mx.lambda_max(problem)
    for high, low, support in zip(path.lambdas, ends, path.supports, strict=True):
        low = max(low, 1e-4 * high)
        for lam in (high * (1 - 1e-9), *np.linspace(high, low, 6)[1:-1], low * (1 + 1e-9)):
            theta = path.theta(min(max(lam, low), high))
            norms, gradient = np.linalg.norm(theta, axis=1), problem.delta - sigma @ theta
            noise = 1e-10 * lam + 1e-13 * (np.abs(sigma) @ norms).max()
            assert np.flatnonzero(norms).tolist() == support.tolist()
            assert np.linalg.norm(gradient, axis=1).max() <= lam + noise
            units = theta[support] / norms[support, None]
            assert np.abs(gradient[support] - lam * units).max(initial=0) <= noise


def test_two_classes_agree_with_lars():
    X, y = make_data(40, 25, 2, seed=3)
    problem = mx.Problem.from_data(X + 2 * X[:, :1], y)
    path = mx.knots(problem)
    alphas, _, thetas = lars_path_gram(
        problem.delta[:, 0], problem.sigma, n_samples=1, method="lasso"
    )
    np.testing.assert_allclose(path.lambdas, alphas[:-1], rtol=1e-9)
    np.testing.assert_allclose(np.hstack([path.theta(lam) for lam in alphas]), thetas, atol=1e-8)
    assert len(path.lambdas) > 25  # Some rows leave.


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 14), st.integers(1, 15))
def test_generated_paths(seed, classes, p, freedom):
    X, y = make_data(classes + freedom, p, classes, seed)
    if seed % 3 == 0:
        X = np.column_stack([X, X[:, 0], -X[:, -1], np.ones(len(X))])
    problem = mx.Problem.from_data(X * np.geomspace(1, 1 + seed % 2 * 99, X.shape[1]), y)
    path = mx.knots(problem)
    assert_is_the_path(problem, path)
    floor = mx.lambda_floor(problem)
    assert floor.lower * (1 - 1e-9) <= path.end <= floor.upper * (1 + 1e-6)
    lam = (path.lambdas[0] + 3 * path.end) / 4
    if lam < path.lambdas[0]:
        assert mx.certify(problem, path.theta(lam), lam)


@pytest.mark.parametrize("number", range(1, 7))
def test_the_papers_populations_have_ties(number):
    population = mx.theory.paper_model(number, p=20)
    problem = mx.Problem.from_moments(population.sigma, population.delta)
    path = mx.knots(problem)
    assert_is_the_path(problem, path)
    assert path.supports[-1].tolist() == population.support.tolist() and path.end == 0
    np.testing.assert_allclose(path.theta(0), population.theta, atol=1e-8)


def test_a_solution_with_exact_zeros_is_followed_to_zero():
    sigma = [
        [5, 3, 3, 2, -1, 0],
        [3, 6, 1, 1, -1, 0],
        [3, 1, 5, 0, -3, 0],
        [2, 1, 0, 3, 1, 0],
        [-1, -1, -3, 1, 3, -1],
        [0, 0, 0, 0, -1, 2],
    ]
    problem = mx.Problem.from_moments(sigma, [1, 0, 1, -1, 0, -1])
    path = mx.knots(problem)
    assert_is_the_path(problem, path)
    np.testing.assert_allclose(path.theta(0), np.linalg.solve(sigma, problem.delta), atol=1e-10)


# The later seeds have copied columns near the floor, or rows that tie in the limit λ → 0.
@pytest.mark.parametrize("seed", [*range(85, 100), 17, 145, 330, 562, 690, 1032])
def test_small_integer_problems_with_ties(seed):
    generator = np.random.default_rng(seed)
    p, n_contrasts = generator.integers(2, 8), generator.choice([1, 1, 2, 3])
    root = generator.integers(-1, 2, (generator.integers(max(1, p - 2), p + 4), p))
    sigma, delta = root.T @ root, generator.integers(-1, 2, (p, n_contrasts))
    if seed % 3 == 0:  # Σθ = δ then has a solution with zero rows.
        delta = sigma @ (delta * (generator.random((p, 1)) < 0.6))
    problem = mx.Problem.from_moments(sigma, delta)
    path = mx.knots(problem)
    if path.end < path.lambdas[0] * (1 - 1e-9):
        assert_is_the_path(problem, path)
    if path.end == 0:
        np.testing.assert_allclose(sigma @ path.theta(0), delta, atol=1e-9)


def test_theta_may_stay_bounded_at_the_floor():
    path = mx.knots(mx.Problem.from_moments(np.ones((2, 2)), [[3, 0], [1, 0]]))
    assert path.stop_reason == "floor"
    np.testing.assert_allclose(path.theta(path.end), [[2, 0], [0, 0]], atol=1e-9)


def test_srbct_down_to_its_floor():
    problem = mx.Problem.from_data(*real_data("srbct"))
    path = mx.knots(problem)
    assert path.stop_reason == "floor" and path.end == pytest.approx(2.408486, rel=1e-6)
    with pytest.raises(mx.UnboundedError):
        path.theta(2.4)


def test_min_ratio_and_equal_means(tall):
    path = mx.knots(mx.Problem.from_data(*tall), 0.5)
    assert path.end == path.lambdas[0] / 2 < path.lambdas[-1] and not path.theta(1e3).any()
    with pytest.raises(ValueError, match="min_ratio"):
        path.theta(path.end / 2)
    assert mx.knots(mx.Problem.from_moments(np.eye(2), [0, 0])).supports[0].size == 0


def test_a_missed_knot_is_noticed(tall, monkeypatch):
    def first_step(problem, lowest):
        yield next(homotopy.follow(problem, lowest))

    monkeypatch.setattr("msdacvx.optimize.knots.follow", first_step)
    with pytest.raises(mx.SolverError, match="path is lost.*min_ratio"):
        mx.knots(mx.Problem.from_data(*tall))
