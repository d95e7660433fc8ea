import json

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import eigh
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import msdacvx as mx
from msdacvx.estimators.nonconvex import best_response
from tests.helpers import make_data, moments, real_data, shared_file, shuffled_folds

NON_CONVEX = [mx.SparseOptimalScoring, mx.PenalizedFisher]
COMPETITORS = [*NON_CONVEX, mx.LPD, mx.ROAD, mx.DSDA]


def up_to_sign(directions):
    unit = directions / np.linalg.norm(directions, axis=0)
    return unit * np.sign(unit[np.abs(unit).argmax(axis=0), range(unit.shape[1])])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("method", COMPETITORS)
def test_scikit_learn_contract(method):
    assert sum(result["status"] == "passed" for result in check_estimator(method())) > 40


def test_all_six_in_one_loop():
    population = mx.theory.paper_model(5, p=60)
    training, test = population.sample([25, 25, 0, 0], 0), population.sample([200, 200, 0, 0], 1)
    for method in (mx.MSDA, *COMPETITORS):
        assert method().fit(*training).score(*test) > 0.85


@pytest.mark.parametrize("shape", [(61, 10, 4), (31, 70, 3)])
def test_optimal_scoring_solves_both_convex_steps(shape):
    X, y = make_data(*shape)
    model = mx.SparseOptimalScoring(8.0, tol=1e-9).fit(X, y)
    centred, Y, earlier = X - X.mean(axis=0), np.eye(shape[2])[y], [np.ones(len(y))]
    assert model.converged_
    for eta in model.directions_.T:
        alpha, variable = cp.Variable(shape[2]), cp.Variable(shape[1])
        constraints = [cp.norm(Y @ alpha) <= np.sqrt(len(y)), np.array(earlier) @ Y @ alpha == 0]
        cp.Problem(cp.Maximize(centred @ eta @ Y @ alpha), constraints).solve(cp.CLARABEL)
        earlier.append(Y @ alpha.value)
        objective = cp.sum_squares(earlier[-1] - centred @ variable) + 8 * cp.norm1(variable)
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        np.testing.assert_allclose(eta, variable.value, atol=1e-4)


@pytest.mark.parametrize("level", [0, 0.7, 5])
def test_penalized_fishers_convex_step(level):
    slope, eta = np.random.default_rng(0).standard_normal(9), cp.Variable(9)
    cp.Problem(cp.Maximize(slope @ eta - level * cp.norm1(eta)), [cp.norm(eta) <= 1]).solve(
        cp.CLARABEL
    )
    np.testing.assert_allclose(best_response(slope, level), eta.value, atol=1e-4)


@pytest.mark.parametrize("method", NON_CONVEX)
def test_unpenalised_limits_are_fishers_directions(method):
    X, y = make_data(62, 7, 4)
    Z = moments(X, y)[0] * np.sqrt(58)
    within, centred = Z.T @ Z, X - X.mean(axis=0)
    metric = np.diag(np.diag(within)) if method is mx.PenalizedFisher else within
    expected = eigh(centred.T @ centred - within, metric)[1][:, :-4:-1]
    found = method(0, tol=1e-9).fit(X, y).directions_
    np.testing.assert_allclose(up_to_sign(found), up_to_sign(expected), atol=1e-6)


def test_penalized_fisher_matches_the_r_package():
    X, y = real_data("ibd")
    deviations = np.linalg.norm(moments(X, y)[0], axis=0)[:, None]
    for fit in json.loads(shared_file("reference/ibd_penalized_fisher.json").read_text())["fits"]:
        ours = up_to_sign(mx.PenalizedFisher(fit["lam"]).fit(X, y).directions_ * deviations)
        theirs = up_to_sign(np.array(fit["directions"]))
        # It stops at a change of 1e-6 in the objective, so its directions have half those digits.
        np.testing.assert_allclose(ours, theirs, atol=1e-3)
        assert np.array_equal(ours != 0, theirs != 0)


@pytest.mark.parametrize("method", NON_CONVEX)
def test_convergence_is_reported(wide, method):
    with pytest.warns(ConvergenceWarning, match="from stationarity"):
        model = method(method().fit(*wide).lam_ / 5, max_iter=1).fit(*wide)
    assert not model.converged_ and model.stationarity_ > 1e-6
    assert len(method(1.001 * model.lam_max_).fit(*wide).support_) == 0


@pytest.mark.parametrize(
    "method, lam",
    [
        (mx.MSDA, 0.3),
        (mx.SparseOptimalScoring, 2),
        (mx.PenalizedFisher, 0.1),
        (mx.LPD, 0.3),
        (mx.ROAD, 0.1),
        (mx.DSDA, 2),
    ],
)
@pytest.mark.parametrize("standardize", [False, True])
def test_screening_is_select_k_best(method, lam, standardize):
    X, y = make_data(30, 80, 2)
    ours = method(lam, screen=10, standardize=standardize).fit(X, y)
    theirs = make_pipeline(SelectKBest(k=10), method(lam, standardize=standardize)).fit(X, y)
    assert (
        ours.support_.tolist() == theirs[0].get_support(indices=True)[theirs[1].support_].tolist()
    )
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_screening_is_refitted_in_each_fold():
    X, y = np.random.default_rng(0).standard_normal((60, 2000)), np.arange(60) % 2
    model = mx.MSDACV(screen=10, n_lambdas=4).fit(X, y)
    train, test = next(shuffled_folds(5).split(X, y))
    alone = mx.MSDA(model.path_.lambdas[-1], screen=10).fit(X[train], y[train])
    assert model.cv_errors_[0, -1] == pytest.approx(1 - alone.score(X[test], y[test]))
    assert (
        model.cv_error_ > 0.3 > mx.MSDACV().fit(SelectKBest(k=10).fit_transform(X, y), y).cv_error_
    )
    assert mx.prove(X, y, model.path_[-1]).ok
