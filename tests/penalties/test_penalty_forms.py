"""`prox_matrix` and latent variables against plain cvxpy, and `check_penalty` on every form."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.isotonic import isotonic_regression

import msdacvx as mx
from tests.helpers import make_data, moments, norms
from tests.penalties.test_concave import Given, LogSum, capped
from tests.strategies import seeds


class Coupled(mx.Penalty):
    """A norm, plus ridge/2·‖θ‖², on θ ≥ 0 if ``positive``. The prox's step is off by ``error``."""

    def __init__(self, kind, size=3, ridge=0.0, positive=False, error=0.0):
        self.kind, self.size, self.ridge = kind, size, ridge
        self.positive, self.error = positive, error

    def blocks(self, p):
        return [slice(j, min(j + self.size, p)) for j in range(0, p, self.size)]

    def expression(self, theta):
        p = theta.shape[0]
        if self.kind == "blocks":
            omega = sum(cp.norm(theta[block], "fro") for block in self.blocks(p))
        elif self.kind == "slope":
            omega = cp.dotsort(cp.norm(theta, 2, axis=1), np.linspace(2, 1, p))
        else:
            omega = cp.normNuc(theta)
        if self.ridge:
            omega += self.ridge / 2 * cp.sum_squares(theta)
        return omega, [theta >= 0] * self.positive

    def prox_matrix(self, theta, step):
        theta = np.maximum(theta, 0) if self.positive else theta
        step *= 1 + self.error
        if self.kind == "blocks":
            for block in self.blocks(len(theta)):
                theta[block] *= 1 - step / max(np.linalg.norm(theta[block]), step, 1e-300)
        elif self.kind == "slope":
            order = np.argsort(-(sizes := norms(theta)))
            shifted = sizes[order] - step * np.linspace(2, 1, len(theta))
            shrunk = isotonic_regression(shifted, y_min=0, increasing=False)
            theta[order] *= (shrunk / np.maximum(sizes[order], 1e-300))[:, None]
        else:
            U, values, Vt = np.linalg.svd(theta, full_matrices=False)
            theta = U * np.maximum(values - step, 0) @ Vt
        return theta / (1 + step * self.ridge)


class Latent(mx.Penalty):
    def __init__(self, size=3, stride=2, fault=None):
        self.size, self.stride, self.fault = size, stride, fault

    def expression(self, theta):
        p, width = theta.shape
        picks = [np.eye(p)[:, j : j + self.size] for j in range(0, p, self.stride)]
        copies = [cp.Variable((pick.shape[1], width)) for pick in picks]
        omega = sum(cp.norm(copy, "fro") for copy in copies)
        tie = sum(pick @ copy for pick, copy in zip(picks, copies, strict=True)) == theta
        bound = cp.Variable()
        return {
            None: (omega, [tie]),
            "untied": omega,
            "unbounded": (bound, [tie, bound <= 1]),
            "infeasible": (omega, [tie, bound >= 1, bound <= 0]),
            "not convex": (bound, [tie, bound <= omega]),
        }[self.fault]


@st.composite
def coupled(draw):
    kind = draw(st.sampled_from(["blocks", "slope", "nuclear"]))
    positive = kind != "nuclear" and draw(st.booleans())
    return Coupled(kind, draw(st.integers(1, 4)), draw(st.sampled_from([0, 0.3])), positive)


