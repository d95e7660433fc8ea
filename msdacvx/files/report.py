"""The HTML report, and the folder of results that it goes in."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from msdacvx import plots
from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx.api.solution import encoding_of
from msdacvx.api.solve import lambda_max, solve_path
from msdacvx.estimators.base import names_of, rule_of
from msdacvx.estimators.columns import feature_columns
from msdacvx.estimators.msda import preparation_of
from msdacvx.estimators.tuned import loss_name
from msdacvx.files.model_file import model_text
from msdacvx.files.saved_preparation import describe_moments
from msdacvx.files.writing import csv_text, write_files
from msdacvx.penalties import GeneSetLasso
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundRowNorm
from msdacvx.penalties.ridge import split_ridge
from msdacvx.problem import Problem

# No version stamp, so that reports are reproducible, and light compression, for speed.
_PNG_OPTIONS: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}


def write_results(
    model: Any,
    folder: str | PathLike[str],
    X: Any,
    y: Any,
    *,
    proof: Any = None,
    overwrite: bool = False,
    sample_weight: Any = None,
) -> None:
    """Write model.json, selected_features.csv and report.html.

    Parameters
    ----------
    model : MSDA, MSDACV or AutoMSDA
        Fitted.
    folder : str or path
        It is created if need be. Other files in it are left alone.
    X : array, DataFrame or sparse matrix of shape (n, p)
        The samples that the model was fitted to.
    y : array of shape (n,)
        Their labels.
    proof : Proof, optional
        From `prove`, to quote in the report.
    overwrite : bool, default False
        Replace those three files if they exist.
    sample_weight : array of shape (n,), optional
        The weights that the model was fitted with, if any.

    Raises
    ------
    FileExistsError
        If one exists, and ``overwrite`` is false.
    ValueError
        As in `save_model`.

    Examples
    --------
    >>> import os, tempfile
    >>> import msdacvx as mx
    >>> X, y = [[0], [1], [5], [6]], list("aabb")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mx.write_results(mx.MSDA(lam=3.0).fit(X, y), folder, X, y)
    ...     sorted(os.listdir(folder))
    ['model.json', 'report.html', 'selected_features.csv']
    """
    if proof is not None:
        from msdacvx.api.prove import Proof

        validate.instance(proof, Proof, "proof", "what prove(X, y, model.solution_) returns")
    folder = validate.file_path(folder, "folder")
    files = result_files(model, X, y, proof, sample_weight=sample_weight)
    write_files(folder, files, overwrite=overwrite)


def result_files(
    model: Any,
    X: Any,
    y: Any,
    proof: Any,
    understood: str = "",
    reading: Mapping[str, Any] | None = None,
    *,
    sample_weight: Any = None,
) -> dict[str, str]:
    saved = model_text(model, X, y, reading, sample_weight=sample_weight)
    features, encoding = _feature_table(model), encoding_of(model.solution_)
    source = (Path(__file__).parent / "report.html").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        model=model,
        solution=model.solution_,
        classes=model.classes_.tolist(),
        reference=encoding.reference if encoding.contrast == "reference" else None,
        counts=encoding.counts.tolist(),
        n_samples=np.size(y),
        n_features=model.n_features_in_ - len(preparation_of(model).covariates),
        weighted="sample weights" in encoding.steps,
        predictors=_covariate_names(model, predicts=True),
        adjusted_only=_covariate_names(model, predicts=False),
        moments=_moments_text(model),
        penalty=_penalty_text(model),
        preparation=preparation_of(model),
        evidence=_evidence(model),
        cautions=getattr(model, "cautions_", ()),
        features=features,
        sets=_selected_sets(model.solution_),
        confusion=model.cv_confusion_.tolist() if hasattr(model, "cv_confusion_") else None,
        pictures=_pictures(model, X, y, sample_weight),
        proof=proof,
        understood=understood.splitlines()[2:],
    )
    return {"model.json": saved, "selected_features.csv": csv_text(features), "report.html": page}


def _penalty_text(model: Any) -> str:
    if hasattr(model, "ridge_"):
        return f"the group elastic net with a ridge of {model.ridge_:g}, as AutoMSDA chose"
    return "GroupLasso()" if model.penalty is None else repr(model.penalty)


def _moments_text(model: Any) -> str | None:
    if (described := describe_moments(model.moments)) is None:
        return None
    return "a custom estimator" if described["name"] == "custom" else repr(model.moments)


def _covariate_names(model: Any, *, predicts: bool) -> list[str]:
    names, covariates = names_of(model), preparation_of(model).covariates
    columns = [each.position for each in covariates if each.predicts == predicts]
    return [names[j] if names else f"x{j}" for j in columns]


def _evidence(model: Any) -> dict[str, Any]:
    """What cross-validation showed. A loaded model keeps only its error."""
    evidence = dict.fromkeys(("error", "spread", "balanced", "nested", "stable", "criterion"))
    if np.isfinite(getattr(model, "cv_error_", np.inf)):
        evidence |= {"error": model.cv_error_, "nested": getattr(model, "nested_error_", None)}
    if evidence["error"] is not None and hasattr(model, "cv_confusion_"):
        tested, right = model.cv_confusion_.sum(axis=1), model.cv_confusion_.diagonal()
        evidence["balanced"] = 1 - np.mean(right[tested > 0] / tested[tested > 0])
        evidence["spread"] = model.cv_se_[np.abs(model.path_.lambdas - model.lam_).argmin()]
        evidence["criterion"] = loss_name(model)
    if hasattr(model, "selection_frequency_"):
        evidence["stable"] = np.count_nonzero(model.selection_frequency_[model.support_] > 0.5)
    return evidence


def _selected_sets(solution: Any) -> list[Any]:
    penalty = split_ridge(solution.penalty)[0]
    return penalty.selected_sets(solution.theta) if isinstance(penalty, GeneSetLasso) else []


def _feature_table(model: Any) -> list[list[Any]]:
    """A header, then the selected features, largest ‖θ_j‖ first."""
    encoding, rows = encoding_of(model.solution_), model.solution_.theta[rule_of(model).features]
    columns = [f"theta {label}" for label in np.delete(encoding.classes, encoding.reference)]
    if encoding.contrast != "reference":
        columns = [f"theta contrast {k + 1}" for k in range(len(columns))]
    named = zip(model.selected_features_, lengths(rows).tolist(), rows.tolist(), strict=True)
    body = [[name, size, *row] for name, size, row in named]
    if hasattr(model, "selection_frequency_"):
        columns.append("selection frequency")
        for row, feature in zip(body, model.support_, strict=True):
            row.append(float(model.selection_frequency_[feature]))
    return [["feature", "norm", *columns], *sorted(body, key=lambda row: -row[1])]


def _pictures(model: Any, X: Any, y: Any, sample_weight: Any) -> dict[str, str]:
    """Each of the report's plots, as a PNG in base64."""
    problem, solution = model.training_problem(X, y, sample_weight=sample_weight), model.solution_
    if problem.feature_names is None and (covariates := preparation_of(model).covariates):
        # The table names features by their columns in X, and so must the plots.
        columns = feature_columns(covariates, model.n_features_in_)
        problem = replace(problem, feature_names=tuple(f"x{j}" for j in columns))
    drawings: dict[str, Callable[..., Any]] = {}
    drawings["scatter"] = partial(plots.fisher_scatter, model, X, y)
    if hasattr(model, "path_"):
        drawings["cv"] = partial(plots.cv_curve, model)

    def paths(ax: Any) -> None:
        path = model.path_ if hasattr(model, "path_") else _path_to(problem, model)
        plots.coefficient_paths(path, problem, ax=ax)
        ax.axvline(model.lam_, color="k", linestyle="--", linewidth=1)

    drawings["paths"] = paths
    if solution.penalty is not None and isinstance(bind(solution.penalty, problem), BoundRowNorm):
        drawings["kkt"] = partial(plots.kkt_margins, solution, problem)
    pictures = {}
    for name, draw in drawings.items():
        figure, stream = Figure(figsize=(5.2, 3.7)), io.BytesIO()
        # Fitting the margins to the labels doubles the time, and only class names need it.
        figure.subplots_adjust(0.14, 0.14, 0.97, 0.91)
        if name == "scatter" and (len(model.classes_) == 2 or len(model.support_) < 2):
            figure.set_layout_engine("constrained")
        with warnings.catch_warnings():
            # Names in scripts that the font lacks, and arrays without the model's feature names.
            warnings.filterwarnings("ignore", "Glyph|X does not have valid feature names")
            draw(ax=figure.subplots())
            figure.savefig(stream, format="png", dpi=130, **_PNG_OPTIONS)
        pictures[name] = base64.b64encode(stream.getvalue()).decode()
    return pictures


def _path_to(problem: Problem, model: Any) -> Any:
    """Solve the path down to a model's λ, since a model fitted at one λ has none to plot."""
    top, lam = lambda_max(problem, model.solution_.penalty), model.lam_
    top = max(top if top < np.inf else 10 * lam, lam)
    lambdas = np.geomspace(top, lam, 40) if lam > 0 else np.linspace(top, 0, 40)
    return solve_path(problem, lambdas, penalty=model.solution_.penalty)
