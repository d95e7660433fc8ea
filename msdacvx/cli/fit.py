"""``msdacvx fit``: fit a classifier to a table, and save the model and a report."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import msdacvx as mx
from msdacvx._utils.errors import warn
from msdacvx.cli import options as shared
from msdacvx.files.writing import refuse_overwrite, write_files

_MOST_NAMES = 150  # More selected features are not all printed. --out and --json list them all.
_FILES = ("model.json", "selected_features.csv", "held_out_predictions.csv", "report.html")
_PROVABLE = ("group-lasso", "adaptive", "elastic-net")
_PREPARATION = ("covariates", "adjust_for", "normal_scores")


@click.command(context_settings={"show_default": True})
@click.argument("data", type=shared.FILE)
@shared.label_options
@click.option("--classes", metavar="A,B,...", multiple=True, help="Keep only these classes.")
@click.option("--auto", is_flag=True, help="Use AutoMSDA, which predicts best on wide data.")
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
@click.option("--normal-scores", is_flag=True, help="Replace each feature by its normal scores.")
@click.option("--folds", type=click.IntRange(2), default=5, help="For cross-validation.")
@click.option("--cv-repeats", type=click.IntRange(1), default=1, help="Shuffles of those folds.")
@click.option("--groups", metavar="COLUMN", help="Keep these, such as patients, within one fold.")
@click.option(
    "--scoring", metavar="NAME", help="error, balanced_error, brier or a scikit-learn scorer."
)
@click.option("--nested", is_flag=True, help="Also find an honest error, by nested folds.")
@click.option(
    "--permutations",
    type=click.IntRange(0),
    default=0,
    help="Test against chance, by nested folds on this many shuffles of the labels.",
)
@click.option("--p-values", is_flag=True, help="Also test each feature, by double selection.")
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
    evaluates = out is not None or options["permutations"] > 0
    _refuse_idle_flags(options, evaluates)
    if out is not None and not force:
        refuse_overwrite(out, list(_FILES))
    reading = shared.reading_options(options)
    dataset = shared.read_labelled(data, options)
    if options["classes"]:
        dataset = shared.keep_classes(dataset, options["classes"])
        reading["classes"] = list(options["classes"])
    dataset = _with_note_on_scale(dataset, options)
    shared.say(f"{dataset!r}\n", err=as_json)
    model = _fitted(dataset, options)
    proof = None
    if options["prove"]:
        from msdacvx.estimators.transforms import apply_transform

        X = apply_transform(dataset.X, model.log_transform)
        proof = mx.prove(X, dataset.y, model.solution_)
    q_values = _feature_tests(model, dataset, options) if options["p_values"] else None
    evaluation, files = _evaluation(model, dataset, options) if evaluates else None, {}
    if out is not None:
        from msdacvx.files.report import result_files

        reading.pop("samples", None)  # A path on this machine means nothing to whoever checks.
        files = result_files(
            model,
            dataset.X,
            dataset.y,
            proof,
            repr(dataset),
            reading,
            evaluation=evaluation,
            is_evaluated=True,
            q_values=q_values,
            groups=dataset.groups,
            sample_names=dataset.sample_ids,
        )
        write_files(out, files, overwrite=force)
    if as_json:
        summary = _summary(model, proof) | _evidence(evaluation, q_values)
        click.echo(json.dumps(summary, allow_nan=False))
    else:
        if evaluates:
            verdict = "These samples allow no comparison with chance."
            shared.say(f"{verdict if evaluation is None else evaluation.statement}\n")
        _describe(model, proof, q_values)
        if files:
            shared.say(f"Wrote {', '.join(list(files)[:-1])} and {list(files)[-1]} to {out}")
    if not model.solution_.certificate.ok:
        raise click.ClickException("The solution is not certified.")


def _refuse_idle_flags(options: dict[str, Any], evaluates: bool) -> None:
    """Refuse flags that the other flags would leave without effect."""

    def refuse(names: tuple[str, ...], reason: str) -> None:
        source = click.get_current_context().get_parameter_source
        for name in names:
            if source(name) is not click.core.ParameterSource.DEFAULT:
                raise click.UsageError(f"--{name.replace('_', '-')} does not go with {reason}.")

    if options["auto"]:
        refuse(shared.PROBLEM, "--auto, which poses its own problem")
        refuse(("lam", "rule"), "--auto, which chooses λ in its own way")
        refuse(("prove",), "--auto, whose problem the proofs do not cover")
    if options["lam"] is not None:
        idle = ("scoring", "nested", "cv_repeats", *(() if evaluates else ("groups",)))
        refuse(idle, "--lam, which needs no folds")
    if options["prove"] and any(options[name] for name in _PREPARATION):
        raise click.UsageError(
            "--prove does not cover a fit with --covariate, --adjust-for or --normal-scores."
        )
    if options["prove"] and options["penalty"] not in (None, *_PROVABLE):
        raise click.UsageError(
            "--prove covers the penalties group-lasso, adaptive and elastic-net."
        )


def _with_note_on_scale(dataset: Any, options: dict[str, Any]) -> Any:
    from msdacvx.estimators.transforms import LOGGED_ALREADY, looks_like_counts, looks_logged

    X, n_features = dataset.X, len(dataset.feature_names)  # Any covariates come last.
    features = X.iloc[:, :n_features] if hasattr(X, "iloc") else X
    if options["transform"] is None and looks_like_counts(features):
        note = "These look like raw counts, and no transform is set. Consider --transform log-cpm."
    elif options["transform"] and options["lam"] is not None and looks_logged(features):
        note = LOGGED_ALREADY  # The tuned classifiers say so themselves.
    else:
        return dataset
    return replace(dataset, notes=(*dataset.notes, note))


def _evaluation(model: Any, dataset: Any, options: dict[str, Any]) -> Any:
    from msdacvx.files.evaluation import evaluate

    return evaluate(
        model,
        dataset.X,
        dataset.y,
        groups=dataset.groups,
        permutations=options["permutations"],
        n_jobs=options["jobs"],
        random_state=options["seed"],
    )


def _feature_tests(model: Any, dataset: Any, options: dict[str, Any]) -> Any:
    """Each feature's p-value and q-value, or None, with a warning, if the data allow no test."""
    from msdacvx.files.report import feature_tests

    if dataset.groups is not None:
        warn("The features' p-values take the samples to be independent, and ignore --groups.")
    try:
        table = feature_tests(model, dataset.X, dataset.y, random_state=options["seed"])
    except ValueError as error:
        warn(f"The features have no p-values. {error}")
        return None
    return table.set_axis(list(dataset.feature_names))  # A sparse X has no names.


