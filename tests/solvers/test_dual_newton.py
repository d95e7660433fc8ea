import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx.solvers.newton.dual import _Dual
from msdacvx.solvers.settings import settings


@pytest.fixture
def lambdas_by_dual(monkeypatch):
    seen, solve = [], _Dual.solve

    def recording(self, lam, *arguments):
        seen.append(lam)
        return solve(self, lam, *arguments)

    monkeypatch.setattr(settings, "dual_newton_support", 5)
    monkeypatch.setattr(_Dual, "solve", recording)
    return seen


def counts(n, classes):
    generator, y = np.random.default_rng(n), np.arange(n) % classes
    return generator.poisson(generator.lognormal(0, 0.5, (classes, 150))[y]).astype(float), y


@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
@pytest.mark.parametrize(("n", "classes"), [(7, 2), (16, 3), (21, 6)])
@pytest.mark.parametrize("ridge", [1e-4, 0.5])  # The first needs steps in double precision.
def test_it_agrees_with_cvxpy(lambdas_by_dual, store, n, classes, ridge):
    X, y = counts(n, classes)
    weights = np.r_[0, np.linspace(0.5, 2, 149)]
    penalty = mx.GroupElasticNet(ridge, weights=weights)
    path = mx.solve_path(mx.Problem.from_data(store(X), y), penalty=penalty, min_ratio=0.03)
    assert len(lambdas_by_dual) > 5 and all(solution.certificate.ok for solution in path)

    means = np.array([X[y == k].mean(axis=0) for k in range(classes)])
    theta = cp.Variable((150, classes - 1))
    loss = cp.sum_squares((X - means[y]) @ theta) / (n - classes) + ridge * cp.sum_squares(theta)
    gain = cp.sum(cp.multiply((means[1:] - means[0]).T, theta))
    objective = loss / 2 - gain + path[-1].lam * weights @ cp.norm(theta, axis=1)
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    theta.value = path[-1].theta
    assert objective.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_units_do_not_matter(lambdas_by_dual, scale):
    X, y = counts(16, 3)
    plain, scaled = (
        mx.solve_path(mx.Problem.from_data(X * s, y), penalty=mx.GroupElasticNet(s**2))[-1]
        for s in (1, scale)
    )
    assert lambdas_by_dual and scaled.certificate.ok
    np.testing.assert_allclose(scaled.theta * scale, plain.theta, atol=1e-4)
