"""What a fitted scikit-learn classifier reveals: its features, and its linear rule."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import Normalizer, StandardScaler
from sklearn.utils.metadata_routing import get_routing_for_object

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.tuned import TunedClassifier


def selected_features(model: Any, p: int) -> Indices | None:
    """The columns of X that the model uses, or None if they cannot be traced."""
    *transformers, classifier = _steps(model)
    columns, selected = np.arange(p), False
    for step in transformers:
        if isinstance(step, SelectorMixin):
            columns, selected = columns[step.get_support()], True
        elif hasattr(step, "get_support"):  # Such as MSDA, which projects what it selects.
            return columns[step.get_support()]
        elif not isinstance(step, OneToOneFeatureMixin) or isinstance(step, Normalizer):
            return None
    if hasattr(classifier, "get_support"):
        used = np.asarray(classifier.get_support())
    elif hasattr(classifier, "coef_"):
        used = np.asarray(_slopes(classifier).any(axis=0))
    elif hasattr(classifier, "feature_importances_"):
        used = classifier.feature_importances_ != 0
    else:
        return columns if selected else None
    return columns[used] if used.shape == columns.shape else None


def linear_rule(model: Any, p: int, n_classes: int) -> tuple[Floats, Floats] | None:
    """Slopes (K, p) and intercepts (K,) in X's units, to be checked against ``predict``."""
    *transformers, classifier = _steps(model)
    if not (hasattr(classifier, "coef_") and hasattr(classifier, "intercept_")):
        return None
    slopes = _slopes(classifier)
    intercepts = np.zeros(len(slopes)) + np.ravel(classifier.intercept_)
    for step in reversed(transformers):
        if isinstance(step, StandardScaler):
            slopes = slopes / step.scale_ if step.with_std else slopes
            intercepts = intercepts - slopes @ step.mean_ if step.with_mean else intercepts
        elif isinstance(step, SelectorMixin):
            kept, slopes = slopes, np.zeros((len(slopes), len(step.get_support())))
            slopes[:, step.get_support()] = kept
        else:
            return None
    if len(slopes) == 1:
        slopes, intercepts = np.vstack([0 * slopes, slopes]), np.append(0, intercepts)
    return (slopes, intercepts) if slopes.shape == (n_classes, p) else None


def taking_groups(estimator: Any) -> tuple[Any, str | None]:
    """The estimator to fit, and the argument of its ``fit`` that takes groups, if it uses them."""
    if not get_config()["enable_metadata_routing"]:
        return estimator, _groups_argument(estimator)
    # Our tuned classifiers keep groups whole without being asked, as they do without routing.
    estimator = clone(estimator)
    for part in (estimator, *estimator.get_params().values()):
        splits_by_group = isinstance(part, TunedClassifier) and _groups_argument(part)
        if splits_by_group and part.get_metadata_routing().fit.requests["groups"] is None:
            part.set_fit_request(groups=True)
    try:
        uses_groups = get_routing_for_object(estimator).consumes("fit", ["groups"])
    except NotImplementedError:  # scikit-learn's word for an estimator that routes nothing.
        uses_groups = False
    return estimator, "groups" if uses_groups else None


def _groups_argument(estimator: Any) -> str | None:
    """Without metadata routing: the argument that reaches a splitter which asks for groups."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _groups_argument(last)
        return inner and f"{name}__{inner}"
    if isinstance(estimator, TunedClassifier) and isinstance(estimator.cv, int):
        return "groups"
    routing = getattr(getattr(estimator, "cv", None), "get_metadata_routing", None)
    return "groups" if routing and routing().consumes("split", ["groups"]) else None


def _steps(model: Any) -> list[Any]:
    if hasattr(model, "best_estimator_"):
        return _steps(model.best_estimator_)
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step not in (None, "passthrough")]
        return [part for step in steps for part in _steps(step)]
    return [model]


def _slopes(classifier: Any) -> Floats:
    coef = classifier.coef_
    return np.atleast_2d(coef.toarray() if validate.is_sparse(coef) else coef)
