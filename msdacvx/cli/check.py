"""``msdacvx check``: certify a saved model, or another program's θ, against the data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import msdacvx as mx
from msdacvx.cli import options as shared


@click.command()
@click.argument("model_path", metavar="MODEL", type=shared.MODEL)
@click.argument("data", type=shared.FILE)
@shared.label_options
@shared.problem_options
@click.option(
    "--round-negligible", is_flag=True, help="With --lam: take θ's negligible rows for zeros."
)
@shared.table_options
def check(model_path: Path, data: Path, **options: Any) -> None:
    """Recheck a saved MODEL against its training DATA, with no solver.

    With --lam, MODEL is instead a table of θ from any program: one row a feature, and one column
    for each class but the reference. Rows and columns are matched by name, if they are so named.
    The options that define the problem then apply.
    """
    faults = (_check_saved if options["lam"] is None else _check_theta)(model_path, data, options)
    if faults:
        raise click.ClickException("\n".join(["The check failed.", *faults]))


def _read(data: Path, options: dict[str, Any], saved: Any = None) -> Any:
    dataset = shared.read_labelled(data, options, saved)
    if saved is not None and saved.file.reading.get("classes"):  # It was fitted with --classes.
        dataset = shared.keep_classes(dataset, map(str, saved.file.classes))
    shared.say(f"{dataset!r}\n")
    return dataset


def _check_saved(path: Path, data: Path, options: dict[str, Any]) -> tuple[str, ...]:
    from msdacvx.model_file.opening import read_saved
    from msdacvx.model_file.rechecking import recheck

    flags = options["standardize"] or options["round_negligible"]
    if path.suffix in (".csv", ".tsv", ".xlsx") or flags or shared.given(options, shared.PROBLEM):
        raise click.UsageError(
            "To check a table of θ, pass its --lam. A saved model needs no problem options."
        )
    saved = read_saved(path, allow_edits=True)
    if options["transform"] not in (None, saved.model.columns.log_transform):
        raise click.UsageError("A saved model applies its own transform, and this is not it.")
    dataset = _read(data, options, saved)
    X, names = dataset.X, saved.model.columns.names
    if names is not None:
        positions = {name: j for j, name in enumerate(getattr(X, "columns", dataset.feature_names))}
        if absent := [name for name in names if name not in positions]:
            return (f"The data lack {len(absent)} of the model's features, such as {absent[0]!r}.",)
        order = [positions[name] for name in names]
        X = X.iloc[:, order] if hasattr(X, "columns") else X[:, order]
    result = recheck(saved, X, dataset.y, options["tol"])
    if result.ok:
        shared.say(f"The model matches these data.\n{shared.residuals_text(result.certificate)}")
        model = saved.model
        if abs(len(dataset.y) * model.priors - saved.file.counts).max() > 1e-9 * len(dataset.y):
            priors = ", ".join(f"{prior:.4g}" for prior in model.priors)
            shared.say(f"Its priors were chosen, and are not the class proportions: {priors}.")
        if model.calibration != 1:
            shared.say(f"Its scores are calibrated by the factor {model.calibration:.3g}.")
    return result.faults


def _read_theta(path: Path, problem: Any, features: Sequence[str]) -> Any:
    from msdacvx.readers.theta_file import read_theta

    encoding, shape = problem.summary.encoding, problem.delta.shape
    classes = list(map(str, encoding.classes.tolist()))
    classes.insert(0, classes.pop(encoding.reference))
    # Under another contrast no column of θ belongs to one class.
    theta = read_theta(path, shape, classes if encoding.contrast == "reference" else (), features)
    if theta is None or theta.shape != shape:
        found = "no numbers" if theta is None else "{} × {} numbers".format(*theta.shape)
        raise ValueError(
            f"{path.name} holds {found}, and θ needs {shape[0]} × {shape[1]}: a row for each "
            "feature, and a column for each class but the reference."
        )
    return theta


def _check_theta(path: Path, data: Path, options: dict[str, Any]) -> tuple[str, ...]:
    dataset = _read(data, options)
    model = mx.MSDA(**shared.model_settings(options, dataset.y, dataset.feature_names))
    problem = model.training_problem(dataset.X, dataset.y)
    certificate = mx.certify(
        problem,
        _read_theta(path, problem, dataset.feature_names),
        options["lam"],
        model.penalty,
        options["tol"],
        round_negligible=options["round_negligible"],
    )
    if not certificate.ok:
        return (certificate.statement.replace("round_negligible=True", "--round-negligible"),)
    shared.say(shared.residuals_text(certificate))
    return ()
