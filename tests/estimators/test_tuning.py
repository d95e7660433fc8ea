import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score, get_scorer
from sklearn.model_selection import (
    GroupKFold,
    RepeatedStratifiedKFold,
    cross_val_predict,
)

import msdacvx as mx
from msdacvx.estimators.folds import split
from tests.helpers import calibrated, make_data, shuffled_folds

both = pytest.mark.parametrize("kind", [mx.MSDACV, mx.AutoMSDA])


def test_folds_are_matched_by_height_above_their_own_floor():
    X, y = make_data(n=30, p=120, classes=3)
    model = mx.MSDACV(cv=3, n_lambdas=8).fit(X, y)
    assert model.path_.stop_reason == "floor" and np.isfinite(model.cv_errors_).all()

    def at_heights(problem):
        floor, top = mx.lambda_floor(problem, rtol=0.02).upper, mx.lambda_max(problem)
        return floor + np.geomspace(1, 0.01, 8) * (top - floor)

    np.testing.assert_allclose(model.path_.lambdas, at_heights(mx.Problem.from_data(X, y)))
    for errors, (train, test) in zip(model.cv_errors_, shuffled_folds(3).split(X, y), strict=True):
        problem = mx.Problem.from_data(X[train], y[train])
        path = mx.solve_path(problem, at_heights(problem), tol=1e-4)  # The folds' tolerance.
        predicted = path.predict(X[test])
        np.testing.assert_allclose(errors, (predicted != y[test, None]).mean(axis=0))


def test_given_lambdas_are_shared_and_the_floors_edge_warns(wide):
    lambdas = mx.MSDACV(n_lambdas=30).fit(*wide).path_.lambdas[[0, 2, -1]]
    with pytest.warns(mx.FloorWarning, match="edge of the floor.*AutoMSDA"):
        model = mx.MSDACV(lambdas=lambdas).fit(*wide)
    assert model.lam_ == lambdas[1] and np.isinf(model.cv_mean_[2]) and len(model.cautions_) == 1


def test_selecting_nothing_warns(tall):
    with pytest.warns(UserWarning, match="No feature was selected.*Try"):
        mx.MSDACV(lambdas=[100]).fit(*tall)


@pytest.mark.parametrize(
    "scoring", ["balanced_accuracy", "neg_log_loss", get_scorer("f1_macro"), "brier"], ids=range(4)
)
def test_losses_are_those_of_separate_fits(tall, scoring):
    X, y = tall
    model = mx.MSDACV(cv=3, n_lambdas=4, scoring=scoring).fit(X, y)
    splits = list(shuffled_folds(3).split(X, y))
    fits = [mx.MSDA(model.path_.lambdas[2]).fit(X[train], y[train]) for train, _ in splits]
    fits = calibrated(fits, X, y, splits)
    for losses, fit, (_, test) in zip(model.cv_losses_, fits, splits, strict=True):
        if scoring == "brier":
            expected = 3 * np.mean((fit.predict_proba(X[test]) - np.eye(3)[y[test]]) ** 2)
        else:
            expected = (scoring == "balanced_accuracy") - get_scorer(scoring)(fit, X[test], y[test])
        assert losses[2] == pytest.approx(expected, abs=1e-3)
    assert model.lam_ == model.path_.lambdas[model.cv_loss_mean_.round(12).argmin()]


@both
def test_balanced_error_finds_a_small_class(kind):
    population = mx.theory.Population(np.pad([[0], [1.5]], ((0, 0), (0, 9))), np.eye(10))
    (X, y), (new, truth) = population.sample([180, 20], 0), population.sample(2000, 1)
    plain, balanced = (
        balanced_accuracy_score(truth, kind(scoring=scoring).fit(X, y).predict(new))
        for scoring in (None, "balanced_error")
    )
    assert balanced > plain + 0.03
    with pytest.raises(ValueError, match="scoring must be"):
        kind(scoring="best").fit(X, y)


def test_an_integer_keeps_groups_whole(tall):
    X, y = tall
    groups = np.char.add("patient ", (np.arange(90) // 9).astype(str))
    for train, test in split(5, X, y, groups, 0):
        assert not set(groups[train]) & set(groups[test])
    for bad, message in [(groups[1:], "one entry"), (np.ones(90), "one group")]:
        with pytest.raises(ValueError, match=message):
            mx.MSDACV().fit(X, y, groups=bad)
    assert mx.MSDACV(GroupKFold(10), nested=True).fit(X, y, groups=groups).nested_error_ < 0.5


@both
def test_repeats_do_not_shrink_the_standard_error(tall, kind):
    model = kind(RepeatedStratifiedKFold(n_splits=3, n_repeats=4, random_state=0)).fit(*tall)
    np.testing.assert_allclose(model.cv_se_, model.cv_errors_.std(axis=0, ddof=1) / np.sqrt(3))


def test_selection_frequency_counts_the_folds(tall):
    X, y = tall
    model = mx.MSDACV(lambdas=[0.3]).fit(X, y)
    fits = [mx.MSDA(0.3).fit(X[train], y[train]) for train, _ in shuffled_folds(5).split(X, y)]
    expected = np.mean([fit.get_support() for fit in fits], axis=0)
    assert np.array_equal(model.selection_frequency_, expected) and expected.min() < 1


@both
def test_the_nested_error_is_that_of_whole_refits(wide, kind):
    X, y = wide
    predicted = cross_val_predict(kind(3), X, y, cv=shuffled_folds(3))
    assert kind(3, nested=True).fit(X, y).nested_error_ == np.mean(predicted != y)


@both
@pytest.mark.parametrize("n, classes", [(4, 2), (6, 2), (6, 3), (12, 6), (7, 3)])
def test_tiny_designs_fit_with_a_caution(kind, n, classes):
    with pytest.warns(UserWarning) as caught:
        model = kind().fit(*make_data(n, 200, classes))
    assert any("says little" in str(warning.message) for warning in caught)
    assert model.solution_.certificate and 0 <= model.cv_error_ <= 1
