"""A population's errors and noise, against samples and closed forms."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import msdacvx as mx
from msdacvx import theory

MEANS = np.array([[1, 0, 2], [2, 1, 2], [0, 1.5, 3]])
SIGMA = np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_refitted_error_is_that_of_lda_on_the_projections(columns):
    population = theory.Population(MEANS, SIGMA, [0.2, 0.3, 0.5])
    theta = np.random.default_rng(0).normal(size=(3, columns))
    X, y = population.sample([40_000, 60_000, 100_000], seed=1)
    expected = 1 - LinearDiscriminantAnalysis().fit(X @ theta, y).score(X @ theta, y)
    found = population.refitted_error(theta)
    assert found == pytest.approx(expected, abs=0.004)
    same_span = np.column_stack([theta * 1e-12 ** np.arange(columns), theta[:, 0] / 3, np.zeros(3)])
    assert population.refitted_error(same_span) == pytest.approx(found, abs=1e-10)


def test_refitted_error_where_classes_cannot_be_told_apart():
    population = theory.Population([[5, 5], [5.1, 5.2], [5.3, 5]], np.eye(2))
    assert population.refitted_error(np.zeros((2, 2))) == pytest.approx(2 / 3)
    # The last two classes both project to 0.3/√2 from the first, but for rounding.
    expected = 1 - 2 / 3 * stats.norm.cdf(0.15 / 2**0.5)
    assert population.refitted_error([1, 1]) == pytest.approx(expected, abs=1e-10)
    with pytest.raises(ValueError, match="needs 2 rows"):
        population.refitted_error([[1, 1]])


def multivariate_t3(generator, shape):
    return generator.standard_normal(shape) / np.sqrt(generator.chisquare(3, (shape[0], 1)) / 3)


class HeavyTailed(theory.Population):
    def sample(self, n_per_class, seed=None):
        generator = np.random.default_rng(seed)
        X, y = super().sample(n_per_class, generator)
        means = self.means[y - 1]
        return means + (X - means) / np.sqrt(generator.chisquare(3, (len(y), 1)) / 3), y


OUTLIERS = stats.Mixture([stats.Normal(), 1 + 4 * stats.Normal()], weights=[0.9, 0.1])


@pytest.mark.parametrize("noise", [stats.expon(3, 2), stats.multivariate_t(df=7), OUTLIERS])
@pytest.mark.parametrize(
    "sigma", [SIGMA, theory.Autoregressive(3, 0.6), theory.CompoundSymmetric(3, 0.6)]
)
def test_a_distribution_keeps_the_means_and_covariance(noise, sigma):
    population = theory.Population(MEANS, sigma, noise=noise)
    X, y = population.sample([100_000, 0, 1], seed=0)
    assert np.allclose(X[y == 1].mean(axis=0), MEANS[0], atol=0.02)
    assert np.allclose(np.cov(X[y == 1].T), population.sigma, atol=0.08)
    assert (stats.kurtosis(X) > 1).all()
    for twin in (copy.copy(population), pickle.loads(pickle.dumps(population))):
        assert not twin.is_gaussian
        assert np.array_equal(twin.sample(2, seed=1)[0], population.sample(2, seed=1)[0])


@pytest.mark.parametrize(
    ("kind", "noise", "scale"),
    [
        (HeavyTailed, None, 1),
        (theory.Population, multivariate_t3, 1),
        (theory.Population, stats.multivariate_t(df=3), 3**-0.5),
    ],
)
def test_heavy_tails_get_their_own_error_or_a_refusal(kind, noise, scale):
    population = kind.from_coefficients([[0, 0], [1, 1]], np.eye(2), priors=[0.2, 0.8], noise=noise)
    assert not population.is_gaussian and "not Gaussian" in repr(population)
    # Every projection of a multivariate t is a t. The rule cuts x₁ + x₂ at 1 − log 4.
    t, cut = stats.t(3, scale=scale * 2**0.5), 1 - np.log(4)
    expected = pytest.approx(0.2 * t.sf(cut) + 0.8 * t.cdf(cut - 2), abs=0.005)
    assert population.error([[1, 1]], [-cut]) == expected
    assert population.refitted_error(population.theta) == expected
    for tool in (kind.bayes_rule, kind.bayes_error, theory.sample_size):
        with pytest.raises(ValueError, match="not Gaussian"):
            tool(population)


@pytest.mark.parametrize("penalty", [None, mx.GroupLasso(np.ones(20))])
def test_recovery_is_simulated_from_the_populations_own_samples(penalty):
    gaussian = theory.paper_model(1, p=20)
    heavy = HeavyTailed(gaussian.means, gaussian.covariance)
    generator = np.random.default_rng(0)
    fits = [mx.MSDA(lam=1.2).fit(*heavy.sample(100, generator)) for _ in range(30)]
    expected = np.mean([fit.support_.tolist() == list(range(8)) for fit in fits])
    options = {"n": 400, "lam": 1.2, "n_trials": 30, "penalty": penalty}
    assert theory.recovery_probability(heavy, **options).estimate == expected
    assert theory.recovery_probability(gaussian, **options).interval[0] > expected


def test_a_copy_never_loses_the_outliers():
    noise = stats.Mixture([stats.Normal(), stats.Normal(mu=0, sigma=4)])
    if copy.deepcopy(noise).variance() == noise.variance():
        pytest.skip("This SciPy copies a Normal faithfully.")
    with pytest.raises(ValueError, match="when it is copied"):
        theory.Population(MEANS, SIGMA, noise=noise)


def test_tools_of_sigma_and_delta_ignore_the_noise():
    gaussian, heavy = (theory.paper_model(1, p=20, noise=noise) for noise in (None, stats.t(3)))
    assert gaussian.is_gaussian and not heavy.is_gaussian
    assert theory.constants(heavy) == theory.constants(gaussian)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        ("t", "must be a SciPy distribution"),
        (stats.t, "must be a SciPy distribution"),
        (lambda shape, generator: generator.normal(size=shape), r"noise\(generator, shape\)"),
        (lambda generator, shape: generator.normal(size=shape[0]), "gave the shape"),
        (lambda generator, shape: np.full(shape, np.nan), "noise"),
        (stats.cauchy(), "no finite, positive variance"),
        (stats.multivariate_t(df=2), "no finite, positive variance"),
        (stats.multivariate_t(shape=SIGMA, df=3), "only its df"),
    ],
)
def test_bad_noise_is_refused_at_once(noise, cause):
    with pytest.raises(ValueError, match=cause):
        theory.Population(MEANS, SIGMA, noise=noise)
