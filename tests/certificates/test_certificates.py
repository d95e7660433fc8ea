import subprocess
import sys

import numpy as np
import pytest

import msdacvx as mx
from msdacvx.certificates import path as path_checker
from msdacvx.certificates.path import check_path
from msdacvx.penalties.binding import bind
from tests.helpers import ROOT, make_data, moments, norms


@pytest.fixture
def solved(wide):
    problem = mx.Problem.from_data(*wide)
    return problem, mx.solve_path(problem)[70]


def test_accepts_a_solution_with_or_without_its_witness(solved):
    problem, solution = solved
    assert mx.certify(problem, solution.theta, solution.lam).ok
    assert mx.certify(problem, solution.theta, solution.lam, dual=solution.certificate.dual).ok


def test_finds_a_witness_when_theta_is_not_its_own(solved):
    problem, solution = solved
    theta = mx.solve(problem, solution.lam * (1 + 1e-7)).theta
    assert not mx.certify(problem, theta, solution.lam, dual=theta).ok
    assert mx.certify(problem, theta, solution.lam).ok


@pytest.mark.parametrize("fault", ["scaled", "dropped", "added", "zero"])
def test_refuses_a_perturbed_theta(solved, fault):
    problem, solution = solved
    theta = solution.theta * {"scaled": 1.0001, "zero": 0}.get(fault, 1)
    if fault == "dropped":
        theta[solution.support[-1]] = 0
    if fault == "added":
        theta[np.flatnonzero(norms(theta) == 0)[0]] = 1e-9
    certificate = mx.certify(problem, theta, solution.lam)
    assert not certificate.ok and certificate.kkt_residual > 1e-5


def test_the_gap_bounds_the_excess_objective(wide, solved):
    problem, solution = solved
    Z, delta = moments(*wide)
    theta = 1.2 * solution.theta
    value = np.sum((Z @ theta) ** 2) / 2 - np.sum(delta * theta) + solution.lam * norms(theta).sum()
    gap = mx.certify(problem, theta, solution.lam).gap
    assert value - solution.objective <= gap <= 1.001 * (value - solution.objective)


@pytest.mark.parametrize("factor", [1.0001, 0.9999, 0.01])
def test_refuses_a_wrong_lambda(solved, factor):
    problem, solution = solved
    assert not mx.certify(problem, solution.theta, factor * solution.lam).ok


def test_refuses_a_forged_dual(solved):
    problem, solution = solved
    theta, lam = solution.theta, solution.lam
    # A smaller Φ would give a better bound, but is infeasible.
    for forged in (0 * theta, 0.9999 * theta):
        certificate = mx.certify(problem, theta, lam, dual=forged)
        assert not certificate.ok and certificate.gap == np.inf and certificate.dual is None
    feasible_but_poor = mx.certify(problem, theta, lam, dual=mx.solve(problem, 0.99 * lam).theta)
    assert not feasible_but_poor.ok and 1e-6 < feasible_but_poor.relative_gap < 1


def test_refuses_theta_on_an_excluded_row(tall):
    problem = mx.Problem.from_data(*tall)
    solution = mx.solve(problem, 0.5)
    weights = np.ones(12)
    weights[solution.support[0]] = np.inf
    assert not mx.certify(problem, solution.theta, 0.5, mx.GroupLasso(weights)).ok


@pytest.mark.parametrize("seed", range(5))
def test_screening_hides_no_violation_between_anchors(seed):
    X, y = make_data(40, 300, 3, seed)
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    path = mx.solve_path(problem)
    features = np.unique(np.concatenate([solution.support for solution in path]))
    thetas = np.array([solution.theta[features] for solution in path])
    spoiled = np.arange(3 + seed, 100, 11)
    thetas[spoiled] *= np.random.default_rng(seed).uniform(0, 2, thetas[spoiled].shape)
    figures = check_path(bind(None, problem), path.lambdas, features, thetas)
    for i in spoiled:
        alone = check_path(
            bind(None, problem), path.lambdas[i : i + 1], features, thetas[i : i + 1]
        )
        worst = norms(delta - Z.T @ Z[:, features] @ thetas[i]).max() / path.lambdas[i] - 1
        assert figures.kkt_residual[i] == pytest.approx(alone.kkt_residual[0])
        assert figures.kkt_residual[i] >= worst - 1e-12


