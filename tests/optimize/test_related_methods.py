import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

import msdacvx as mx
from msdacvx.certificates.lpd_road_dsda import (
    Columns,
    LeastSquares,
    check_least_squares,
    check_lpd,
    is_lpd_ray,
)
from msdacvx.solvers import least_squares
from msdacvx.theory import equivalence
from tests.helpers import assert_is_ray, make_data, moments, real_data
from verification import references

X4, Y4 = np.array([[1, 1], [-1, -1], [4, 1], [2, 3]]), np.array([1, 1, 2, 2])


def test_known_values():
    lpd = mx.lpd(mx.Problem.from_moments([[1, 2], [2, 5]], [2, 3]), 1)
    np.testing.assert_allclose(lpd.theta, [[0], [0.5]], atol=1e-12)
    assert lpd.support.tolist() == [1]
    np.testing.assert_allclose(mx.road(mx.Problem.from_data(X4, Y4), 0.5).theta, [[1 / 4], [1 / 8]])
    np.testing.assert_allclose(mx.dsda(X4, Y4, 2 / 3).theta, [[1 / 6], [1 / 12]])


def test_dsda_is_the_lasso():
    X, y = make_data(40, 60, 2)
    lasso = Lasso(alpha=3 / 80, tol=1e-14, max_iter=10**5).fit(X, y + 1)
    solution = mx.dsda(X, y, 3)
    np.testing.assert_allclose(solution.theta[:, 0], lasso.coef_, atol=1e-9)
    assert solution.support.tolist() == np.flatnonzero(lasso.coef_).tolist()


def test_lpd_matches_a_simplex_solver():
    X, y = make_data(40, 60, 2)
    Z, delta = moments(X, y)
    block = np.hstack([Z.T @ Z, -Z.T @ Z])
    vertex = linprog(np.ones(120), np.vstack([block, -block]), 0.7 + np.append(delta, -delta)).x
    solution = mx.lpd(mx.Problem.from_data(X, y), 0.7)
    np.testing.assert_allclose(solution.theta[:, 0], vertex[:60] - vertex[60:], atol=1e-7)
    assert solution.support.tolist() == np.flatnonzero(vertex[:60] - vertex[60:]).tolist()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("share", [0, 0.05, 0.5, 1, 3])
def test_all_three_are_certified_at_any_scale_with_awkward_columns(scale, share):
    X, y = make_data(40, 8, 2)
    X = np.column_stack([X, X[:, 0], np.full(40, 0.1)]) * scale
    problem = mx.Problem.from_data(X, y)
    lam = share * mx.lambda_max(problem)
    for solution in (mx.lpd(problem, lam), mx.road(problem, lam), mx.dsda(X, y, 20 * lam)):
        assert solution.certificate.ok and 9 not in solution.support


@pytest.mark.parametrize("name", ["ibd", "penicillium"])
def test_certified_on_real_data(name):
    X, y = real_data(name)
    X, y = X[y <= 2], y[y <= 2]
    problem = mx.Problem.from_data(X, y)
    lam = mx.lambda_max(problem) / 2
    assert mx.lpd(problem, lam).certificate.ok
    assert mx.theory.check_equivalence(X, y, lam).holds


def test_lpd_is_infeasible_below_the_floor():
    X, y = make_data(20, 50, 2)
    problem = mx.Problem.from_data(X, y)
    floor = mx.lambda_floor(problem)
    assert mx.lpd(problem, 1.01 * floor.upper).certificate.ok
    with pytest.raises(mx.InfeasibleError) as refusal:
        mx.lpd(problem, 0.99 * floor.lower)
    assert_is_ray(X, y, refusal.value.ray, 0.99 * floor.lower)


def test_wrong_answers_are_refused():
    Z, delta = moments(X4, Y4)
    road = LeastSquares(Z, np.zeros(4), 0.5, delta[:, 0])
    dsda = LeastSquares(X4 - X4.mean(axis=0), Y4 - 1.5, 2 / 3)
    for squares, right in [(road, np.array([1 / 4, 1 / 8])), (dsda, np.array([1 / 6, 1 / 12]))]:
        assert check_least_squares(squares, right, 1e-6).ok
        for wrong in (1.001 * right, right + [2e-4, -3e-4], 0 * right):
            assert not check_least_squares(squares, wrong, 1e-6).ok
    solution = mx.lpd(mx.Problem.from_data(X4, Y4), 1)
    theta, dual = solution.theta[:, 0], solution.certificate.dual[:, 0]
    assert check_lpd(Z, delta[:, 0], 1, theta, dual, 1e-6).ok
    for wrong in [(1.001 * theta, dual), (0.999 * theta, dual), (1.1 * theta, 1.1 * dual)]:
        assert not check_lpd(Z, delta[:, 0], 1, *wrong, 1e-6).ok


