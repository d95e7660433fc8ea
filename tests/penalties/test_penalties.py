import pickle
from itertools import permutations

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import msdacvx as mx
from tests.helpers import assert_agree, make_data, moments, norms, real_data, shuffled_folds

NORMS = [mx.SparseGroupLasso(0.4), mx.SparseGroupLasso(1), mx.SparseGroupLasso(0), mx.GroupLinf()]
CONVEX = [*NORMS, mx.GroupLasso(), mx.GroupElasticNet(0.2), mx.AdaptiveGroupLasso()]
CONCAVE = [mx.GroupSCAD(), mx.GroupMCP()]


def each(penalties):
    return pytest.mark.parametrize("penalty", penalties, ids=repr)


@each(CONVEX)
@pytest.mark.parametrize("shape", [(90, 12, 3), (30, 80, 5), (25, 60, 2)])
def test_agrees_with_clarabel_along_a_path(penalty, shape):
    problem = mx.Problem.from_data(*make_data(*shape))
    path = mx.solve_path(problem, n_lambdas=12, penalty=penalty)
    reference = mx.solve_path(problem, path.lambdas, penalty=penalty, solver="cvxpy")
    for ours, theirs in zip(path, reference, strict=True):
        assert_agree(ours, theirs)
    plain = mx.formulations.msda(problem, path[8].lam, penalty=path[8].penalty)
    plain.solve()
    assert plain.problem.value == pytest.approx(path[8].objective, rel=1e-6)
    assert len(path[0].support) == 0 < len(mx.solve(problem, 0.9999 * path[0].lam, penalty).support)


@each(CONVEX)
def test_default_path_on_real_data_is_certified(penalty):
    path = mx.solve_path(mx.Problem.from_data(*real_data("srbct")), penalty=penalty)
    assert sum(solution.certificate.ok for solution in path) == 100


@each(CONVEX)
def test_passes_its_own_check(penalty):
    assert mx.check_penalty(penalty).ok, mx.check_penalty(penalty)


@each(CONVEX + CONCAVE)
def test_wrong_answers_are_refused(tall, penalty):
    problem = mx.Problem.from_data(*tall)
    theta = mx.solve(problem, 0.3, penalty).theta
    assert mx.certify(problem, theta, 0.3, penalty).ok
    noise = 1e-4 * np.random.default_rng(0).standard_normal(theta.shape)
    for wrong in (1.001 * theta, theta * (1 + noise), 0 * theta):
        assert not mx.certify(problem, wrong, 0.3, penalty).ok


@each(NORMS)
def test_floor(wide, penalty):
    problem = mx.Problem.from_data(*wide)
    floor = mx.lambda_floor(problem, penalty)
    assert floor.upper <= 1.001 * floor.lower
    assert mx.solve(problem, 1.01 * floor.upper, penalty).certificate.ok
    for call in (mx.solve, lambda *a: mx.formulations.msda(*a[:2], penalty=a[2]).solve()):
        with pytest.raises(mx.UnboundedError):
            call(problem, 0.99 * floor.lower, penalty)


@pytest.mark.parametrize("solver", ["cd", "cvxpy"])
def test_elastic_net_is_the_group_lasso_on_a_perturbed_sigma(wide, solver):
    (Z, delta), problem = moments(*wide), mx.Problem.from_data(*wide)
    perturbed = mx.Problem.from_moments(Z.T @ Z + 0.3 * np.eye(80), delta)
    assert mx.lambda_floor(problem, mx.GroupElasticNet(0.3)).upper == 0
    for weights in (None, np.r_[0, np.inf, np.ones(78)]):
        for lam in (1, 0.01, 0):
            solution = mx.solve(problem, lam, mx.GroupElasticNet(0.3, weights=weights), solver)
            assert solution.certificate.ok
            expected = mx.solve(perturbed, lam, mx.GroupLasso(weights)).theta
            np.testing.assert_allclose(solution.theta, expected, atol=1e-6)


def test_adaptive_weights_are_refitted_in_each_fold(wide):
    X, y = wide
    model = mx.MSDACV(cv=3, n_lambdas=5, min_ratio=0.2, penalty=mx.AdaptiveGroupLasso()).fit(X, y)
    held = mx.MSDACV(cv=3, lambdas=model.path_.lambdas, penalty=model.solution_.penalty).fit(X, y)
    assert not np.array_equal(model.cv_errors_, held.cv_errors_)
    for errors, (train, test) in zip(model.cv_errors_, shuffled_folds(3).split(X, y), strict=True):
        fits = [mx.MSDA(lam, model.penalty).fit(X[train], y[train]) for lam in model.path_.lambdas]
        np.testing.assert_allclose(errors, [1 - fit.score(X[test], y[test]) for fit in fits])


@pytest.mark.parametrize("solver", ["cd", "cvxpy"])
def test_concave_penalties_give_their_thresholding_rules(solver):
    problem = mx.Problem.from_moments(np.eye(4), [0.5, 1.5, 3, 5])
    scad, mcp = (mx.solve(problem, 1, penalty, solver) for penalty in CONCAVE)
    np.testing.assert_allclose(scad.theta[:, 0], [0, 0.5, (2.7 * 3 - 3.7) / 1.7, 5], atol=1e-5)
    np.testing.assert_allclose(mcp.theta[:, 0], [0, 0.75, 3, 5], atol=1e-5)
    assert mcp.objective == pytest.approx(-0.1875 - 3 - 11, abs=1e-6)
    certificate = scad.certificate
    assert (certificate.ok, certificate.claim, certificate.gap) == (True, "stationary", np.inf)


