"""Spellings that must be read, those that must not, and misreadings that must be caught."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import sparse

from msdacvx.atoms.reading import read

P, K = 6, 3
_rng = np.random.default_rng(0)
W, V, M = _rng.uniform(0.5, 2, P), _rng.uniform(0.5, 2, (P, K)), _rng.normal(size=(K, 2))
D = sparse.csr_array(np.diff(np.eye(P), axis=0))
LAPLACIAN = D.T @ sparse.diags_array(W[1:]) @ D
_factor = _rng.normal(size=(4, P))
SINGULAR = _factor.T @ _factor


def rows(t, p=2):
    return cp.norm(t, p, axis=1)


def columns_form(t, matrix):
    return sum(cp.quad_form(t[:, k], matrix) for k in range(K))


# For each layout, written as "atom, number of terms × their size", the spellings that give it.
SPELLINGS = {
    "Norm2 6x3": [
        lambda t: cp.sum(rows(t)),
        lambda t: cp.mixed_norm(t, 2, 1),
        lambda t: W @ rows(t),
        lambda t: rows(t) @ W / 3,
        lambda t: cp.sum(cp.multiply(W[:, None], cp.norm(t, 2, axis=1, keepdims=True))),
        lambda t: cp.sum(cp.pnorm(cp.multiply(V, t).T, 2, axis=0)),
        lambda t: cp.sum(rows(t / V - 1)),
        lambda t: sum(w * cp.norm(t[i]) for i, w in enumerate(W)),
        lambda t: cp.norm1(cp.hstack([cp.norm(t[i, :]) for i in range(P)])),
        lambda t: cp.sum(cp.abs(rows(cp.abs(t)))),
        lambda t: cp.Parameter(nonneg=True, value=2.0) * cp.mean(rows(t)),
        lambda t: cp.sum(rows(np.diag(W) @ t)) + 0 * cp.norm1(t) + cp.norm(t[0] - t[0] + 2),
        lambda t: cp.sum(rows(cp.reshape(cp.vec(t, order="C"), (P, K), order="F"))),
        lambda t: cp.sum(rows(cp.cumsum(t, axis=0))) - cp.sum(cp.multiply(V, t)) + 4,
        lambda t: cp.sum(cp.power(rows(t), 1)),
    ],
    "Norm2 5x3": [lambda t: cp.sum(rows(D @ t)), lambda t: cp.sum(rows(cp.diff(t)))],
    "Norm2 6x2": [lambda t: cp.sum(rows(t @ M)), lambda t: cp.sum(rows(t @ sparse.csc_array(M)))],
    "Norm2 10x2": [cp.tv],
    "Norm2 1x18": [
        lambda t: cp.norm(t, "fro"),
        lambda t: cp.norm(cp.multiply(W, rows(t)), 2),
        lambda t: cp.mixed_norm(t, 2, 2),
        lambda t: cp.norm(cp.hstack([t[0], 2 * cp.norm(t[1:], "fro")])),
    ],
    "Norm2 1x6": [lambda t: cp.norm(t[:, :1], 2), lambda t: cp.normNuc(t[:, :1])],
    "Norm1 18x1": [
        cp.norm1,
        lambda t: cp.sum(cp.abs(t) @ W[:K]),
        lambda t: W @ rows(t, 1),
        lambda t: cp.mixed_norm(t, 1, 1),
        lambda t: cp.sum(cp.abs(cp.multiply(sparse.csr_array(V), t))),
    ],
    "Norm1 6x1": [
        lambda t: cp.sum(rows(t[:, :1])),
        lambda t: cp.sum(rows(t[:, :1], "inf")),
        lambda t: cp.norm(t[:, :1], 1),
        lambda t: cp.norm1(t[[0, 4]]),
        lambda t: cp.norm1(t[np.arange(P) < 2, :]),
        lambda t: cp.norm1(t[np.arange(P * K).reshape(P, K) % 3 == 1]),
        lambda t: cp.sum(rows(cp.multiply(np.eye(K)[0], t))),
        lambda t: cp.norm1(cp.diag(t[:, 0])),
    ],
    "Norm1 5x1": [lambda t: cp.tv(t[:, 0]), lambda t: cp.norm1(t[:, 1] @ D.T)],
    "NormInf 6x3": [
        lambda t: W @ rows(t, "inf"),
        lambda t: cp.sum(cp.max(cp.multiply(V, cp.abs(t)), axis=1)),
        lambda t: cp.mixed_norm(t, "inf", 1),
        lambda t: cp.sum(cp.maximum(*(cp.abs(t[:, k]) for k in range(K)))),
    ],
    "NormInf 1x18": [cp.norm_inf, lambda t: cp.max(rows(t, "inf")), lambda t: cp.max(cp.abs(t))],
    "SquaredNorm2 18x1": [
        cp.sum_squares,
        lambda t: cp.sum(cp.multiply(V, t**2)),
        lambda t: cp.quad_over_lin(t - V, 3),
        lambda t: cp.norm(t, "fro") ** 2,
        lambda t: cp.sum_squares(rows(t)),
        lambda t: W @ cp.sum_squares(cp.abs(t), axis=1),
        lambda t: columns_form(t, np.diag(W)),
    ],
    "SquaredNorm2 15x1": [
        lambda t: columns_form(t, LAPLACIAN),
        lambda t: columns_form(t, abs(LAPLACIAN).toarray()),
    ],
    "SquaredNorm2 12x1": [lambda t: columns_form(t, cp.psd_wrap(SINGULAR))],
    "SquaredNorm1 6x3": [
        lambda t: cp.sum(cp.square(rows(t, 1))),
        lambda t: cp.sum_squares(cp.abs(t) @ W[:K]),
        lambda t: sum(cp.sum(cp.abs(t[i])) ** 2 for i in range(P)),
    ],
    "SquaredNormInf 6x3": [lambda t: cp.sum_squares(2 * rows(t, "inf"))],
    "Hinge 18x1": [
        lambda t: cp.sum(cp.pos(t - 1e6)),
        lambda t: cp.sum(cp.neg(t)),
        lambda t: cp.sum(cp.maximum(t, V)),
        lambda t: cp.sum(cp.maximum(2 * t, -t)),
    ],
    "Hinge 6x2": [
        lambda t: cp.sum(cp.max(t, axis=1)),
        lambda t: -cp.sum(cp.min(t, axis=1)),
        lambda t: cp.sum(cp.maximum(t[:, 0], t[:, 1], 1)),
        lambda t: cp.sum(cp.pos(cp.abs(t[:, 0]) - 0.5)),
    ],
    "Hinge 6x3": [lambda t: cp.sum(cp.max(cp.pos(t), axis=1))],
    "SquaredHinge 18x1": [
        lambda t: cp.sum(cp.square(cp.pos(t - V))),
        lambda t: cp.sum_squares(3 * cp.neg(t)),
        lambda t: cp.sum_squares(cp.minimum(t, 0)),
    ],
    "Huber 18x1": [lambda t: cp.sum(cp.huber(t, 1e-7)), lambda t: cp.sum(cp.huber(cp.abs(t)))],
    "Huber 6x3": [lambda t: cp.sum(cp.huber(2 * rows(t), cp.Parameter(pos=True, value=0.3)))],
    "Nuclear 1x18": [cp.normNuc, lambda t: cp.norm(t.T, "nuc")],
    "Norm1 18x1, Norm2 6x3": [lambda t: 1e10 * cp.norm1(t) + cp.sum(rows(t))],
    "Norm2 6x3, NonPositive 18x1": [
        lambda t: (cp.sum(rows(t)), [t >= 0]),
        lambda t: (cp.sum(rows(t)), [cp.NonNeg(V - t), cp.Constant(1) >= 0]),
        lambda t: indicator([t <= V]) + cp.sum(rows(t)),
        lambda t: (cp.sum(rows(t)), [cp.max(t, axis=0) <= 2]),
    ],
    "NonPositive 36x1": [
        lambda t: (cp.Constant(0), [cp.abs(t) <= V]),
        lambda t: (cp.sum(t), [2 * cp.norm_inf(t) <= 3]),
        lambda t: (cp.Constant(1), [cp.max(cp.abs(t), axis=1) <= W]),
    ],
    "Norm1 18x1, Zero 6x1": [lambda t: (cp.norm1(t), [cp.sum(t, axis=1) == 0])],
    "": [lambda t: cp.Constant(2.0), lambda t: cp.trace(t[:K]) + cp.norm1(t[P:])],
}


class Doubled(cp.norm1):
    def numeric(self, values):
        return 2 * super().numeric(values)


def _partly_minimised(t):
    other = cp.Variable(t.shape)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(t - other))), [other])


UNREADABLE = [
    lambda t: cp.norm(t, 1),
    lambda t: cp.norm(t, 2),
    lambda t: cp.norm(t, "inf"),
    lambda t: cp.pnorm(t, 3),
    lambda t: cp.sum(t**4),
    lambda t: cp.max(rows(t)),
    lambda t: cp.sum(rows(t)) ** 2,
    lambda t: cp.norm(rows(t, 1)),
    lambda t: cp.norm(cp.pos(t), "fro"),
    lambda t: cp.sum(cp.pos(t)) ** 2,
    lambda t: cp.max(cp.pos(t)) ** 2,
    lambda t: cp.sum(cp.pos(rows(t) - 1)),
    lambda t: cp.sum_squares(rows(t) + 1),
    lambda t: cp.sum_squares(cp.square(t)),
    lambda t: cp.quad_over_lin(t[0], t[1, 0]),
    lambda t: cp.quad_form(t[:, 0], cp.psd_wrap(SINGULAR - 1e-6 * np.eye(P))),
    lambda t: cp.dotsort(rows(t), W),
    lambda t: cp.sum(cp.exp(t)),
    lambda t: cp.norm1(t - cp.Variable((P, K))),
    lambda t: cp.norm1(1j * t),
    lambda t: cp.norm1(t - np.inf),
    lambda t: cp.norm1(t / np.eye(P, K)),
    Doubled,
    _partly_minimised,
    lambda t: (cp.norm1(t), [cp.norm(t[0]) <= 1]),
    lambda t: (cp.norm1(t), [cp.norm1(t) <= 1]),
    lambda t: (cp.norm1(t), [t[:K] >> 0]),
    lambda t: (cp.norm1(t), [cp.SOC(t[0, 0], t[1])]),
    lambda t: (cp.norm1(t), [0 * t >= 1]),
]


def written(spelling, shape=(P, K)):
    theta = cp.Variable(shape)
    result = spelling(theta)
    return theta, *(result if isinstance(result, tuple) else (result, []))


def layout(omega):
    return ", ".join(
        f"{type(atom).__name__} {len(starts)}x{'/'.join(map(str, np.unique(omega.sizes[terms])))}"
        for atom, terms, _, starts in omega.blocks
    )


@pytest.mark.parametrize(
    ("expected", "spelling"), [(name, each) for name in SPELLINGS for each in SPELLINGS[name]]
)
def test_each_spelling_is_read(expected, spelling):
    theta, expression, constraints = written(spelling)
    omega = read(theta, expression, constraints)
    assert layout(omega) == expected
    points = np.random.default_rng(1).normal(size=(3, P, K))
    for point in (*points, *abs(points) / 10, 1e7 * points[0], 0 * points[0]):
        theta.value = point
        is_feasible = all(constraint.value() for constraint in constraints)
        value = expression.value if is_feasible else np.inf
        assert omega.value(point) == pytest.approx(value, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("spelling", UNREADABLE)
def test_other_expressions_are_left_to_the_conic_solver(spelling):
    assert read(*written(spelling)) is None
