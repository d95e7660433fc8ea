"""A user's function as the solver of `solve`, `solve_path`, `MSDA` and `MSDACV`."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx

X, y = mx.theory.paper_model(6, p=40).sample(30, seed=0)
X = X[:, :12]
PROBLEM = mx.Problem.from_data(X, y)
WEIGHTS = np.array([0, np.inf, 0.5, *np.ones(9)])


def fista(case):
    """Beck and Teboulle (2009), with the restarts of O'Donoghue and Candès (2015)."""
    step, t = 1 / np.linalg.eigvalsh(case.sigma)[-1], 1.0
    allowed = np.isfinite(case.weights)[:, None]
    limits = step * case.lam * np.where(allowed, case.weights[:, None], 0)
    theta = point = case.start
    for _ in range(20_000):
        new = point + step * (case.delta - case.sigma @ point)
        sizes = np.linalg.norm(new, axis=1, keepdims=True)
        new *= allowed * np.maximum(1 - limits / np.maximum(sizes, 1e-300), 0)
        if np.abs(new - point).max() < 1e-11:
            break
        t = 1.0 if np.vdot(point - new, new - theta) > 0 else t
        following = (1 + np.sqrt(1 + 4 * t**2)) / 2
        theta, point, t = new, new + (t - 1) / following * (new - theta), following
    return new


def plain_cvxpy(case):
    theta = cp.Variable(case.delta.shape)
    omega = (case.penalty or mx.GroupLasso()).expression(theta)
    fit = cp.sum_squares(np.linalg.cholesky(case.sigma).T @ theta) / 2
    model = cp.Problem(cp.Minimize(fit - cp.sum(cp.multiply(case.delta, theta)) + case.lam * omega))
    model.solve(cp.SCS, eps=1e-11)
    return theta.value


def too_short(case):
    return 0.9 * fista(case)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_fista_is_certified_and_its_answers_are_kept(weights):
    starts, answers = [], []

    def recorded(case):
        assert case.theta is None
        starts.append(case.start.copy())
        answers.append(fista(case))
        return answers[-1]

    penalty = mx.GroupLasso(weights)
    path = mx.solve_path(PROBLEM, [50, 1, 0.3, 0], penalty=penalty, solver=recorded)
    assert path.certified.all() and not starts[0].any()
    np.testing.assert_array_equal(starts[1:], answers[:-1])
    np.testing.assert_array_equal([each.theta for each in path], answers)
    for each in path:
        assert mx.certify(PROBLEM, each.theta, each.lam, penalty, dual=each.certificate.dual)


@pytest.mark.parametrize("penalty", [None, mx.SparseGroupLasso(0.5)])
def test_inexact_zeros_are_rounded_openly(penalty):
    solution = mx.solve(PROBLEM, 1.5, penalty, plain_cvxpy)
    assert solution.certificate.ok and "first rounded" in solution.certificate.statement
    assert solution.support.tolist() == mx.solve(PROBLEM, 1.5, penalty).support.tolist()


def test_a_wrong_answer_is_refused_and_not_repaired():
    with pytest.warns(ConvergenceWarning, match="too_short"):
        solution = mx.solve(PROBLEM, 1.0, solver=too_short)
    assert not solution.certificate.ok
    np.testing.assert_allclose(solution.theta, 0.9 * mx.solve(PROBLEM, 1.0).theta, atol=1e-5)


def test_changing_the_case_does_not_change_the_problem():
    def vandal(case):
        for array in (case.sigma, case.delta, case.weights, case.problem.delta, case.X):
            array *= 0
        return case.start

    with pytest.warns(ConvergenceWarning, match="vandal"):
        assert not mx.solve(PROBLEM, 1.0, solver=vandal).certificate.ok
    np.testing.assert_array_equal(PROBLEM.delta, mx.Problem.from_data(X, y).delta)


def unbounded(case):
    raise mx.UnboundedError("No.")


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (unbounded, "unbounded failed at λ = .* raised UnboundedError"),
        (lambda case: None, "no solution"),
        (lambda case: case.delta.T, "shape"),
        (lambda case: case.delta * np.nan, "NaN"),
    ],
)
def test_no_answer_is_an_error(solver, words):
    with pytest.raises(mx.SolverError, match=words):
        mx.MSDACV(solver=solver).fit(X, y)


def test_it_is_not_called_below_the_floor_or_for_a_concave_penalty():
    problem = mx.Problem.from_moments([[1, 1], [1, 1]], [3.0, 1.0])
    with pytest.raises(mx.UnboundedError, match="below the floor"):
        mx.solve(problem, 0.999, solver=unbounded)
    with pytest.warns(mx.FloorWarning):
        assert mx.solve_path(problem, [2, 0.5], solver=fista).certified.tolist() == [True]
    with pytest.raises(ValueError, match="convex penalty"):
        mx.solve(PROBLEM, 1.0, mx.GroupMCP(), fista)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_solver_of_paths_that_reads_the_samples(form):
    def from_samples(case):
        assert all(hasattr(case, name) for name in dir(mx.testing.cases()[0]) if name[0] != "_")
        return list(
            each.theta for each in mx.solve_path(mx.Problem.from_data(case.X, case.y), case.lambdas)
        )

    problem = mx.Problem.from_data(form(X), y, contrast="symmetric")
    assert mx.solve(problem, 0.5, solver=from_samples).certificate.ok


def test_the_classifiers(tmp_path):
    ours = mx.MSDACV(n_lambdas=6, cv=3, random_state=0).fit(X, y)
    model = pickle.loads(pickle.dumps(clone(ours).set_params(solver=fista).fit(X, y)))
    assert model.lam_ == ours.lam_ and model.path_.certified.all()
    np.testing.assert_array_equal(model.cv_mean_, ours.cv_mean_)
    for fitted in (model, mx.MSDA(height=0.5, solver=plain_cvxpy).fit(X, y)):
        mx.save_model(fitted, tmp_path / "model.json", X, y, overwrite=True)
        assert mx.check_model(tmp_path / "model.json", X, y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_wrong_solver_chooses_no_lambda():
    with pytest.raises(mx.SolverError, match="cannot be chosen"):
        mx.MSDACV(n_lambdas=4, solver=lambda case: 0.9 * fista(case)).fit(X, y)
