import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from tests.helpers import ROOT, assert_is_ray, make_data
from tests.user_penalties import (
    ElasticNet,
    Fused,
    GeneSets,
    PlainGroupLasso,
    WeightedLasso,
    WithProx,
)

both_tiers = pytest.mark.parametrize("penalty", [PlainGroupLasso(), WithProx()], ids=repr)


@both_tiers
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_users_group_lasso_is_the_built_in_one(wide, penalty, scale, route):
    problem = mx.Problem.from_data(wide[0] * scale, wide[1])
    floor, exact = mx.lambda_floor(problem, penalty), mx.lambda_floor(problem, rtol=1e-6)
    assert mx.lambda_max(problem, penalty) == pytest.approx(mx.lambda_max(problem), rel=1e-6)
    assert floor.lower <= exact.upper and exact.lower <= floor.upper <= 1.001 * floor.lower
    # Clarabel gives more digits than it is asked for. The atoms do not.
    fine = floor if route == "cones" else mx.lambda_floor(problem, penalty, rtol=1e-5)
    assert fine.lower == pytest.approx(exact.lower, rel=1e-5)
    assert mx.certify(problem, floor.dual, 1.0001 * floor.upper, dual=floor.dual).gap < np.inf
    path = mx.solve_path(problem, n_lambdas=6, penalty=penalty)
    assert (len(path), path.stop_reason) == (6, "floor")
    for theirs, ours in zip(path, mx.solve_path(problem, path.lambdas), strict=True):
        assert theirs.certificate.ok and theirs.certificate.relative_gap <= 1e-6
        assert theirs.objective == pytest.approx(ours.objective, rel=1e-6, abs=1e-10)
        assert theirs.support.tolist() == ours.support.tolist()


@both_tiers
@pytest.mark.usefixtures("route")
def test_below_the_floor_and_at_zero(wide, tall, penalty):
    problem = mx.Problem.from_data(*wide)
    lam = 0.9 * mx.lambda_floor(problem).lower
    with pytest.raises(mx.UnboundedError) as refusal:
        mx.solve(problem, lam, penalty)
    assert_is_ray(*wide, refusal.value.ray, lam)
    problem = mx.Problem.from_data(*tall)
    np.testing.assert_allclose(mx.solve(problem, 0, penalty).theta, mx.solve(problem, 0).theta)


@pytest.mark.parametrize(
    "penalty",
    [
        GeneSets(),
        Fused(0.5),
        Fused(0),
        ElasticNet(0.5),
        ElasticNet(1, 0),
        WeightedLasso(np.linspace(1, 2, 80)),
    ],
    ids=lambda penalty: repr(penalty)[:32],
)
@pytest.mark.usefixtures("route")
def test_solutions_match_a_plain_cvxpy_solve_and_wrong_ones_are_refused(wide, penalty):
    problem = mx.Problem.from_data(*wide)
    lam = 1.6 * mx.lambda_floor(problem).upper
    solution, plain = (
        mx.solve(problem, lam, penalty),
        mx.formulations.msda(problem, lam, penalty=penalty),
    )
    plain.solve()
    assert solution.certificate.ok and len(solution.support)
    assert solution.objective == pytest.approx(plain.problem.value, rel=1e-6)
    assert mx.certify(problem, solution.theta, lam, penalty).ok
    for wrong in (1.01 * solution.theta, 0.99 * solution.theta, 0 * solution.theta):
        assert not mx.certify(problem, wrong, lam, penalty).ok
    assert not mx.certify(problem, solution.theta, lam, penalty, dual=0 * solution.theta).ok


@pytest.mark.usefixtures("route")
def test_a_direction_that_costs_nothing_still_gets_a_gap(tall):
    problem = mx.Problem.from_data(*tall)
    theta = mx.solve(problem, 0.5, Fused(0)).theta + 2e-8  # Constant rows cost nothing.
    certificate = mx.certify(problem, theta, 0.5, Fused(0), dual=theta, tol=1e-5)
    assert certificate and certificate.claim == "optimal" and certificate.relative_gap < 1e-5
    assert not mx.certify(problem, theta + 1e-2, 0.5, Fused(0), dual=theta + 1e-2)


@pytest.mark.usefixtures("route")
def test_lambda_max_of_penalties_that_are_not_norms(tall):
    problem = mx.Problem.from_data(*tall)
    assert mx.lambda_max(problem, ElasticNet(3)) == pytest.approx(
        np.abs(problem.delta).max(), rel=2e-4
    )
    for penalty in (Fused(0), ElasticNet(1, 0)):
        assert mx.lambda_max(problem, penalty) == np.inf
        with pytest.raises(ValueError, match="pass the lambdas"):
            mx.solve_path(problem, penalty=penalty)


