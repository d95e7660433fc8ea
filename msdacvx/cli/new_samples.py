"""Score new samples for ``msdacvx predict``, unless they are unlike the training data."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.cli import options as shared
from msdacvx.estimators.base import ProjectionClassifier, range_of, rule_of
from msdacvx.model.columns import encode_covariates
from msdacvx.model.covariates import owners
from msdacvx.model.training_range import TrainingRange
from msdacvx.model.transforms import apply_transform
from msdacvx.model_file.document import Saved, rows_look_logged
from msdacvx.problem.factor import dense_columns
from msdacvx.readers.names import some

SMALLEST_BATCH = 10  # The mean of fewer samples says more of their classes than of their batch.


def classify(
    saved: Saved, table: Any, needed: list[str], new_batch: str | None
) -> tuple[Floats, np.ndarray]:
    """Each sample's class scores, and the reason why it has no class, which is empty if it has one.

    ``table`` holds the ``needed`` features, with NaN for a missing cell, and any covariates.
    """
    X = table[needed].to_numpy(float) if hasattr(table, "columns") else table
    model, (values, reasons) = saved.model, _selected_values(saved, X)
    C = _covariates(model, table, reasons)
    batches = [rows & (reasons == "") for rows in _new_batches(model, table, C, new_batch)]
    if new_batch == "centre" and any(0 < rows.sum() < SMALLEST_BATCH for rows in batches):
        raise ValueError(
            f"--new-batch centre needs at least {SMALLEST_BATCH} samples in each new batch, with a "
            "mix of classes like the training data's. For fewer, pass --new-batch average."
        )
    batches, centred = [rows for rows in batches if rows.sum() >= SMALLEST_BATCH], values.copy()
    if (known := range_of(model)) is not None:
        # A new batch is expected to be shifted, so it is judged without its shift.
        for rows in batches:
            centred[rows] += _shift_to_training(known, values[rows])
        _set_far_samples_aside(known, centred, model.log_transform, reasons, new_batch)
    if all(reasons):
        raise ValueError(f"No sample can be classified. The first: {reasons[0]}")
    if new_batch == "centre":
        return _scores(model, centred, C, reasons == "", batches), reasons
    return _scores(model, values, C, reasons == "", []), reasons


def _selected_values(saved: Saved, X: Any) -> tuple[Floats, np.ndarray]:
    """The selected features after any transform, and a reason for each sample that lacks them."""
    model, reasons = saved.model, np.full(X.shape[0], "", dtype=object)
    needs_all = model.log_transform == "log-cpm"
    selected = rule_of(model).features if needs_all else np.arange(X.shape[1])
    values = dense_columns(X, selected)
    if len(selected) == 0:
        return values, reasons
    if model.log_transform is not None:
        if needs_all:
            reasons[np.ravel((X > 0).sum(axis=1)) == 0] = "It has no counts at all."
        if needs_all and saved.unlogged:  # Counts per million would hide the scale of logarithms.
            reasons[rows_look_logged(X)] = (
                "Its values look logged already, but the model applies log-cpm and needs counts."
            )
        reasons[np.ravel((X < 0).sum(axis=1)) > 0] = (
            f"It has negative values, but the model applies {model.log_transform} and needs raw "
            "ones. Is it on a log scale already?"
        )
    blanks = {"selected features": np.isnan(values)}
    if needs_all and not validate.is_sparse(X):
        blanks["genes that counts per million need"] = np.isnan(X)
    for what, holes in blanks.items():
        for i in np.flatnonzero(holes.mean(axis=1) > 0.5):
            reasons[i] = f"It is blank in {holes[i].sum()} of the {holes.shape[1]} {what}."
    if len(usable := np.flatnonzero(reasons == "")):
        values[usable] = dense_columns(apply_transform(X[usable], model.log_transform), selected)
    return values, reasons


def _covariates(model: ProjectionClassifier, table: Any, reasons: np.ndarray) -> Floats:
    """The covariates as numbers. A sample with a number far from training's gets a reason."""
    if (adjustment := model.model_.preprocessor.adjustment) is None:
        return np.empty((len(reasons), 0))
    covariates = shared.covariates_by_name(model)
    in_order = tuple(each._replace(position=j) for j, each in enumerate(covariates.values()))
    with warnings.catch_warnings(action="ignore"):  # Of new levels, which --new-batch settles.
        C = encode_covariates(table[list(covariates)], in_order)
    if (known := range_of(model)) is not None:
        for i, column in np.argwhere(known.far_covariates(C - adjustment.centre)):
            if (covariate := in_order[owners(in_order)[column]]).levels is None:
                reasons[i] = (
                    f"Its covariate {covariate.name} is {C[i, column]:.3g}, far from the training "
                    f"mean of {adjustment.centre[column]:.3g}. Is it in other units?"
                )
    return C


def _new_batches(
    model: ProjectionClassifier, table: Any, C: Floats, new_batch: str | None
) -> Iterator[np.ndarray]:
    """The samples of each level that training did not see, if ``new_batch`` allows any."""
    covariates = shared.covariates_by_name(model)
    if new_batch and not any(each.levels for each in covariates.values()):
        yield np.ones(len(C), dtype=bool)  # Nothing names the batches, so the file is one.
    owner = owners(tuple(covariates.values())) if covariates else None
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


def _shift_to_training(known: TrainingRange, batch: Floats) -> Floats:
    """What moves a batch's mean to the training mean, and so between the normal scores' knots.

    Samples that stand out from the batch do not count, and a batch on another scale is not moved.
    """
    with warnings.catch_warnings(action="ignore"):  # Of a feature that is blank throughout.
        far = known.far(batch - np.nanmedian(batch, axis=0) + known.means)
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
    far = known.far(values[rows])
    if far.mean() > 0.5 or known.have_moved(values[rows[~far]]):
        advice = " If they only come from another batch, see --new-batch."
        raise ValueError(
            "These samples lie far outside the training data, so none was classified. "
            f"{known.cause(values[rows], transform)}{'' if new_batch else advice}"
        )
    for i in rows[far]:
        cause = known.cause(values[[i]], transform)
        reasons[i] = f"Its values lie far outside the training data. {cause}"


def _scores(
    model: ProjectionClassifier,
    values: Floats,
    C: Floats,
    usable: np.ndarray,
    batches: list[np.ndarray],
) -> Floats:
    if n_imputed := np.isnan(values)[usable].sum():
        shared.say(f"Imputed {n_imputed} cells by the training mean.", err=True)
    return model.model_.score_selected(np.where(usable[:, None], values, np.nan), C, batches)