@each(CONCAVE)
def test_concave_penalties_cope_with_an_unbounded_step(penalty):
    X, y = make_data(16, 80, 3)
    problem = mx.Problem.from_data(X, y)
    path, lasso = mx.solve_path(problem, penalty=penalty), mx.solve_path(problem)
    assert 1 < len(path) < 100 and path.stop_reason == "floor"
    assert all(solution.certificate.ok for solution in path)
    with pytest.raises(mx.UnboundedError, match="reweighting") as refusal:
        mx.solve(problem, lasso.lambdas[len(path)], penalty)
    (Z, delta), ray = moments(X, y), refusal.value.ray
    assert norms(Z @ ray).max() < 1e-9 * norms(ray).max() and np.vdot(delta, ray) > 0
    assert mx.MSDACV(penalty=penalty).fit(X, y).solution_.certificate.ok


@each(CONVEX + CONCAVE)
def test_clone_and_pickle(penalty):
    for copy in (clone(penalty), pickle.loads(pickle.dumps(penalty))):
        assert copy is not penalty and repr(copy) == repr(penalty)


def test_grid_search_reaches_a_penalty_parameter(wide):
    model = mx.MSDA(1.0, mx.GroupElasticNet(1.0))
    search = GridSearchCV(model, {"penalty__ridge": [0.01, 10.0]}, n_jobs=2, error_score="raise")
    assert search.fit(*wide).best_estimator_.solution_.penalty.ridge in (0.01, 10.0)
    assert len(set(search.cv_results_["mean_test_score"])) == 2


@each(
    [mx.GroupElasticNet(-1), mx.SparseGroupLasso(2), mx.GroupSCAD(a=1), mx.GroupMCP(gamma=1), "l1"]
)
def test_bad_parameters_are_refused(tall, penalty):
    with pytest.raises(ValueError, match="ridge|l1_ratio|a > 2|gamma > 1|instance"):
        mx.MSDA(1, penalty).fit(*tall)


@each([mx.GroupLasso(), mx.GroupElasticNet(0.1), mx.AdaptiveGroupLasso(), mx.GroupMCP()])
def test_symmetric_contrast_ignores_the_names_of_classes(penalty):
    X, y = make_data(61, 30, 4)
    first = mx.MSDA(0.6, penalty, contrast="symmetric").fit(X, y)
    for names in map(np.array, permutations(range(4))):
        model = mx.MSDA(0.6, penalty, contrast="symmetric").fit(X, names[y])
        assert model.support_.tolist() == first.support_.tolist()
        np.testing.assert_allclose(
            model.predict_proba(X)[:, names], first.predict_proba(X), atol=1e-4
        )
        np.testing.assert_allclose(model.transform(X), first.transform(X), atol=1e-4)


def test_symmetric_cross_validation_ignores_the_names_of_classes(wide):
    X, y = wide
    models = [
        mx.MSDACV(contrast="symmetric", random_state=0).fit(X, np.array(names)[y])
        for names in permutations(range(3))
    ]
    assert np.ptp([model.lam_ for model in models]) < 1e-6
    assert len({tuple(model.support_) for model in models}) == 1


@pytest.mark.parametrize("classes, ridge", [(2, 1.0), (4, 0.1), (3, 1e-4)])
def test_elastic_net_with_far_more_features_than_samples(classes, ridge):
    X, y = make_data(16, 600, classes)
    problem, penalty = mx.Problem.from_data(X, y), mx.GroupElasticNet(ridge)
    path = mx.solve_path(problem, n_lambdas=20, min_ratio=0.01, penalty=penalty)
    assert len(path[-1].support) > 300 and all(solution.certificate.ok for solution in path)
    # With a ridge, θ is optimal exactly when it is the shrunken gradient over the ridge.
    (Z, delta), lam = moments(X, y), path[10].lam
    theta = mx.solve(problem, lam, penalty).theta
    gradient = delta - Z.T @ (Z @ theta)
    shrunken = gradient * np.maximum(1 - lam / np.linalg.norm(gradient, axis=1, keepdims=True), 0)
    np.testing.assert_allclose(ridge * theta, shrunken, rtol=0, atol=2e-6 * lam)
    narrower = mx.Problem.from_data(X[:, :100], y)  # cvxpy takes seconds on all 600 columns.
    assert_agree(mx.solve(narrower, lam, penalty), mx.solve(narrower, lam, penalty, "cvxpy"))
    assert mx.solve(problem, 0, penalty).certificate.ok
    stopped = mx.solve_path(problem, path.lambdas, max_features=300, penalty=penalty)
    assert len(stopped) == sum(len(solution.support) <= 300 for solution in path)


def test_elastic_net_with_an_unpenalised_feature_has_a_lambda_max(tall):
    problem, penalty = mx.Problem.from_data(*tall), mx.GroupElasticNet(1, weights=[0] + [1] * 11)
    path = mx.solve_path(problem, n_lambdas=5, penalty=penalty)
    assert all(solution.certificate.ok for solution in path)
    sizes = [
        len(mx.solve(problem, share * path[0].lam, penalty).support) for share in (1.001, 0.999)
    ]
    assert sizes == [1, 2]
