"""The report's tables: the selected features, the held-out results and the batches."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.writing import csv_text
from msdacvx.evaluation.nested import Evaluation, auc, proportion
from msdacvx.model.columns import Columns, Samples, as_table, looks_like_amounts
from msdacvx.model.covariates import Adjustment
from msdacvx.model.fitted import FittedModel
from msdacvx.penalties import GeneSetLasso
from msdacvx.penalties.base import split_ridge

FALSE_DISCOVERY_RATE = 0.1


def by_strength(model: FittedModel) -> Indices:
    """The order of the selected features, by falling ‖θ_j‖ per standard deviation of x_j."""
    assert model.solution is not None
    sizes = lengths(model.solution.theta[model.rule.features])
    has_units = not (model.preprocessor.standardize or model.preprocessor.normal_scores)
    if has_units and model.training_range:
        sizes = sizes * model.training_range.deviations
    return np.argsort(-sizes, kind="stable")


def strongest_names(model: FittedModel) -> list[str]:
    return model.columns.names_at(model.support[by_strength(model)])


def selected_sets(model: FittedModel) -> list[Any] | None:
    """None unless the penalty is on gene sets."""
    assert model.solution is not None
    penalty, theta = split_ridge(model.solution.penalty)[0], model.solution.theta
    return penalty.selected_sets(theta) if isinstance(penalty, GeneSetLasso) else None


def discoveries(q_values: pd.DataFrame) -> Indices:
    """The positions of the features that pass their test, strongest first."""
    order = np.argsort(q_values["place"].to_numpy())
    return order[q_values["q_value"].to_numpy()[order] <= FALSE_DISCOVERY_RATE]


def selected_values(model: FittedModel, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, str]:
    """The selected features by strength, and their scale: "log2", "amounts" or "unknown".

    They are log-transformed and adjusted as in the fit. Normal scores are not applied, so that the
    class means are in units that the reader knows.
    """
    columns, order = model.columns, by_strength(model)
    samples, covariates = columns.samples(X, np.ravel(y), sample_weight), columns.covariates
    scale = "log2"
    if columns.log_transform is None:
        features = samples.X[:, : len(columns.features)]
        scale = "amounts" if looks_like_amounts(features) else "unknown"
    values, C = model.preprocessor.take(samples.X, model.rule.features[order])

    def adjusted(values: Floats) -> Floats:
        adjustment = Adjustment.learn(covariates, C, values, samples.codes, samples.each_weight)
        return adjustment.residuals(values, C)

    if covariates and len(order) and scale == "amounts":
        # A batch multiplies amounts. Subtracting its effect could take a mean to zero or below.
        logs = np.log(np.maximum(values, np.where(values > 0, values, np.inf).min(axis=0) / 2))
        values = values * np.exp(adjusted(logs) - logs)
    elif covariates and len(order):
        values = adjusted(values)
    by_name = Columns(len(order), tuple(strongest_names(model)))
    return replace(samples, X=values, columns=by_name), scale


def feature_table(model: FittedModel, selected: Samples, scale: str, q_values: Any) -> pd.DataFrame:
    """The selected features by strength, each with its highest class set against its lowest."""
    assert model.solution is not None and model.solution.encoding is not None
    encoding, features = model.solution.encoding, model.rule.features[by_strength(model)]
    members = selected.codes == np.arange(len(selected.classes))[:, None]
    weights = members * selected.each_weight
    means = pd.DataFrame(selected.X.T @ weights.T / weights.sum(axis=1))
    table = pd.DataFrame({"feature": selected.columns.names}, dtype=object)
    # One sample's value is often the most extreme, so such a class decides no direction.
    compared, labels = means.loc[:, members.sum(axis=1) > 1], selected.classes.astype(object)
    if compared.shape[1] < 2:
        table = table.assign(higher_in=None, lower_in=None, fold_change=np.nan, difference=np.nan)
    else:
        high, low = compared.max(axis=1), compared.min(axis=1)
        table["higher_in"] = labels[compared.idxmax(axis=1).to_numpy(int)]
        table["lower_in"] = labels[compared.idxmin(axis=1).to_numpy(int)]
        ratios = 2 ** (high - low) if scale == "log2" else high / low.where(low > 0)
        table["fold_change"] = np.nan if scale == "unknown" else ratios
        table["difference"] = high - low
    if q_values is not None:
        table[["p_value", "q_value"]] = q_values[["p_value", "q_value"]].to_numpy()[features]
    contrasts = np.delete(encoding.classes, encoding.reference).tolist()
    if encoding.contrast != "reference":
        contrasts = [f"contrast {k + 1}" for k in range(len(contrasts))]
    theta = pd.DataFrame(model.solution.theta[features], columns=contrasts).add_prefix("theta ")
    means = means.set_axis(labels, axis=1).add_prefix("mean ")
    return pd.concat([table, means.assign(norm=lengths(theta.to_numpy())), theta], axis=1)


def class_table(evaluation: Evaluation) -> dict[int, list[Any]]:
    """Each held-out class's sensitivity, specificity and AUC against the rest, with intervals."""
    weights, units, table = evaluation.weights, evaluation.units, dict[int, list[Any]]()
    for k in np.unique(evaluation.truth).tolist():
        own, is_called = evaluation.truth == k, evaluation.predicted == k
        table[k] = [proportion(is_called[own], weights[own], units[own]), None, None]
        if not own.all():
            table[k][1] = proportion(~is_called[~own], weights[~own], units[~own])
            table[k][2] = auc(own, evaluation.probabilities[:, k], weights, units)
    return table


