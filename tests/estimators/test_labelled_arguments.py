"""Arguments attach to the class or the feature that their labels, or X's columns, say."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import msdacvx as mx
from msdacvx.model.preprocessor import Preprocessor

PRIORS = {"c": 0.7, "a": 0.1, "b": 0.2}
WEIGHTED = {
    "lasso": mx.GroupLasso,
    "net": lambda w: mx.GroupElasticNet(0.1, weights=w),
    "sparse": lambda w: mx.SparseGroupLasso(0.3, weights=w),
    "linf": lambda w: mx.GroupLinf(weights=w).with_ridge(0.1),
}


@pytest.fixture
def data():
    generator, codes = np.random.default_rng(0), np.arange(60) % 3
    X = pd.DataFrame(generator.normal(size=(60, 12))).add_prefix("g")
    X.iloc[:, :4] += np.outer(codes, [1.5, -1.5, 1, 1])
    return X, np.array(list("abc"))[codes]


def age_first(X):
    return pd.concat([pd.Series(np.linspace(20, 70, len(X)), name="age"), X], axis=1)


def weights_of(X):
    weights = pd.Series(np.linspace(1, 2, X.shape[1]), X.columns)
    weights["g1"], weights["g11"] = np.inf, 0
    return weights


@pytest.mark.parametrize("form", [dict, pd.Series])
@pytest.mark.parametrize(
    "model",
    [mx.MSDA(), mx.MSDACV(n_lambdas=4, nested=True), mx.AutoMSDA(), mx.PenalizedFisher(), mx.LPD()],
    ids=lambda model: type(model).__name__,
)
def test_priors_are_matched_by_label(data, model, form):
    labelled = clone(model).set_params(priors=form(PRIORS)).fit(*data)
    plain = clone(model).set_params(priors=[0.1, 0.2, 0.7]).fit(*data)
    assert labelled.priors_ == pytest.approx([0.1, 0.2, 0.7])
    assert np.array_equal(labelled.predict_proba(data[0]), plain.predict_proba(data[0]))


@pytest.mark.parametrize(
    "priors, message",
    [
        ({"a": 0.5, "b": 0.5}, "no entry for the class 'c'"),
        (PRIORS | {"d": 0.0}, "'d', but there is no such class"),
        (pd.Series(0.25, list("abca")), "more than one entry for 'a'"),
    ],
)
def test_priors_with_wrong_labels_are_refused(data, priors, message):
    with pytest.raises(ValueError, match=message):
        mx.MSDA(priors=priors).fit(*data)


def test_numbered_classes_and_the_default_index(data):
    y = np.arange(60) % 3 + 1
    for priors in pd.Series([0.1, 0.2, 0.7]), pd.Series([0.7, 0.1, 0.2], [3, 1, 2]):
        assert mx.MSDA(priors=priors).fit(data[0], y).priors_ == pytest.approx([0.1, 0.2, 0.7])


def test_a_path_matches_priors_and_refuses_moved_columns(data):
    X, y = data
    path = mx.solve_path(mx.Problem.from_data(X, y), n_lambdas=3)
    assert np.array_equal(path.predict(X, priors=PRIORS), path.predict(X, priors=[0.1, 0.2, 0.7]))
    with pytest.raises(ValueError, match="same order"):
        path.predict(X.iloc[:, ::-1])
    with pytest.raises(ValueError, match="same order"):
        mx.MSDA().fit(X, y).training_problem(X.iloc[:, ::-1], y)


@pytest.mark.parametrize("kind", WEIGHTED)
def test_weights_by_name_or_by_column_with_a_covariate(data, kind, tmp_path):
    weights, X, y = weights_of(data[0]), age_first(data[0]), data[1]
    model = mx.MSDACV(n_lambdas=5, covariates=["age"])
    plain = clone(model).set_params(penalty=WEIGHTED[kind](weights.to_numpy())).fit(X, y)
    assert "g11" in plain.selected_features_ and "g1" not in plain.selected_features_
    for given in weights.sort_index(), weights[::-1].to_dict(), np.r_[5, weights]:
        penalty = WEIGHTED[kind](given)
        fitted = clone(model).set_params(penalty=penalty).fit(X, y)
        assert np.array_equal(fitted.cv_errors_, plain.cv_errors_)
        assert np.array_equal(fitted.coef_, plain.coef_)
        mx.save_model(fitted, tmp_path / "model.json", X, y, overwrite=True)
        assert mx.check_model(tmp_path, X, y, penalty=penalty).faults == ()


def test_weights_in_solve_and_certify(data):
    weights, problem = weights_of(data[0]), mx.Problem.from_data(*data)
    theta = mx.solve(problem, 0.5, mx.GroupLasso(weights.to_numpy())).theta
    assert np.array_equal(mx.solve(problem, 0.5, mx.GroupLasso(weights[::-1])).theta, theta)
    labelled = pd.DataFrame(theta, weights.index, ["b", "c"]).iloc[::-1, ::-1]
    assert mx.certify(problem, labelled, 0.5, mx.GroupLasso(weights[::-1]))
    assert mx.certify_path(problem, [labelled], [0.5], penalty=mx.GroupLasso(weights))
    assert not mx.certify(problem, labelled.to_numpy(), 0.5, mx.GroupLasso(weights))


def test_weights_for_columns_that_are_named_by_numbers(data):
    X, weights = data[0].set_axis(range(112, 100, -1), axis=1), weights_of(data[0]).to_numpy()
    named = mx.MSDA(0.5, mx.GroupLasso(pd.Series(weights, X.columns).sort_index())).fit(X, data[1])
    assert np.allclose(named.coef_, mx.MSDA(0.5, mx.GroupLasso(weights)).fit(*data).coef_)


def test_weights_that_cannot_be_matched_are_refused(data):
    X, y = data
    with pytest.raises(ValueError, match="no entry for the feature 'g3'"):
        mx.MSDA(penalty=mx.GroupLasso(weights_of(X).drop("g3"))).fit(X, y)
    with pytest.raises(ValueError, match="data have no names"):
        mx.MSDA(penalty=mx.GroupLasso(weights_of(X))).fit(X.to_numpy(), y)


def test_labelled_moments_are_lined_up():
    names, Z = list("uvw"), np.triu(np.arange(1.0, 10).reshape(3, 3))
    sigma, delta = pd.DataFrame(Z.T @ Z, names, names), pd.Series([1.0, 2, 3], names)
    for problem in (
        mx.Problem.from_moments(sigma.iloc[::-1], delta[::-1]),
        mx.Problem.from_factor(pd.DataFrame(Z, columns=names), delta[::-1]),
    ):
        assert problem.feature_names == ("u", "v", "w") and np.allclose(problem.sigma, sigma)
        assert problem.delta.ravel().tolist() == [1, 2, 3]
    means = pd.DataFrame([0 * delta, delta], ["ill", "well"]).iloc[:, ::-1]
    population = mx.theory.Population(means, sigma, {"well": 0.75, "ill": 0.25})
    assert population.delta.ravel().tolist() == [1, 2, 3]
    assert population.priors.tolist() == [0.25, 0.75]


def test_the_weights_of_sets_are_matched_by_key(data):
    problem, sets = mx.Problem.from_data(*data), {"first": [0, 1], "second": [2, 3]}
    plain = mx.solve(problem, 1.0, mx.GeneSetLasso(sets, weights=[9, 1]))
    for weights in {"second": 1, "first": 9}, pd.Series({"second": 1, "first": 9}):
        solution = mx.solve(problem, 1.0, mx.GeneSetLasso(sets, weights=weights))
        assert np.array_equal(solution.theta, plain.theta) and solution.penalty.weights == [9, 1]


def test_positions_in_gene_sets_count_the_columns_of_x(data, tmp_path):
    X, y = age_first(data[0]), data[1]
    penalty = mx.GeneSetLasso([[1, 2, 3, 4, 5]]).with_ridge(0.1)
    model = mx.MSDA(height=0.9, penalty=penalty, covariates=["age"]).fit(X, y)
    assert model.support_.tolist() == [1, 2, 3, 4, 5]
    solution = model.solution_
    assert mx.certify(model.training_problem(X, y), solution.theta, model.lam_, solution.penalty)

    mx.save_model(model, tmp_path / "model.json", X, y)
    saved = json.loads((tmp_path / "model.json").read_text())
    assert saved["penalty"]["parameters"]["sets"] == [[0, 1, 2, 3, 4]]  # As in every release.
    for given in None, penalty, solution.penalty:
        assert mx.check_model(tmp_path, X, y, penalty=given).faults == ()
    assert not mx.check_model(tmp_path, X, y, penalty=mx.GeneSetLasso([[2, 3]]).with_ridge(0.1))
    assert clone(mx.load_model(tmp_path)).fit(X, y).support_.tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="position of a covariate"):
        model.set_params(penalty=mx.GeneSetLasso([[0, 1]])).fit(X, y)


def test_screening_heeds_weights_of_zero_and_infinity(data, tmp_path):
    X, y = data
    model = mx.MSDACV(penalty=mx.GroupLasso(weights_of(X)), screen=3, n_lambdas=5).fit(X, y)
    assert np.flatnonzero(model.training_problem(X, y).summary.encoding.scale).tolist() == [
        0,
        2,
        3,
        11,
    ]
    assert "g11" in model.selected_features_ and model.selection_frequency_[11] == 1
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert mx.check_model(tmp_path, X, y).faults == ()


def test_a_file_that_was_screened_without_the_weights_passes(data, tmp_path, monkeypatch):
    X, y = data
    with monkeypatch.context() as patch:
        patch.setattr(Preprocessor, "_screened_out", lambda _, merits: np.argsort(-merits)[3:])
        model = mx.MSDA(0.5, mx.GroupLasso(weights_of(X)), screen=3).fit(X, y)
    assert "g11" not in model.selected_features_
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert mx.check_model(tmp_path, X, y).faults == ()


def test_a_polars_frame_acts_as_a_pandas_one(data, tmp_path):
    pl = pytest.importorskip("polars")
    X, y = age_first(data[0]).assign(batch=np.repeat(["May", "June"], 30)), data[1]
    frame = pl.DataFrame(X.to_dict("list")).cast({"batch": pl.Categorical})
    model = mx.MSDACV(n_lambdas=4, nested=True, covariates=["age"], adjust_for=["batch"])
    found, wanted = clone(model).fit(frame, pl.Series(y)), clone(model).fit(X, y)
    assert found.selected_features_.tolist() == wanted.selected_features_.tolist()
    assert found.nested_error_ == wanted.nested_error_
    assert np.allclose(found.predict_proba(frame), wanted.predict_proba(X))
    with pytest.raises(ValueError, match="same order"):
        found.predict(frame.select(frame.columns[::-1]))
    mx.save_model(found, tmp_path / "model.json", frame, y)
    assert mx.check_model(tmp_path, frame.select(frame.columns[::-1]), y).faults == ()
    model.set_params(nested=False)
    tests = [mx.inference.split_test(model, table, y) for table in (frame, X)]
    pd.testing.assert_frame_equal(*tests)
