"""Spellings that must be read, those that must not, and misreadings that must be caught."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.constraints import Inequality
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from msdacvx.atoms import affine, catalogue, reading
from msdacvx.atoms.affine import Form
from msdacvx.atoms.reading import read
from tests.atoms.expressions import random_penalties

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
    "PositiveNorm2 6x3": [lambda t: cp.sum(rows(cp.pos(t))), lambda t: cp.sum(rows(cp.neg(t)))],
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
    lambda t: cp.norm(cp.hstack([cp.pos(t), t]), "fro"),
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


@settings(max_examples=max(100, settings.default.max_examples))
@given(random_penalties(decades=6), st.integers(1, 6), st.integers(1, 4))
def test_generated_expressions_have_cvxpys_values(penalty, p, n_contrasts):
    theta, expression, constraints = written(penalty, (p, n_contrasts))
    omega = read(theta, expression, constraints)
    weights = omega.weights * ~omega.is_constraint
    assert (omega.sizes > 0).all() and (np.diff(omega.reach.indptr) > 0).all()
    rng = np.random.default_rng(penalty.seed)
    for scale in (0, 1e-6, 1e-2, 1, 1e2, 1e6):
        theta.value = point = scale * rng.normal(size=theta.shape)
        u, values = omega.arguments(point), np.zeros(len(omega.weights))
        for atom, terms, entries, starts in omega.blocks:
            values[terms] = atom.value(u[entries], starts)
        value = weights @ values + np.vdot(omega.linear, point) + omega.constant
        # Where the exact value is 0, cvxpy's is the rounding error of the heaviest term.
        rounding = 1e-14 * 10**penalty.decades * (penalty.has_offsets + scale + scale**2)
        assert value == pytest.approx(expression.value, rel=1e-11, abs=rounding)
        worst = max((np.max(each.violation()) for each in constraints), default=0)
        assert values[omega.is_constraint].max(initial=0) == pytest.approx(worst, abs=1e-13 * scale)


def test_terms_keep_their_order_and_a_shared_one_is_read_once():
    theta = cp.Variable((P, K))
    shared = cp.norm(theta[4])
    omega = read(theta, 2 * shared + 5 * cp.norm(theta[1]) + shared, [])
    assert omega.weights.tolist() == [3, 5]
    assert omega.matrix.indices.tolist() == [12, 13, 14, 3, 4, 5]


def test_a_matrix_is_listed_with_its_short_side_as_its_width():
    omega = read(*written(lambda t: cp.normNuc(t.T)))
    assert omega.atoms == (catalogue.Nuclear(K),)
    assert omega.matrix.indices.tolist() == list(range(P * K))


def test_a_deep_expression_is_read():
    theta = x = cp.Variable((P, K))
    for _ in range(3001):
        x = -x
    assert read(theta, cp.sum(x), []).linear.tolist() == [[-1] * K] * P


def test_a_large_laplacian_takes_linear_memory_and_a_dense_map_is_refused():
    p = 20_000
    steps = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(p - 1, p))
    theta = cp.Variable((p, 1))
    omega = read(theta, cp.quad_form(theta[:, 0], steps.T @ steps, assume_PSD=True), [])
    assert omega.matrix.nnz == 2 * (p - 1)
    assert read(theta, cp.norm1(theta - cp.mean(theta)), []) is None


def test_a_variable_with_a_sign_of_its_own_is_refused():
    theta = cp.Variable((P, K), nonneg=True)
    assert read(theta, cp.norm1(theta), []) is None


# Planted misreadings. Each is a function that patches the reader.


def after(table, kind, change):
    """Change the form that a rule gives."""
    rule = table[kind]
    return lambda patch: patch.setitem(table, kind, lambda *given: change(rule(*given)))


def before(kind, change):
    """Change the argument that a rule is given."""
    rule = reading._RULES[kind]
    return lambda patch: patch.setitem(
        reading._RULES, kind, lambda state, node, x: rule(state, node, change(x))
    )


def last_times(factor):
    def change(form):
        values = np.append(form.values[:-1], factor * form.values[-1])
        return Form(form.size, form.rows, form.columns, values)

    return change


def shifted(form):
    return affine.added([form, Form.of(np.full(form.size, 1e-3))])


def wrong_axis(patch):
    groups = affine.groups
    patch.setattr(affine, "groups", lambda shape, axis: groups(shape, axis and 0))


def wrong_threshold(factor):
    return lambda patch: patch.setattr(reading, "Huber", lambda at: catalogue.Huber(factor * at))


def wrong_weight_inside(patch):
    unfolded = reading._Reading.unfolded
    patch.setattr(
        reading._Reading,
        "unfolded",
        lambda state, form, *kinds: unfolded(state, last_times(2)(form), *kinds),
    )


def wrong_factor(patch):
    factorise = affine.dpstrf
    patch.setattr(affine, "dpstrf", lambda matrix: factorise(matrix + 1e-6 * np.eye(P)))


def wrong_assembly(patch):
    terms = reading.Terms
    patch.setattr(reading, "Terms", lambda *parts: terms(*parts[:-1], 2 * parts[-1]))


def lopsided(t):
    return np.append(np.full(P - 1, 1e14), 1) @ rows(t)


def inactive(t):
    return cp.sum(rows(t)) + 2 * cp.sum(cp.pos(t - 1e9))


MISREADINGS = {
    "axis": (lambda t: cp.sum(rows(t[:K])), wrong_axis),
    "axis of a sum": (lambda t: W[:K] @ cp.sum(cp.abs(t[:K]), axis=1), wrong_axis),
    "weight": (lambda t: W @ rows(t), after(affine.LINEAR, MulExpression, last_times(1 + 1e-8))),
    "light weight": (lopsided, after(affine.LINEAR, MulExpression, last_times(1.001))),
    "light term left out": (lopsided, after(affine.LINEAR, MulExpression, last_times(0))),
    "light atom": (
        lambda t: 1e10 * cp.sum(rows(t)) + cp.sum(cp.abs(t)),
        after(reading._RULES, cp.abs, last_times(1.001)),
    ),
    "light entry of an argument": (
        lambda t: cp.abs(np.append(np.full(P - 1, 1e14), 1) @ t[:, 0]),
        after(affine.LINEAR, MulExpression, last_times(2)),
    ),
    "light entry of a merged term": (
        lambda t: cp.square(1e14 * cp.abs(t[0, 0]) + cp.abs(t[1, 0])),
        wrong_weight_inside,
    ),
    "weight of an inactive hinge": (inactive, after(affine.LINEAR, multiply, last_times(2))),
    "inactive hinge left out": (
        inactive,
        after(reading._RULES, cp.maximum, lambda form: form.scaled(0.0)),
    ),
    "sign within an inactive hinge": (
        lambda t: cp.sum(cp.pos(2 * t - 1e9)),
        after(affine.LINEAR, multiply, last_times(-1)),
    ),
    "slope beside a large offset": (
        lambda t: cp.norm1(2 * t - 1e15),
        after(affine.LINEAR, multiply, last_times(-1)),
    ),
    "offset": (lambda t: cp.norm1(1e14 * t - V), after(affine.LINEAR, AddExpression, shifted)),
    "constant": (lambda t: 1e14 * cp.norm1(t) + 1, after(affine.LINEAR, AddExpression, shifted)),
    "high threshold": (lambda t: cp.sum(cp.huber(t, 1e6)), wrong_threshold(1.001)),
    "low threshold": (lambda t: cp.sum(cp.huber(t, 1e6)), wrong_threshold(0.999)),
    "entry of a maximum raised": (cp.norm_inf, before(cp.norm_inf, last_times(1.001))),
    "entry of a maximum lowered": (cp.norm_inf, before(cp.norm_inf, last_times(0.999))),
    "entry of a maximum left out": (
        cp.norm_inf,
        before(cp.norm_inf, lambda form: form.only(form.rows != 3)),
    ),
    "square of the wrong norm": (
        lambda t: 1e14 * cp.norm1(t) + cp.sum_squares(rows(t, "inf")),
        lambda patch: patch.setitem(reading._SQUARES, reading._NORM_INF, catalogue.SquaredNorm1()),
    ),
    "sense of a constraint": (
        lambda t: (cp.norm1(t), [t <= 1e9]),
        lambda patch: patch.setitem(reading._SENSES, Inequality, -1.0),
    ),
    "bound of a loose constraint": (
        lambda t: (cp.norm1(t), [t <= 1e3]),
        after(affine.LINEAR, AddExpression, shifted),
    ),
    "factor": (lambda t: 1e14 * cp.norm1(t) + columns_form(t, cp.psd_wrap(SINGULAR)), wrong_factor),
    "assembly": (cp.norm1, wrong_assembly),
}


@pytest.mark.parametrize("name", MISREADINGS)
def test_a_misreading_is_refused(name, monkeypatch):
    spelling, plant = MISREADINGS[name]
    problem = written(spelling)
    assert read(*problem) is not None
    plant(monkeypatch)
    assert read(*problem) is None
    # The comparisons refuse it, and not an error that the patch has caused.
    for module in (reading, affine):
        monkeypatch.setattr(module, "require_equal", lambda *_: None)
    assert read(*problem) is not None
