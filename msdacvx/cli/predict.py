"""``msdacvx predict``: classify new samples, unless they are unlike the training data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx._utils.writing import csv_text
from msdacvx.cli import options as shared
from msdacvx.model.columns import Columns, apply_transform, encode_covariates
from msdacvx.model.covariates import owners
from msdacvx.model.training_range import TrainingRange
from msdacvx.problem.factor import dense_columns

if TYPE_CHECKING:
    from msdacvx.model.fitted import FittedModel
    from msdacvx.model_file.opening import Saved

SMALLEST_BATCH = 10  # The mean of fewer samples says more of their classes than of their batch.
# How far centring may move a batch on account of its mix, as a share of the distance between two
# classes. The boundary between them lies at about a half.
_MOST_MIX_SHIFT = 0.25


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
    impute puts in the training mean for a missing cell, and for a feature that DATA lacks. A model
    fitted with --missing low fills a missing cell with the same low value as in training.

    A sample that is mostly blank, or far outside the training data, gets a reason in place of a
    class. A whole file that is unlike the training data is refused.

    With --label, the error, each class's sensitivity and the confusion table go to stderr.
    """
    from scipy.special import softmax

    from msdacvx.model_file.opening import read_saved

    saved = read_saved(model_path, for_refit=False)
    model, names = saved.model, saved.model.columns.feature_names
    if not names:
        raise ValueError("This model was saved without feature names. Fit it to a DataFrame.")
    if options["missing"] == "low" and "low_value" not in saved.file.reading:
        raise ValueError(
            "This model was not fitted with --missing low, so it has no low value to fill in. "
            "Refit it with that flag, or pass --missing impute."
        )
    may_lack = options["missing"] == "impute"
    if (options["missing"] or saved.file.reading.get("missing")) == "impute":
        options["missing"] = "keep"  # The training mean is put in below.
    needs_all = model.columns.log_transform == "log-cpm"
    needed = list(names) if needs_all else [names[j] for j in model.rule.features]
    try:
        dataset = shared.read(data, options, saved, features=needed, fills_gaps=may_lack)
    except ValueError as error:
        if not (needs_all and "features needed" in str(error)):
            raise
        raise ValueError(
            f"Counts per million need every gene of the training data, all {len(names):,}, and not "
            f"only the selected ones. {error}"
        ) from None
    shared.say(repr(dataset), err=True)
    if dataset.low_value is not None and hasattr(dataset.X, "columns") and needed:
        _blank_failed_samples(dataset, data, options, saved)
    scores, reasons = _classify(saved, dataset.X, dataset.y, needed, new_batch)
    classes, n_unclassified = model.classes.tolist(), sum(map(bool, reasons))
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
        kept = reasons == ""
        if n_unclassified:
            shared.say("The figures below leave those samples out.", err=True)
        predicted = scores[kept].argmax(axis=1).tolist()
        text, table = _score_text(classes, dataset.y[kept].tolist(), predicted)
        shared.say(text, err=True)
        click.echo(table, err=True)


def _blank_failed_samples(dataset: Any, data: Path, options: dict[str, Any], saved: Saved) -> None:
    """Undo the low values of a sample that has no value in any of the model's features.

    The selected features may all be undetected in a sound sample, so the others are read too.
    """
    selected, names = list(dataset.feature_names), list(saved.model.columns.feature_names or ())
    if (dataset.X[selected] == dataset.low_value).all(axis=1).any():
        keeping = options | {"missing": "keep"}
        whole = shared.read(data, keeping, saved, features=names, fills_gaps=True)
        dataset.X.loc[whole.X[names].isna().all(axis=1).to_numpy(), selected] = np.nan


def _classify(
    saved: Saved, table: Any, y: Any, needed: list[str], new_batch: str | None
) -> tuple[Floats, np.ndarray]:
    """Each sample's class scores, and the reason why it has no class, which is empty if it has one.

    ``table`` holds the ``needed`` features, with NaN for a missing cell, and any covariates.
    """
    X = table[needed].to_numpy(float) if hasattr(table, "columns") else table
    model, (values, reasons) = saved.model, _selected_values(saved, X)
    C = _covariates(model, table, reasons)
    batches = [rows & (reasons == "") for rows in _new_batches(model.columns, table, C, new_batch)]
    if new_batch == "centre" and any(0 < rows.sum() < SMALLEST_BATCH for rows in batches):
        raise ValueError(
            f"--new-batch centre needs at least {SMALLEST_BATCH} samples in each new batch, with a "
            "mix of classes like the training data's. For fewer, pass --new-batch average."
        )
    if new_batch == "centre" and batches:
        for rows in batches if y is not None else ():
            _refuse_other_mix(saved, y[rows].tolist())
        shared.say(
            "Centring assumes that each new batch has a mix of classes like the training data's. "
            "If it has not, as when all are cases, many predictions will be wrong.",
            err=True,
        )
    batches, centred = [rows for rows in batches if rows.sum() >= SMALLEST_BATCH], values.copy()
    if (known := model.training_range) is not None:
        # A new batch is expected to be shifted, so it is judged without its shift.
        for rows in batches:
            centred[rows] += _shift_to_training(known, values[rows])
        _set_far_samples_aside(known, centred, model.columns.log_transform, reasons, new_batch)
    if all(reasons):
        raise ValueError(f"No sample can be classified. The first: {reasons[0]}")
    values, batches = (centred, batches) if new_batch == "centre" else (values, [])
    if n_imputed := np.isnan(values[reasons == ""]).sum():
        shared.say(f"Imputed {n_imputed} cells by the training mean.", err=True)
    values[reasons != ""] = np.nan
    return model.score_selected(values, C, batches), reasons


