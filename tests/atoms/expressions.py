"""Random penalties that must all be readable, to test the reading and whatever uses it."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st
from scipy import sparse


def _weights(rng, shape=()):
    return rng.uniform(0.3, 2, shape)


def _laplacian(rng, n):
    links = np.triu(_weights(rng, (n, n)) * (rng.random((n, n)) < 0.5), 1)
    return sparse.csr_array(np.diag((links + links.T).sum(axis=1)) - links - links.T)


def _gram(rng, n):
    factor = rng.normal(size=(rng.integers(1, n + 2), n))
    return factor.T @ factor


def _quadratic_forms(x, matrix):
    return cp.hstack([cp.quad_form(column, matrix, assume_PSD=True) for column in x.T])


def _norms(x, rng, p):
    axis, keepdims = int(rng.integers(2)), bool(rng.integers(2))
    norms = cp.norm(x, p, axis=axis, keepdims=keepdims)
    return cp.multiply(_weights(rng, norms.shape), norms)


# Each takes a matrix to a matrix.
LINEAR_MAPS = [
    lambda x, rng: x.T,
    lambda x, rng: -x / _weights(rng),
    lambda x, rng: x[::-1, rng.integers(x.shape[1]) :],
    lambda x, rng: x[rng.integers(x.shape[0], size=3)],
    lambda x, rng: x[np.append(True, rng.random(x.shape[0] - 1) < 0.6), :],
    lambda x, rng: cp.diff(x) if x.shape[0] > 1 else x,
    lambda x, rng: cp.cumsum(x, axis=int(rng.integers(2))),
    lambda x, rng: cp.multiply(_weights(rng, (x.shape[0], 1)), x),
    lambda x, rng: cp.multiply(x, rng.integers(-1, 3, x.shape)),
    lambda x, rng: rng.normal(size=(3, x.shape[0])) @ x,
    lambda x, rng: sparse.random_array((4, x.shape[0]), density=0.6, rng=rng) @ x,
    lambda x, rng: x @ rng.normal(size=(x.shape[1], 2)),
    lambda x, rng: cp.reshape(x, x.shape[::-1], order=str(rng.choice(["C", "F"]))),
    lambda x, rng: cp.vstack([x, 2 * x[:1]]),
    lambda x, rng: cp.hstack([x[:, :1] - x[:, -1:], x]),
    lambda x, rng: x - cp.mean(x, axis=1, keepdims=True),
]
# Each takes a matrix to an array of convex functions, which are then weighted and summed.
CONVEX_FUNCTIONS = [
    lambda x, rng: cp.abs(x),
    lambda x, rng: _norms(x, rng, 1),
    lambda x, rng: _norms(x, rng, 2),
    lambda x, rng: _norms(x, rng, "inf"),
    lambda x, rng: cp.hstack([cp.norm(row) for row in x]),
    lambda x, rng: cp.pnorm(_norms(x, rng, 2), 2),
    lambda x, rng: cp.max(_norms(x, rng, "inf")),
    lambda x, rng: cp.max(cp.multiply(_weights(rng, x.shape), cp.abs(x)), axis=0),
    lambda x, rng: cp.square(x),
    lambda x, rng: cp.square(_norms(x, rng, 1)),
    lambda x, rng: cp.sum_squares(_norms(x, rng, 2)),
    lambda x, rng: cp.quad_over_lin(_norms(x, rng, "inf"), _weights(rng)),
    lambda x, rng: _quadratic_forms(x, _laplacian(rng, x.shape[0])),
    lambda x, rng: _quadratic_forms(x, _gram(rng, x.shape[0])),
    lambda x, rng: cp.pos(x),
    lambda x, rng: cp.square(cp.neg(x)),
    lambda x, rng: cp.pos(cp.abs(x) - _weights(rng)),
    lambda x, rng: cp.maximum(x, -2 * x, _weights(rng)),
    lambda x, rng: cp.max(x, axis=1) - cp.min(x, axis=1),
    lambda x, rng: cp.huber(x, _weights(rng)),
    lambda x, rng: cp.huber(_norms(x, rng, 2), _weights(rng)),
    lambda x, rng: cp.normNuc(x),
]
# θ = 0 meets each of these.
CONSTRAINTS = [
    lambda x, rng: x >= 0,
    lambda x, rng: x <= _weights(rng, x.shape),
    lambda x, rng: x[0] == 0,
    lambda x, rng: cp.abs(x) <= _weights(rng),
    lambda x, rng: cp.norm(x, "inf", axis=1) <= _weights(rng, x.shape[0]),
    lambda x, rng: cp.min(x) >= -_weights(rng),
]


@dataclass(frozen=True)
class RandomPenalty:
    """Called on a θ of any shape, it gives a convex expression and a list of constraints.

    The expression is never negative, and θ = 0 is feasible. It need not penalise every direction.
    """

    seed: int
    functions: tuple[int, ...]  # Places in CONVEX_FUNCTIONS.
    constraints: tuple[int, ...] = ()
    has_offsets: bool = False
    decades: float = 0.0  # The terms' weights are spread over this many powers of ten, each way.

    def __call__(self, theta):
        rng, total = np.random.default_rng(self.seed), 0
        for choice in self.functions:
            x = _mapped(theta, rng)
            x = x - rng.normal(size=x.shape) if self.has_offsets and rng.random() < 0.5 else x
            values, scale = (
                CONVEX_FUNCTIONS[choice](x, rng),
                10 ** (self.decades * rng.uniform(-1, 1)),
            )
            total += cp.sum(cp.multiply(scale * _weights(rng, values.shape), values))
        return total, [CONSTRAINTS[choice](_mapped(theta, rng), rng) for choice in self.constraints]


def _mapped(x, rng):
    for choice in rng.integers(len(LINEAR_MAPS), size=rng.integers(3)):
        x = LINEAR_MAPS[choice](x, rng)
    return x


def random_penalties(most_constraints=2, has_offsets=None, decades=0.0):
    """A hypothesis strategy for `RandomPenalty`."""

    def choices(table, least, most):
        return st.lists(st.sampled_from(range(len(table))), min_size=least, max_size=most).map(
            tuple
        )

    return st.builds(
        RandomPenalty,
        st.integers(0, 2**32),
        choices(CONVEX_FUNCTIONS, 1, 4),
        choices(CONSTRAINTS, 0, most_constraints),
        st.booleans() if has_offsets is None else st.just(has_offsets),
        st.just(decades),
    )
