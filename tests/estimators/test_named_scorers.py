"""scikit-learn's scorers, on text labels and on a class smaller than the number of folds."""

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, get_scorer, log_loss, roc_auc_score
from sklearn.model_selection import StratifiedKFold

import msdacvx as mx
from tests.helpers import calibrated, make_data

both = pytest.mark.parametrize("kind", [mx.MSDACV, mx.AutoMSDA])
pytestmark = pytest.mark.filterwarnings("ignore:The least populated class")


def quick(kind, **options):
    """Scorers are slow, and are called at every λ."""
    return kind(**options, **({"n_lambdas": 6} if kind is mx.MSDACV else {}))


def with_a_rare_class(n_classes):
    X, y = make_data(20 * n_classes, 6, n_classes)
    kept = np.union1d(np.flatnonzero(y != 1), np.flatnonzero(y == 1)[:3])
    return X[kept], np.array(list("abcd"))[y[kept]]


@pytest.mark.filterwarnings("ignore:No feature was selected")
@pytest.mark.parametrize(
    "kind, name",
    [
        *((mx.MSDACV, name) for name in ("recall", "precision", "jaccard", "average_precision")),
        (mx.AutoMSDA, "f1"),
    ],
)
def test_the_second_class_is_positive_unless_one_is_labelled_1(kind, name):
    X, y = make_data(40, 6, 2)
    expected = quick(kind, cv=2, scoring=get_scorer(name)).fit(X, y).cv_losses_
    for labels in (["healthy", "ill"], [2, 4]):
        found = quick(kind, cv=2, scoring=name).fit(X, np.array(labels)[y]).cv_losses_
        assert np.array_equal(found, expected)
    named, own = (
        quick(kind, cv=2, scoring=each).fit(X, y + 1) for each in (name, get_scorer(name))
    )
    assert np.array_equal(named.cv_losses_, own.cv_losses_)


def one_against_rest(metric, y, scores, classes):
    return np.mean([metric(y == k, scores[:, i]) for i, k in enumerate(classes) if k in y])


BY_HAND = {
    "neg_log_loss": lambda m, X, y: -log_loss(y, m.predict_proba(X), labels=m.classes_),
    "roc_auc_ovr": lambda m, X, y: one_against_rest(
        roc_auc_score, y, m.predict_proba(X), m.classes_
    ),
    "average_precision": lambda m, X, y: one_against_rest(
        average_precision_score, y, m.decision_function(X), m.classes_
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_fold_is_scored_on_the_classes_that_it_has(name):
    X, y = with_a_rare_class(3)
    splits = list(StratifiedKFold(5).split(X, y))
    found = mx.MSDACV(splits, lambdas=[0.3], scoring=name).fit(X, y).cv_losses_[:, 0]
    fits = calibrated([mx.MSDA(0.3).fit(X[train], y[train]) for train, _ in splits], X, y, splits)
    expected = [-BY_HAND[name](fit, X[b], y[b]) for fit, (_, b) in zip(fits, splits, strict=True)]
    assert found == pytest.approx(expected, abs=1e-3)


@both
@pytest.mark.parametrize(
    "name, n_classes",
    [
        *((name, 2) for name in ("roc_auc", "roc_auc_ovr", "average_precision", "f1")),
        *((name, 3) for name in ("roc_auc_ovr_weighted", "roc_auc_ovo", "d2_log_loss_score")),
        ("neg_log_loss", 2),
        ("top_k_accuracy", 4),
    ],
)
def test_a_rare_class_stops_no_scorer(kind, name, n_classes):
    X, y = with_a_rare_class(n_classes)
    model = quick(kind, scoring=name).fit(X, y)
    assert np.isfinite(model.cv_loss_mean_).all() and len(model.support_) > 0


@both
def test_an_auc_leaves_out_the_folds_of_one_class_and_needs_one_of_two(kind):
    X, y = with_a_rare_class(2)
    splits = sorted(StratifiedKFold(5).split(X, y), key=lambda split: "b" in y[split[1]])
    losses = quick(kind, cv=splits, scoring="roc_auc").fit(X, y).cv_losses_
    assert np.isnan(losses[:2]).all() and np.isfinite(losses[2:]).all()
    alone = [(np.delete(np.arange(len(y)), i), [i]) for i in range(len(y))]
    with pytest.raises(ValueError, match="too few of the classes"):
        quick(kind, cv=alone, scoring="roc_auc").fit(X, y)


def test_compare_with_such_scorers():
    estimators = {name: mx.MSDACV(n_lambdas=5, scoring=name) for name in BY_HAND}
    records = mx.compare(estimators, *with_a_rare_class(3)).records
    assert records["message"].dropna().tolist() == [] and records["error"].count() == 15
