"""``msdacvx predict``: classify new samples with a saved model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from msdacvx.cli import options as shared
from msdacvx.files.writing import csv_text


@click.command()
@click.argument("model_path", metavar="MODEL", type=shared.MODEL)
@click.argument("data", type=shared.FILE)
@shared.label_options
@shared.table_options
def predict(model_path: Path, data: Path, **options: Any) -> None:
    """Print CSV with each sample's predicted class and class probabilities.

    Features are matched by name, and DATA needs only the selected ones. A model with the transform
    log-cpm needs them all. The model's covariates are read from DATA, or from --samples. A warning
    says if the values lie far outside the training data. --missing impute puts in the training mean
    for a missing cell, and for a feature that DATA lacks.

    With --label, the error, each class's sensitivity and the confusion table go to stderr.
    """
    import numpy as np
    from scipy.special import softmax

    from msdacvx.estimators.base import rule_of, warn_if_far
    from msdacvx.estimators.transforms import apply_transform
    from msdacvx.files.model_file import read_saved
    from msdacvx.problem.feature_map import dense_columns

    saved = read_saved(model_path)
    model, names = saved.model, shared.feature_names_of(saved.model)
    if not names:
        raise ValueError("This model was saved without feature names. Fit it to a DataFrame.")
    may_lack = options["missing"] == "impute"
    if (options["missing"] or saved.reading.get("missing")) == "impute":
        options["missing"] = "keep"  # The training mean is put in below.
    needs_all = model.log_transform == "log-cpm"
    needed = list(names if needs_all else model.selected_features_)
    try:
        dataset = shared.read(data, options, saved, features=needed, may_lack_features=may_lack)
    except ValueError as error:
        if not (needs_all and "features needed" in str(error)):
            raise
        raise ValueError(
            f"Counts per million need every gene of the training data, all {len(names):,}, and not "
            f"only the selected ones. {error}"
        ) from None
    shared.say(repr(dataset), err=True)
    X = dataset.X[needed].to_numpy(float) if hasattr(dataset.X, "columns") else dataset.X
    X = apply_transform(X, model.log_transform, tuple(needed)) if needed else X
    values = dense_columns(X, rule_of(model).features if needs_all else np.arange(len(needed)))
    warn_if_far(model, values)
    scores = _scores(model, values, dataset.X)
    classes = model.classes_.tolist()
    rows = [["sample", "predicted", *(f"P({label})" for label in classes)]]
    for name, row in zip(dataset.sample_ids, scores, strict=True):
        rows.append([name, classes[row.argmax()], *softmax(row).tolist()])
    click.echo(csv_text(rows), nl=False)
    if dataset.y is not None:
        from msdacvx.cli.validation_score import score_text

        text, table = score_text(classes, dataset.y.tolist(), scores.argmax(axis=1).tolist())
        shared.say(text, err=True)
        click.echo(table, err=True)


def _scores(model: Any, values: Any, table: Any) -> Any:
    """Class scores, from the selected features' ``values`` and the covariates in ``table``."""
    import numpy as np

    from msdacvx.estimators.base import rule_of
    from msdacvx.estimators.columns import split_columns
    from msdacvx.problem.feature_map import FeatureMap

    rule, holes, selected = rule_of(model), np.isnan(values), np.arange(values.shape[1])
    if holes.any():
        shared.say(f"Imputed {holes.sum()} cells by the training mean.", err=True)
    values = np.where(holes, 0, values)
    if covariates := shared.covariates_by_name(model):
        in_order = tuple(each._replace(position=j) for j, each in enumerate(covariates.values()))
        values = np.hstack([values, split_columns(table[list(covariates)], in_order)[1]])
    # The rule's centre is the training mean after normal scores and adjustment, so holes are
    # filled after those steps.
    mapped, by_covariates = rule.feature_map.read(values, selected)
    on_mapped = replace(rule, features=selected, feature_map=FeatureMap())
    scores = on_mapped.scores(np.where(holes, rule.centre, mapped))
    return scores if by_covariates is None else scores + by_covariates
