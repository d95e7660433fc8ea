"""The fast checker is held to the plain one, and that to cvxpy."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import msdacvx as mx
from msdacvx.certificates import plain
from msdacvx.certificates.path import check_path
from msdacvx.penalties.binding import bind
from tests.helpers import make_data, moments

SOURCE = Path(plain.__file__).read_text("utf-8")
DAMAGES = ["none", "scaled", "nudged", "dropped", "added", "zero"]


@st.composite
def samples(draw):
    K, p = draw(st.integers(2, 5)), draw(st.sampled_from([1, 3, 12, 60, 700]))
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    X, y = make_data(draw(st.integers(3 * K, 50)), p, K, generator)
    X *= 10 ** (draw(st.integers(-6, 6)) + draw(st.integers(0, 1)) * generator.uniform(-1, 1, p))
    return X + draw(st.sampled_from([0, 1e6])) * X.std(axis=0), y, generator


def damaged(theta, damage, generator):
    theta, size = theta.copy(), np.abs(theta).max() * 10 ** generator.uniform(-4, 0)
    if damage == "scaled":
        theta *= 1 + generator.choice([-1, 1]) * 10 ** generator.uniform(-4, -1)
    elif damage == "nudged":
        theta += size * generator.standard_normal(theta.shape) * (theta != 0)
    elif damage == "dropped":
        theta[np.abs(theta).sum(axis=1).argmax()] = 0
    elif damage == "added":
        theta[generator.integers(len(theta))] += size
    return theta * (damage != "zero")


def assert_same(fast, slow, X, y, witness, lam):
    assert fast.kkt_residual == pytest.approx(slow.kkt_residual, rel=1e-6, abs=1e-9)
    Z, delta = moments(X - X[0], y)
    edge = np.linalg.norm(delta - Z.T @ (Z @ witness), axis=1).max() / lam - 1
    if abs(edge) > 1e-11:  # Closer than that, rounding decides whether Φ is feasible.
        assert fast.relative_gap == pytest.approx(slow.relative_gap, rel=1e-6, abs=1e-9)
        assert fast.ok == slow.ok


@given(samples(), st.sampled_from(DAMAGES), st.sampled_from(DAMAGES), st.integers(1, 4))
def test_certify_agrees(sample, to_theta, to_dual, index):
    X, y, generator = sample
    problem = mx.Problem.from_data(X, y)
    solution = mx.solve_path(problem, n_lambdas=5, min_ratio=0.05)[index]
    right, lam = solution.theta, solution.lam
    check = plain.check(X, y, right, lam, dual=solution.certificate.dual)
    assert check and check.objective == pytest.approx(solution.objective, rel=1e-8)
    theta = damaged(right, to_theta, generator)
    for dual in (right, damaged(right, to_dual, generator)):
        slow = plain.check(X, y, theta, lam, dual=dual)
        assert_same(mx.certify(problem, theta, lam, dual=dual), slow, X, y, dual, lam)
    assert not plain.check(X, y, damaged(right, "dropped", generator), lam, dual=right)


@given(samples(), st.sampled_from(DAMAGES))
def test_whole_paths_agree(sample, damage):
    X, y, generator = sample
    problem = mx.Problem.from_data(X, y)
    path = mx.solve_path(problem, n_lambdas=40, min_ratio=0.1)
    for solution in path:
        theta, lam = solution.theta, solution.lam
        assert_same(solution.certificate, plain.check(X, y, theta, lam), X, y, theta, lam)
    thetas = np.array([solution.theta for solution in path])
    for index in generator.integers(len(path), size=5):
        thetas[index] = damaged(thetas[index], damage, generator)
    if damage == "dropped":  # From the whole path, so that only screening can notice.
        thetas[:, np.abs(thetas[-1]).sum(axis=1).argmax()] = 0
    used = np.flatnonzero(thetas.any(axis=(0, 2)))
    figures = check_path(bind(None, problem), path.lambdas, used, thetas[:, used])
    for index, (theta, lam) in enumerate(zip(thetas, path.lambdas, strict=True)):
        fast = figures.certificate(index, 1e-6, None)
        assert_same(fast, plain.check(X, y, theta, lam), X, y, theta, lam)


def test_the_gap_bounds_the_distance_to_cvxpys_optimum(wide):
    (Z, delta), variable = moments(*wide), cp.Variable((80, 2))
    smooth = cp.sum_squares(Z @ variable) / 2 - cp.sum(cp.multiply(delta, variable))
    least = cp.Problem(cp.Minimize(smooth + 2 * cp.mixed_norm(variable, 2, 1))).solve(cp.CLARABEL)
    right = mx.solve(mx.Problem.from_data(*wide), 2).theta
    for factor in (0, 0.9, 1, 1.5):
        check = plain.check(*wide, factor * right, 2, dual=right)
        assert check.gap == pytest.approx(check.objective - least, abs=1e-6)
        assert bool(check) == (factor == 1) == repr(check).startswith("Certified")
    assert not plain.check(*wide, right, 2, dual=0 * right)
    assert not plain.check(*wide, np.nan * right, 2, dual=right)
    for lam, tol in [(0, 1e-6), (2, np.inf), (np.nan, 1e-6)]:
        with pytest.raises(ValueError, match="finite λ"):
            plain.check(*wide, right, lam, tol=tol)


def test_it_is_short_and_stands_alone():
    nodes = ast.walk(ast.parse(SOURCE))
    imports = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {line.split()[1] for line in imports} == {"contextlib", "typing", "numpy"}
    assert len(SOURCE.splitlines()) <= 85


@pytest.mark.parametrize(
    "name, change",
    [
        *((name, lambda value: value + 1j) for name in ("X", "theta", "dual", "lam", "tol")),
        *((name, lambda value: np.ma.masked_equal(value, 0)) for name in ("y", "theta", "dual")),
        ("X", lambda X: list(np.ma.masked_less(X, 0))),
        ("X", lambda X: (X + 1j).astype(object)),
        ("X", lambda X: X[:, :0]),
        ("X", sparse.csr_array),
        ("y", lambda y: np.where(y == 2, np.nan, y)),
        ("y", lambda y: np.where(y == 2, np.inf, y)),
        ("y", lambda y: [["a", "b", np.nan][k] for k in y]),
        ("y", lambda y: [[0, 1, None][k] for k in y]),
        ("y", lambda y: [[0, 1, "1"][k] for k in y]),
        ("y", lambda y: y[:, None]),
        ("lam", lambda lam: [lam, lam]),
    ],
)
def test_input_that_it_would_misread_is_refused(tall, name, change):
    zero = np.zeros((12, 2))
    given = {"X": tall[0], "y": tall[1], "theta": zero, "dual": zero, "lam": 100.0, "tol": 1e-6}
    assert plain.check(**given) and plain.check(**given | {"y": tall[1].astype(str)})
    with pytest.raises(ValueError):
        plain.check(**given | {name: change(given[name])})