def _discoveries(q_values: Any) -> list[str]:
    from msdacvx.files.report import FALSE_DISCOVERY_RATE

    passing = q_values[q_values["q_value"] <= FALSE_DISCOVERY_RATE]
    return list(passing.sort_values("p_value").index)


def _evidence(evaluation: Any, q_values: Any) -> dict[str, Any]:
    evidence: dict[str, Any] = {}
    if evaluation is not None:
        names = "beats_chance balanced_accuracy balanced_interval chance error error_interval"
        names += " p_value statement"
        evidence["evaluation"] = {name: getattr(evaluation, name) for name in names.split()}
    if q_values is not None:
        evidence["discoveries"] = q_values["q_value"][_discoveries(q_values)].to_dict()
    return evidence


def _folds(dataset: Any, options: dict[str, Any]) -> Any:
    import numpy as np

    from msdacvx.estimators.folds import stratified

    if options["cv_repeats"] == 1:
        return options["folds"]
    codes = np.unique(dataset.y, return_inverse=True)[1]
    state, splits = np.random.RandomState(options["seed"]), []
    for _ in range(options["cv_repeats"]):  # Each repeat shuffles anew, from the one stream.
        splits += stratified(options["folds"], codes, dataset.groups, state)
    return splits


def _fitted(dataset: Any, options: dict[str, Any]) -> Any:
    import numpy as np

    classes = np.unique(dataset.y)
    if len(classes) > max(20, len(dataset.y) / 2):
        raise ValueError(
            f"{options['label'] or 'The label'!r} has {len(classes)} different values for "
            f"{len(dataset.y)} samples, so it looks continuous or like an id. "
            "--label must name classes."
        )
    settings = shared.model_settings(options, classes, dataset.feature_names)
    preparation = shared.given(options, _PREPARATION)
    model: Any
    if options["lam"] is not None:
        try:
            model = mx.MSDA(options["lam"], **settings, **preparation).fit(dataset.X, dataset.y)
        except mx.UnboundedError as error:
            raise ValueError(f"{error} Without --lam, fit chooses a λ above the floor.") from error
    else:
        tuning = shared.given(options, ("max_features", "scoring", "nested"))
        tuning |= {"cv": _folds(dataset, options), "n_jobs": options["jobs"]}
        tuning |= {"random_state": options["seed"]} | preparation
        if options["auto"]:
            model = mx.AutoMSDA(tol=options["tol"], log_transform=options["transform"], **tuning)
        else:
            model = mx.MSDACV(rule=options["rule"], **tuning, **settings)
        model.fit(dataset.X, dataset.y, groups=dataset.groups)
    if not hasattr(model, "feature_names_in_"):  # A sparse X has no names.
        model.feature_names_in_ = np.array(dataset.feature_names, dtype=object)
    return model


