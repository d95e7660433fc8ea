"""Ill-conditioned problems, on which sweeps give way to Newton's method."""

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from msdacvx.solvers.descent import sweeps
from msdacvx.solvers.settings import settings


def data(kind, n, p, classes):
    generator, y = np.random.default_rng(n + p), np.arange(n) % classes
    X = generator.standard_normal((n, p))
    if kind == "smooth":
        X = X.cumsum(axis=1) / np.sqrt(p)
    else:
        noise = 0.01 if kind == "near-copies" else 0
        X = X[:, : p // 2].repeat(2, axis=1) + noise * generator.standard_normal((n, p))
    X[:, :6] += generator.standard_normal((classes, 3)).repeat(2, axis=1)[y]
    return X, y


@pytest.fixture
def newton_alone(monkeypatch):
    """Sweeps only supply the start, so whatever is solved is solved by Newton's method."""
    descend = sweeps.descend

    def no_sweeps(*arguments):
        return descend(*arguments[:-1], arguments[-1]._replace(sweeps=0))

    monkeypatch.setattr(sweeps, "descend", no_sweeps)
    monkeypatch.setattr(settings, "largest_cached_block", np.inf)


@pytest.mark.parametrize("kind", ["smooth", "near-copies", "copies"])
@pytest.mark.parametrize(("n", "p", "classes"), [(50, 40, 2), (50, 44, 5), (20, 60, 3)])
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_it_agrees_with_cvxpy(newton_alone, kind, n, p, classes, ridge):
    problem = mx.Problem.from_data(*data(kind, n, p, classes))
    weights = np.r_[np.linspace(0.5, 2, p - 1), 0]
    path = mx.solve_path(problem, n_lambdas=15, penalty=mx.GroupElasticNet(ridge, weights=weights))
    assert all(solution.certificate for solution in path)

    theta, Z = cp.Variable(problem.delta.shape), problem.factor.columns(np.arange(p))
    loss = cp.sum_squares(Z @ theta) / 2 + ridge / 2 * cp.sum_squares(theta)
    penalty = path[-1].lam * weights @ cp.norm(theta, axis=1)
    model = cp.Problem(cp.Minimize(loss - cp.sum(cp.multiply(problem.delta, theta)) + penalty))
    assert path[-1].objective == pytest.approx(model.solve("CLARABEL"), rel=1e-6)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_do_not_matter(newton_alone, scale):
    X, y = data("smooth", 50, 40, 3)
    plain, scaled = (mx.solve_path(mx.Problem.from_data(X * s, y), n_lambdas=9) for s in (1, scale))
    assert scaled[-1].certificate
    np.testing.assert_allclose(scaled[-1].theta * scale, plain[-1].theta, rtol=1e-4, atol=1e-4)


def test_it_passes_the_suite(newton_alone):
    def solve(case):
        try:
            return mx.solve(case.problem, case.lam, mx.GroupLasso(case.weights)).theta
        except mx.UnboundedError:
            return None

    report = mx.testing.check_solver(solve, 1e-5, skip=["large"])
    assert report, report


@pytest.mark.parametrize("kind", ["smooth", "near-copies"])
@pytest.mark.parametrize("penalty", [None, mx.SparseGroupLasso(0.5)], ids=repr)
def test_a_path_through_sweeps_splitting_and_newton_is_certified(kind, penalty):
    problem = mx.Problem.from_data(*data(kind, 180, 160, 3))
    assert all(s.certificate for s in mx.solve_path(problem, n_lambdas=12, penalty=penalty))
