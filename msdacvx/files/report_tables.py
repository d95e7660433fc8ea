"""The report's tables: the selected features, the held-out predictions and the batches."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.api.solution import encoding_of
from msdacvx.estimators.base import rule_of, with_covariates_last
from msdacvx.estimators.columns import as_table
from msdacvx.estimators.msda import preparation_of
from msdacvx.estimators.preparation import Samples
from msdacvx.estimators.transforms import apply_transform
from msdacvx.files.evaluation import Evaluation
from msdacvx.problem.covariates import Adjustment, owners
from msdacvx.problem.feature_map import dense_columns


class Batch(NamedTuple):
    """How the samples of each level of a batch are spread over the classes."""

    name: str | None  # None for the groups that the folds kept whole.
    levels: list[str]
    counts: Indices  # One row for each level, and one column for each class.


def numeric_columns(model: Any, X: Any) -> Any:
    """The features after any log transform, followed by the covariates as numbers."""
    if covariates := preparation_of(model).covariates:
        return with_covariates_last(X, covariates, model.log_transform)
    return apply_transform(validate.as_matrix(X), model.log_transform)


def selected_values(model: Any, X: Any, y: Any, sample_weight: Any) -> Samples:
    """The selected features after any log transform and adjustment, largest ‖θ_j‖ first.

    Normal scores are not applied, so that the class means are in units that the reader knows.
    """
    X, covariates = numeric_columns(model, X), preparation_of(model).covariates
    samples, order = Samples.of(X, np.ravel(y), sample_weight), _largest_first(model)
    values = dense_columns(samples.X, rule_of(model).features[order])
    if covariates and len(order):
        C = samples.X[:, -len(owners(covariates)) :]
        adjustment = Adjustment.learn(covariates, C, values, samples.codes, samples.each_weight)
        values = adjustment.residuals(values, C)
    return samples._replace(X=values, names=tuple(model.selected_features_[order]))


def feature_table(model: Any, selected: Samples, q_values: Any) -> list[list[Any]]:
    """A header, then the selected features, largest ‖θ_j‖ first."""
    encoding, order = encoding_of(model.solution_), _largest_first(model)
    features = rule_of(model).features[order]
    theta, means = model.solution_.theta[features], _class_means(selected)
    contrasts = np.delete(encoding.classes, encoding.reference).tolist()
    if encoding.contrast != "reference":
        contrasts = [f"contrast {k + 1}" for k in range(len(contrasts))]
    columns: list[tuple[str, Any]] = [
        ("feature", model.selected_features_[order]),
        ("norm", lengths(theta)),
    ]
    columns += [(f"theta {name}", theta[:, k]) for k, name in enumerate(contrasts)]
    if hasattr(model, "selection_frequency_"):
        columns.append(("selection frequency", model.selection_frequency_[model.support_[order]]))
    columns.append(("higher_in", selected.classes[means.argmax(axis=0)]))
    columns += [(f"mean {label}", means[k]) for k, label in enumerate(selected.classes)]
    if q_values is not None:
        columns += [(name, np.asarray(q_values[name])[features]) for name in ("p_value", "q_value")]
    return _rows(columns)


def prediction_table(evaluation: Evaluation | None, classes: Any, names: Any) -> list[list[Any]]:
    """A header, then the held-out samples in the order of X. Folds are numbered from 1."""
    header = ["sample", "class", "predicted", "fold", *(f"probability {c}" for c in classes)]
    if evaluation is None:
        return [header]
    values = [
        names[evaluation.samples],
        evaluation.classes[evaluation.truth],
        evaluation.classes[evaluation.predicted],
        np.unique(evaluation.folds, return_inverse=True)[1] + 1,
        *evaluation.probabilities.T,
    ]
    order = np.argsort(evaluation.samples)
    return _rows([(name, column[order]) for name, column in zip(header, values, strict=True)])


def batches(model: Any, X: Any, y: Any, groups: Any) -> list[Batch]:
    """The groups and each categorical covariate, counted by class."""
    labels = np.ravel(y)
    columns: list[tuple[str | None, Any]] = [] if groups is None else [(None, np.ravel(groups))]
    for name, position, levels, _ in preparation_of(model).covariates:
        if levels is not None:
            table = as_table(X)
            column = table.iloc[:, position] if hasattr(table, "iloc") else table[:, position]
            columns.append((name, np.asarray(column)))
    if groups is not None and any(_same_levels(groups, column) for _, column in columns[1:]):
        del columns[0]  # The groups are one of the covariates, whose table serves for both.
    found = []
    for title, column in columns:
        counts = pd.crosstab(column, labels).reindex(columns=model.classes_, fill_value=0)
        found.append(Batch(title, list(map(str, counts.index)), counts.to_numpy()))
    return found


def _same_levels(first: Any, second: Any) -> bool:
    return np.array_equal(pd.factorize(np.ravel(first))[0], pd.factorize(second)[0])


def _largest_first(model: Any) -> Indices:
    return np.argsort(-lengths(model.solution_.theta[rule_of(model).features]), kind="stable")


def _class_means(samples: Samples) -> Floats:
    weights = (samples.codes == np.arange(len(samples.classes))[:, None]) * samples.each_weight
    return weights @ samples.X / weights.sum(axis=1, keepdims=True)


def _rows(columns: list[tuple[str, Any]]) -> list[list[Any]]:
    body = zip(*(values.tolist() for _, values in columns), strict=True)
    return [[name for name, _ in columns], *map(list, body)]
