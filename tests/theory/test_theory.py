import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest
from scipy.stats import norm

import msdacvx as mx
from msdacvx import theory
from tests.helpers import make_data


@pytest.mark.parametrize(
    "covariance",
    [
        theory.Autoregressive(6, -0.7),
        theory.CompoundSymmetric(6, 0.5),
        theory.CompoundSymmetric(7, 0.5, blocks=2),
        theory.CompoundSymmetric(6, -0.3, blocks=2),
    ],
)
def test_structured_covariances_behave_as_their_matrices(covariance):
    means = np.random.default_rng(0).standard_normal((3, covariance.p))
    population = theory.Population(means, covariance)
    dense = theory.Population(means, population.sigma)
    np.testing.assert_allclose(population.theta, dense.theta)
    for source in (population, dense):
        X, y = source.sample([0, 40000, 1], seed=0)
        np.testing.assert_allclose(np.cov(X[y == 2].T), population.sigma, atol=0.03)
        np.testing.assert_allclose(X[y == 2].mean(axis=0), means[1], atol=0.03)


@pytest.mark.parametrize("number, size", [(1, 8), (2, 12), (3, 4), (4, 4), (5, 8), (6, 8)])
def test_support_is_recovered_from_the_means(number, size):
    model = theory.paper_model(number, p=200)
    rebuilt = theory.Population(model.means, model.sigma)
    assert rebuilt.support.tolist() == model.support.tolist() == list(range(size))


def test_bayes_error_in_closed_form():
    assert theory.Population([0, 2], 1).bayes_error() == pytest.approx(norm.cdf(-1))
    for size in (3, 4, 6):  # Collinear means make the score differences singular.
        population = theory.Population(np.arange(size), 1)
        expected = 2 * (size - 1) / size * norm.cdf(-0.5)
        assert population.bayes_error() == pytest.approx(expected, abs=3e-5)
    assert theory.Population([0, 0], 1, [0.7, 0.3]).bayes_error() == pytest.approx(0.3)
    assert theory.Population([0, 0, 0], 1).bayes_error() == pytest.approx(2 / 3)


@pytest.mark.parametrize("share", [1, 0.95, 0.8, 0.3])
def test_error_of_a_fitted_rule_matches_a_large_sample(share):
    population = theory.paper_model(1, p=20)
    X, y = population.sample(30, 0)
    model = mx.MSDA(share * mx.lambda_max(mx.Problem.from_data(X, y))).fit(X, y)
    observed = 1 - model.score(*population.sample(50000, 1))
    assert population.error(model.coef_, model.intercept_) == pytest.approx(observed, abs=0.004)


def test_c0_holds_or_fails_with_kappa():
    for rho, holds in [(0.4, True), (0.5, False), (0.6, False)]:
        sigma = np.eye(4)
        sigma[3, :2] = sigma[:2, 3] = rho
        check = theory.check_c0(theory.Population.from_coefficients([[0] * 4, [1, 2, 0, 0]], sigma))
        assert (check.holds, check.features[0]) == (holds, 3)
        assert check.kappa == pytest.approx(2 * rho)


def test_oracle_condition_says_when_the_oracle_is_the_solution():
    population = theory.paper_model(1, p=100)
    problem = mx.Problem.from_data(*population.sample(75, 0))
    for lam, holds in [(1.0, True), (0.2, False)]:
        check = theory.check_oracle(problem, population.support, lam)
        assert check.holds == check.exact_support == (check.margin > 0) == holds
        assert np.allclose(check.theta, mx.solve(problem, lam).theta, atol=1e-6) == holds
    assert not theory.check_oracle(problem, population.support[1:], 1.0).holds
    with pytest.raises(ValueError, match="positions"):
        theory.check_oracle(problem, [100], 1.0)


@pytest.mark.parametrize("p", [6, 50])
def test_equivalence(p):
    X, y = make_data(36, p, 3)
    X, y = np.column_stack([X, X[:, :3]]), y > 0
    top = mx.lambda_max(mx.Problem.from_data(X, y))
    assert all(theory.check_equivalence(X, y, share * top).holds for share in (0.6, 0.9, 1.5))


