"""``msdacvx fit``"""

import json
import math
from pathlib import Path
from typing import Any

import click

import msdacvx as mx
from msdacvx.cli import options as shared
from msdacvx.files.writing import refuse_overwrite, write_files


@click.command(context_settings={"show_default": True})
@click.argument("data", type=shared.FILE)
@shared.label_options
@shared.problem_options
@click.option("--folds", type=click.IntRange(2), default=5, help="For cross-validation.")
@click.option("--rule", type=click.Choice(["min", "1se"]), default="min", help="How λ is chosen.")
@click.option("--max-features", type=click.IntRange(1), help="Try no λ that selects more.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Shuffles the folds.")
@click.option("--jobs", default=1, help="Folds fitted at once; -1 uses every core.")
@click.option("--prove", is_flag=True, help="Also prove the support, in ball arithmetic.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for the model and report.",
)
@click.option("--force", is_flag=True, help="Replace earlier results in that folder.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@shared.table_options
def fit(data: Path, out: Path | None, force: bool, as_json: bool, **options: Any) -> None:
    """Fit a certified classifier to the table DATA. --label is required."""
    if options["label"] is None:
        raise click.UsageError("Say which column holds the classes, with --label.")
    if options["prove"] and options["penalty"] not in (
        None,
        "group-lasso",
        "adaptive",
        "elastic-net",
    ):
        raise click.UsageError(
            "--prove covers the penalties group-lasso, adaptive and elastic-net."
        )
    if out is not None and not force:
        refuse_overwrite(out, ["model.json", "selected_features.csv", "report.html"])
    reading = shared.given(options)
    dataset = mx.read_table(data, **reading)
    shared.say(f"{dataset!r}\n", err=as_json)
    model = _fitted(dataset, options)
    proof = mx.prove(dataset.X, dataset.y, model.solution_) if options["prove"] else None
    if out is not None:
        from msdacvx.report import result_files

        reading.pop("samples", None)  # A path on this machine means nothing to whoever checks.
        files = result_files(model, dataset.X, dataset.y, proof, repr(dataset), reading)
        write_files(out, files, overwrite=force)
    if as_json:
        click.echo(json.dumps(_summary(model, proof), allow_nan=False))
    else:
        _describe(model, proof, out)
    if not model.solution_.certificate.ok:
        raise click.ClickException("The solution is not certified.")


def _fitted(dataset: Any, options: dict[str, Any]) -> Any:
    import numpy as np

    classes = np.unique(dataset.y)
    if len(classes) > max(20, len(dataset.y) / 2):
        raise ValueError(
            f"{options['label']!r} has {len(classes)} different values for {len(dataset.y)} "
            "samples, "
            "so it looks continuous or like an id. --label must name classes."
        )
    settings = shared.model_settings(options, classes, dataset.feature_names)
    if options["lam"] is None:
        folds, rule, jobs, seed = (options[name] for name in ("folds", "rule", "jobs", "seed"))
        model = mx.MSDACV(folds, rule, jobs, seed, max_features=options["max_features"], **settings)
    else:
        model = mx.MSDA(options["lam"], **settings)
    model.fit(dataset.X, dataset.y)
    model.feature_names_in_ = np.array(dataset.feature_names, dtype=object)  # A sparse X has none.
    return model


def _summary(model: Any, proof: Any) -> dict[str, Any]:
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
    if isinstance(solution.penalty, mx.GeneSetLasso):
        summary["selected_sets"] = solution.penalty.selected_sets(solution.theta)
    if proof is not None:
        summary["proof"] = {
            "support_proved": proof.support_proved,
            "objective": list(map(finite, proof.objective)),
            "radius": finite(proof.radius),
            "in_doubt": model.feature_names_in_[proof.in_doubt].tolist(),
        }
    return summary


def _describe(model: Any, proof: Any, out: Path | None) -> None:
    shared.say(f"λ: {model.lam_:.6g}")
    if hasattr(model, "cv_error_"):
        shared.say(f"CV error: {model.cv_error_:.1%} (optimistic: the same folds chose λ)")
    shared.say(f"Selected {len(model.support_)} features: {', '.join(model.selected_features_)}")
    if hasattr(penalty := model.solution_.penalty, "selected_sets"):
        sets = penalty.selected_sets(model.solution_.theta)
        shared.say(f"From {len(sets)} sets: {', '.join(sets)}")
    shared.say(shared.residuals_text(model.solution_.certificate))
    if proof is not None:
        shared.say(proof.statement)
    if out is not None:
        shared.say(f"Wrote model.json, selected_features.csv and report.html to {out}")