def _selected_values(saved: Saved, X: Any) -> tuple[Floats, np.ndarray]:
    """The selected features after any transform, and a reason for each sample that lacks them."""
    from msdacvx.model_file.opening import rows_look_logged

    model, reasons = saved.model, np.full(X.shape[0], "", dtype=object)
    transform = model.columns.log_transform
    needs_all = transform == "log-cpm"
    selected = model.rule.features if needs_all else np.arange(X.shape[1])
    values = dense_columns(X, selected)
    if len(selected) == 0:
        return values, reasons
    if transform is not None:
        if needs_all:
            reasons[np.ravel((X > 0).sum(axis=1)) == 0] = "It has no counts at all."
        if (
            needs_all and saved.file.unlogged
        ):  # Counts per million would hide the scale of logarithms.
            reasons[rows_look_logged(X)] = (
                "Its values look logged already, but the model applies log-cpm and needs counts."
            )
        reasons[np.ravel((X < 0).sum(axis=1)) > 0] = (
            f"It has negative values, but the model applies {transform} and needs raw "
            "ones. Is it on a log scale already?"
        )
    blanks = {"selected features": np.isnan(values)}
    if needs_all and not validate.is_sparse(X):
        blanks["genes that counts per million need"] = np.isnan(X)
    for what, holes in blanks.items():
        for i in np.flatnonzero(holes.mean(axis=1) > 0.5):
            reasons[i] = f"It is blank in {holes[i].sum()} of the {holes.shape[1]} {what}."
    if len(usable := np.flatnonzero(reasons == "")):
        values[usable] = dense_columns(apply_transform(X[usable], transform), selected)
    return values, reasons


def _covariates(model: FittedModel, table: Any, reasons: np.ndarray) -> Floats:
    """The covariates as numbers. A sample with a number far from training's gets a reason."""
    if (adjustment := model.preprocessor.adjustment) is None:
        return np.empty((len(reasons), 0))
    covariates = shared.covariates_by_name(model.columns)
    in_order = tuple(each._replace(position=j) for j, each in enumerate(covariates.values()))
    with warnings.catch_warnings(action="ignore"):  # Of new levels, which --new-batch settles.
        C = encode_covariates(table[list(covariates)], in_order)
    if (known := model.training_range) is not None:
        for i, column in np.argwhere(known.far_covariates(C - adjustment.centre)):
            if (covariate := in_order[owners(in_order)[column]]).levels is None:
                reasons[i] = (
                    f"Its covariate {covariate.name} is {C[i, column]:.3g}, far from the training "
                    f"mean of {adjustment.centre[column]:.3g}. Is it in other units?"
                )
    return C


def _new_batches(
    columns: Columns, table: Any, C: Floats, new_batch: str | None
) -> Iterator[np.ndarray]:
    """The samples of each level that training did not see, if ``new_batch`` allows any."""
    from msdacvx.readers.names import some

    covariates = shared.covariates_by_name(columns)
    if new_batch and not any(each.levels for each in covariates.values()):
        yield np.ones(len(C), dtype=bool)  # Nothing names the batches, so the file is one.
    owner = owners(columns.covariates)
    for index, (name, covariate) in enumerate(covariates.items()):
        is_new = ~C[:, owner == index].any(axis=1)
        if covariate.levels is None or not is_new.any():
            continue
        levels = sorted(set(table[name][is_new]))
        found = f"The covariate {name!r} has levels that training did not see: {some(levels)}."
        if new_batch is None or (new_batch == "centre" and covariate.predicts):
            centre = (
                "--new-batch centre to remove each new batch's own mean, if its mix of classes is "
                "like the training data's, or "
            )
            raise ValueError(
                f"{found} It saw {some(list(covariate.levels))}. Mend any misspelling. Otherwise "
                f"pass {'' if covariate.predicts else centre}--new-batch average to take a new "
                "level for the average one, which leaves its effect in the predictions."
            )
        treatment = "centred" if new_batch == "centre" else "taken for the average level"
        shared.say(f"{found} Each is {treatment}.", err=True)
        yield from ((table[name] == level).to_numpy() for level in levels)


