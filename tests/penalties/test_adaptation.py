"""`Penalty.adapt`: when it runs, on what, and what results keep."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from tests.helpers import make_data, moments, norms, shuffled_folds


def adapting(function):
    class Adapting(mx.GroupLasso):
        def adapt(self, problem):
            return function(problem)

    return Adapting()


def marginal(problem):
    return mx.GroupLasso(1 / norms(problem.delta))


class Doubling(mx.Penalty):
    """Adapting twice would give another penalty."""

    def __init__(self, c=1.0):
        self.c = c

    def adapt(self, problem):
        self.c *= 2
        return self

    def expression(self, theta):
        return self.c * cp.mixed_norm(theta, 2, 1)


def test_it_runs_once_on_all_the_samples_and_once_on_each_training_fold(wide):
    (X, y), seen = wide, []
    penalty = adapting(lambda problem: seen.append(problem.delta) or marginal(problem))
    mx.MSDACV(cv=3, lambdas=[2.0, 1.0], penalty=penalty.with_ridge(0.5)).fit(X, y)
    parts = [np.arange(len(y)), *(train for train, _ in shuffled_folds(3).split(X, y))]
    np.testing.assert_allclose(seen, [moments(X[part], y[part])[1] for part in parts], atol=1e-12)


def test_a_result_keeps_the_adapted_penalty_and_is_not_adapted_again(tmp_path):
    X, y = make_data(30, 6, 3)
    given, problem = Doubling(), mx.Problem.from_data(X, y)
    model = mx.MSDA(0.2, given).fit(X, y)
    theta, kept = model.solution_.theta, model.solution_.penalty
    assert (given.c, kept.c) == (1, 2)
    np.testing.assert_allclose(theta, mx.solve(problem, 0.4).theta, atol=1e-4)
    np.testing.assert_allclose(
        theta, mx.formulations.msda(problem, 0.2, penalty=given).solve(), atol=1e-3
    )
    mx.save_model(model, tmp_path / "m.json", X, y)
    for penalty in (given, kept):
        assert mx.certify(problem, theta, 0.2, penalty)
        assert mx.check_model(tmp_path / "m.json", X[::-1], y[::-1], penalty=penalty)
    assert not mx.certify(problem, theta, 0.2, Doubling(2))
    assert mx.solve(mx.Problem.from_data(X[1:], y[1:]), 0.2, kept).penalty.c == 4


def test_it_composes_with_a_ridge_both_ways(wide):
    problem = mx.Problem.from_data(*wide)
    expected = mx.solve(problem, 0.3, mx.GroupElasticNet(0.5, weights=marginal(problem).weights))
    for penalty in (
        adapting(marginal).with_ridge(0.5),
        adapting(lambda problem: marginal(problem).with_ridge(0.5)),
        adapting(lambda problem: marginal(problem).with_ridge(0.25)).with_ridge(0.25),
    ):
        solution = mx.solve(problem, 0.3, penalty)
        assert np.array_equal(solution.theta, expected.theta) and solution.penalty.ridge == 0.5


def test_it_may_return_an_adaptive_or_a_concave_penalty(wide):
    problem = mx.Problem.from_data(*wide)
    for penalty in (mx.AdaptiveGroupLasso(), mx.GroupMCP(ridge=1)):
        found = mx.solve(problem, 0.5, adapting(lambda _, penalty=penalty: penalty))
        assert np.array_equal(found.theta, mx.solve(problem, 0.5, penalty).theta)
    assert mx.check_penalty(adapting(lambda _: mx.GroupMCP())).findings[0][:2] == (
        "concavity",
        True,
    )


def test_it_may_use_the_features_names_in_fits_and_checks(wide, tmp_path):
    class Named(mx.GeneSetLasso):
        def adapt(self, problem):
            return Named([problem.feature_names[:5]])

    X, y = pd.DataFrame(wide[0]).add_prefix("g"), wide[1]
    model = mx.MSDA(2.0, Named([]).with_ridge(1)).fit(X, y)
    mx.save_model(model, tmp_path / "m.json", X, y)
    assert mx.check_model(tmp_path / "m.json", X, y, penalty=model.penalty)


def test_only_a_callable_counts_and_it_must_return_a_penalty(wide):
    problem, penalty = mx.Problem.from_data(*wide), mx.GroupLasso()
    penalty.adapt = True
    assert mx.solve(problem, 2, penalty).certificate
    assert mx.solve(problem, 2, penalty.with_ridge(1)).certificate
    with pytest.raises(ValueError, match="Adapting.adapt must return the Penalty to use, not None"):
        mx.solve(problem, 2, adapting(lambda problem: None))
