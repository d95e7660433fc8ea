import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import helmert

import msdacvx as mx
from msdacvx import theory
from verification.trials import confounded

KINDS = [mx.GroupLasso, mx.GroupLinf, lambda weights: mx.SparseGroupLasso(0.6, weights=weights)]


@pytest.mark.parametrize("kind", KINDS, ids=range(3))
@given(st.integers(0, 10**6), st.sampled_from(["reference", "symmetric"]))
def test_c0_and_the_oracle_decide_the_support_as_lambda_vanishes(kind, seed, contrast):
    generator = np.random.default_rng(seed)
    size, root = generator.integers(2, 5), np.eye(5) + 0.4 * generator.standard_normal((5, 5))
    beta = np.pad(generator.integers(-1, 2, (size - 1, 3)), ((1, 0), (0, 2)))  # Ties and zeros.
    population = theory.Population.from_coefficients(beta, root @ root.T + 0.2 * np.eye(5))
    penalty = kind(weights=generator.choice([0, 0.5, 1, 1, 1, 1, 2, 2, 3, np.inf], 5))
    check = theory.check_c0(population, penalty, contrast)
    assume(abs(check.kappa - 1) > 0.01)
    delta = population.delta if contrast == "reference" else (helmert(size) @ population.means).T
    problem, support = mx.Problem.from_moments(population.sigma, delta), population.support
    theta = mx.solve(problem, 1e-4, penalty, "cvxpy").theta
    assert check.holds == np.array_equal(np.flatnonzero(abs(theta).max(axis=1) > 1e-11), support)
    if np.isfinite(check.kappa) and penalty.weights[check.features].all():
        oracle = theory.check_oracle(problem, support, 1e-4, penalty)
        assert oracle.exact_support == check.holds
        assert 1 - oracle.margin / 1e-4 == pytest.approx(check.kappa, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize(
    "penalty",
    [
        mx.GroupSCAD(),
        mx.GroupElasticNet(1),
        mx.AdaptiveGroupLasso(),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_other_penalties_are_refused_by_name(penalty):
    population, message = confounded(0.5), f"cannot treat {type(penalty).__name__}"
    with pytest.raises(ValueError, match=message):
        theory.check_c0(population, penalty)
    problem = mx.Problem.from_moments(population.sigma, population.delta)
    if isinstance(penalty, mx.GroupElasticNet | mx.AdaptiveGroupLasso):
        exact = mx.solve(problem, 0.1, penalty).support.tolist() == [0, 1]
        assert theory.check_oracle(problem, [0, 1], 0.1, penalty).exact_support == exact
    else:
        with pytest.raises(ValueError, match=message):
            theory.check_oracle(problem, [0, 1], 0.1, penalty)


@pytest.mark.parametrize("n, lam", [(45, 0.6), (24, None)])
def test_recovery_probability_agrees_with_sampling_and_solving(n, lam):
    population, hits = confounded(0.8, p=6), 0
    for seed in range(count := 100):
        problem = mx.Problem.from_data(*population.sample(n // 3, seed))
        supports = [mx.solve(problem, lam).support] if lam else mx.knots(problem, 0.05).supports
        hits += any(support.tolist() == [0, 1] for support in supports)
    found = theory.recovery_probability(population, n, lam, n_trials=200)
    assert 0.03 < found.interval[0] < found.estimate < found.interval[1] < 0.9
    assert abs(found.estimate - hits / count) < 3 * np.sqrt(
        found.estimate * (1 - found.estimate) / 66
    )


def test_the_drawn_statistics_have_a_samples_moments():
    population, generator = theory.paper_model(6, p=10), np.random.default_rng(0)
    fixed = np.full(4, 5), *theory.conditions.regression_on_support(population), generator
    draws = [theory.sampling._draw(population, *fixed) for _ in range(4000)]
    columns, sigma = np.array([draw.sigma[:, :8] for draw in draws]), population.sigma[:, :8]
    np.testing.assert_allclose(columns.mean(axis=0), sigma, atol=0.025)
    np.testing.assert_allclose(columns.var(axis=0), (1 + sigma**2) / 16, rtol=0.12)
    np.testing.assert_allclose(np.var([draw.delta for draw in draws], axis=0), 2 / 5, rtol=0.12)


def test_rounded_means_are_refused_and_offer_a_tolerance():
    exact = theory.Population.from_coefficients(np.eye(3, 20), theory.Autoregressive(20, 0.7))
    with pytest.raises(ValueError, match=r"without them 3\. Pass tol=") as caught:
        theory.Population(exact.means.round(6), exact.sigma)
    assert len(theory.Population(exact.means.round(6), exact.sigma, tol=0).support) > 3
    assert len(theory.Population([[0, 0], [np.pi, np.pi / 1000]], np.eye(2)).support) == 2
    tol = float(str(caught.value).split("tol=")[1].split()[0])
    mended = theory.Population(exact.means.round(6), exact.sigma, tol=tol)
    assert mended.support.tolist() == [0, 1, 2]
    np.testing.assert_allclose(mended.sigma @ mended.theta, mended.delta, atol=1e-14)


class Cooperative(mx.Penalty):
    """Its cone program has bounds that are met with a multiplier of zero."""

    def expression(self, theta):
        return cp.sum(cp.norm(cp.pos(theta), 2, axis=1) + cp.norm(cp.neg(theta), 2, axis=1))


@pytest.mark.parametrize("correlation, holds", [(0.3, True), (0.65, False)])
def test_c0_for_a_penalty_with_barely_active_bounds(correlation, holds):
    sigma = np.eye(3)
    sigma[2, :2] = sigma[:2, 2] = correlation
    population = theory.Population.from_coefficients([[0, 0, 0], [1, 1, 0], [1, -1, 0]], sigma)
    # The true rows' subgradients are (1, 1)/√2 and (1, −1). Only the positive part of their sum
    # matters, since it is the longer.
    found = theory.check_c0(population, Cooperative())
    assert found.decided and found.holds == holds
    assert found.kappa == pytest.approx(correlation * (1 + 0.5**0.5), rel=1e-5)
