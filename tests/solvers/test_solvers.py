import json

import numpy as np
import pytest

import msdacvx as mx
from msdacvx.penalties.binding import bind
from msdacvx.solvers import descent
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.path.driver import solve_lambdas
from tests.helpers import (
    KNOWN,
    assert_agree,
    assert_certificate_is_true,
    make_data,
    real_data,
    shared_file,
)

SOLVERS = ["cd", "cvxpy"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "sigma, delta, lam, theta",
    [
        ([[2]], [4], 1, [[1.5]]),
        ([[1]], [[3, 4]], 4, [[0.6, 0.8]]),
        ([[1, 2], [2, 5]], [2, 3], 1, [[1], [0]]),
        (0.25 * np.eye(3) + 0.75, [1, 1, 1], 0.1, [[0.36]] * 3),
    ],
)
def test_known_values(solver, sigma, delta, lam, theta):
    solution = mx.solve(mx.Problem.from_moments(sigma, delta), lam, solver=solver)
    np.testing.assert_allclose(solution.theta, theta, atol=1e-7)
    assert solution.certificate.ok


def compare_with_clarabel(X, y, weights=None, points=(15, 55, 99)):
    problem, penalty = mx.Problem.from_data(X, y), mx.GroupLasso(weights)
    path = mx.solve_path(problem, penalty=penalty, solver="cd")
    assert len(path) == 100
    for solution in path:
        assert_certificate_is_true(X, y, solution, 1.0 if weights is None else weights)
    for i in points:
        assert_agree(path[i], mx.solve(problem, path[i].lam, penalty, "cvxpy"))


@pytest.mark.parametrize("number", range(1, 7))
def test_paper_models_agree_with_clarabel(number):
    compare_with_clarabel(*mx.theory.paper_model(number, p=60).sample(12, seed=number))


@pytest.mark.parametrize("name", KNOWN)
def test_real_data_agree_with_clarabel(name):
    compare_with_clarabel(*real_data(name))


@pytest.mark.parametrize("p", [15, 70])
@pytest.mark.parametrize("classes", range(2, 11))
def test_random_weighted_problems_agree_with_clarabel(classes, p):
    weights = np.random.default_rng(classes).uniform(0.3, 3, p)
    compare_with_clarabel(*make_data(40, p, classes, seed=classes), weights, points=(30, 90))


def test_plain_formulation_has_the_same_optimum(wide):
    problem = mx.Problem.from_data(*wide)
    solution = mx.solve_path(problem)[60]
    formulation = mx.formulations.msda(problem, solution.lam)
    np.testing.assert_allclose(formulation.solve(), solution.theta, atol=1e-3)
    assert formulation.problem.value == pytest.approx(solution.objective, rel=1e-7)


def test_matches_the_authors_package():
    X, y = real_data("ibd")
    for fit in json.loads(shared_file("reference/ibd_msda.json").read_text())["fits"]:
        model = mx.MSDA(fit["lam"], tol=1e-9).fit(X, y)
        np.testing.assert_allclose(model.solution_.theta, fit["theta"], atol=1e-6, rtol=0)
        assert model.predict(X).tolist() == fit["training_predictions"]


def test_default_grids(tall):
    for data, ratio in [(tall, 0.001), (mx.theory.paper_model(1).sample(75, 0), 0.2)]:
        problem = mx.Problem.from_data(*data)
        path, top = mx.solve_path(problem), mx.lambda_max(problem)
        np.testing.assert_allclose(path.lambdas, np.geomspace(top, ratio * top, 100))
        assert path.stop_reason == "completed"
        assert len(path[0].support) == 0 < len(path[1].support)


@pytest.mark.parametrize("solver", SOLVERS)
def test_max_features_stops_before_the_first_larger_support(tall, solver):
    problem = mx.Problem.from_data(*tall)
    whole = mx.solve_path(problem, n_lambdas=20)
    path = mx.solve_path(problem, n_lambdas=20, max_features=4, solver=solver)
    assert path.stop_reason == "max_features"
    assert len(path) == next(i for i, s in enumerate(whole) if len(s.support) > 4)


def test_given_lambdas_are_sorted_and_may_repeat_or_reach_zero(tall):
    path = mx.solve_path(mx.Problem.from_data(*tall), [0.1, 0, 50, 0.1, 1])
    assert path.lambdas.tolist() == [50, 1, 0.1, 0.1, 0]
    assert all(solution.certificate.ok for solution in path)
    assert [s.lam for s in path[-2:]] == [0.1, 0]


