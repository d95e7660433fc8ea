"""LPD for more than two classes."""

import numpy as np
import pytest

import msdacvx as mx
from msdacvx.certificates.lpd_road_dsda import Columns, check_lpd, is_lpd_ray
from tests import plain_methods as plain
from tests.helpers import make_data, real_data


def size(theta):
    return np.linalg.norm(theta, axis=1).sum()


@pytest.mark.parametrize(("n", "p", "classes"), [(60, 10, 3), (30, 70, 3), (40, 25, 5)])
def test_it_matches_plain_cvxpy(n, p, classes):
    problem = mx.Problem.from_data(*make_data(n=n, p=p, classes=classes))
    lam = (mx.lambda_floor(problem).upper + mx.lambda_max(problem)) / 2
    solution, expected = mx.lpd(problem, lam), plain.lpd(problem.sigma, problem.delta, lam)
    assert solution.certificate and 0 < len(solution.support) < p
    assert solution.objective == pytest.approx(size(expected), rel=1e-6)
    for theta in solution.theta, mx.formulations.lpd(problem, lam).solve():
        np.testing.assert_allclose(theta, expected, atol=1e-3 * np.abs(expected).max())


def test_the_ends_of_the_path(tall):
    problem = mx.Problem.from_data(*tall)
    top, bottom = mx.lpd(problem, mx.lambda_max(problem)), mx.lpd(problem, 0)
    assert top.certificate and bottom.certificate and not top.theta.any()
    np.testing.assert_allclose(bottom.theta, np.linalg.solve(problem.sigma, problem.delta))


def test_below_the_floor_a_ray_proves_it(wide):
    problem = mx.Problem.from_data(*wide)
    floor = mx.lambda_floor(problem)
    assert mx.lpd(problem, 1.01 * floor.upper).certificate
    with pytest.raises(mx.InfeasibleError) as error:
        mx.lpd(problem, 0.99 * floor.lower)
    ray, delta = error.value.ray, problem.delta
    assert np.abs(problem.sigma @ ray).max() < 1e-12
    assert np.vdot(delta, ray) > 0.99 * floor.lower * size(ray)
    columns = Columns(problem.factor.columns(np.arange(len(delta))))
    assert not is_lpd_ray(columns, delta, 1.01 * floor.upper, ray)
    assert not is_lpd_ray(columns, delta, 0.99 * floor.lower, ray + 1e-9)


def test_no_witness_makes_the_gap_too_small():
    # Both features are one column, so (1, −1) is null. The minimum is ‖δ_j‖ − λ = 4.
    Z, delta = np.ones((1, 2)), np.array([[3.0, 4], [3, 4]])
    best, generator = np.array([[2.4, 3.2], [0, 0]]), np.random.default_rng(0)
    for scale in 10.0 ** np.arange(-3, 20):
        hidden = scale * np.outer([1, -1], generator.standard_normal(2))
        for dual in best / 4 + hidden, scale * best, hidden:
            assert check_lpd(Z, delta, 1.0, 1.25 * best, dual, 1e-6).gap >= 1 - 1e-12
            assert not check_lpd(Z, delta, 1.0, 0.9 * best, dual, 1e-6, reference=0.9 * best)


def test_the_classifier_takes_three_classes(tall):
    model = mx.LPD().fit(*tall)
    assert model.solution_.certificate and model.directions_.shape == (12, 2)
    assert model.score(*tall) > 0.6


def test_at_full_width():
    problem = mx.Problem.from_data(*real_data("srbct"))
    lam = 0.7 * mx.lambda_max(problem)
    solution = mx.lpd(problem, lam)
    # MSDA's solution is feasible for LPD.
    assert solution.certificate and solution.objective <= size(mx.solve(problem, lam).theta)
