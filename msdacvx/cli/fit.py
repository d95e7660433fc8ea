"""``msdacvx fit``: fit a classifier to a table, and save the model and a report."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import msdacvx as mx
from msdacvx._utils.errors import warn
from msdacvx._utils.writing import RESULT_FILES, require_writable, write_files
from msdacvx.cli import options as shared
from msdacvx.model.columns import apply_transform, refuse_needless_transform

_PROVABLE = ("group-lasso", "adaptive", "elastic-net")
_PREPARATION = ("covariates", "adjust_for", "normal_scores")
# For each flag that only the paper's estimator takes, why AutoMSDA does not.
_NOT_FOR_AUTO = {
    **dict.fromkeys(shared.PROBLEM, "which poses its own problem"),
    **dict.fromkeys(("lam", "rule"), "which chooses λ in its own way"),
    "prove": "whose problem the proofs do not cover",
}
_MOST_CLASSES = 100
_MOST_NUMBERS = 12  # More numeric labels are a measurement, unless they just number the classes.
_MOST_DENSE_CELLS = 20_000_000  # Normal scores take about 50 bytes a cell.


@click.command(context_settings={"show_default": True})
@click.argument("data", type=shared.FILE)
@shared.label_options
@click.option("--classes", metavar="A,B,...", multiple=True, help="Keep only these classes.")
@click.option(
    "--auto/--no-auto",
    default=None,
    help="AutoMSDA, or the paper's estimator. By default AutoMSDA, unless a flag such as --lam or "
    "--penalty needs the other.",
)
@shared.problem_options
@click.option(
    "--covariate",
    "covariates",
    metavar="COLUMN",
    multiple=True,
    help="Adjust for this, such as age, and predict with it too; repeatable.",
)
@click.option(
    "--adjust-for",
    metavar="COLUMN",
    multiple=True,
    help="Only adjust for this, such as a batch; repeatable.",
)
@click.option(
    "--keep",
    metavar="NAME",
    multiple=True,
    help="Use a feature that looks like a batch, a record number or the label; repeatable.",
)
@click.option(
    "--normal-scores/--no-normal-scores",
    default=None,
    help="Replace each feature by its normal scores. By default only with AutoMSDA.",
)
@click.option("--folds", type=click.IntRange(2), default=5, help="For cross-validation.")
@click.option("--cv-repeats", type=click.IntRange(1), default=1, help="Shuffles of those folds.")
@click.option("--groups", metavar="COLUMN", help="Keep these, such as patients, within one fold.")
@click.option(
    "--scoring", metavar="NAME", help="error, balanced_error, brier or a scikit-learn scorer."
)
@click.option("--nested", is_flag=True, help="Add nested_error to --json. Every error is nested.")
@click.option(
    "--permutations",
    type=click.IntRange(0),
    default=0,
    help="Test against chance, by nested folds on this many shuffles of the labels.",
)
@click.option("--p-values", is_flag=True, help="Also test whether each feature differs by class.")
@click.option("--rule", type=click.Choice(["min", "1se"]), default="min", help="How λ is chosen.")
@click.option("--max-features", type=click.IntRange(1), help="Select no more than this.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Shuffles the folds.")
@click.option("--jobs", default=1, help="Folds fitted at once; -1 uses every core.")
@click.option("--prove", is_flag=True, help="Also prove the support, in ball arithmetic.")
@click.option("--out", type=shared.FOLDER, help="A folder for the model and report.")
@click.option("--force", is_flag=True, help="Replace earlier results in that folder.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@shared.table_options
def fit(data: Path, out: Path | None, force: bool, as_json: bool, **options: Any) -> None:
    """Fit a certified classifier to the table DATA, with the classes in --label."""
    from msdacvx.cli.fit_summary import describe, summary_of
    from msdacvx.evaluation.nested import evaluate

    options["auto"] = _uses_auto(options)
    _refuse_unprovable(options)
    if out is not None:
        require_writable(out, RESULT_FILES, overwrite=force)
    reading = shared.reading_options(options)
    dataset = shared.read_labelled(data, options)
    if dataset.low_value is not None:
        reading["low_value"] = dataset.low_value
    if dataset.zero_is_missing:
        reading["zero_is_missing"] = True
    if options["classes"]:
        dataset = shared.keep_classes(dataset, options["classes"])
        reading["classes"] = list(options["classes"])
    _refuse_measured_label(dataset.y, options["label"])
    dataset = _without_leaks(dataset, options)
    if options["normal_scores"] is None:
        options["normal_scores"] = options["auto"] and not _is_large_and_sparse(dataset.X)
        if options["auto"] and not options["normal_scores"]:
            note = "No normal scores, which would fill in this large sparse matrix."
            dataset = replace(dataset, notes=(*dataset.notes, note))
    shared.say(f"{dataset!r}\n", err=as_json)
    model = _fitted(dataset, options)
    proof = None
    if options["prove"]:
        X = apply_transform(dataset.X, model.log_transform)
        proof = mx.prove(X, dataset.y, model.solution_)
    q_values = _feature_tests(model, dataset, options) if options["p_values"] else None
    evaluation = evaluate(
        model,
        dataset.X,
        dataset.y,
        groups=dataset.groups,
        permutations=options["permutations"],
        n_jobs=options["jobs"],
        random_state=options["seed"],
    )
    files = {}
    if out is not None:
        from msdacvx.report.page import result_files

        files = result_files(
            model,
            dataset.X,
            dataset.y,
            proof,
            repr(dataset),
            reading,
            evaluation=evaluation,
            q_values=q_values,
            groups=dataset.groups,
            sample_names=dataset.sample_ids,
            provenance={
                "command": shared.command_line(),
                "input": data.name,
                "seed": options["seed"],
            },
        )
        write_files(out, files, overwrite=force)
    if as_json:
        summary = summary_of(model, evaluation, q_values, proof, nested=options["nested"])
        click.echo(json.dumps(summary, allow_nan=False))
    else:
        describe(model, evaluation, q_values, proof)
        if files:
            shared.say(f"Wrote {', '.join(list(files)[:-1])} and {list(files)[-1]} to {out}")
    if not model.solution_.certificate.ok:
        raise click.ClickException("The solution is not certified.")


def _is_given(name: str) -> bool:
    source = click.get_current_context().get_parameter_source(name)
    return source is not click.core.ParameterSource.DEFAULT


def _uses_auto(options: dict[str, Any]) -> bool:
    flags = list(filter(_is_given, _NOT_FOR_AUTO))
    if options["auto"] is None:
        return not (flags or options["standardize"])
    if options["auto"] and flags:  # AutoMSDA standardises anyway, so --standardize may stay.
        flag, reason = flags[0].replace("_", "-"), _NOT_FOR_AUTO[flags[0]]
        raise click.UsageError(f"--{flag} does not go with --auto, {reason}.")
    return bool(options["auto"])


def _refuse_unprovable(options: dict[str, Any]) -> None:
    if options["prove"] and any(options[name] for name in _PREPARATION):
        raise click.UsageError(
            "--prove does not cover a fit with --covariate, --adjust-for or --normal-scores."
        )
    if options["prove"] and options["penalty"] not in (None, *_PROVABLE):
        raise click.UsageError(
            "--prove covers the penalties group-lasso, adaptive and elastic-net."
        )


def _refuse_measured_label(y: Any, title: str | None) -> None:
    import pandas as pd

    classes = pd.Series(y).drop_duplicates()
    count, numbers = len(classes), pd.to_numeric(classes, errors="coerce")
    start = f"{title or 'The label'!r} has {count:,} different values for {len(y):,} samples"
    are_numbered = numbers.min() in (0, 1) and numbers.max() < 1.25 * count
    is_age = "age" in re.findall("[a-z]+", (title or "").lower())
    if count > _MOST_NUMBERS and numbers.notna().all() and (is_age or not are_numbered):
        raise ValueError(
            f"{start}, all numbers, so it looks continuous. The limit is {_MOST_NUMBERS}, unless "
            "they number the classes from 0 or 1. Cut it into a few classes, or give them names."
        )
    if count > (limit := min(_MOST_CLASSES, max(20, len(y) // 2))):
        raise ValueError(
            f"{start}, and the limit for so many samples is {limit} classes. --label must name "
            "classes, and not ids. Merge some, or choose among them with --classes."
        )


def _without_leaks(dataset: Any, options: dict[str, Any]) -> Any:
    """The dataset, grouped by any repeats that its values show. Other leaks are refused."""
    from msdacvx.readers import leaks, repeats

    refuse_needless_transform(leaks.features_of(dataset), options["transform"])
    dataset = repeats.with_hidden_groups(dataset, options["transform"])
    if len(set(dataset.y.tolist())) > 1:  # The classifier refuses a single class.
        leaks.refuse_leaking_columns(dataset, options["keep"], options["adjust_for"])
        if options["transform"] or not _is_given("transform"):  # Not --transform none.
            leaks.refuse_uneven_counts(dataset, options["transform"], options["keep"])
    return dataset


def _is_large_and_sparse(X: Any) -> bool:
    return not hasattr(X, "iloc") and X.shape[0] * X.shape[1] > _MOST_DENSE_CELLS


def _feature_tests(model: Any, dataset: Any, options: dict[str, Any]) -> Any:
    """Each feature's p-value and q-value, or None, with a warning, if the data allow no test."""
    from msdacvx.report.page import feature_tests

    try:
        table = feature_tests(
            model, dataset.X, dataset.y, groups=dataset.groups, random_state=options["seed"]
        )
    except ValueError as error:
        warn(f"The features have no p-values. {error}")
        return None
    return table.set_axis(list(dataset.feature_names))  # A sparse X has no names.


