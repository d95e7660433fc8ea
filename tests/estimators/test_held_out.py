import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.model_selection import PredefinedSplit, ShuffleSplit

import msdacvx as mx
from tests.helpers import calibrated, make_data

both = pytest.mark.parametrize("kind", [mx.MSDACV, mx.AutoMSDA])


def overwritten(X):
    X *= -1
    return X


@both
@pytest.mark.parametrize("method", ["predict", "predict_proba", "decision_function"])
@pytest.mark.parametrize("other", [lambda X: X[::-1], lambda X: X[:3], overwritten])
def test_a_scorer_is_refused_other_data(tall, kind, method, other):
    with pytest.raises(ValueError, match="only about the held-out samples"):
        kind(2, scoring=lambda model, X, y: getattr(model, method)(other(X)).mean()).fit(*tall)


@pytest.mark.parametrize(
    "stored, asked",
    [
        (np.array, pd.DataFrame),
        (np.array, sparse.csr_array),
        (sparse.csr_array, lambda X: X.toarray()),
    ],
)
def test_a_scorer_may_convert_the_held_out_samples(tall, stored, asked):
    model = mx.MSDACV(2, n_lambdas=4, scoring=lambda model, X, y: model.score(asked(X), y))
    model.fit(stored(tall[0]), tall[1])
    np.testing.assert_allclose(model.cv_losses_, model.cv_errors_ - 1)


@both
@pytest.mark.filterwarnings("ignore:.*did not train on")
def test_a_scorer_sees_the_probabilities_behind_the_brier_score(tall, kind):
    def negated_brier(model, X, y):
        return -np.mean(np.sum((model.predict_proba(X) - np.eye(3)[y]) ** 2, axis=1))

    X, y = tall
    first_half = np.arange(90) < 45
    splits = [(first_half, ~first_half), (~first_half & (y != 1), first_half)]  # One lacks a class.
    ours, theirs = (kind(splits, scoring=name).fit(X, y) for name in ("brier", negated_brier))
    np.testing.assert_allclose(ours.cv_losses_, theirs.cv_losses_)


@pytest.mark.filterwarnings("ignore::msdacvx.FloorWarning")
@pytest.mark.parametrize("p", [60, 400])
@pytest.mark.parametrize(
    "cv",
    [
        PredefinedSplit(np.repeat([-1, 0], 30)),
        ShuffleSplit(1, test_size=0.4, random_state=0),
        [(np.arange(20, 60), np.arange(20))],
    ],
)
def test_a_single_split_validates_the_chosen_lambda_itself(cv, p):
    X, y = make_data(60, p, 3)
    model = mx.MSDACV(cv, n_lambdas=20, scoring="brier").fit(X, y)
    [(train, test)] = cv if isinstance(cv, list) else cv.split(X)
    [validated] = calibrated([mx.MSDA(model.lam_).fit(X[train], y[train])], X, y, [(train, test)])
    brier = 3 * np.mean((validated.predict_proba(X[test]) - np.eye(3)[y[test]]) ** 2)
    assert model.cv_losses_.min() == pytest.approx(brier, abs=1e-3)
    assert np.array_equal(model.selection_frequency_, validated.get_support())


@pytest.mark.parametrize(
    "backend, n_jobs",
    [("loky", 2), ("threading", 2), ("sequential", 1)],
)
def test_the_joblib_backend_changes_nothing(tall, backend, n_jobs):
    def results():
        estimators = {"cv": mx.MSDACV(2, n_lambdas=4), "fixed": mx.MSDA(0.5)}
        return [
            mx.MSDACV(9, n_lambdas=4).fit(*tall).cv_losses_,
            mx.AutoMSDA(2).fit(*tall).cv_losses_,
            mx.compare(estimators, *tall).records[["error", "brier"]].to_numpy(),
        ]

    expected = results()
    with joblib.parallel_config(backend, n_jobs=n_jobs):
        for found, wanted in zip(results(), expected, strict=True):
            assert np.array_equal(found, wanted)


@both
def test_the_scores_of_all_candidates_are_never_held_at_once(kind):
    n, classes = 4000, 10
    X, y = make_data(n, 3, classes)
    kind(2, scoring="brier").fit(X[:100], y[:100])  # Imports and compiling are not to be counted.
    tracemalloc.start()
    try:
        model = kind(20, scoring="brier").fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    candidates = 60 if kind is mx.AutoMSDA else len(model.path_)
    assert peak < 8 * candidates * classes * n