@pytest.mark.parametrize("factors", [(0.5, 1, 1), (1, 1.001, 1), (1, 1, 1.001)])
def test_equivalence_refuses_a_wrong_map(monkeypatch, factors):
    X, y = [[1, 1], [-1, -1], [4, 1], [2, 3]], [1, 1, 2, 2]
    right = theory.check_equivalence(X, y, 1)
    assert right.holds and (right.road_lam, right.dsda_lam) == pytest.approx((0.5, 2 / 3))
    maps = theory.equivalence._maps
    monkeypatch.setattr(theory.equivalence, "_maps", lambda *a: np.multiply(maps(*a), factors))
    assert not theory.check_equivalence(X, y, 1).holds


def test_constants_and_regularity_by_hand():
    population = theory.Population(
        [[-0.5, -0.375], [0.5, 0.375]], [[1, 0.75], [0.75, 1]], [0.4, 0.6]
    )
    assert astuple(theory.constants(population)) == pytest.approx(
        (1, 1, 1, 0.75, 1, 1, 0.75, 1 / 8)
    )
    regularity = theory.regularity(population, 100)
    assert regularity.prior_range == pytest.approx((0.8, 1.2))
    assert astuple(regularity)[1:] == pytest.approx((1, np.log(2) / 100, 10 / np.log(2) ** 0.5, 1))


def test_oracle_range_ends_where_the_full_solution_changes_support():
    population = theory.paper_model(1, p=100)
    problem = mx.Problem.from_data(*population.sample(75, 0))
    found = theory.oracle_range(problem, population.support)
    [(low, high)] = found.exact_support
    assert found.holds == [(low, np.inf)]
    sizes = [
        len(mx.solve(problem, lam).support) for lam in np.outer([low, high], [0.9999, 1.0001]).flat
    ]
    assert sizes == [9, 8, 8, 7]
    assert theory.oracle_range(problem, [50, 51]).exact_support == []


def test_theorem1_accepts_small_errors_only():
    population = theory.paper_model(1, p=20)
    delta = population.delta + 1e-5
    problem = mx.Problem.from_moments(population.sigma, delta)
    epsilon = theory.sample_deviation(population, problem)
    assert epsilon == pytest.approx(1e-5)
    check = theory.check_theorem1(population, 0.02, epsilon)
    assert check.holds
    assert np.abs(mx.solve(problem, 0.02).theta - population.theta).max() <= check.radius
    for lam, size in [(0.02, 0.01), (1, epsilon), (0.02, 1)]:
        assert not theory.check_theorem1(population, lam, size).holds


@pytest.mark.parametrize("number", [1, 2, 4])
def test_twenty_thousand_features_need_no_square_matrix(number):
    tracemalloc.start()
    population = theory.paper_model(number, p=20_000)
    rebuilt = theory.Population(population.means, population.covariance)
    problem = mx.Problem.from_data(*population.sample(10, 0))
    assert rebuilt.support.tolist() == population.support.tolist()
    assert theory.constants(population).kappa < 1 and 0 < population.bayes_error() < 0.2
    assert theory.sample_deviation(population, problem) > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 20


@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1, 1), (1, 1e-9, 1e-9), (1e-8, 1e8, 1)])
def test_symmetry_is_judged_in_each_features_units(units):
    sigma, means = np.array([[1, 0, 0], [0, 1, 1.5], [0, 0.2, 4]]), np.eye(3)[:2] * units
    with pytest.raises(ValueError, match="symmetric"):
        mx.theory.Population(means, sigma * np.outer(units, units))
    sigma[2, 1] = 1.5 + 1e-13
    kept = mx.theory.Population(means, sigma * np.outer(units, units)).sigma
    assert np.array_equal(kept, kept.T)


def test_default_priors_are_exactly_equal_shares():
    """Their last bit decides seeded multinomial draws, such as a study's test set."""
    assert mx.theory.paper_model(2, p=12).priors.tolist() == [1 / 6] * 6
