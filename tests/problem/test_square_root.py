import numpy as np
import pytest

import msdacvx as mx
from msdacvx.problem.rank import square_root

P = 300  # More than two strips of rows.
LAGS = np.abs(np.subtract.outer(np.arange(P), np.arange(P)))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def gram(Z):
    return Z.T @ Z


COVARIANCES = {
    "full rank": (gram(noise(400, P)), P),
    "low rank": (gram(noise(7, P)), 7),
    "nearly full rank": (gram(noise(P - 3, P)), P - 3),
    "autoregressive": (0.05**LAGS, P),
    "random walks": (gram(noise(140, P).cumsum(axis=1)), 140),
    "copies": (gram(noise(400, P // 2).repeat(2, axis=1)), P // 2),
    "constant features": (gram(noise(400, P) * (np.arange(P) % 3 > 0)), 200),
    "barely definite": (np.where(LAGS, 1 - 1e-13, 1), P),
}


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_covariance_keeps_its_rank_and_entries_without_eigenvalues(name, monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    sigma, rank = COVARIANCES[name]
    units = np.geomspace(1e-30, 1e30, P)
    root = square_root(sigma * np.outer(units, units)) / units
    deviations = np.sqrt(np.diag(sigma))
    assert len(root) == rank
    assert (np.abs(gram(root) - sigma) <= 1e-13 * np.outer(deviations, deviations)).all()


@pytest.mark.parametrize("entry", [(0, 1), (5, 299), (299, 5), (298, 299)])
def test_one_asymmetric_entry_is_refused(entry):
    sigma = np.eye(P)
    sigma[entry] = 1e-7
    with pytest.raises(ValueError, match="not symmetric"):
        square_root(sigma)


@pytest.mark.parametrize("pair", [(1, 2), (5, 299), (298, 299)])
def test_negative_curvature_that_no_pivot_shows_is_refused(pair):
    sigma = np.ones((P, P))
    sigma[pair] = sigma[pair[::-1]] = 1 + 1e-6
    with pytest.raises(ValueError, match="not positive semidefinite"):
        square_root(sigma)


@pytest.mark.parametrize("sigma", [[[-1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[1, 2], [2, 1]]])
def test_small_indefinite_matrices_are_refused(sigma):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        square_root(np.array(sigma, float))


def test_a_slightly_negative_eigenvalue_counts_as_zero():
    basis = np.linalg.qr(noise(20, 20))[0]
    sigma = (basis * [*np.ones(10), *np.full(10, -1e-12)]) @ basis.T
    root = square_root(sigma)
    assert len(root) == 10
    np.testing.assert_allclose(gram(root), sigma, atol=1e-11)


@pytest.mark.parametrize("rank", [7, 150, P - 3])
def test_a_delta_in_the_range_of_a_singular_sigma_has_a_solution_at_zero(rank):
    sigma = gram(noise(rank, P))
    assert mx.solve(mx.Problem.from_moments(sigma, sigma[:, :2]), 0).certificate.ok