@pytest.mark.parametrize("position", [0, 20, 42, 50, 93, 99])
@pytest.mark.parametrize("group_entries", [1, 2**24])
def test_screening_keeps_every_row_that_violates(monkeypatch, position, group_entries):
    monkeypatch.setattr(path_checker, "_GROUP_ENTRIES", group_entries)
    X, y = make_data(40, 300, 3)
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    path = mx.solve_path(problem)
    features = np.unique(np.concatenate([solution.support for solution in path]))
    directions = np.array([solution.theta[features] for solution in path]).transpose(2, 0, 1)
    sigma = Z[:, features].T @ Z

    def cleared():
        fixed = bind(None, problem), path.lambdas, features
        return path_checker.points_cleared(*fixed, directions, directions @ sigma[:, features])

    assert (cleared() < 100).sum() < 150 and (cleared() < 50).sum() < 50
    ratios = np.linalg.norm(delta.T[:, None] - directions @ sigma, axis=0) / path.lambdas[:, None]
    assert ratios[np.arange(100)[:, None] < cleared()].max() < 1 - 1e-6
    directions[:, position] += np.random.default_rng(0).standard_normal((2, len(features)))
    violating = norms(delta - (directions[:, position] @ sigma).T) > path.lambdas[position]
    assert violating.sum() > 5 and (cleared()[violating] <= position).all()


@pytest.mark.parametrize("shape", [(40, 300, 3), (60, 12, 4), (37, 2500, 5)])
def test_a_path_gets_the_figures_of_its_points_checked_alone(shape):
    problem = mx.Problem.from_data(*make_data(*shape))
    for solution in mx.solve_path(problem)[1::7]:
        alone = mx.certify(problem, solution.theta, solution.lam, dual=solution.theta)
        assert solution.certificate.kkt_residual == pytest.approx(alone.kkt_residual, abs=1e-12)
        assert solution.certificate.relative_gap == pytest.approx(alone.relative_gap, abs=1e-12)


@pytest.mark.parametrize("screen_entries", [0, 2**15])
@pytest.mark.parametrize("entrants", [[0], [3], [-4], [-1], [3, -1]], ids=str)
def test_refuses_a_path_exactly_where_it_lacks_a_feature(monkeypatch, entrants, screen_entries):
    """The path is optimal on its own rows, so only the rows outside can show the fault."""
    monkeypatch.setattr(path_checker, "SCREEN_ENTRIES", screen_entries)
    X, y = make_data(80, 600, 3)
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    whole = mx.solve_path(problem)
    order = list(dict.fromkeys(j for solution in whole for j in solution.support))
    weights = np.ones(600)
    weights[np.take(order, entrants)] = np.inf
    trace = mx.solve_path(problem, whole.lambdas, penalty=mx.GroupLasso(weights)).points
    figures = check_path(bind(None, problem), trace.lambdas, trace.features, trace.thetas)

    gradients = delta - Z.T @ Z[:, trace.features] @ trace.thetas
    excess = np.linalg.norm(gradients, axis=2).max(axis=1) / trace.lambdas - 1
    wrong = excess > 1e-6
    assert wrong.any() and np.array_equal(figures.optimality_error > 1e-6, wrong)
    np.testing.assert_allclose(figures.kkt_residual[wrong], excess[wrong], rtol=1e-6)
    assert np.isinf(figures.gap[wrong]).all()


def test_the_checker_imports_no_solver():
    code = (
        "import sys, msdacvx.certificates.check;"
        "print([m for m in sys.modules if m in ('msdacvx.solvers', 'cvxpy', 'numba')])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"
