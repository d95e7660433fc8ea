import numpy as np
import pytest
from scipy.stats import ncx2, norm

import msdacvx as mx
from msdacvx import theory
from msdacvx.theory.planning import _normal_scores, _NormalApproximation
from verification.trials import confounded

UNEQUAL = theory.Population.from_coefficients(
    np.pad([[1, 1, 0], [0, -1, 1.5]], ((1, 0), (0, 7))),
    theory.Autoregressive(10, 0.5),
    priors=[0.2, 0.3, 0.5],
)


@pytest.mark.parametrize("q", [1, 2, 5])
def test_the_saddlepoint_approximation_matches_the_chi_square(q):
    lengths, variance = np.array([0, 0.5, np.sqrt(1 - 0.04 * q), 1, 1.5]), 0.04
    scores = _normal_scores(
        np.outer(lengths, np.eye(q)[0]), np.tile(variance * np.eye(q), (5, 1, 1))
    )
    exact = norm.isf(ncx2.sf(1 / variance, q, lengths**2 / variance))
    np.testing.assert_allclose(scores, exact, atol=0.03)


@pytest.mark.parametrize("contrast", ["reference", "symmetric"])
def test_the_gradients_have_the_moments_of_simulated_ones(contrast):
    n, lam, count, draws = 1000, 0.5, 500, []
    for seed in range(count):
        X, y = UNEQUAL.sample([200, 300, 500], seed)
        problem = mx.Problem.from_data(X, y, contrast=contrast)
        without_first = mx.GroupLasso([np.inf, 1, 1] + [np.inf] * 7)
        theta = mx.solve(problem, lam, without_first).theta
        draws.append((problem.delta - problem.sigma @ theta)[0])
    found = _NormalApproximation(UNEQUAL, contrast).gradients(lam)
    covariance = found.from_means[0] / n + found.from_sigma[0] / (n - 3)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - found.mean[0]).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=4 * np.sqrt(2 / count))


def test_the_simulated_probability_is_near_the_one_asked_for():
    found = theory.sample_size(UNEQUAL)
    assert "approximation" in found.statement and found.statement in repr(found)
    simulated = theory.recovery_probability(UNEQUAL, found.n, found.lam, n_trials=400)
    assert 0.85 < simulated.estimate < 0.95
    assert theory.recovery_probability(UNEQUAL, found.n // 2, found.lam, n_trials=50).estimate < 0.8


def test_a_strong_signal_gets_enough_samples():
    beta = 10 * np.kron(np.eye(3, 25, -1), [1, 1])  # The approximation alone reaches only 0.68.
    population = theory.Population.from_coefficients(beta, theory.Autoregressive(50, 0.3))
    found = theory.sample_size(population)
    assert 0.85 < theory.recovery_probability(population, found.n, found.lam).estimate < 0.98


def test_the_answer_does_not_depend_on_the_unit_and_names_the_weak_feature():
    means = np.array([[0, 0, 0, 0], [2, 0, 0.3, 2]])
    plain, scaled = (
        theory.sample_size(theory.Population(unit * means, unit**2 * np.eye(4)))
        for unit in (1, 1e4)
    )
    assert (plain.n, plain.limiting_feature) == (scaled.n, 2)
    assert scaled.lam == pytest.approx(1e4 * plain.lam, rel=0.01)


def test_recovery_away_from_small_lambdas_is_found():
    sigma = [[1, -1 / 2, -1 / 2], [-1 / 2, 1, -1 / 3], [-1 / 2, -1 / 3, 1]]
    population = theory.Population.from_coefficients([[0, 0, 0], [1, 0, 0], [0, 1, 0]], sigma)
    assert not theory.check_c0(population)
    assert 0.226 < theory.sample_size(population).lam < 1.118


@pytest.mark.parametrize(
    "population, options, message",
    [
        (confounded(1.2), {}, "No sample size makes recovery reliable"),
        (confounded(1.0), {}, "No sample size makes recovery reliable"),
        (confounded(1 - 1e-8), {}, "More than 1e.15 samples"),
        (theory.Population([[0, 0], [1, 1e-8]], np.eye(2), tol=0), {}, "so weak"),
        (theory.Population(np.zeros((2, 2)), np.eye(2)), {}, "means are equal"),
        (UNEQUAL, {"probability": 1}, "probability"),
        (UNEQUAL, {"contrast": "other"}, "contrast"),
        ("Model 1", {}, "population"),
    ],
)
def test_refusals_name_their_cause(population, options, message):
    with pytest.raises(ValueError, match=message):
        theory.sample_size(population, **options)
