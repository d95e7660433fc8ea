"""``msdacvx predict``: classify new samples with a saved model."""

from pathlib import Path
from typing import Any

import click

from msdacvx._utils.writing import csv_text
from msdacvx.cli import options as shared


@click.command()
@click.argument("model_path", metavar="MODEL", type=shared.MODEL)
@click.argument("data", type=shared.FILE)
@click.option(
    "--new-batch",
    type=click.Choice(["centre", "average"]),
    help="For a batch that training did not see. centre moves its mean to the training mean, and "
    "needs a similar mix of classes. average leaves its own shift in.",
)
@shared.label_options
@shared.table_options
def predict(model_path: Path, data: Path, new_batch: str | None, **options: Any) -> None:
    """Print CSV with each sample's predicted class and class probabilities.

    Features are matched by name, and DATA needs only the selected ones. A model with the transform
    log-cpm needs them all. The model's covariates are read from DATA, or from --samples. --missing
    impute puts in the training mean for a missing cell, and for a feature that DATA lacks.

    A sample that is mostly blank, or far outside the training data, gets a reason in place of a
    class. A whole file that is unlike the training data is refused.

    With --label, the error, each class's sensitivity and the confusion table go to stderr.
    """
    from scipy.special import softmax

    from msdacvx.cli.new_samples import classify
    from msdacvx.model_file.document import read_saved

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
    scores, reasons = classify(saved, dataset.X, needed, new_batch)
    classes, n_unclassified = model.classes_.tolist(), sum(map(bool, reasons))
    rows = [["sample", "predicted", *(f"P({label})" for label in classes), "reason"]]
    for name, row, reason in zip(dataset.sample_ids, scores, reasons, strict=True):
        cells = [""] * (1 + len(row)) if reason else [classes[row.argmax()], *softmax(row).tolist()]
        rows.append([name, *cells, reason])
    click.echo(csv_text(rows if n_unclassified else [row[:-1] for row in rows]), nl=False)
    if n_unclassified:
        shared.say(
            f"Warning: {n_unclassified} of the {len(reasons)} samples got no class. The last "
            "column gives the reason.",
            err=True,
        )
    if dataset.y is not None:
        from msdacvx.cli.validation_score import score_text

        kept = reasons == ""
        if n_unclassified:
            shared.say("The figures below leave those samples out.", err=True)
        predicted = scores[kept].argmax(axis=1).tolist()
        text, table = score_text(classes, dataset.y[kept].tolist(), predicted)
        shared.say(text, err=True)
        click.echo(table, err=True)
