import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import msdacvx as mx
from msdacvx.estimators.cross_validation import choose
from tests.helpers import make_data, moments, shuffled_folds


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("model", [mx.MSDA(), mx.MSDACV(), mx.AutoMSDA(cv=2)], ids=repr)
def test_scikit_learn_contract(model):
    results = check_estimator(model)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learn_contract_with_a_log_transform():
    results = check_estimator(mx.MSDA(log_transform="log2"), on_fail=None)
    assert sum(result["status"] == "passed" for result in results) > 40
    for result in results:
        if result["status"] == "failed":
            # This check ignores the positive_only tag, and fits on negative values.
            assert result["check_name"] == "check_decision_proba_consistency"
            assert "Negative values in data" in str(result["exception"])


@pytest.mark.parametrize("kind", [mx.MSDA, mx.MSDACV, mx.AutoMSDA])
@pytest.mark.parametrize("transform", [None, "log2", "log-cpm"])
def test_a_log_transform_is_tagged_as_needing_positive_data(kind, transform):
    assert get_tags(kind(log_transform=transform)).input_tags.positive_only == bool(transform)


def test_select_from_model_can_keep_exactly_the_support(wide):
    selector = SelectFromModel(mx.MSDA(), importance_getter=mx.MSDA.get_support, threshold=1)
    support = selector.fit(*wide).estimator_.support_
    assert np.array_equal(selector.get_support(indices=True), support)
    assert 0 < len(support) < 80


def test_the_rule_is_lda_on_the_projections(wide):
    X, y = wide
    model = mx.MSDA().fit(X, y)
    projected = X @ model.solution_.theta
    lda = LinearDiscriminantAnalysis(solver="lsqr").fit(projected, y)
    # scikit-learn divides by n and the paper by n-K; the priors are equal.
    expected = lda.decision_function(projected) * 27 / 30
    scores = model.decision_function(X)
    np.testing.assert_allclose(scores - scores[:, :1], expected - expected[:, :1], atol=1e-8)
    np.testing.assert_allclose(X @ model.coef_.T + model.intercept_, scores, atol=1e-9)


def test_transform_gives_the_eigenvectors_of_the_appendix():
    X, y = make_data(61, 20, 4)
    model = mx.MSDA(0.3, tol=1e-9).fit(X, y)
    means = np.array([X[y == k].mean(axis=0) for k in range(4)])
    theta0 = np.column_stack([np.zeros(20), model.solution_.theta])
    values, vectors = np.linalg.eig(theta0 @ (np.eye(4) - 1 / 4) @ (means - X.mean(axis=0)))
    directions = vectors[:, np.argsort(-values.real)[:3]].real
    directions /= np.linalg.norm(moments(X, y)[0] @ directions, axis=0)
    expected = (X - X.mean(axis=0)) @ directions
    np.testing.assert_allclose(np.abs(model.transform(X)), np.abs(expected), atol=1e-6)


def test_cv_errors_are_those_of_separate_fits(tall):
    X, y = tall
    model = mx.MSDACV(cv=3, n_lambdas=6).fit(X, y)
    for errors, (train, test) in zip(model.cv_errors_, shuffled_folds(3).split(X, y), strict=True):
        fits = [mx.MSDA(lam).fit(X[train], y[train]) for lam in model.path_.lambdas]
        np.testing.assert_allclose(errors, [1 - fit.score(X[test], y[test]) for fit in fits])
    assert model.cv_error_ == model.cv_mean_.min()
    assert 1 - np.trace(model.cv_confusion_) / 90 == pytest.approx(model.cv_error_)


def test_rules_and_tie_breaks():
    errors = np.array([[0.5, 0.25, 0.1, 0.3, 0.0], [0.5, 0.25, 0.3, 0.1, np.inf]])
    splits = [(np.arange(10), np.arange(10, 20)), (np.arange(10, 20), np.arange(10))]
    assert choose(errors, splits, 20, "min", "largest") == 2
    assert choose(errors, splits, 20, "min", "smallest") == 3
    assert choose(errors, splits, 20, "1se", "largest") == 1
    assert choose(np.array([[0.5, 0.1], [np.inf, np.inf]]), splits, 20, "min", "largest") == 1


def test_validation_set_and_groups(tall):
    X, y = tall
    held_out = np.arange(90) >= 60
    model = mx.MSDACV(cv=PredefinedSplit(np.where(held_out, 0, -1)), rule="1se").fit(X, y)
    alone = mx.MSDA(model.lam_).fit(X[:60], y[:60])
    assert model.cv_error_ == pytest.approx(1 - alone.score(X[60:], y[60:]))
    grouped = mx.MSDACV(cv=GroupKFold(3)).fit(X, y, groups=y)  # Each fold lacks a class.
    assert grouped.cv_error_ == 1