def test_path_predicts_as_the_classifier_does(wide):
    path = mx.solve_path(mx.Problem.from_data(*wide))
    X_new, _ = make_data(50, 80, 3, seed=1)
    predictions = path.predict(X_new)
    assert predictions.shape == (50, 100)
    for i in (0, 3, 50, 99):
        assert (predictions[:, i] == mx.MSDA(path[i].lam).fit(*wide).predict(X_new)).all()


def test_a_formulation_takes_a_constraint_and_reports_bad_statuses(tall, wide):
    formulation = mx.formulations.msda(mx.Problem.from_data(*tall), 0.2)
    assert formulation.solve().min() < -0.1
    assert formulation.constrain(formulation.theta >= 0).solve().min() > -1e-7
    with pytest.raises(mx.InfeasibleError):
        formulation.constrain(formulation.theta >= 1, formulation.theta <= 0).solve()
    with pytest.raises(mx.UnboundedError):
        mx.formulations.msda(mx.Problem.from_data(*wide), 0.01).solve()


def test_an_inaccurate_status_is_not_a_solution(tall, monkeypatch):
    call = mx.formulations.call_clarabel
    monkeypatch.setattr(
        mx.formulations,
        "call_clarabel",
        lambda data, options: call(data, options | {"max_iter": 2}),
    )
    with pytest.raises(mx.SolverError, match="status"):
        mx.solve(mx.Problem.from_data(*tall), 0.2, solver="cvxpy")


def test_the_reference_never_runs_descent(wide, monkeypatch):
    monkeypatch.setattr("msdacvx.solvers.descent.sweeps.descend", None)
    path = mx.solve_path(mx.Problem.from_data(*wide), n_lambdas=4, solver="cvxpy")
    assert [solution.certificate.ok for solution in path] == [True] * 4


@pytest.mark.parametrize("twin", [0, 200])
def test_likely_features_do_not_choose_between_equal_columns(monkeypatch, twin):
    """Folds are given the full path's features, which must not leak the held-out samples."""
    X, y = make_data(60, 200, 3)
    X[:, 0] += 2 * y
    problem = mx.Problem.from_data(np.column_stack([X, X[:, 0]]), y)
    plain = mx.solve_path(problem, min_ratio=0.3)
    monkeypatch.setattr(descent, "_MIN_INCREMENT", 1)  # So the other twin is found later.
    request = Request(1e-6, 1e-6, MAX_ITER, 201, likely=np.array([150, twin, 7]))
    hinted = solve_lambdas(bind(None, problem), plain.lambdas, request)
    assert plain[-1].theta[[0, 200]].any()
    for index in (10, 50, 99):
        support, rows, _ = hinted[index].sparse_theta
        assert np.array_equal(support, plain[index].support)
        np.testing.assert_allclose(rows, plain[index].theta[support], atol=1e-9)


def test_a_feature_missed_by_every_leap_is_caught_by_the_certificate(monkeypatch):
    problem = mx.Problem.from_data(*make_data(80, 60, 3))
    expected = mx.solve_path(problem, min_ratio=0.1)
    monkeypatch.setattr(descent, "_MIN_INCREMENT", 2)
    monkeypatch.setattr(descent, "_CLEAR_OF_ENTRY", np.inf)
    path = mx.solve_path(problem, min_ratio=0.1)
    assert len(path[-1].support) > 10 and all(solution.certificate.ok for solution in path)
    np.testing.assert_allclose(path[-1].theta, expected[-1].theta, atol=1e-5)


@pytest.mark.parametrize("penalty", [mx.GroupLinf(), mx.SparseGroupLasso(0.6)], ids=repr)
@pytest.mark.parametrize("seed", range(6))
def test_the_reference_settles_kinks_within_rows_at_a_tiny_lambda(penalty, seed):
    generator = np.random.default_rng(seed)
    root = np.eye(5) + 0.4 * generator.standard_normal((5, 5))
    sigma = root @ root.T + 0.2 * np.eye(5)
    problem = mx.Problem.from_moments(sigma, sigma @ generator.integers(-1, 2, (5, 3)))
    assert mx.solve(problem, 1e-4, penalty, "cvxpy").certificate