def assert_matches_plain_cvxpy(penalty, solver, seed, p, classes, share):
    X, y = make_data(30, p, classes, seed)
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    lam, theta = share * norms(delta).max() / 2, cp.Variable(delta.shape)
    omega, constraints = penalty.expression(theta)
    loss = cp.sum_squares(Z @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
    least = cp.Problem(cp.Minimize(loss + lam * omega), constraints).solve(cp.CLARABEL)
    solution = mx.solve(problem, lam, penalty, solver)
    assert solution.certificate.ok and solution.certificate.claim == "optimal"
    assert solution.objective == pytest.approx(least, rel=1e-5, abs=1e-6)
    np.testing.assert_allclose(
        solution.theta, theta.value, atol=5e-3 * (1 + abs(theta.value).max())
    )
    assert not mx.certify(problem, solution.theta + 0.05, lam, penalty).ok


shapes = seeds, st.integers(2, 9), st.integers(2, 4), st.floats(0.05, 1)


@given(coupled(), *shapes)
def test_prox_matrix_matches_plain_cvxpy(penalty, seed, p, classes, share):
    assert_matches_plain_cvxpy(penalty, "cd", seed, p, classes, share)


@given(st.builds(Latent, st.integers(2, 4), st.integers(1, 2)), *shapes)
def test_latent_variables_match_plain_cvxpy(penalty, seed, p, classes, share):
    assert_matches_plain_cvxpy(penalty, "auto", seed, p, classes, share)


class PerClass(mx.Penalty):
    def __init__(self, w):
        self.w = w

    def expression(self, theta):
        return cp.sum(cp.abs(theta) @ self.w)


@pytest.mark.parametrize(
    "penalty",
    [
        Coupled("blocks", ridge=0.3, positive=True),
        Coupled("slope"),
        Coupled("nuclear"),
        Latent(),
        LogSum(0.5, 2),
        capped(0.1),
        mx.GroupSCAD(),
        mx.GroupMCP(ridge=1.0),
        mx.GroupSLOPE([3, 2, 1]),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_right_forms_pass(penalty):
    check = mx.check_penalty(penalty)
    assert check and len(check.findings) == 3, check


@pytest.mark.parametrize(
    ("penalty", "p", "n_classes"),
    [
        (PerClass(np.array([1.0, 2.0])), 12, 3),
        (mx.GroupSLOPE(np.linspace(2, 1, 15)), 15, 4),
        (mx.GeneSetLasso([[0, 1, 2], [2, 19]], weights=[1, 2]), 20, 4),
        (mx.GeneSetLasso({"one": ["g0", "g1"], "two": ["g1", "g2"]}), 12, 4),
    ],
)
def test_a_penalty_of_another_shape_asks_for_a_problem(penalty, p, n_classes):
    check = mx.check_penalty(penalty)
    assert not check and "pass problem=" in check.findings[-1].detail
    X, y = make_data(60, p, n_classes)
    problem = mx.Problem.from_data(pd.DataFrame(X).add_prefix("g"), y)
    check = mx.check_penalty(penalty, problem=problem)
    assert check and len(check.findings) == 3, check


def test_checking_a_penalty_does_not_load_the_solver_suite():
    code = "import sys, msdacvx; msdacvx.check_penalty; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name.startswith("msdacvx.testing.")] == [
        "msdacvx.testing.check_penalty"
    ]


class RowByRow(Coupled):
    def prox_matrix(self, theta, step):
        return Coupled("blocks", 1).prox_matrix(theta, step)


@pytest.mark.parametrize(
    ("penalty", "name", "shown"),
    [
        (Coupled("blocks", error=1e-3), "prox", "rows {0: [1, 0, 0]} and step=0.5"),
        (Coupled("slope", error=-0.5), "prox", "[0.5, 0, 0] at row 0"),
        (Coupled("nuclear", error=0.5), "prox", "the expression gives [0.5, 0, 0]"),
        (RowByRow("blocks"), "prox", "{0: [1, 0, 0], 1: [1, 2, 3]}"),
        (Latent(fault="untied"), "convexity", "nothing ties"),
        (Latent(fault="unbounded"), "convexity", "−∞"),
        (Latent(fault="infeasible"), "convexity", "cannot be met"),
        (Latent(fault="not convex"), "convexity", "not convex"),
        (Given(lambda t, lam: lam * (t + t**2), lambda t, lam: lam), "concavity", "f(2) = 6"),
        (Given(lambda t, lam: lam * (t - t**2), lambda t, lam: lam), "concavity", "f(2) = -2"),
        (Given(lambda t, lam: lam * t + lam - 1, lambda t, lam: lam), "concavity", "f(0) = 1"),
        (Given(lambda t, lam: lam * t, lambda t, lam: 2 * lam), "derivative", "2 at the norm 0"),
    ],
)
def test_wrong_forms_fail_on_a_small_input(penalty, name, shown):
    last = mx.check_penalty(penalty).findings[-1]
    assert (last.name, last.passed) == (name, False) and shown in last.detail, last