def confusion_table(evaluation: Evaluation) -> Floats:
    counts = np.zeros((len(evaluation.classes),) * 2)
    np.add.at(counts, (evaluation.truth, evaluation.predicted), evaluation.weights)
    return counts


def prediction_table(evaluation: Evaluation | None, classes: Any, names: Any) -> pd.DataFrame:
    """The held-out samples in the order of X. Folds are numbered from 1."""
    header = ["sample", "class", "predicted", "fold", *(f"probability {c}" for c in classes)]
    if evaluation is None:
        return pd.DataFrame(columns=header)
    labels = evaluation.classes.astype(object)
    values = [names[evaluation.samples], labels[evaluation.truth], labels[evaluation.predicted]]
    values += [evaluation.folds + 1, *evaluation.probabilities.T]
    return pd.DataFrame(dict(zip(header, values, strict=True)), evaluation.samples).sort_index()


def as_csv(table: pd.DataFrame) -> str:
    """Measurements get six digits. Names and labels, being objects, stay whole."""
    rounded = table.select_dtypes(float).map(lambda value: float(f"{value:.6g}"))
    cells = table.assign(**rounded).astype(object).where(table.notna(), None)
    return csv_text([list(table), *cells.to_numpy().tolist()])


def batches(model: FittedModel, X: Any, y: Any, groups: Any) -> dict[str | None, pd.DataFrame]:
    """Each categorical covariate by its name, and the groups as None, counted by class."""
    columns: dict[str | None, Any] = {}
    for name, position, levels, _ in model.columns.covariates:
        if levels is not None:
            table = as_table(X)
            column = table.iloc[:, position] if hasattr(table, "iloc") else table[:, position]
            columns[name] = np.asarray(column)
    if groups is not None and not any(_same_levels(groups, each) for each in columns.values()):
        columns[None] = np.ravel(groups)
    return {
        name: pd.crosstab(column, np.ravel(y)).reindex(columns=model.classes, fill_value=0)
        for name, column in columns.items()
    }


def _same_levels(first: Any, second: Any) -> bool:
    return np.array_equal(pd.factorize(np.ravel(first))[0], pd.factorize(second)[0])
