"""Penalties with a prox of all of θ, and cross-validation that rests on a prox."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from msdacvx.certificates.check import Candidates, check
from msdacvx.penalties.binding import bind
from msdacvx.solvers import fista
from msdacvx.solvers.floor import bracket_floor, lambda_max
from msdacvx.solvers.path.presolve import presolve
from tests.helpers import assert_is_ray, make_data
from tests.user_penalties import (
    Blocks,
    ElasticNet,
    MatrixElasticNet,
    NonNegative,
    Nuclear,
    WeightedLasso,
    WithProx,
)

WITH_A_PROX = [
    Blocks(),
    MatrixElasticNet(),
    WithProx(),
    NonNegative(),
    ElasticNet(0.1),
    WeightedLasso(np.linspace(1, 2, 80)),
]


def name(penalty):
    return type(penalty).__name__


def trusting(penalty, problem):
    return bind(penalty, problem).trusting_prox(objectives=True)


@pytest.mark.parametrize("penalty", [Blocks(), Nuclear(), MatrixElasticNet()], ids=name)
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.usefixtures("unreadable")
def test_solutions_match_plain_cvxpy(penalty, scale):
    X, y = make_data(30, 32, 3)
    problem = mx.Problem.from_data(scale * X, y)
    lam = (mx.lambda_max(problem, penalty) + mx.lambda_floor(problem, penalty).upper) / 2
    solution = mx.solve(problem, lam, penalty, "cd")
    assert solution.certificate and solution.certificate.claim == "optimal"
    if scale == 1:
        plain = mx.formulations.msda(problem, lam, penalty=penalty)
        plain.solve()
        assert solution.objective == pytest.approx(plain.problem.value, rel=1e-6)


@pytest.mark.parametrize("penalty", [mx.GroupSLOPE([1]), Blocks()], ids=name)
@pytest.mark.usefixtures("unreadable")
def test_columns_of_very_uneven_scale_are_solved(penalty):
    X, y = load_breast_cancer(return_X_y=True)
    problem = mx.Problem.from_data(X[:, :28], y)
    solution = mx.solve(problem, 0.01, penalty)
    plain = mx.formulations.msda(problem, 0.01, penalty=penalty)
    plain.solve()
    assert solution.certificate
    assert solution.objective == pytest.approx(plain.problem.value, rel=1e-6)


class PairedRows(mx.Penalty):
    """The group lasso, with rows 2i and 2i + 1 held equal. Its prox spreads into a zero row."""

    def expression(self, theta):
        return cp.sum(cp.norm(theta, axis=1)), [theta[::2] == theta[1::2]]

    def prox_matrix(self, theta, step):
        means = (theta[::2] + theta[1::2]).repeat(2, axis=0) / 2
        sizes = np.linalg.norm(means, axis=1, keepdims=True)
        return means * (1 - step / np.maximum(sizes, step))


@pytest.mark.parametrize("penalty", [mx.GroupSLOPE([2, 1.5, 1.2, 1]), PairedRows()], ids=name)
@pytest.mark.parametrize("largest_support", [600, 0], ids=["block", "products"])
@pytest.mark.usefixtures("unreadable")
def test_a_working_set_loses_no_row(penalty, largest_support, monkeypatch):
    # So small a set, never checked again, misses rows that only the certificate can find.
    monkeypatch.setattr(fista, "_SPARE_ROWS", 1)
    monkeypatch.setattr(fista, "_UNCHECKED_RATIO", 0)
    monkeypatch.setattr(fista.settings, "largest_support", largest_support)
    problem = mx.Problem.from_data(*make_data(40, 120, 3))
    path = mx.solve_path(problem, n_lambdas=5, min_ratio=0.5, penalty=penalty, solver="cd")
    plain = mx.formulations.msda(problem, path.lambdas[-1], penalty=penalty)
    plain.solve()
    assert path.certified.all() and len(path[-1].support) > 4
    assert path[-1].objective == pytest.approx(plain.problem.value, rel=1e-6)


@pytest.mark.usefixtures("route")
def test_a_path_is_certified_from_the_expression_and_ends_at_the_floor(wide):
    problem = mx.Problem.from_data(*wide)
    path = mx.solve_path(problem, n_lambdas=6, penalty=Blocks())
    assert path.stop_reason == "floor" and len(path[-1].support) % 4 == 0
    assert all(s.certificate and s.certificate.relative_gap <= 1e-6 for s in path)
    with pytest.raises(mx.UnboundedError) as refusal:
        mx.solve(problem, 0.8 * path.lambdas[-1], Blocks())
    assert_is_ray(*wide, refusal.value.ray, 0)


@pytest.mark.usefixtures("route")
def test_unboundedness_is_found_where_no_floor_is_expected(tall):
    X, y = tall
    problem = mx.Problem.from_data(np.column_stack([X, 3 * y]), y)
    with pytest.raises(mx.UnboundedError):
        mx.solve(problem, 1.0, Blocks())


@pytest.mark.parametrize("error", [1e-3, -1e-3, 0.5])
def test_a_wrong_prox_matrix_is_never_certified(tall, error, route):
    problem, solver = mx.Problem.from_data(*tall), "cd" if route == "atoms" else "auto"
    with pytest.warns(ConvergenceWarning, match="check_penalty"):
        assert not mx.solve(problem, 0.5, Blocks(error), solver).certificate


def test_a_prox_matrix_is_not_used_if_the_expression_can_be_read(tall):
    problem = mx.Problem.from_data(*tall)
    solution, right = mx.solve(problem, 0.5, Blocks(0.5)), mx.solve(problem, 0.5, Blocks(), "cd")
    assert solution.certificate and solution.objective == pytest.approx(right.objective)


@pytest.mark.parametrize(
    ("penalty", "route"),
    [
        (Blocks(0.1), "cones"),
        (WithProx(0.1), "cones"),
        # The path is found to be uncertified before the prox is found to be the cause.
        pytest.param(
            WithProx(0.1), "atoms", marks=pytest.mark.filterwarnings("ignore:.*fall short")
        ),
    ],
    indirect=["route"],
)
@pytest.mark.usefixtures("route")
def test_a_wrong_prox_chooses_no_lambda_and_gives_no_oracle_range(tall, penalty):
    with pytest.raises(ValueError, match="prox disagrees with its expression"):
        mx.MSDACV(cv=2, n_lambdas=5, penalty=penalty).fit(*tall)
    problem = mx.Problem.from_data(*tall)
    with pytest.raises(ValueError, match="prox disagrees with its expression"):
        mx.theory.oracle_range(problem, [0, 1, 2, 3], penalty=penalty, n_lambdas=20)


@pytest.mark.usefixtures("unreadable")
def test_a_prox_matrix_of_the_wrong_shape_is_named(tall):
    class Transposed(Blocks):
        def prox_matrix(self, theta, step):
            return theta.T

    with pytest.raises(ValueError, match="prox_matrix must return an array shaped like θ"):
        mx.solve(mx.Problem.from_data(*tall), 0.5, Transposed())


@pytest.mark.parametrize("penalty", WITH_A_PROX, ids=name)
@pytest.mark.usefixtures("unreadable")
def test_limits_from_the_prox_agree_with_those_from_the_expression(wide, penalty):
    problem = mx.Problem.from_data(*wide)
    presolved, exact = presolve(trusting(penalty, problem)), mx.lambda_floor(problem, penalty)
    assert lambda_max(presolved) == pytest.approx(mx.lambda_max(problem, penalty), rel=2e-4)
    floor = bracket_floor(presolved, 0.05)
    assert exact.lower * (1 - 1e-4) <= floor.upper <= 1.08 * exact.upper + 1e-4


@pytest.mark.parametrize("penalty", WITH_A_PROX, ids=name)
@pytest.mark.usefixtures("unreadable")
def test_cross_validation_says_what_rests_on_the_prox(wide, penalty):
    model = mx.MSDACV(cv=2, n_lambdas=8, penalty=penalty).fit(*wide)
    assert model.solution_.certificate and model.solution_.certificate.claim == "optimal"
    point, problem = model.path_[5], model.training_problem(*wide)
    assert point.certificate and point.certificate.claim == "fixed_point"
    assert point.certificate.gap == np.inf and "on trust" in point.certificate.statement
    reference = mx.solve(problem, point.lam, penalty, "cvxpy")
    assert point.objective == pytest.approx(reference.objective, rel=1e-5)


@pytest.mark.parametrize("penalty", [Blocks(), WithProx(), NonNegative()], ids=name)
@pytest.mark.parametrize("fault", ["scaled", "missing"])
@pytest.mark.usefixtures("unreadable")
def test_the_fixed_point_check_refuses_exactly_the_damaged_points(penalty, fault):
    X, y = make_data(40, 600, 3)
    model = mx.MSDACV(cv=2, n_lambdas=40, penalty=penalty).fit(X, y)
    thetas = np.array([solution.theta for solution in model.path_])
    damaged, first = np.arange(40) % 7 == 5, model.path_[1].support[0]
    if fault == "scaled":
        thetas[damaged] *= 1.001
    else:  # The row is then outside the candidates' features, where screening applies.
        damaged = thetas[:, first].any(axis=1)
        thetas[:, first] = 0
    features = np.flatnonzero(thetas.any(axis=(0, 2)))
    candidates = Candidates(model.path_.lambdas, features, thetas[:, features])
    residuals = check(trusting(penalty, model.training_problem(X, y)), candidates, 1e-6)
    assert np.array_equal(residuals.optimality_error > 1e-6, damaged)
