import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from msdacvx.solvers.descent.large_descent import Splitting
from msdacvx.solvers.settings import settings
from tests.user_penalties import WithProx

WEIGHTS = np.r_[0, 0, np.inf, np.linspace(0.5, 2, 58)]


@pytest.fixture
def iterations(monkeypatch):
    """Small problems count as large. The list records the iterations of each splitting."""
    counts, improve = [], Splitting.improve

    def recording(*arguments):
        counts.append(improve(*arguments))
        return counts[-1]

    monkeypatch.setattr(settings, "largest_cached_block", 10)
    monkeypatch.setattr(settings, "largest_cached_support", 7)
    monkeypatch.setattr(Splitting, "improve", recording)
    return counts


def correlated(classes, p=61):
    generator, y = np.random.default_rng(classes), np.arange(300) % classes
    factors = generator.standard_normal((300, 3)) @ generator.standard_normal((3, p))
    X = generator.standard_normal((300, p)) + factors
    X[:, :8] += generator.standard_normal((classes, 8))[y]
    return X * generator.lognormal(0, 0.5, p), y


@pytest.mark.parametrize(
    ("classes", "penalty"),
    [
        *((classes, None) for classes in (2, 3, 10)),
        (3, mx.GroupLasso(WEIGHTS)),
        (3, mx.GroupElasticNet(0.05)),
        (3, mx.SparseGroupLasso(0.5)),
        (3, mx.GroupLinf()),
        (3, WithProx()),
    ],
    ids=repr,
)
def test_splitting_agrees_with_sweeps(iterations, classes, penalty):
    problem = mx.Problem.from_data(*correlated(classes))
    options = {"n_lambdas": 30, "penalty": penalty, "tol": 1e-7}
    path = mx.solve_path(problem, **options)
    assert len(iterations) > 5 and max(iterations) < 150
    settings.largest_cached_block = 500  # The fixture puts it back.
    for ours, theirs in zip(path, mx.solve_path(problem, **options), strict=True):
        assert ours.certificate.ok
        np.testing.assert_allclose(ours.theta, theirs.theta, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_splitting_agrees_with_cvxpy_in_any_units(iterations, scale):
    X, y = correlated(4)
    last = mx.solve_path(mx.Problem.from_data(X * scale, y), n_lambdas=30)[-1]
    problem = mx.Problem.from_data(X, y)
    theta = cp.Variable(problem.delta.shape)
    loss = cp.sum_squares(np.linalg.cholesky(problem.sigma).T @ theta) / 2
    penalty = last.lam / scale * cp.sum(cp.norm(theta, axis=1))
    gain = cp.sum(cp.multiply(problem.delta, theta))
    cp.Problem(cp.Minimize(loss - gain + penalty)).solve("CLARABEL")
    assert iterations and last.certificate.ok
    np.testing.assert_allclose(last.theta * scale, theta.value, atol=1e-3)


def test_copies_of_features_are_split_too(iterations):
    X, y = correlated(3)
    path = mx.solve_path(mx.Problem.from_data(np.hstack([X, X[:, :20], 0 * X[:, :2]]), y))
    assert iterations and all(solution.certificate.ok for solution in path)


def test_splitting_outlasts_single_precision_when_sigma_is_nearly_singular(iterations):
    X, y = np.random.default_rng(0).standard_normal((210, 200)), np.arange(210) % 4
    path = mx.solve_path(mx.Problem.from_data(X, y))
    assert all(solution.certificate.ok for solution in path)
    assert len(iterations) > 30 and max(iterations) < settings.splitting_patience


def test_sweeps_take_over_from_a_splitting_that_is_slow(iterations, monkeypatch):
    monkeypatch.setattr(settings, "splitting_patience", 2)
    path = mx.solve_path(mx.Problem.from_data(*correlated(3)), n_lambdas=30)
    assert iterations == [2] and all(solution.certificate.ok for solution in path)


@pytest.mark.filterwarnings("error")
def test_lambdas_may_repeat(iterations):
    problem = mx.Problem.from_data(*correlated(3))
    ratios = np.repeat(np.geomspace(0.1, 0.01, 12), [1, 1, 1, 1, 2, 1, 1, 1, 3, 1, 1, 2])
    assert all(s.certificate.ok for s in mx.solve_path(problem, mx.lambda_max(problem) * ratios))