def test_three_classes_are_refused(tall):
    problem = mx.Problem.from_data(*tall)
    for call in (
        lambda: mx.road(problem, 1),
        lambda: mx.dsda(*tall, 1),
    ):
        with pytest.raises(ValueError, match="two classes"):
            call()


def noise(n, p, seed=0):
    generator, y = np.random.default_rng(seed), np.arange(n) % 2
    return generator.standard_normal((n, p)) + 1.5 * generator.standard_normal((2, p))[y], y


@pytest.mark.parametrize(
    ("name", "lam", "objective"),
    [("srbct", 2.58213, 1.29932), ("penicillium", 4364.02, 8.46226e-4)],
)
def test_lpd_at_full_width(name, lam, objective):
    X, y = real_data(name)
    solution = mx.lpd(mx.Problem.from_data(X[y <= 2], y[y <= 2]), lam)
    # These λs are rounded to six digits, and the minimum moves by ‖u‖₁ for each unit of λ.
    allowed = 2e-6 * lam * np.abs(solution.certificate.dual).sum() + 5e-6 * objective
    assert solution.certificate.ok and abs(solution.objective - objective) <= allowed


@pytest.mark.parametrize("lam", [1e-6, 1e-3, 1])
def test_a_small_penalty_on_wide_real_data(lam):
    X, y = real_data("penicillium")
    X, y = X[y != 2, :400], y[y != 2]
    assert mx.road(mx.Problem.from_data(X, y), lam).certificate.ok
    assert mx.dsda(X, y, lam).certificate.ok


@pytest.mark.parametrize("scale", [1e3, 1e6, 1e12, 1e50])
def test_without_a_penalty_a_columns_units_change_nothing(scale):
    X, y = noise(30, 2)
    units = np.array([scale, 1 / scale])
    for solve in (
        lambda X: mx.lpd(mx.Problem.from_data(X, y), 0),
        lambda X: mx.road(mx.Problem.from_data(X, y), 0),
        lambda X: mx.dsda(X, y, 0),
    ):
        solution = solve(X * units)
        assert solution.certificate.ok
        np.testing.assert_allclose(solution.theta[:, 0] * units, solve(X).theta[:, 0], rtol=1e-9)


@pytest.mark.parametrize("distance", [1e-9, 1e-12, 1e-15])
def test_nearly_equal_columns_are_not_mistaken_for_equal_ones(distance):
    X, y = noise(30, 3)
    X[:, 1] = X[:, 0] + distance * X[:, 1]
    problem = mx.Problem.from_data(X, y)
    for solve in (
        lambda: mx.lpd(problem, 0),
        lambda: mx.road(problem, 0),
        lambda: mx.dsda(X, y, 0),
    ):
        with pytest.warns(ConvergenceWarning, match="working precision"):
            assert not solve().certificate


def test_dsda_is_certified_with_exactly_dependent_columns():
    X, y = noise(30, 3)
    indicators = np.eye(3)[np.arange(30) % 3]
    solution = mx.dsda(np.hstack([X, indicators]), y, 0)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(
        mx.dsda(np.hstack([X, indicators[:, 1:]]), y, 0).objective
    )


