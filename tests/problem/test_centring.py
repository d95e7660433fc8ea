import numpy as np
import pytest

import msdacvx as mx
from msdacvx.problem.centring import centre_dense

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "single": lambda X: X.astype(np.float32),
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
}
SHAPES = [(23, 1), (23, 7), (23, 8), (23, 13), (40, 9001), (3000, 131)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_centring_agrees_with_class_means(layout, shape):
    generator = np.random.default_rng(0)
    X = LAYOUTS[layout](generator.standard_normal(shape) + 5)
    samples = generator.permutation(len(X))[3:]
    codes = generator.permutation(np.r_[3, np.arange(len(samples) - 1) % 3])  # One class of one.
    factor, origin, shifts = centre_dense(X, samples, codes, np.ones(len(codes)))

    rows = X[samples].astype(float)
    means = np.array([rows[codes == k].mean(axis=0) for k in range(4)])
    expected = (rows - means[codes]) / np.sqrt(len(rows) - 4)
    assert np.allclose(origin + shifts, means, rtol=0, atol=1e-12)
    assert np.allclose(factor.matrix, expected, rtol=0, atol=1e-12)
    assert np.allclose(factor.variances, (expected**2).sum(axis=0), rtol=1e-12, atol=0)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_column_constant_in_each_class_has_no_variance(shape):
    X, codes = np.random.default_rng(0).standard_normal(shape), np.arange(shape[0]) % 3
    X[:, -1] = 1e9 + 0.1 * codes
    factor = centre_dense(X, np.arange(len(X)), codes, np.ones(len(codes)))[0]
    assert factor.variances[-1] == 0 and not factor.matrix[:, -1].any()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (1, 4500), (-1, -1)])
def test_a_value_that_is_not_finite_is_refused_in_any_strip(value, place):
    X = np.random.default_rng(0).standard_normal((40, 9001))
    X[place] = value
    with pytest.raises(ValueError, match="(?i)nan|inf|missing"):
        mx.Problem.from_data(X, np.r_[np.arange(39) % 3, 3])


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_equal_columns_stay_equal_to_the_last_bit(shape):
    X, codes = np.random.default_rng(0).standard_normal(shape), np.arange(shape[0]) % 3
    X[:, -1] = X[:, 0]
    factor, _, means = centre_dense(X, np.arange(len(X)), codes, np.ones(len(codes)))
    assert np.array_equal(factor.matrix[:, -1], factor.matrix[:, 0])
    assert np.array_equal(means[:, -1], means[:, 0])