def _summary(model: Any, proof: Any) -> dict[str, Any]:
    from msdacvx.estimators.tuned import pooled_error

    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    solution = model.solution_
    summary = {
        "lam": solution.lam,
        "selected": model.selected_features_.tolist(),
        "objective": solution.objective,
        "certified": solution.certificate.ok,
        "claim": solution.certificate.claim,
        "kkt_residual": finite(solution.certificate.kkt_residual),
        "relative_gap": finite(solution.certificate.relative_gap),
        "cv_error": finite(getattr(model, "cv_error_", math.inf)),
    }
    if summary["cv_error"] is not None:
        summary["pooled_cv_error"] = pooled_error(model)
    for name in ("ridge", "nested_error"):
        if hasattr(model, f"{name}_"):
            summary[name] = getattr(model, f"{name}_")
    if hasattr(solution.penalty, "selected_sets"):
        summary["selected_sets"] = solution.penalty.selected_sets(solution.theta)
    if proof is not None:
        summary["proof"] = {
            "support_proved": proof.support_proved,
            "objective": list(map(finite, proof.objective)),
            "radius": finite(proof.radius),
            "in_doubt": model.feature_names_in_[proof.in_doubt].tolist(),
        }
    return summary


def _describe(model: Any, proof: Any, q_values: Any) -> None:
    from msdacvx.estimators.base import rule_of
    from msdacvx.estimators.tuned import pooled_error

    ridge = f", ridge: {model.ridge_:g}" if hasattr(model, "ridge_") else ""
    shared.say(f"λ: {model.lam_:.6g}{ridge}")
    if math.isfinite(getattr(model, "cv_error_", math.inf)):
        shared.say(f"CV error: {pooled_error(model):.1%} (optimistic: the same folds chose λ)")
    if hasattr(model, "nested_error_"):
        shared.say(f"Nested CV error: {model.nested_error_:.1%}")
    names, count = model.selected_features_, len(model.support_)
    if count > _MOST_NAMES:
        strongest = (-(model.solution_.theta[rule_of(model).features] ** 2).sum(axis=1)).argsort()[
            :30
        ]
        shared.say(f"Selected {count} features. The strongest: {', '.join(names[strongest])}")
    else:
        shared.say(f"Selected {count} features: {', '.join(names)}")
    if hasattr(penalty := model.solution_.penalty, "selected_sets"):
        sets = penalty.selected_sets(model.solution_.theta)
        shared.say(f"From {len(sets)} set{'s' * (len(sets) != 1)}: {', '.join(sets)}")
    if q_values is not None:
        from msdacvx.files.report import FALSE_DISCOVERY_RATE

        found = _discoveries(q_values)
        more = ", ... The report and --json list them all." if len(found) > _MOST_NAMES else ""
        shared.say(
            f"{len(found)} of {len(q_values)} features have a q-value of at most "
            f"{FALSE_DISCOVERY_RATE} (approximate){': ' if found else '.'}"
            f"{', '.join(found[:_MOST_NAMES])}{more}"
        )
    shared.say(shared.residuals_text(model.solution_.certificate))
    if proof is not None:
        shared.say(proof.statement)
