"""Fitting and scoring one estimator on one split or draw."""

import sys
import time
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone

from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.base import ProjectionClassifier, fit_samples, samples_for
from msdacvx.evaluation.comparison.inspection import linear_rule, selected_features, taking_groups
from msdacvx.theory.population import Population

LABELS = ("estimator", "split", "n_train", "n_test")  # The columns that identify a record.
_BATCH = 500  # Test samples held at once.
_last_seconds: dict[str, float] = {}  # Each estimator's last fit in this process, by its repr.


def attempt(score: Callable[..., dict], labels: tuple, *arguments: Any) -> dict:
    """One row of the records. An estimator's exception is recorded, so the others carry on."""
    record = dict(zip(LABELS, labels, strict=True))
    try:
        return record | score(*arguments)
    except Exception as error:
        return record | {"message": f"{type(error).__name__}: {error}"}


def on_split(estimator: Any, X: Any, y: Any, groups: Any, train: Indices, test: Indices) -> dict:
    estimator, argument = (estimator, None) if groups is None else taking_groups(estimator)
    options = {argument: groups[train]} if argument else {}
    by_row = X.iloc if hasattr(X, "iloc") else X
    if isinstance(estimator, ProjectionClassifier) and (
        estimator.log_transform
        or estimator.covariates is not None
        or estimator.adjust_for is not None
    ):  # What the columns hold is judged from all the samples, and not again from a part.
        part = samples_for(estimator, X, y, groups=groups if argument else None).take(train)
        model, seconds = _timed_fit(estimator, fit_samples, part)
    else:
        model, seconds = _timed_fit(estimator, _fit, by_row[train], y[train], options)
    held_out, features = by_row[test], selected_features(model, X.shape[1])
    return {
        "error": np.mean(_predict(model, held_out.copy(), y) != y[test]),
        "brier": _brier(model, held_out, y[test]),
        "features": np.nan if features is None else len(features),
        "seconds": seconds,
    }


def on_draw(
    estimator: Any, X: Floats, y: Indices, population: Population, n_test: int, seed: Any
) -> dict:
    model, seconds = _timed_fit(estimator, _fit, X, y, {})
    n_classes, p = population.means.shape
    rule, generator = linear_rule(model, p, n_classes), np.random.default_rng(seed)
    error = brier = 0.0
    for start in range(0, n_test, _BATCH):
        size = min(_BATCH, n_test - start)
        X_test, y_test = population.sample(
            generator.multinomial(size, population.priors), generator
        )
        predicted = _predict(model, X_test.copy(), y)
        # The exact error needs coef_ to reproduce predict, which a one-against-one SVM's does not.
        if rule and (predicted != 1 + (X_test @ rule[0].T + rule[1]).argmax(axis=1)).any():
            rule = None
        error += np.sum(predicted != y_test) / n_test
        brier += _brier(model, X_test, y_test) * size / n_test
    record = {
        "error": population.error(*rule) if rule else error,
        "brier": brier,
        "seconds": seconds,
        "exact": rule is not None,
    }
    if (features := selected_features(model, p)) is None:
        return record
    true = int(np.isin(features, population.support).sum())
    return record | {"features": len(features), "true": true, "false": len(features) - true}


def _fit(estimator: Any, X: Any, y: Any, options: dict) -> None:
    estimator.fit(X, y, **options)


def _timed_fit(estimator: Any, fit: Callable[..., Any], *data: Any) -> tuple[Any, float]:
    """A fit that may have paid a one-off cost, such as an import or a compilation, is timed again.

    The sign of a compilation is that the fit took far longer than this estimator's last one.
    """

    def timed() -> tuple[Any, float]:
        model, given = clone(estimator), deepcopy(data)  # A fit may overwrite its data.
        start = time.perf_counter()
        fit(model, *given)
        return model, time.perf_counter() - start

    name, n_modules = repr(estimator), len(sys.modules)
    model, seconds = timed()
    if len(sys.modules) > n_modules or seconds > 2 * _last_seconds.get(name, 0) + 0.02:
        model, seconds = timed()
    _last_seconds[name] = seconds
    return model, seconds


def _predict(model: Any, X: Any, labels: Any) -> Any:
    predicted = np.asarray(model.predict(X))
    if predicted.shape != (X.shape[0],) or not set(predicted.tolist()) <= set(labels.tolist()):
        raise ValueError("predict must return one of y's labels for each sample.")
    return predicted


def _brier(model: Any, X: Any, y: Any) -> float:
    """Summed over classes. A class missing from the training part has probability zero."""
    if not hasattr(model, "predict_proba"):
        return np.nan
    truth = y[:, None] == np.asarray(model.classes_)
    probabilities = model.predict_proba(X)
    if not np.isfinite(probabilities).all():
        raise ValueError("predict_proba returned NaN or infinity.")
    return float(np.mean(((probabilities - truth) ** 2).sum(axis=1) + ~truth.any(axis=1)))
