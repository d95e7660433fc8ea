"""The built-in moment estimators: their formulas, their solutions, and agreement with R."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import msdacvx as mx
from msdacvx.solvers.settings import settings
from tests.helpers import shared_file

ESTIMATORS = [mx.moments.Shrunk(), mx.moments.Kronecker((5, 8))]


def samples(n=24, p=40):
    rng, y = np.random.default_rng(0), np.arange(n) % 3
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    X[:, :2] += y[:, None]
    return X * rng.uniform(0.5, 2, p), y


@pytest.mark.parametrize("shape", [(24, 40), (60, 7)])
def test_the_intensity_is_that_of_the_pairwise_formula(shape):
    (n, p), (X, y) = shape, samples(*shape)
    residuals = X - np.array([X[y == k].mean(axis=0) for k in y])
    unit, pairs = residuals / np.linalg.norm(residuals, axis=0), ~np.eye(p, dtype=bool)
    terms = (unit[:, :, None] * unit[:, None])[:, pairs]
    expected = n * terms.var(axis=0, ddof=1).sum() / np.sum(terms.sum(axis=0) ** 2)
    ratio = mx.moments.Shrunk()(X, y).sigma / mx.Problem.from_data(X, y).sigma
    assert_allclose(1 - ratio[pairs], expected)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("estimator", [*ESTIMATORS, mx.moments.Total()], ids=repr)
def test_whole_weights_are_repeated_rows(estimator, storage):
    (X, y), weights = samples(), np.arange(24) % 4
    repeated = estimator(X.repeat(weights, axis=0), y.repeat(weights))
    assert_allclose(estimator(storage(X), y, weights).sigma, repeated.sigma, atol=1e-12)


@pytest.mark.parametrize(("largest_support", "first_weight"), [(3, 0), (3, 2), (600, 0)])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_paths_agree_with_cvxpy(estimator, largest_support, first_weight, monkeypatch):
    monkeypatch.setattr(settings, "largest_support", largest_support)
    problem, weights = estimator(*samples()), np.append(first_weight, np.ones(39))
    path = mx.solve_path(problem, n_lambdas=10, penalty=mx.GroupLasso(weights))
    assert all(solution.certificate.ok for solution in path)
    assert path.lambdas[-1] == pytest.approx(0.2 * path.lambdas[0])
    theta, root = cp.Variable((40, 2)), np.linalg.cholesky(problem.sigma).T
    loss = cp.sum_squares(root @ theta) / 2 - cp.sum(cp.multiply(problem.delta, theta))
    penalty = path.lambdas[-1] * weights @ cp.norm(theta, axis=1)
    cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL)
    assert len(path[-1].support) > 3
    assert_allclose(path[-1].theta, theta.value, atol=1e-3)
    assert not mx.certify(problem, 1.01 * path[-1].theta, path.lambdas[-1]).ok


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_a_definite_sigma_has_the_floor_zero_with_a_witness(estimator):
    problem = estimator(*samples())
    floor = mx.lambda_floor(problem)
    assert floor.upper == 0
    assert_allclose(problem.sigma @ floor.dual, problem.delta, atol=1e-9)


def test_a_singular_kronecker_product_has_a_floor_only_if_delta_leaves_its_range():
    X, y = samples()
    arrays = X.reshape(24, 5, 8)
    X, moments = (arrays - arrays.mean(axis=2, keepdims=True)).reshape(24, 40), ESTIMATORS[1]
    problem = moments(X, y)
    assert problem.has_unpenalised_solution
    assert_allclose(problem.sigma @ mx.lambda_floor(problem).dual, problem.delta, atol=1e-8)
    assert mx.lambda_floor(moments(X + 0.1 * y[:, None], y)).lower > 0.2


def test_a_column_that_is_constant_within_the_classes_sets_the_floor():
    X, y = samples()
    X[:, 7] = 0.1 * y
    floor = mx.lambda_floor(mx.moments.Shrunk()(X, y))
    assert_allclose([floor.lower, floor.upper], np.hypot(0.1, 0.2))


@pytest.mark.parametrize(
    "estimator",
    [
        *map(mx.moments.Shrunk, [-0.1, 1.1, np.nan, "auto"]),
        *map(mx.moments.Kronecker, [40, (), (5, 7), (-5, -8), (2.5, 16)]),
    ],
    ids=repr,
)
def test_bad_settings_are_refused(estimator):
    with pytest.raises(ValueError, match=r"intensity|shape"):
        estimator(*samples())


def test_recovery_uses_the_moments():
    population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], np.eye(2))

    def swapped(X, y):
        return mx.Problem.from_data(X[:, ::-1], y)

    for moments, expected in [(mx.moments.Shrunk(), 1), (swapped, 0)]:
        found = mx.theory.recovery_probability(population, 400, n_trials=3, moments=moments)
        assert found.estimate == expected


def from_r(name):
    table = pd.read_csv(shared_file(f"reference/relatives/{name}.csv"))
    results = json.loads(shared_file(f"reference/relatives/{name}.json").read_text("utf-8"))
    train = table[table["set"] == "train"]
    return train.drop(columns=["set", "class"]), train["class"], results


def test_total_agrees_with_mgsda():
    X, y, results = from_r("mgsda")
    deviations = X.std(ddof=1).to_numpy()
    for fit in results["fits"]:
        problem = mx.moments.Total(fit["rho"])(X / deviations, y)
        for lam, expected in zip(results["lambdas"], fit["V"], strict=True):
            theta = mx.solve(problem, lam).theta / deviations[:, None]
            assert_allclose(theta, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("covariates", [None, ["z1", "z2"]])
def test_kronecker_agrees_with_catch(covariates):
    X, y, results = from_r("catch")
    fit = results["with_covariates" if covariates else "without_covariates"]
    X = X if covariates else X.drop(columns=["z1", "z2"])
    moments = mx.moments.Kronecker(results["shape"][::-1])  # R's first index runs fastest.
    for lam, expected in zip(fit["lambdas"], fit["theta"], strict=True):
        model = mx.MSDA(lam, moments=moments, covariates=covariates).fit(X, y)
        assert_allclose(model.solution_.theta, expected, rtol=0, atol=1e-6)
