"""Input that would be misread without a word: too small to square, masked, or stored twice."""

import numpy as np
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx.certificates import plain
from tests.helpers import make_data

both_layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])


@both_layouts
@pytest.mark.parametrize("scale", [1e-152, 1e-165, 1e-170, 1e-320])
def test_data_that_underflow_are_refused(scale, layout):
    X, y = make_data(30, 6, 3)
    in_one_class = np.where(y == 0, scale * X[:, 0], y)
    for column in (scale * X[:, 0], scale * y, in_one_class):
        for build in (mx.Problem.from_data, mx.MSDA(0, standardize=True).fit, mx.AutoMSDA().fit):
            with pytest.raises(ValueError, match="too small to square.*column 6"):
                build(layout(np.column_stack([X, column])), y)
    with pytest.raises(ValueError, match="too small to square"):
        mx.Problem.from_data(layout(scale * X), y)
    for small in (scale * X, X * [scale, 1, 1, 1, 1, 1]):
        with pytest.raises(ValueError, match="too small to square"):
            plain.check(small, y, np.zeros((6, 2)), 0.5)


@both_layouts
@pytest.mark.parametrize("lam", [0, 0.5])
def test_the_smallest_data_that_are_accepted_get_the_right_answer(lam, layout):
    (X, y), scale = make_data(30, 6, 3), 1e-149
    expected = mx.solve(mx.Problem.from_data(X, y), lam).objective
    found = mx.solve(mx.Problem.from_data(layout(scale * X), y), scale * lam)
    assert found.certificate.ok and found.objective == pytest.approx(expected)


@pytest.mark.parametrize(
    "variances, delta",
    [
        ([1, 1e-320], [1, 1e-160]),
        ([1, 1], [1e-170, 0]),
        ([1, 0], [1, 1e-170]),
        ([1, 1], [1, 1e170]),
    ],
)
def test_moments_that_cannot_be_squared_are_refused(variances, delta):
    with pytest.raises(ValueError, match="too (small|large) to square"):
        mx.Problem.from_moments(np.diag(variances), delta)


def masked(values):
    return np.ma.array(values, mask=np.arange(np.size(values)).reshape(np.shape(values)) == 0)


@pytest.mark.parametrize("rows", [lambda array: array, list])
def test_masked_entries_are_refused(rows):
    X, y = make_data(30, 6, 2)
    problem, model, theta = mx.Problem.from_data(X, y), mx.MSDA(0.5).fit(X, y), np.ones((6, 1))
    fits = [mx.MSDA().fit, mx.MSDACV().fit, mx.AutoMSDA().fit, mx.DSDA().fit, mx.Problem.from_data]
    calls = [lambda fit=fit: fit(rows(masked(X)), y) for fit in fits]
    calls += [lambda fit=fit: fit(X, rows(masked(y))) for fit in fits]
    calls += [
        lambda: mx.MSDA().fit(X, rows(masked(y[:, None]))),
        lambda: model.predict(rows(masked(X))),
        lambda: model.transform(rows(masked(X))),
        lambda: mx.Problem.from_moments(rows(masked(np.eye(2))), [1, 2]),
        lambda: mx.solve(problem, masked(1.0)),
        lambda: mx.solve_path(problem, rows(masked([2.0, 1.0]))),
        lambda: mx.certify(problem, rows(masked(theta)), 1.0),
        lambda: mx.certify(problem, theta, 1.0, dual=rows(masked(theta))),
        lambda: mx.certify_path(problem, rows(masked(theta[None])), [1.0]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="masked entries"):
            call()
    unmasked = mx.MSDA(0.5).fit(rows(np.ma.array(X)), rows(np.ma.array(y)))
    assert np.array_equal(unmasked.coef_, model.coef_)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, float])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr"])
def test_duplicate_entries_count_as_in_toarray(layout, dtype):
    generator, y = np.random.default_rng(0), np.arange(30) % 3
    values, columns = generator.uniform(1, 250, 180).astype(dtype), generator.integers(6, size=180)
    X = sparse.csr_array((values, columns, np.arange(0, 181, 6)), shape=(30, 6))
    if layout == "bsr":
        X = sparse.bsr_array((values[:, None, None], X.indices, X.indptr), shape=X.shape)
    X = X.asformat(layout)
    before, dense = X.data.copy(), X.toarray()
    assert X.nnz == 180
    found, expected = mx.Problem.from_data(X, y), mx.Problem.from_data(dense, y)
    np.testing.assert_allclose(found.delta, expected.delta, rtol=1e-4, atol=1e-12)
    model = mx.MSDA(0, log_transform="log2")
    expected = model.fit(dense, y).predict_proba(dense)
    np.testing.assert_allclose(model.fit(X, y).predict_proba(X), expected, atol=1e-5)
    assert np.array_equal(X.data, before)