@pytest.mark.parametrize("shift", [0, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("share", [0.1, 1 - 1e-9, 1 - 2**-53])
def test_a_far_apart_column_and_lambdas_next_to_the_largest(shift, share):
    X, y = noise(20, 4)
    X[:, 0] += shift * y
    problem = mx.Problem.from_data(X, y)
    lam = share * mx.lambda_max(problem)
    solution = mx.lpd(problem, lam)
    assert solution.certificate.ok and len(solution.support) > 0
    if shift <= 1e6:
        assert mx.theory.check_equivalence(X, y, lam)


@pytest.mark.parametrize("seed", range(5))
def test_an_exact_fit_is_certified(seed):
    X, y = noise(20, 50, seed)
    flat = np.column_stack([X[:, :4], 0.1 + 0.7 * y])
    for solution in (
        mx.dsda(X, y, 0),
        mx.dsda(flat, y, 0),
        mx.road(mx.Problem.from_data(X, y), 0),
        mx.road(mx.Problem.from_data(flat, y), 0),
    ):
        assert solution.certificate.ok and solution.objective < 1e-24


def test_a_polish_that_does_harm_is_discarded(monkeypatch):
    X, y = noise(20, 50)
    best = mx.dsda(X, y, 1).objective
    monkeypatch.setattr(least_squares._Scaled, "polish", lambda self, theta: 3 * theta)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        assert mx.dsda(X, y, 1).objective == pytest.approx(best, rel=1e-6)


def test_a_nearly_feasible_theta_is_refused():
    Z, delta = np.diag([1e6, 1e-6]), np.array([1e6, 1e-6])
    assert check_lpd(Z, delta, 0, np.array([1e-6, 1e6]), np.zeros(2), 1e-6)
    assert not check_lpd(Z, delta, 0, np.array([1e-6, 0]), np.array([1e-12, 0]), 1e-6)
    # The second row is missed by 1e-7 of λ, and meeting it costs 1e5.
    delta = np.array([1e6, 1 + 1e-7])
    assert not check_lpd(Z, delta, 1, np.array([1e-6 - 1e-12, 0]), np.array([1e-12, 0]), 1e-6)


def test_a_false_ray_is_refused():
    Z, delta, ray = np.array([[1.0, 1.0], [2.0, 2.0]]), np.array([3.0, 1.0]), np.array([1.0, -1.0])
    assert is_lpd_ray(Columns(Z), delta, 0.9, ray)
    assert not is_lpd_ray(Columns(Z), delta, 1.0, ray)
    assert not is_lpd_ray(Columns(Z + [[1e-12, 0], [0, 0]]), delta, 0.9, ray)


def test_a_wrong_map_fails_the_equivalence_check(monkeypatch):
    X, y = noise(30, 6)
    assert repr(mx.theory.check_equivalence(X, y, 0.5)).startswith("Holds")
    maps = equivalence._maps
    monkeypatch.setattr(equivalence, "_maps", lambda lam, *rest: maps(1.01 * lam, *rest))
    check = mx.theory.check_equivalence(X, y, 0.5)
    assert not check and repr(check).startswith("Fails")


def test_wrong_arguments_are_named():
    problem = mx.Problem.from_data(X4, Y4)
    for call in (mx.lpd, mx.road, mx.formulations.lpd, mx.formulations.road, mx.formulations.msda):
        with pytest.raises(ValueError, match=r"Problem\.from_data"):
            call(X4, 1)
    for call in (mx.dsda, mx.formulations.dsda, mx.theory.check_equivalence):
        with pytest.raises(ValueError, match="Pass X, y"):
            call(problem, Y4, 1)
    for tol in (np.inf, np.nan, 0, -1, "1e-6"):
        for call, arguments in (mx.lpd, [problem]), (mx.road, [problem]), (mx.dsda, [X4, Y4]):
            with pytest.raises(ValueError, match="tol"):
                call(*arguments, 1, tol=tol)


def test_the_command_counts_its_checks_and_fails_with_any(tmp_path, monkeypatch):
    X, y = make_data(18, 25, 3)
    (tmp_path / "data").mkdir()
    pd.DataFrame(X).assign(**{"class": y}).to_csv(tmp_path / "data" / "small.csv.gz", index=False)
    monkeypatch.setenv("MSDACVX_DATA", str(tmp_path))
    monkeypatch.setattr(references, "N_LAMBDAS", 2)
    result = CliRunner().invoke(references.main, [])
    assert result.exit_code == 0 and "12 passed, 0 failed" in result.output
    assert "Choose from: small" in CliRunner().invoke(references.main, ["large"]).output
    monkeypatch.setattr(equivalence, "_maps", lambda *_: (1.0, 1.0, 1.0))
    result = CliRunner().invoke(references.main, ["small"])
    assert result.exit_code == 1 and "FAILED Proposition 1 on small" in result.output


def test_the_command_says_when_the_range_of_lambdas_is_empty(capsys):
    X, y = noise(12, 3)
    X[:, 0] = 100 * y
    lambdas = references.grid(mx.Problem.from_data(X, y), "flat")
    assert lambdas.min() > 100 and "the range is empty" in capsys.readouterr().out
