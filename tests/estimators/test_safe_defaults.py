"""With default settings, a tuned classifier neither flatters itself nor learns from a leak."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

import msdacvx as mx
from msdacvx.estimators.cross_validation import calibration
from msdacvx.estimators.folds import copy_numbers
from tests.helpers import make_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
P = 400
TUNED = {
    "auto": mx.AutoMSDA,
    "normal scores": lambda **options: mx.AutoMSDA(normal_scores=True, **options),
    "cv": lambda **options: mx.MSDACV(n_lambdas=20, **options),
}


def in_batches(generator, means, n, share):
    """That share of each class lies in the class's own batch, which is the last column."""
    size = len(means)
    y, rank = np.arange(n) % size, np.arange(n) // size
    batch = np.where(rank < share * n / size, y, (y + 1 + rank % (size - 1)) % size)
    shifts = np.random.default_rng(0).normal(size=means.shape)
    return np.column_stack([generator.normal(size=(n, P)) + means[y] + shifts[batch], batch]), y


def errors(make, means, share=0.85, seeds=4):
    """The errors in cross-validation, on a new sample of that design, and on a balanced one."""
    found = []
    for generator in map(np.random.default_rng, range(1, seeds + 1)):
        model = make(adjust_for=[P]).fit(*in_batches(generator, means, 40 * len(means), share))
        new = (in_batches(generator, means, 600, each) for each in (share, 1 / len(means)))
        found.append([model.cv_error_, *(1 - model.score(*cohort) for cohort in new)])
    return np.mean(found, axis=0)


def with_signal(n_classes, size):
    means = np.zeros((n_classes, P))
    means[0, :20] = size
    return means


@pytest.mark.parametrize("name", TUNED)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_noise_does_not_predict_the_class_from_the_batch(name, n_classes):
    reported, new, _ = errors(TUNED[name], with_signal(n_classes, 0))
    chance = 1 - 1 / n_classes
    assert reported > 0.75 * chance and new > 0.85 * chance


def test_without_the_correction_it_would():
    generator, means = np.random.default_rng(1), with_signal(2, 0)
    model = mx.MSDA(height=0.1, adjust_for=[P]).fit(*in_batches(generator, means, 80, 0.85))
    assert model.score(*in_batches(generator, means, 600, 0.85)) > 0.65


@pytest.mark.parametrize("name", TUNED)
def test_a_strong_signal_survives_uneven_batches(name):
    assert errors(TUNED[name], with_signal(2, 1.2), seeds=2).max() < 0.08


def test_one_class_that_differs_does_not_let_the_batch_tell_the_others_apart():
    _, new, balanced = errors(mx.AutoMSDA, with_signal(3, 1.5), seeds=2)
    assert new > 0.28 and balanced < 0.37  # The best possible is 1/3.


def test_the_corrected_rule_is_the_one_that_coef_describes():
    X, y = make_data(60, 30, 3)
    X = np.column_stack([X, y + np.random.default_rng(0).normal(size=60)])
    model = mx.AutoMSDA(adjust_for=[30]).fit(X, y)
    np.testing.assert_allclose(model.decision_function(X), X @ model.coef_.T + model.intercept_)


@pytest.mark.parametrize("size", [0.01, 1, 1e4])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_the_calibration_minimises_the_log_loss_of_smoothed_targets(n_classes, size):
    generator, truth = np.random.default_rng(0), np.arange(50) % n_classes
    is_true = np.arange(n_classes)[:, None] == truth
    scores = size * (generator.standard_t(3, is_true.shape) + 2 * is_true)
    targets = np.where(is_true, 51 / 52, 1 / 52 / (n_classes - 1))
    best = minimize_scalar(
        lambda t: -np.sum(targets * log_softmax(np.exp(t) * scores, axis=0)),
        bounds=(-20, np.log(8)),
    )
    found = calibration(scores[None], np.ones(is_true.shape, bool), truth, np.ones((1, 50)))
    assert found[0] == pytest.approx(np.exp(best.x), rel=1e-2)


@pytest.mark.parametrize("name", TUNED)
def test_probabilities_are_no_worse_than_guessing_and_never_certain(name):
    population = mx.theory.paper_model(1, p=400)
    model = TUNED[name]().fit(*population.sample(12, seed=0))
    X, y = population.sample(200, seed=1)
    assert log_loss(y, model.predict_proba(X)) < np.log(4)
    X, y = make_data(40, 100, 2)
    X[:, :20] += 5 * y[:, None]
    assert TUNED[name]().fit(X, y).predict_proba(X).min() > 1e-4


def test_a_lambda_below_the_folds_floors_is_still_calibrated(wide):
    lam = 1.02 * mx.lambda_floor(mx.Problem.from_data(*wide)).upper
    model = mx.MSDACV(lambdas=[lam]).fit(*wide)
    assert model.lam_ == lam and np.isfinite(model.cv_error_) and model.calibration_ < 0.5


@pytest.mark.parametrize("make", [mx.AutoMSDA, mx.MSDACV])
def test_the_default_folds_are_shuffled(make, wide):
    default, seeded, ordered = (
        make(**options).fit(*wide).cv_losses_
        for options in ({}, {"random_state": 0}, {"random_state": None})
    )
    assert np.array_equal(default, seeded) and not np.array_equal(default, ordered)


def copied(noise):
    generator = np.random.default_rng(0)
    X, y = np.tile(generator.normal(size=(30, 200)), (3, 1)), np.tile(np.arange(30) % 2, 3)
    return X + noise * generator.normal(size=X.shape), y


@pytest.mark.parametrize("noise", [0, 1e-6, 0.05])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_copies_are_found(noise, layout):
    X, y = copied(noise)
    numbers = copy_numbers(layout(X), y)
    assert (numbers.reshape(3, 30) == numbers[:30]).all() and len(set(numbers)) == 30


def test_a_tight_class_is_not_taken_for_copies():
    X, y = make_data(20, 100, 4)
    assert copy_numbers(X + 100 * y[:, None], y) is None


@pytest.mark.parametrize("cv", [5, KFold(5, shuffle=True, random_state=0)])
def test_copies_do_not_make_noise_look_predictable(cv):
    X, y = copied(0.01)
    model = mx.AutoMSDA(cv, nested=True).fit(X, y)
    assert model.cv_error_ > 0.25 and model.nested_error_ > 0.3
    assert "copies" in model.cautions_[0]
    assert mx.compare({"auto": mx.AutoMSDA()}, X, y, cv=cv).records["error"].mean() > 0.3


@pytest.mark.parametrize("make", [mx.AutoMSDA, mx.MSDACV])
def test_splits_that_cut_through_a_group_are_refused(make, wide):
    for cv in (KFold(3), list(KFold(3).split(wide[0]))):
        with pytest.raises(ValueError, match="group in both"):
            make(cv).fit(*wide, groups=np.arange(30) % 10)


def test_one_fold_at_its_floor_does_not_flatten_the_probabilities():
    X, y = make_data(60, 30, 3)
    X[:, :2] += 3 * (y[:, None] == np.unique(y)[:2])
    splits = list(KFold(3, shuffle=True, random_state=0).split(X))
    # On one fold's training part alone, this feature all but separates the classes.
    X[:, 5] = 3 * (y == y[0]) + 1e-4 * X[:, 5]
    X[splits[0][1][:2], 5] = 3 - X[splits[0][1][:2], 5]
    model = mx.MSDACV(lambdas=[1.0], cv=splits).fit(X, y)
    assert model.predict_proba(X).max(axis=1).mean() > 0.7
