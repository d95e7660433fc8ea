import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

import msdacvx as mx
from msdacvx.cli import main
from msdacvx.solvers import reweighting
from tests.helpers import make_data, moments, norms, real_data
from tests.strategies import seeds


class LogSum(mx.ConcavePenalty):
    """Its slope at 0 is λ**power / c."""

    def __init__(self, c=1.0, power=1.0, ridge=0.0):
        self.c, self.power, self.ridge = c, power, ridge

    def value(self, norms, lam):
        return lam**self.power * np.log(1 + norms / self.c)

    def derivative(self, norms, lam):
        return lam**self.power / (self.c + norms)


class Given(mx.ConcavePenalty):
    def __init__(self, f, slope):
        super().__init__()
        self.f, self.slope = f, slope

    def value(self, norms, lam):
        return self.f(norms, lam)

    def derivative(self, norms, lam):
        return self.slope(norms, lam)


def log(t, lam):
    return lam * np.log1p(t)


def capped(ridge=0.0):
    penalty = Given(lambda t, lam: lam * np.minimum(t, 1), lambda t, lam: lam * (t < 1))
    penalty.ridge = ridge
    return penalty


@st.composite
def cases(draw):
    ridge, classes = draw(st.sampled_from([0, 0.05, 2])), draw(st.integers(2, 4))
    X, y = make_data(30, draw(st.integers(1, 60 if ridge else 12)), classes, draw(seeds))
    log_sum = LogSum(
        draw(st.sampled_from([0.05, 1, 20])), draw(st.sampled_from([0.5, 1, 2])), ridge
    )
    others = [mx.GroupSCAD(ridge=ridge), mx.GroupMCP(ridge=ridge), capped(ridge)]
    penalty = draw(st.just(log_sum) | st.sampled_from(others))
    problem = mx.Problem.from_data(X, y)
    return X, y, problem, penalty, draw(st.floats(0.1, 0.95)) * mx.lambda_max(problem, penalty)


def objective(X, y, penalty, lam, theta):
    Z, delta = moments(X, y)
    smooth = np.sum((Z @ theta) ** 2) / 2 + penalty.ridge / 2 * np.sum(theta**2)
    return smooth - np.sum(delta * theta) + penalty.value(norms(theta), lam).sum()


@given(cases(), st.sampled_from(["cd", "cd", "cvxpy"]))
def test_a_certified_theta_is_stationary(case, solver):
    X, y, problem, penalty, lam = case
    solution = mx.solve(problem, lam, penalty, solver)
    (Z, delta), theta = moments(X, y), solution.theta
    assert solution.certificate.ok and solution.certificate.claim == "stationary"
    sizes, gradient = norms(theta), delta - Z.T @ (Z @ theta) - penalty.ridge * theta
    slopes, top, on = penalty.derivative(sizes, lam), penalty.derivative(0.0, lam), sizes > 0
    assert on.any() and (norms(gradient)[~on] <= top * (1 + 1e-6)).all()
    assert norms(gradient[on] - (slopes[on] / sizes[on])[:, None] * theta[on]).max() <= 1e-6 * top
    least = objective(X, y, penalty, lam, theta)
    assert solution.objective == pytest.approx(least, rel=1e-9)
    for move in 1e-6 * np.vstack([np.eye(theta.size), -np.eye(theta.size)]):
        moved = objective(X, y, penalty, lam, theta + move.reshape(theta.shape))
        assert (moved - least) / 1e-6 >= -1e-5 * top - 1e-3


@given(cases(), st.sampled_from([0, 0.9, 1.1, -1]))
def test_a_damaged_theta_is_refused(case, factor):
    _, _, problem, penalty, lam = case
    theta = mx.solve(problem, lam, penalty).theta
    assert mx.certify(problem, theta, lam, penalty).ok
    # One row set to zero can be another stationary point; θ = 0 is none below λ_max.
    assert not mx.certify(problem, factor * theta, lam, penalty).ok


@pytest.mark.parametrize(("c", "power"), [(50, 1), (50, 2), (50, 0.25), (1e4, 1)])
def test_limits_follow_the_slope_at_zero(wide, c, power):
    problem, penalty = mx.Problem.from_data(*wide), LogSum(c, power)
    top, floor = mx.lambda_max(problem, penalty), mx.lambda_floor(problem, penalty)
    assert top**power / c == pytest.approx(mx.lambda_max(problem), rel=1e-12)
    assert floor.lower**power / c == pytest.approx(mx.lambda_floor(problem).lower, rel=2e-3)
    assert floor.upper <= floor.lower * 1.001
    path = mx.solve_path(problem, n_lambdas=20, penalty=penalty)
    assert path.lambdas[0] == top and len(path[0].support) == 0 < len(path[1].support)
    assert path.lambdas[-1] > floor.lower and all(s.certificate.ok for s in path)
    with pytest.raises(mx.UnboundedError):
        mx.solve(problem, 0.99 * floor.lower, penalty)


@pytest.mark.parametrize("penalty", [LogSum(ridge=1.0), mx.GroupMCP(ridge=1.0)], ids=repr)
def test_a_ridge_carries_a_path_down_to_zero(penalty):
    X, y = make_data(15, 400, 3)
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    lambdas = mx.lambda_max(problem, penalty) * np.array([0.9, 0.5, 0.1, 0.02, 0])
    path = mx.solve_path(problem, lambdas, penalty=penalty)
    assert [s.certificate.ok for s in path] == [True] * 5 and len(path[3].support) > 200
    ridged = np.linalg.solve(Z.T @ Z + np.eye(400), delta)
    np.testing.assert_allclose(path[4].theta, ridged, atol=1e-4)
    assert mx.lambda_floor(problem, penalty).upper == 0
    assert not mx.certify(problem, path[1].theta, lambdas[1], clone(penalty).set_params(ridge=2)).ok


