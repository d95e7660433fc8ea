"""Each factor's products agree with those of the explicit Σ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import msdacvx as mx

rng = np.random.default_rng(0)
X, y = rng.normal(size=(15, 24)) * (rng.random((15, 24)) < 0.7), np.arange(15) % 3
E = X - np.array([X[y == k].mean(axis=0) for k in y])
S, A = E.T @ E / 12, E.reshape(15, 2, 3, 4)
AXES = [np.einsum(s, A, A) / 12 for s in ("iabc,idbc->ad", "iabc,iadc->bd", "iabc,iabd->cd")]
CASES = {
    "total": (mx.moments.Total(), np.cov(X.T, ddof=0)),
    "shrunk": (mx.moments.Shrunk(0.3), 0.7 * S + 0.3 * np.diag(np.diag(S))),
    "kronecker": (
        mx.moments.Kronecker((2, 3, 4)),
        np.kron(np.kron(AXES[0], AXES[1]), AXES[2]) / np.trace(S) ** 2,
    ),
    "given": (lambda X, y: mx.Problem.from_factor(X, np.ones(24)), X.T @ X),
}


def assert_is_factor_of(factor, sigma):
    some, others = np.array([5, 0, 3]), np.array([1, 5])
    Z, V = factor.columns(np.arange(len(sigma))), np.arange(6.0).reshape(2, 3)
    compact = factor.compact_columns(some)
    assert Z.shape == factor.shape
    for found, expected in [
        (Z.T @ Z, sigma),
        (factor.variances, np.diag(sigma)),
        (factor.gram(some, others), sigma[some][:, others]),
        (compact.T @ compact, sigma[some][:, some]),
        (factor.project(some, V), V @ Z[:, some].T),
        (factor.correlate(factor.project(some, V)), V @ sigma[some]),
        (factor.covariance_times(some, V[None], others)[0], V @ sigma[some][:, others]),
    ]:
        assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", CASES)
def test_products_are_those_of_sigma(name, storage):
    estimator, sigma = CASES[name]
    factor, scale, kept = estimator(storage(X), y).factor, np.arange(24) / 9, np.arange(20, 2, -2)
    basis = np.linalg.qr(factor.columns(np.array([3])))[0]
    remainder = sigma - np.outer(sigma[3], sigma[3]) / sigma[3, 3]
    for each, expected in [(factor, sigma), (factor.without(basis), remainder)]:
        assert_is_factor_of(each, expected)
        assert_is_factor_of(each.scaled(scale), expected * np.outer(scale, scale))
        assert_is_factor_of(each.subset(kept), expected[kept][:, kept])


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("Z", "cause"),
    [([[1.0]], "shape"), ([[1, np.nan]], "Z"), ([[1, 1e200]], "large"), ([[1, 1e-200]], "small")],
)
def test_a_bad_factor_is_refused(Z, cause, storage):
    with pytest.raises(ValueError, match=cause):
        mx.Problem.from_factor(storage(Z), [1.0, 2.0])