def test_result_does_not_depend_on_n_jobs(wide):
    serial, parallel = (mx.MSDACV(n_jobs=n, random_state=1).fit(*wide) for n in (1, 2))
    assert np.array_equal(serial.cv_errors_, parallel.cv_errors_)
    assert np.array_equal(serial.solution_.theta, parallel.solution_.theta)


def test_pickle_pipeline_and_search(tall):
    X, y = tall
    search = GridSearchCV(make_pipeline(StandardScaler(), mx.MSDA()), {"msda__lam": [0.2, 50]})
    assert search.fit(X, y).best_params_ == {"msda__lam": 0.2}
    model = mx.MSDACV().fit(X, y)
    copy = pickle.loads(pickle.dumps(model))
    assert np.array_equal(copy.predict_proba(X), model.predict_proba(X))
    assert np.array_equal(copy.path_.predict(X), model.path_.predict(X))


def test_feature_names(tall):
    X, y = tall
    frame = pd.DataFrame(X, columns=[f"g{j}" for j in range(12)])
    model = mx.MSDA(1.0).set_output(transform="pandas").fit(frame, y)
    assert model.selected_features_.tolist() == frame.columns[model.get_support()].tolist()
    assert model.get_support(indices=True).tolist() == model.solution_.support.tolist()
    assert model.transform(frame).columns.tolist() == ["msda0", "msda1"]


def test_standardize_is_a_scaler_in_front(tall):
    X, y = tall
    X = X * np.geomspace(1e-3, 1e3, 12)
    ours = mx.MSDA(0.3, standardize=True).fit(X, y)
    theirs = make_pipeline(StandardScaler(), mx.MSDA(0.3)).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-7)


def test_priors_and_reference(tall):
    X, y = tall
    plain, tilted = mx.MSDA(0.5).fit(X, y), mx.MSDA(0.5, priors=[0.6, 0.3, 0.1]).fit(X, y)
    np.testing.assert_allclose(tilted.intercept_ - plain.intercept_, np.log([1.8, 0.9, 0.3]))
    renamed = mx.MSDA(0.5).fit(X, np.where(y == 2, -1, y))
    np.testing.assert_allclose(
        mx.MSDA(0.5, reference=2).fit(X, y).solution_.theta, renamed.solution_.theta, atol=1e-8
    )


def test_a_direction_with_no_variance_within_classes_decides(tall):
    X, y = tall
    X = np.column_stack([X, y == 1])
    model = mx.MSDA(0.1, mx.GroupElasticNet(1e-6)).fit(X, y)
    assert np.array_equal(model.predict(X) == 1, y == 1) and model.score(X, y) > 0.9
    alone = mx.MSDA(0.1, mx.GroupElasticNet(1)).fit(X[:, -1:], y == 1)
    assert alone.score(X[:, -1:], y == 1) == 1


@pytest.mark.parametrize("kind", [mx.MSDA, mx.MSDACV])
def test_max_iter_limits_the_solver(tall, kind):
    X = tall[0] + 10 * tall[0][:, :1]
    with pytest.warns() as caught:
        model = kind(max_iter=1).fit(X, tall[1])
    assert any("Raise max_iter" in str(warning.message) for warning in caught)
    assert kind is mx.MSDA or np.isinf(model.cv_errors_).any()  # The folds have the limit too.
    assert kind().fit(X, tall[1]).solution_.certificate


@pytest.mark.parametrize("kind", [mx.MSDA, mx.MSDACV, mx.AutoMSDA, mx.LPD])
def test_a_pickle_loads_only_in_its_own_version(tall, kind, monkeypatch):
    model = kind().fit(*tall)
    own = pickle.dumps(model)
    with monkeypatch.context() as patch:
        patch.setattr("msdacvx.estimators.base.__version__", "9.9")
        later = pickle.dumps(model)
    with monkeypatch.context() as patch:  # 0.1.0 recorded no version.
        patch.setattr(kind, "__getstate__", BaseEstimator.__getstate__)
        first = pickle.dumps(model)
    for data, version in (later, "9.9"), (first, "0.1.0"):
        with pytest.raises(
            pickle.UnpicklingError, match=f"{version}.*{mx.__version__}.*save_model"
        ):
            pickle.loads(data)
    assert np.array_equal(pickle.loads(own).coef_, model.coef_)