@pytest.mark.parametrize("near_entry", [0.8, 1.0])
def test_a_working_set_ends_where_reweighting_all_the_rows_does(near_entry, monkeypatch):
    monkeypatch.setattr(reweighting, "_NEAR_ENTRY", near_entry)
    problem, penalty = mx.Problem.from_data(*make_data(40, 300, 3)), mx.GroupMCP(ridge=0.5)
    lam = 0.3 * mx.lambda_max(problem)
    theta = np.zeros(problem.delta.shape)
    for _ in range(60):
        tangent = mx.GroupLasso(penalty.derivative(norms(theta), lam) / lam)
        theta = mx.solve(problem, lam, tangent.with_ridge(0.5)).theta
    solution = mx.solve(problem, lam, penalty)
    assert solution.certificate and np.allclose(solution.theta, theta, atol=1e-5)


def test_a_short_flat_column_is_judged_with_the_ridge():
    problem, penalty = mx.Problem.from_moments([[1e-16]], [1e-7]), mx.GroupMCP(ridge=1e-16)
    assert mx.certify(problem, [5e8], 1.0, penalty).ok
    assert not mx.certify(problem, [1e9], 1.0, penalty).ok


def test_every_way_to_state_a_ridge_counts():
    class OnClass(mx.GroupMCP):
        ridge = 1.0

    class BeforeSuper(mx.GroupMCP):
        def __init__(self):
            self.ridge = 1.0
            super().__init__()

    class NoSuper(mx.GroupMCP):
        def __init__(self):
            self.gamma = 3.0

    problem = mx.Problem.from_moments([[1.0]], [10.0])
    found = [mx.solve(problem, 1, p).theta.item() for p in (OnClass(), BeforeSuper(), NoSuper())]
    assert found == pytest.approx([5, 5, 10])
    old = mx.GroupSCAD()
    del old.ridge
    assert pickle.loads(pickle.dumps(old)).get_params() == {"a": 3.7, "ridge": 0.0}


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (Given(lambda t, lam: lam * t**0.5, lambda t, lam: lam / 2 * t**-0.5), "inf at the norm 0"),
        (Given(lambda t, lam: lam * t**2, lambda t, lam: 2 * lam * t), "is 0 at the norm 0"),
        (Given(log, lambda t, lam: lam * t / t), "nan at the norm 0"),
        (Given(log, lambda t, lam: np.where(t > 0, np.nan, lam)), "must be finite"),
        (Given(log, lambda t, lam: lam * (1 + t)), "increasing and concave"),
        (Given(lambda t, lam: log(t, lam).sum(), lambda t, lam: lam), "for each norm"),
        (Given(lambda t, lam: log(t + 1, lam), lambda t, lam: lam / (2 + t)), "subtract"),
        (LogSum(power=-1), "increase with λ"),
        (LogSum(power=0), "increase with λ"),
        (LogSum(ridge=-1), "ridge"),
    ],
)
def test_a_bad_penalty_gets_a_clear_error(tall, penalty, message):
    with pytest.raises(ValueError, match=message):
        mx.solve_path(mx.Problem.from_data(*tall), n_lambdas=5, penalty=penalty)
    assert not mx.check_penalty(penalty)


@pytest.mark.parametrize(
    "slope",
    [
        lambda t, lam: lam / (1 + 1.001 * t),
        lambda t, lam: 100 * lam / (1 + t),
        lambda t, lam: lam * (t == 0),
        lambda t, lam: lam,
    ],
)
def test_a_wrong_derivative_is_never_certified(tall, slope):
    with pytest.warns(match="certif"):
        certificate = mx.solve(mx.Problem.from_data(*tall), 0.5, Given(log, slope)).certificate
    assert not certificate.ok and "the slope of its value" in certificate.statement
    assert "FAIL  derivative" in repr(mx.check_penalty(Given(log, slope)))


def test_a_kink_is_not_stationary():
    assert not mx.certify(mx.Problem.from_moments([[1.0]], [1.0]), [1.0], 0.5, capped()).ok


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("c", [1e-3, 1.0])
def test_a_right_derivative_is_accepted_at_any_scale(tall, scale, c):
    problem = mx.Problem.from_data(scale * tall[0], tall[1])
    path = mx.solve_path(problem, n_lambdas=8, penalty=LogSum(c))
    assert [s.certificate.ok for s in path] == [True] * 8


@pytest.mark.parametrize("penalty", [LogSum(30), LogSum(1, ridge=1.0)], ids=repr)
def test_log_sum_on_srbct(penalty):
    X, y = real_data("srbct")
    model = mx.MSDACV(penalty=penalty, n_lambdas=10 if penalty.ridge else 100).fit(X, y)
    assert all(s.certificate.ok for s in model.path_)
    # With no ridge the folds' paths end early, so only a few features are on offer.
    assert model.score(X, y) > (
        0.9 if penalty.ridge else 2 * pd.Series(y).value_counts().max() / len(y)
    )


@pytest.mark.parametrize("name", ["scad", "mcp"])
def test_the_command_line_takes_a_ridge(tmp_path, wide, name):
    data, out = str(tmp_path / "data.csv"), str(tmp_path / "model.json")
    pd.DataFrame(wide[0]).add_prefix("g").assign(label=wide[1]).to_csv(data, index=False)
    flags = ["--label", "label", "--penalty", name, "--ridge", "0.5", "--lam", "0.3", "--json"]
    result = CliRunner().invoke(main, ["fit", data, *flags, "--out", out])
    assert result.exit_code == 0 and json.loads(result.stdout)["certified"], result.output
    assert mx.load_model(out).solution_.penalty.ridge == 0.5