def _folds(dataset: Any, options: dict[str, Any]) -> Any:
    from msdacvx.estimators.folds import stratified

    if options["cv_repeats"] == 1:
        return options["folds"]
    codes = np.unique(dataset.y, return_inverse=True)[1]
    state, splits = np.random.RandomState(options["seed"]), []
    for _ in range(options["cv_repeats"]):  # Each repeat shuffles anew, from the one stream.
        splits += stratified(options["folds"], codes, dataset.groups, state)
    return splits


def _fitted(dataset: Any, options: dict[str, Any]) -> Any:
    from msdacvx.estimators.base import restore

    preparation, lam = shared.given(options, _PREPARATION), options["lam"]
    tuning = shared.given(options, ("max_features", "scoring")) | preparation
    tuning |= {"cv": _folds(dataset, options), "n_jobs": options["jobs"]}
    tuning |= {"random_state": options["seed"]}
    model: Any
    if options["auto"]:
        model = mx.AutoMSDA(tol=options["tol"], log_transform=options["transform"], **tuning)
    else:
        settings = shared.model_settings(options, np.unique(dataset.y), dataset.feature_names)
        if lam is not None:
            try:  # MSDA says best what is wrong with a λ, such as which feature sets the floor.
                mx.MSDA(lam, **settings, **preparation).fit(dataset.X, dataset.y)
            except mx.UnboundedError as error:
                advice = "Without --lam, fit chooses a λ above the floor."
                raise ValueError(f"{error} {advice}") from error
            # The folds are still needed, to calibrate the scores and correct them for batches.
            tuning["lambdas"] = [lam]
        model = mx.MSDACV(rule=options["rule"], **tuning, **settings)
    model.fit(dataset.X, dataset.y, groups=dataset.groups)
    if not hasattr(model, "feature_names_in_"):  # A sparse X has no names.
        columns = replace(model.model_.columns, names=tuple(dataset.feature_names))
        restore(model, replace(model.model_, columns=columns))
    return model
