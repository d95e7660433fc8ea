import numpy as np
import pytest

import msdacvx as mx
from msdacvx._utils.rows import SparseRows
from msdacvx.certificates.rays import ray_gain
from tests.helpers import (
    KNOWN,
    assert_certificate_is_true,
    assert_is_ray,
    make_data,
    moments,
    norms,
    real_data,
)
from verification.benchmarks.problems import expression_like


def assert_witnessed(X, y, floor, rtol, weights=1.0):
    Z, delta = moments(X, y)
    assert floor.lower <= floor.upper <= floor.lower * (1 + rtol)
    assert_is_ray(X, y, floor.ray, floor.lower * (1 - 1e-9), weights)
    assert (norms(delta - Z.T @ (Z @ floor.dual)) <= floor.upper * (weights + 1e-7)).all()


@pytest.mark.parametrize("name", KNOWN)
def test_real_floors(name):
    X, y = real_data(name)
    problem, (top, known) = mx.Problem.from_data(X, y), KNOWN[name]
    floor = mx.lambda_floor(problem)
    last_digit = 10.0 ** -len(str(known).split(".")[1])
    assert mx.lambda_max(problem) == pytest.approx(top, rel=1e-6)
    assert floor.lower - last_digit / 2 <= known <= floor.upper + last_digit / 2
    assert_witnessed(X, y, floor, 1e-3)
    with pytest.raises(mx.UnboundedError) as refusal:
        mx.solve(problem, 0.99 * known)
    assert_is_ray(X, y, refusal.value.ray, 0.99 * known)
    assert_certificate_is_true(X, y, mx.solve(problem, 1.01 * known))


def test_default_path_ends_just_above_the_floor():
    path = mx.solve_path(mx.Problem.from_data(*real_data("srbct")))
    assert (len(path), path.stop_reason) == (100, "floor")
    assert 1 < path.lambdas[-1] / KNOWN["srbct"][1] <= 1.1


@pytest.mark.parametrize("solver", ["cd", "cvxpy"])
@pytest.mark.parametrize("classes", [2, 3, 7])
def test_both_sides_of_a_weighted_floor(classes, solver):
    X, y = make_data(28, 90, classes, seed=classes)
    weights = np.random.default_rng(0).uniform(0.5, 2, 90)
    weights[7] = 0
    problem, penalty = mx.Problem.from_data(X, y), mx.GroupLasso(weights)
    floor = mx.lambda_floor(problem, penalty, rtol=1e-6)
    assert_witnessed(X, y, floor, 1e-6, weights)
    assert_certificate_is_true(
        X, y, mx.solve(problem, 1.002 * floor.upper, penalty, solver), weights
    )
    for share in (0.998, 0.3, 0):
        with pytest.raises(mx.UnboundedError) as refusal:
            mx.solve(problem, share * floor.lower, penalty, solver)
        assert_is_ray(X, y, refusal.value.ray, share * floor.lower, weights)


def test_a_path_over_given_lambdas_ends_with_a_warning(wide):
    problem = mx.Problem.from_data(*wide)
    lambdas = mx.lambda_floor(problem).upper * np.array([2, 1.5, 1.05, 0.9, 0.5])
    with pytest.warns(mx.FloorWarning, match="3 of 5"):
        path = mx.solve_path(problem, lambdas)
    assert (len(path), path.stop_reason) == (3, "floor")
    with pytest.warns(mx.FloorWarning, match="0 of 2"):
        assert len(mx.solve_path(problem, lambdas[3:])) == 0


def test_no_floor_when_sigma_is_invertible(tall):
    floor = mx.lambda_floor(mx.Problem.from_data(*tall))
    assert (floor.lower, floor.upper, floor.ray) == (0, 0, None)


def test_a_floor_at_lambda_max_leaves_one_point():
    problem = mx.Problem.from_data([[1, 1], [-1, -1], [1, -1]], [1, 1, 2])
    assert mx.lambda_floor(problem).lower == pytest.approx(1)
    path = mx.solve_path(problem)
    assert (path.lambdas.tolist(), path.stop_reason) == ([1], "floor")


def test_a_ray_outside_the_null_space_is_refused(wide):
    problem = mx.Problem.from_data(*wide)
    ray = mx.lambda_floor(problem).ray
    assert ray_gain(problem, SparseRows.of(ray)) > 0
    assert ray_gain(problem, SparseRows.of(-ray)) == 0
    ray[0] += 1e-6 * np.abs(ray).max()
    assert ray_gain(problem, SparseRows.of(ray)) == 0


@pytest.mark.parametrize("seed", range(8))
def test_a_path_through_the_floor_keeps_every_lambda_above_it(seed):
    """A ray found far down the grid must not end a second attempt at an earlier point."""
    problem = mx.Problem.from_data(*expression_like(80, 100, 4, seed))
    floor = mx.lambda_floor(problem)
    grid = floor.upper * np.r_[np.geomspace(8, 1.02, 17), np.geomspace(0.9, 0.5, 7)]
    with pytest.warns(mx.FloorWarning, match="after 17 of 24"):
        path = mx.solve_path(problem, grid)
    assert len(path) == 17 and all(solution.certificate.ok for solution in path)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("spread", [0.0, 1.0, 3.0])
def test_splitting_alone_brackets_columns_of_unequal_scale(classes, spread, monkeypatch):
    X, y = make_data(40, 300, classes, seed=classes)
    X = X * np.exp(spread * np.random.default_rng(0).standard_normal(300))
    problem = mx.Problem.from_data(X, y)
    by_clarabel = mx.lambda_floor(problem, rtol=1e-5)
    monkeypatch.delattr("msdacvx.solvers.floor.from_row_norm._Restriction.solve_conic")
    floor = mx.lambda_floor(problem, rtol=1e-3)
    assert_witnessed(X, y, floor, 1e-3)
    assert floor.lower <= by_clarabel.upper
    assert by_clarabel.lower <= floor.upper
