"""``msdacvx predict``"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import msdacvx as mx
from msdacvx.cli import options as shared
from msdacvx.files.writing import csv_text


@click.command()
@click.argument("model_path", metavar="MODEL", type=shared.MODEL)
@click.argument("data", type=shared.FILE)
@shared.table_options
def predict(model_path: Path, data: Path, **options: Any) -> None:
    """Print CSV with each sample's predicted class and class probabilities.

    Features are matched by name, and DATA needs only the selected ones.
    """
    import numpy as np
    from scipy.special import softmax

    from msdacvx.estimators.base import names_of, rule_of
    from msdacvx.rule import dense_columns

    model, reading = mx.load_model(model_path), shared.given(options)
    rule = replace(rule_of(model), features=np.arange(len(model.support_)))  # Only those are read.
    if reading.get("missing") == "impute":
        reading["missing"] = "keep"
    if names_of(model) is None:
        raise ValueError("This model was saved without feature names. Fit it to a DataFrame.")
    dataset = mx.read_table(data, features=model.selected_features_.tolist(), **reading)
    shared.say(repr(dataset), err=True)
    X = dataset.X.to_numpy() if hasattr(dataset.X, "columns") else dataset.X
    values = dense_columns(X, rule.features)
    if (holes := np.isnan(values)).any():
        shared.say(f"Imputed {holes.sum()} cells by the training mean.", err=True)
    scores = rule.scores(np.where(holes, rule.centre, values))
    classes = model.classes_.tolist()
    rows = zip(
        dataset.sample_ids, scores.argmax(axis=1), softmax(scores, axis=1).tolist(), strict=True
    )
    header = ["sample", "predicted", *(f"P({label})" for label in classes)]
    click.echo(
        csv_text([header, *([name, classes[k], *shares] for name, k, shares in rows)]), nl=False
    )
