"""Hypothesis strategies for data sets, weights and the built-in penalties."""

from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

import msdacvx as mx

seeds = st.integers(0, 2**32 - 1)
LAYOUTS = {"dense": np.asarray, "fortran": np.asfortranarray, "sparse": sparse.csr_array}


class Data(NamedTuple):
    X: Any  # In its own dtype.
    y: Any
    layout: str = "dense"

    def problem(self):
        return mx.Problem.from_data(LAYOUTS[self.layout](self.X), self.y)


@st.composite
def datasets(draw, *, tall=False, decades=2, max_classes=4):
    """Tall or wide samples, whose columns' scales lie within ``decades`` of a common one."""
    generator, classes = np.random.default_rng(draw(seeds)), draw(st.integers(2, max_classes))
    p = draw(st.integers(1, 7 if tall else 24))
    n = classes + draw(st.integers(p + 5 if tall else 3, 30))
    y = np.arange(n) % classes
    X = generator.standard_normal((n, p)) + 1.5 * generator.standard_normal((classes, p))[y]
    X += draw(st.sampled_from([0, 0, 1, 3])) * generator.standard_normal((n, 1))
    X *= generator.random((n, p)) >= draw(st.sampled_from([0, 0, 0.3]))
    X += draw(st.sampled_from([0, 0, 100]))
    dtype = draw(st.sampled_from([np.float64, np.float64, np.float32, np.int64]))
    if dtype is np.int64:
        X = np.round(20 * X)
    else:
        spread = draw(st.sampled_from([0, decades / 2, decades]))
        X *= 10 ** (draw(st.sampled_from([0, -6, 6])) + generator.uniform(-spread, spread, p))
    X = X.astype(dtype)
    extra = {"copy": X[:, :1], "multiple": -2 * X[:, -1:], "constant": np.ones((n, 1), dtype)}
    chosen = draw(st.lists(st.sampled_from(sorted(extra)), max_size=2))
    X = np.hstack([X, *(extra[name] for name in chosen)])
    return Data(X, y, draw(st.sampled_from(sorted(LAYOUTS))))


@st.composite
def nearly_collinear_datasets(draw):
    """Tall samples of any scales, with a last column close to a combination of the others."""
    generator, classes = np.random.default_rng(draw(seeds)), draw(st.integers(2, 4))
    p, n = draw(st.integers(1, 5)), draw(st.integers(25, 40))
    y = np.arange(n) % classes
    X = generator.standard_normal((n, p)) + generator.standard_normal((classes, p))[y]
    last = X[:, : draw(st.integers(1, 2))].sum(axis=1) + draw(st.sampled_from([0, 0, 1e-9, 1])) * y
    last += 10.0 ** -draw(st.integers(2, 14)) * generator.standard_normal(n)
    spread = draw(st.sampled_from([0, 3, 10]))
    X = np.column_stack([X, last]) * 10 ** generator.uniform(-spread, spread, p + 1)
    return Data(X, y, draw(st.sampled_from(sorted(LAYOUTS))))


def weights(p, values=(1.0, 1.0, 1.0, 0.1, 7.0, 0.0, np.inf)):
    uneven = st.lists(st.sampled_from(values), min_size=p, max_size=p).map(np.array)
    return st.just(np.ones(p)) | uneven


def convex_penalties(row_weights, variance=1.0):
    """``variance`` is the scale of Σ, which a ridge must share."""
    return st.sampled_from(
        [
            mx.GroupLasso(row_weights),
            mx.GroupElasticNet(0.1 * variance, weights=row_weights),
            mx.SparseGroupLasso(0.4, weights=row_weights),
            mx.GroupLinf(weights=row_weights),
        ]
    )
