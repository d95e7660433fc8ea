"""Every solver of ours, through the suite."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse import csc_array

import msdacvx as mx
from msdacvx.solvers.newton.dual import DualNewton
from msdacvx.solvers.settings import settings

# With weights of 1e-12 or 1e18, some solvers stop with a warning that they have no certificate.
UNCERTIFIED = ["rescaled_weights"]


class Expression(mx.Penalty):
    def __init__(self, weights):
        self.weights = weights

    def expression(self, theta):
        excluded = np.isinf(self.weights)
        total = np.where(excluded, 0, self.weights) @ cp.norm(theta, 2, axis=1)
        return total, [theta[excluded] == 0] if excluded.any() else []


class MatrixProx(Expression):
    def prox_matrix(self, theta, step):
        sizes = np.maximum(np.linalg.norm(theta, axis=1), 1e-300)
        return theta * (np.maximum(sizes - step * self.weights, 0) / sizes)[:, None]


class Linear(mx.ConcavePenalty):
    def value(self, norms, lam):
        return lam * norms

    def derivative(self, norms, lam):
        return np.full(norms.shape, lam)


def through(penalty, solver, problem=lambda case: case.problem):
    def solve(case):
        try:
            solution = mx.solve(problem(case), case.lam, penalty(case.weights), solver)
        except mx.UnboundedError:
            return None
        assert solution.certificate
        return solution.theta

    return solve


@pytest.mark.parametrize(
    ("penalty", "solver", "skip"),
    [
        (mx.GroupLasso, "cd", []),
        (mx.GroupLasso, "cvxpy", []),
        (Expression, "cvxpy", UNCERTIFIED),
        (Expression, "auto", []),
        (MatrixProx, "cd", UNCERTIFIED),
        (lambda weights: Linear(), "cd", ["weights"]),
        (lambda weights: mx.GroupSLOPE([1.0]), "cd", ["weights"]),
        (lambda weights: mx.GeneSetLasso([[0]]), "cd", ["weights"]),
    ],
    ids=["descent", "reference", "conic", "atoms", "gradient", "reweighting", "slope", "gene sets"],
)
def test_a_solver_passes(penalty, solver, skip, request):
    if solver != "auto":
        request.getfixturevalue("unreadable")
    report = mx.testing.check_solver(through(penalty, solver), 1e-5, skip=[*skip, "large"])
    assert report, report


def test_the_default_solver_passes_the_large_cases_too():
    report = mx.testing.check_solver(through(mx.GroupLasso, "auto"), 1e-5, support=True)
    assert report, report


@pytest.mark.parametrize("layout, block", [(np.asarray, 0), (csc_array, 0), (csc_array, np.inf)])
def test_descent_in_single_precision_passes(monkeypatch, layout, block):
    monkeypatch.setattr(settings, "largest_cached_block", 0)
    monkeypatch.setattr(settings, "block_over_columns", block)
    solver = through(mx.GroupLasso, "cd", lambda case: mx.Problem.from_data(layout(case.X), case.y))
    report = mx.testing.check_solver(solver, 1e-5, skip=["moments", "large"])
    assert report, report


def test_dual_newton_passes(monkeypatch):
    """Part of Σ's diagonal moves into a ridge, which leaves the problem as it was."""

    def solve(case):
        ridge = np.linalg.eigvalsh(case.sigma)[0] / 2
        problem = mx.Problem.from_moments(case.sigma - ridge * np.eye(len(case.sigma)), case.delta)
        penalty = mx.GroupElasticNet(ridge, weights=case.weights)
        return mx.solve(problem, case.lam, penalty).theta

    monkeypatch.setattr(DualNewton, "descent_limit", 0)
    report = mx.testing.check_solver(solve, 1e-5, skip=["singular", "large", *UNCERTIFIED])
    assert report, report
