"""Tuning on a validation sample, as in the paper's simulations, with no refit on both samples."""

from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import (
    GridSearchCV,
    ParameterGrid,
    ParameterSampler,
    RandomizedSearchCV,
)
from sklearn.pipeline import Pipeline

from msdacvx._utils.errors import warn
from msdacvx.estimators.tuned import TunedClassifier, fit_with_validation


def fit_validated(estimator: Any, training: tuple, validation: tuple) -> None:
    """Fit to the training pair (X, y). What tunes itself does so on the validation pair."""
    if isinstance(estimator, TunedClassifier):
        if type(estimator).fit is not TunedClassifier.fit:
            raise ValueError(
                f"n_validation would bypass the fit method of {type(estimator).__name__}. Move its "
                "extra steps to a Pipeline."
            )
        fit_with_validation(estimator, training, validation)
    elif isinstance(estimator, GridSearchCV | RandomizedSearchCV):
        _search(estimator, training, validation)
    elif isinstance(estimator, Pipeline):
        *transformers, last = (step for _, step in estimator.steps)
        for step in (step for step in transformers if step not in (None, "passthrough")):
            if isinstance(step, TunedClassifier | Pipeline | GridSearchCV | RandomizedSearchCV):
                fit_validated(step, training, validation)
                transformed = step.transform(training[0])
            else:  # A transformer may treat its own training samples differently.
                transformed = Pipeline([("only", step)]).fit_transform(*training)
            training = transformed, training[1]
            validation = step.transform(validation[0]), validation[1]
        if last not in (None, "passthrough"):
            fit_validated(last, training, validation)
    else:
        estimator.fit(*training)


def _search(search: Any, training: tuple, validation: tuple) -> None:
    """Give the search its best candidate, the first among equals.

    The search's own ``fit`` would refit that candidate on both samples, and would hide the
    validation sample from a candidate that tunes itself.
    """
    if isinstance(search, GridSearchCV):
        grid = ParameterGrid(search.param_grid)
    else:
        grid = ParameterSampler(
            search.param_distributions, search.n_iter, random_state=search.random_state
        )
    if callable(search.refit):
        raise ValueError("With n_validation the best score wins, so refit cannot be a function.")
    scorer, best, failures = check_scoring(search.estimator, search.scoring), -np.inf, []
    for parameters in grid:
        model = clone(search.estimator).set_params(**clone(parameters, safe=False))
        try:
            fit_validated(model, deepcopy(training), deepcopy(validation))  # It may overwrite them.
            score = scorer(model, *deepcopy(validation))
        except Exception as error:
            if search.error_score == "raise":
                raise
            failures.append(f"{parameters}: {error}")
            continue
        score = score[search.refit] if isinstance(score, dict) else score
        if score > best:
            best, search.best_estimator_, search.best_params_ = score, model, parameters
    if best == -np.inf:
        raise ValueError(" ".join(["No candidate of the search has a score.", *failures[:1]]))
    if failures:
        warn(f"{len(failures)} of {len(grid)} candidates failed. {failures[0]}", FitFailedWarning)