def _refuse_other_mix(saved: Saved, labels: list[Any]) -> None:
    """Refuse to centre a batch whose mean differs from training's on account of its classes."""
    names = [str(label) for label in saved.model.classes.tolist()]
    truth = _spelt_as(names, labels)
    if not (counts := np.array([truth.count(name) for name in names])).any():
        return
    new, old = (np.divide(each, sum(each)) for each in (counts, saved.file.counts))
    if np.linalg.norm(new - old) / np.sqrt(2) > _MOST_MIX_SHIFT:
        k = np.abs(new - old).argmax()
        raise ValueError(
            "--new-batch centre needs a mix of classes like the training data's, but "
            f"{names[k]!r} is {new[k]:.0%} of a new batch and {old[k]:.0%} of the training data. "
            "Centring would remove the difference between the classes along with the batch's. "
            "Pass --new-batch average, which leaves the batch's own shift in the predictions."
        )


def _spelt_as(names: list[str], labels: list[Any]) -> list[str]:
    """The labels as the model's classes spell them, such as 1 for 1.0."""
    by_value = {validate.label_text(name): name for name in names}
    return [t if t in names else by_value.get(validate.label_text(t), t) for t in map(str, labels)]


def _shift_to_training(known: TrainingRange, batch: Floats) -> Floats:
    """What moves a batch's mean to the training mean, and so between the normal scores' knots.

    Samples that stand out from the batch do not count, and a batch on another scale is not moved.
    """
    with warnings.catch_warnings(action="ignore"):  # Of a feature that is blank throughout.
        far = known.far(known.summaries(batch - np.nanmedian(batch, axis=0) + known.means))
        if far.mean() > 0.5 or known.are_rescaled(batch[~far]):
            return np.zeros(len(known.means))
        return np.asarray(np.nan_to_num(known.means - np.nanmean(batch[~far], axis=0)))


def _set_far_samples_aside(
    known: TrainingRange,
    values: Floats,
    transform: str | None,
    reasons: np.ndarray,
    new_batch: str | None,
) -> None:
    """Give each far sample a reason. If most are far, or the rest have moved, refuse them all."""
    if len(rows := np.flatnonzero(reasons == "")) == 0:
        return
    summaries = known.summaries(values[rows])
    far = known.far(summaries)
    if far.mean() > 0.5 or known.have_moved(summaries[~far]):
        advice = " If they only come from another batch, see --new-batch."
        raise ValueError(
            "These samples lie far outside the training data, so none was classified. "
            f"{known.cause(values[rows], transform)}{'' if new_batch else advice}"
        )
    for i in rows[far]:
        cause = known.cause(values[[i]], transform)
        reasons[i] = f"Its values lie far outside the training data. {cause}"


def _score_text(classes: list[Any], labels: list[Any], predicted: list[int]) -> tuple[str, str]:
    """The scores in words, and the confusion table. ``predicted`` holds positions in ``classes``.

    A label that the model does not know keeps its row in the table, and counts as an error.
    """
    import pandas as pd

    names = [str(label) for label in classes]
    truth = _spelt_as(names, labels)
    unknown = sorted(set(truth) - set(names))
    table = pd.crosstab(pd.Series(truth), pd.Series([names[k] for k in predicted]))
    table = table.reindex(index=names + unknown, columns=names, fill_value=0)
    sizes, n_right = table.sum(axis=1), table.to_numpy().trace()
    n_unknown = sizes[unknown].sum()
    lines = [f"Error: {_share(len(truth) - n_right, len(truth))}."]
    if unknown:
        listed = ", ".join(f"{name!r} ({sizes[name]})" for name in unknown)
        lines.append(
            f"The model does not know the labels of {n_unknown} sample(s), which count as errors: "
            f"{listed}. Its classes are {', '.join(map(repr, names))}."
        )
        if n_known := len(truth) - n_unknown:
            lines.append(f"Error without them: {_share(n_known - n_right, n_known)}.")
    lines.append("Sensitivity:")
    for name in names:
        found = _share(table.at[name, name], sizes[name]) if sizes[name] else "no samples"
        lines.append(f"  {name}: {found}")
    lines.append("The intervals are Clopper and Pearson's, for independent samples.")
    table = table.rename(index=_printable, columns=_printable)
    return "\n".join(lines), table.rename_axis(index=None, columns="true \\ predicted").to_string()


def _printable(label: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in label)


def _share(count: int, total: int) -> str:
    from scipy.stats import binomtest

    low, high = binomtest(count, total).proportion_ci()
    return f"{count / total:.1%} ({count} of {total}; 95% interval {low:.1%} to {high:.1%})"
