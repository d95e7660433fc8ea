import numpy as np
import pytest

from msdacvx.problem.factor import DenseFactor


@pytest.mark.parametrize("count", [1, 300])
@pytest.mark.parametrize("columns", [[], [4, 1], range(3, 30)])
def test_both_orders_of_a_covariance_product_agree(count, columns):
    generator = np.random.default_rng(0)
    Z, directions = generator.standard_normal((50, 30)), generator.standard_normal((2, count, 3))
    features, columns = np.array([7, 2, 9]), np.array(columns, dtype=int)
    found = DenseFactor(Z).covariance_times(features, directions, columns)
    assert np.allclose(found, directions @ Z[:, features].T @ Z[:, columns], rtol=0, atol=1e-11)


@pytest.mark.parametrize("count", [3, 13])
@pytest.mark.parametrize("p", [2049, 3072])
def test_a_product_in_strips_reaches_every_column(count, p):
    generator = np.random.default_rng(0)
    Z, scores = generator.standard_normal((130, p)), generator.standard_normal((count, 130))
    assert np.allclose(DenseFactor(Z).correlate(scores), scores @ Z, rtol=0, atol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 12, 13])
@pytest.mark.parametrize("shape", [(130, 2049), (133, 3072), (30_000, 9), (40_000, 7), (9, 30)])
def test_a_product_of_whole_numbers_is_exact(count, shape):
    generator = np.random.default_rng(0)
    Z, scores = (generator.integers(-99, 99, size) * 1.0 for size in (shape, (count, shape[0])))
    assert np.array_equal(DenseFactor(Z).correlate(scores), scores @ Z)


def test_a_factor_without_rows_has_a_zero_gram_matrix():
    features = np.arange(3)
    assert np.array_equal(DenseFactor(np.empty((0, 3))).gram(features, features), np.zeros((3, 3)))
