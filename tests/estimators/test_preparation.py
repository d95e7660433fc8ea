"""Covariates, normal scores, weights and a user's moments, against plain numpy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import msdacvx as mx

pytestmark = pytest.mark.filterwarnings("ignore::msdacvx.FloorWarning")
CLASSIFIERS = [mx.MSDA, mx.MSDACV, mx.AutoMSDA]


def table(n=90, seed=0):
    """Age and the batch both shift every gene, and age also differs between the classes."""
    generator, y = np.random.default_rng(seed), np.arange(n) % 3
    age, batch = generator.normal(50, 5, n) + 4 * y, generator.integers(4, size=n)
    genes = generator.standard_normal((n, 12)) + 0.1 * age[:, None] + 3.0 * batch[:, None]
    genes[:, :3] += 2.5 * np.eye(3)[y]
    X = pd.DataFrame(genes).add_prefix("g")
    X.insert(0, "age", age)
    X.insert(5, "batch", np.array(list("abcd"))[batch])
    return X, y


def within(A, y):
    return A - np.array([A[y == k].mean(axis=0) for k in range(3)])[y]


def test_adjusting_equals_leaving_the_covariates_unpenalised():
    X, y = table()
    model = mx.MSDA(0.5, covariates=["age"], adjust_for=["batch"]).fit(X, y)
    whole = np.column_stack([X.filter(regex="^g"), X.age, pd.get_dummies(X.batch).iloc[:, 1:]])
    penalty = mx.GroupLasso(np.r_[np.ones(12), np.zeros(4)])
    expected = mx.solve(mx.Problem.from_data(whole.astype(float), y), 0.5, penalty).theta[:12]
    np.testing.assert_allclose(model.solution_.theta, expected, atol=1e-6)
    assert mx.certify(model.training_problem(X, y), model.solution_.theta, 0.5)
    assert {"g0", "g1", "g2"} <= set(model.selected_features_) == set(X.columns[model.support_])
    assert not {"age", "batch"} & set(model.selected_features_)


def test_the_rule_is_lda_on_the_projections_and_the_covariates():
    X, y = table()
    X, new = X.drop(columns="batch"), table(seed=1)[0].drop(columns="batch")
    model = mx.MSDA(0.5, covariates=["age"]).fit(X, y)

    def inputs(A):
        return np.column_stack([A.iloc[:, 1:] @ model.solution_.theta, A.age])

    lda = LinearDiscriminantAnalysis().fit(inputs(X), y)
    assert np.array_equal(model.predict(new), lda.predict(inputs(new)))
    linear = new.to_numpy() @ model.coef_.T + model.intercept_
    np.testing.assert_allclose(model.decision_function(new), linear, atol=1e-9)


def test_what_is_only_adjusted_for_does_not_predict():
    X, y = table()
    X = X.drop(columns="batch")
    assert len(set(mx.MSDA(1e3, adjust_for=["age"]).fit(X, y).predict(X))) == 1
    assert len(set(mx.MSDA(1e3, covariates=["age"]).fit(X, y).predict(X))) == 3


@pytest.mark.parametrize("classifier", CLASSIFIERS)
def test_covariates_pass_through_pipelines_pickles_and_positions(classifier):
    (X, y), new = table(), table(seed=1)[0]
    model = classifier(covariates="age", adjust_for=["batch"], normal_scores=True)
    assert cross_val_score(make_pipeline(model), X, y, cv=3).mean() > 0.7
    expected = pickle.loads(pickle.dumps(model.fit(X, y))).predict_proba(new)
    by_position = classifier(covariates=[0], adjust_for=[5], normal_scores=True)
    found = by_position.fit(X.to_numpy(), y).predict_proba(new.to_numpy())
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_new_level_is_the_average_level_and_folds_may_hold_out_whole_batches():
    X, y = table()
    model = mx.MSDACV(cv=GroupKFold(4), adjust_for=["batch"], nested=True, n_lambdas=8)
    model.fit(X, y, groups=X.batch)
    shares = X.batch.value_counts(normalize=True)
    average = sum(share * model.decision_function(X.assign(batch=b)) for b, share in shares.items())
    with pytest.warns(UserWarning, match="'batch' has 1 level.*'z'"):
        np.testing.assert_allclose(model.decision_function(X.assign(batch="z")), average, atol=1e-8)


@pytest.mark.parametrize("values", [lambda y: 2.5 * y, lambda y: np.where(y == 2, "x", "z")])
def test_a_covariate_that_determines_the_class_is_refused_by_name(values):
    X, y = table()
    with pytest.raises(ValueError, match="'site' determines the class"):
        mx.MSDA(adjust_for=["batch", "site"]).fit(X.assign(site=values(y)), y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["weight"]}, "0 columns named 'weight'"),
        ({"covariates": [99]}, "column 99"),
        ({"covariates": ["batch"], "adjust_for": [5]}, "given twice"),
        ({"covariates": ["batch"], "normal_scores": "ranks"}, "normal_scores must"),
        ({"covariates": ["batch"], "moments": lambda X, y: X}, "must return a Problem"),
        ({"covariates": ["batch"], "moments": mx.moments.Total}, "moments must take"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mx.MSDA(**options).fit(*table())


def test_theta_is_fitted_to_the_quantiles_of_mid_ranks():
    X, y = table()
    X = X.filter(regex="^g").to_numpy().round()
    scores = stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / len(X))
    found = mx.MSDA(0.1, normal_scores=True).fit(X, y)
    np.testing.assert_allclose(found.coef_, mx.MSDA(0.1).fit(scores, y).coef_, atol=1e-6)


def test_scores_within_classes_follow_their_formula():
    X, y = table()
    X = X.filter(regex="^g").to_numpy().round(1)
    shares = [(X[y == k] <= X[:, None]).mean(axis=1) for k in range(3)]
    scores = stats.norm.ppf(np.clip(shares, 1 / 900, 1 - 1 / 900)).mean(axis=0)
    found = mx.MSDA(0.1, normal_scores="within-class").fit(X, y)
    np.testing.assert_allclose(found.coef_, mx.MSDA(0.1).fit(scores, y).coef_, atol=1e-6)


@pytest.mark.parametrize("classifier", CLASSIFIERS)
@pytest.mark.parametrize(
    "options", [{}, {"normal_scores": True}, {"normal_scores": "within-class", "covariates": [0]}]
)
@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
def test_whole_weights_equal_repeated_rows(classifier, options, store):
    X, y = table(45)
    X, weights = X.drop(columns="batch").to_numpy(), np.random.default_rng(0).integers(4, size=45)
    X[:, 1:] *= X[:, 1:] > 7
    rows, fold = np.arange(45).repeat(weights), np.arange(45) // 15

    def model(folds):
        splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)]
        return classifier(**options, **({} if classifier is mx.MSDA else {"cv": splits}))

    weighted = model(fold).fit(store(X), y, sample_weight=weights)
    repeated = model(fold[rows]).fit(store(X[rows]), y[rows])
    np.testing.assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-5)
    if classifier is not mx.MSDA:
        np.testing.assert_allclose(weighted.cv_losses_, repeated.cv_losses_, atol=1e-4)


@pytest.mark.parametrize("weights", [-np.ones(90), np.full(90, 1 / 90), np.ones(3), np.zeros(90)])
def test_bad_weights_are_refused(weights):
    X, y = table()
    with pytest.raises(ValueError, match="sample_weight"):
        mx.MSDA().fit(X.drop(columns="batch"), y, sample_weight=weights)


def test_a_moment_estimator_sees_each_training_fold_and_the_rule_stays_lda():
    (X, y), seen = table(), []
    X, labels = X.filter(regex="^g").to_numpy(), np.array(list("uvw"))[y]

    def diagonal(X, y):
        seen.append((len(X), set(y)))
        pooled = mx.Problem.from_data(X, y)
        return mx.Problem.from_moments(np.diag(np.diag(pooled.sigma)), pooled.delta)

    model = mx.MSDACV(cv=3, moments=diagonal, screen=8).fit(X, labels)
    assert seen == [(90, set("uvw"))] + [(60, set("uvw"))] * 3
    projections = X @ model.solution_.theta
    lda = LinearDiscriminantAnalysis().fit(projections, labels)
    assert np.array_equal(model.predict(X), lda.predict(projections))
    np.testing.assert_allclose(within(model.transform(X), y).std(axis=0, ddof=3), 1)
    assert mx.certify(model.training_problem(X, labels), model.solution_.theta, model.lam_)
