import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from msdacvx.solvers.descent.products import GramBlock
from msdacvx.solvers.settings import settings
from tests.user_penalties import WithProx

WEIGHTS = np.r_[0, 0, np.inf, np.linspace(0.5, 2, 117)]


@pytest.fixture(params=["by a block", "by columns"])
def blocks(monkeypatch, request):
    """Small problems count as large. The list records the size of each block of Σ in doubles."""
    sizes, entries = [0], GramBlock.entries

    def recording(self):
        sizes.append(len(self.features))
        return entries(self)

    monkeypatch.setattr(settings, "largest_cached_block", 10)
    monkeypatch.setattr(settings, "block_over_columns", 0 if request.param == "by columns" else 1e9)
    monkeypatch.setattr(GramBlock, "entries", recording)
    return sizes


def counts(n, p, classes):
    generator, y = np.random.default_rng(classes), np.arange(n) % classes
    rates = np.exp(generator.normal(-2, 0.4, (classes, p))[y] + generator.normal(0, 0.3, (n, 1)))
    return generator.poisson(rates).astype(float), y


@pytest.mark.parametrize(
    ("classes", "penalty"),
    [
        *((classes, None) for classes in (2, 3, 4, 6)),
        (3, mx.GroupLasso(WEIGHTS)),
        (3, mx.GroupElasticNet(0.05)),
        (3, mx.SparseGroupLasso(0.5)),
        (3, mx.GroupLinf()),
        (3, mx.GroupMCP()),
        (3, WithProx()),
    ],
    ids=repr,
)
def test_sweeps_on_columns_agree_with_the_dense_path(blocks, classes, penalty):
    X, y = counts(400, 120, classes)
    options = {"n_lambdas": 8, "min_ratio": 0.05, "penalty": penalty, "tol": 1e-7}
    path = mx.solve_path(mx.Problem.from_data(sparse.csr_array(X), y), **options)
    assert max(blocks) < 40 < len(path[-1].support)
    settings.largest_cached_block = 500  # The fixture puts it back.
    dense = mx.solve_path(mx.Problem.from_data(X, y), **options)
    for ours, theirs in zip(path, dense, strict=True):
        assert ours.certificate.ok
        np.testing.assert_allclose(ours.theta, theirs.theta, atol=1e-4)


def test_max_features_and_max_iter_hold_on_columns(blocks):
    X, y = counts(400, 120, 3)
    problem = mx.Problem.from_data(sparse.csr_array(X), y)
    path, whole = mx.solve_path(problem, max_features=80), mx.solve_path(problem)
    assert path.stop_reason == "max_features" and max(blocks) < 40
    assert len(path[-1].support) <= 80 < len(whole[len(path)].support)
    with pytest.warns(ConvergenceWarning):
        assert not mx.solve(problem, whole.lambdas[-1], max_iter=1).certificate.ok


def test_the_floor_is_still_found(blocks):
    X, y = counts(90, 200, 3)
    problem = mx.Problem.from_data(sparse.csr_array(X), y)
    floor = mx.lambda_floor(problem)
    assert mx.solve(problem, 1.02 * floor.upper).certificate.ok
    with pytest.raises(mx.UnboundedError):
        mx.solve(problem, 0.98 * floor.lower)