@pytest.mark.parametrize("penalty", [GeneSets(), ElasticNet(0.1)], ids=repr)
@pytest.mark.usefixtures("route")
def test_estimators_take_them(wide, penalty):
    model = mx.MSDACV(cv=2, n_lambdas=4, penalty=penalty, n_jobs=2).fit(*wide)
    assert model.solution_.certificate.ok and model.score(*wide) > 0.8


@pytest.mark.parametrize("error", [1e-3, -1e-3, 0.5, -0.5, np.inf])
@pytest.mark.usefixtures("route")
def test_a_wrong_prox_is_shown_and_never_certified(tall, error):
    report = mx.check_penalty(WithProx(error))
    assert not report.ok and "FAIL  prox: at row 0, prox([" in repr(report)
    with pytest.warns(ConvergenceWarning, match="check_penalty"):
        path = mx.solve_path(mx.Problem.from_data(*tall), [1, 0.3], penalty=WithProx(error))
    assert not any(solution.certificate.ok for solution in path)


def test_check_penalty():
    class Concave(mx.Penalty):
        def expression(self, theta):
            return cp.sum(cp.sqrt(theta))

    class NotSeparable(Fused):
        def prox(self, row, step):
            return row

    for penalty in (WithProx(), GeneSets(), ElasticNet(1)):
        assert mx.check_penalty(penalty).ok, mx.check_penalty(penalty)
    of_seven = mx.Problem.from_data(*make_data(60, 7, 4))
    assert mx.check_penalty(WeightedLasso(np.arange(1.0, 8)), problem=of_seven)
    assert "FAIL  convexity" in repr(mx.check_penalty(Concave()))
    assert "FAIL  prox" in repr(mx.check_penalty(NotSeparable(1)))


def test_solver_choice(tall):
    class Uncompilable(PlainGroupLasso):
        def prox(self, row, step):
            return WithProx().prox(row, step)

    class Rewritten(mx.GroupLasso):
        def expression(self, theta):
            return 2 * super().expression(theta)

    problem = mx.Problem.from_data(*tall)
    with pytest.raises(ValueError, match=r"needs GeneSets to define prox\(self, row, step\)"):
        mx.solve(problem, 1, GeneSets(), "cd")
    with pytest.raises(ValueError, match="could not be compiled"):
        mx.solve(problem, 1, Uncompilable(), "cd")
    with pytest.warns(UserWarning, match="slower solver"):
        assert mx.solve(problem, 1, Uncompilable()).certificate.ok
    assert mx.solve(problem, 0.5, Rewritten()).objective == pytest.approx(
        mx.solve(problem, 1).objective
    )


def test_a_second_process_compiles_nothing():
    code = """
import numpy as np, msdacvx as mx
from numba.core import event
X, y = mx.theory.paper_model(1, 40).sample(8, 0)
with event.install_recorder("numba:run_pass") as passes:
    mx.MSDACV().fit(X, y)
    mx.MSDA(2, mx.SparseGroupLasso(0.5)).fit(X, y)
print(len(passes.buffer))
"""
    counts = [subprocess.check_output([sys.executable, "-c", code], cwd=ROOT) for _ in range(2)]
    assert int(counts[1]) == 0


@pytest.mark.usefixtures("route")
def test_a_broken_prox_fails_plainly(wide):
    class Raises(PlainGroupLasso):
        def prox(self, row, step):
            if step > 0:
                raise KeyError("unfinished")
            return row

    class Identity(PlainGroupLasso):
        def prox(self, row, step):
            return row

    problem = mx.Problem.from_data(*wide)
    with pytest.raises(KeyError, match="unfinished"):
        mx.solve(problem, 1.5, Raises())
    with pytest.warns(ConvergenceWarning):
        assert np.isfinite(mx.solve(problem, 1.5, Identity()).objective)


def test_a_forged_dual_is_refused_at_lambda_zero(tall):
    problem, penalty = mx.Problem.from_data(*tall), PlainGroupLasso()
    theta = mx.solve(problem, 0).theta
    assert mx.certify(problem, theta, 0, penalty, dual=theta).ok
    assert not mx.certify(problem, theta, 0, penalty, dual=0 * theta).ok


@pytest.mark.usefixtures("route")
def test_a_curved_prox_lets_a_row_enter_whatever_the_units():
    """The prox of a zero row shrinks by 1 + step·ridge, which must not hide its violation."""
    problem, penalty = mx.Problem.from_moments([[1e8]], [1e4]), ElasticNet(0.1)
    path = mx.solve_path(problem, [0.99999e4], penalty=penalty, tol=1e-7)
    assert path[0].theta[0, 0] == pytest.approx(0.1 / 1e8, rel=0.01)
