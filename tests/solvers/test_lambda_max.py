"""No solver leaves a tiny row at λ_max, which the refitted classifier would use in full."""

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from msdacvx.penalties.binding import bind
from msdacvx.solvers.floor.from_expression import conic_lambda_max
from tests.user_penalties import PlainGroupLasso

SLOPE = mx.GroupSLOPE([2, 1.5, 1])


class UsersSlope(mx.Penalty):
    def expression(self, theta):
        return SLOPE.expression(theta)

    def prox_matrix(self, theta, step):
        return SLOPE.prox_matrix(theta, step)


def sample(seed):
    return mx.theory.paper_model(1, p=20).sample(10, seed=seed)


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
@pytest.mark.parametrize(
    ("penalty", "unpenalised"),
    [
        (SLOPE, []),
        (SLOPE.with_ridge(0.3), []),
        (mx.GroupLinf(), []),
        (mx.GroupElasticNet(0.3, weights=np.linspace(0, 3, 20)), [0]),
        (PlainGroupLasso().with_ridge(0.3), []),
    ],
)
@pytest.mark.usefixtures("route")
def test_no_penalised_row_is_selected(penalty, unpenalised, solver):
    for seed in range(4):
        problem = mx.Problem.from_data(*sample(seed))
        solution = mx.solve(problem, mx.lambda_max(problem, penalty), penalty, solver)
        assert solution.certificate and solution.support.tolist() == unpenalised


def test_nor_is_one_under_a_users_prox():
    for seed in range(4):
        problem = mx.Problem.from_data(*sample(seed))
        assert len(mx.solve(problem, mx.lambda_max(problem, SLOPE), UsersSlope()).support) == 0


def test_a_limit_on_the_features_leaves_slope_a_path():
    for seed in range(4):
        model = mx.MSDACV(penalty=SLOPE, max_features=3, n_lambdas=5).fit(*sample(seed))
        assert len(model.path_[0].support) == 0


class Boxed(mx.Penalty):
    def __init__(self, width):
        self.width = width

    def expression(self, theta):
        return cp.sum(cp.norm(theta, 2, axis=1)), [cp.abs(theta) <= self.width]


@pytest.mark.parametrize(("unit", "width"), [(1, 1), (1e-6, 1), (1, 1e-7), (1, 1e6)])
def test_a_box_does_not_raise_the_conic_lambda_max(unit, width):
    X, y = mx.theory.paper_model(3, p=30).sample(10, seed=2)
    problem = mx.Problem.from_data(unit * X, y)
    found = conic_lambda_max(problem, bind(Boxed(width), problem).conic)
    assert found == pytest.approx(problem.delta_size, rel=2e-7)
