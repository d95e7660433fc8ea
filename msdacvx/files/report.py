"""The HTML report, and the folder of results that it goes in."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.api.solution import encoding_of
from msdacvx.estimators.base import names_of
from msdacvx.estimators.columns import feature_columns
from msdacvx.estimators.msda import preparation_of
from msdacvx.estimators.tuned import loss_name
from msdacvx.files import report_tables as tables
from msdacvx.files.evaluation import Evaluation, evaluate
from msdacvx.files.model_file import model_text
from msdacvx.files.report_figures import result_figures, solver_figures
from msdacvx.files.saved_preparation import describe_moments
from msdacvx.files.writing import csv_text, write_files
from msdacvx.penalties import GeneSetLasso
from msdacvx.penalties.ridge import split_ridge

FALSE_DISCOVERY_RATE = 0.1


def write_results(
    model: Any,
    folder: str | PathLike[str],
    X: Any,
    y: Any,
    *,
    proof: Any = None,
    overwrite: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    permutations: int = 0,
    p_values: bool = False,
) -> None:
    """Write model.json, selected_features.csv, held_out_predictions.csv and report.html.

    The model is refitted in outer folds, so that the report can say how well it predicts.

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
        Replace those four files if they exist.
    sample_weight : array of shape (n,), optional
        The weights that the model was fitted with, if any.
    groups : array of shape (n,), optional
        Such as patients or batches. Each is held out whole, and counted by class in the report.
    permutations : int, default 0
        Test the accuracy against this many shuffles of the labels. Each repeats all the fits.
    p_values : bool, default False
        Give the features p-values and q-values, from `inference.double_selection`.

    Raises
    ------
    FileExistsError
        If one exists, and ``overwrite`` is false.
    ValueError
        As in `save_model`, or if ``p_values`` is asked for with weights or too few samples.

    Examples
    --------
    >>> import os, tempfile
    >>> import msdacvx as mx
    >>> X, y = [[0], [1], [5], [6]], list("aabb")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mx.write_results(mx.MSDA(lam=3.0).fit(X, y), folder, X, y)
    ...     sorted(os.listdir(folder))
    ['held_out_predictions.csv', 'model.json', 'report.html', 'selected_features.csv']
    """
    if proof is not None:
        from msdacvx.api.prove import Proof

        validate.instance(proof, Proof, "proof", "what prove(X, y, model.solution_) returns")
    folder = validate.file_path(folder, "folder")
    files = result_files(
        model,
        X,
        y,
        proof,
        sample_weight=sample_weight,
        groups=groups,
        permutations=permutations,
        p_values=p_values,
    )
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
    evaluation: Evaluation | None = None,
    is_evaluated: bool = False,
    q_values: Any = None,
    groups: Any = None,
    sample_names: Any = None,
    permutations: int = 0,
    p_values: bool = False,
) -> dict[str, str]:
    """Each file's text. ``evaluation`` and ``q_values`` are computed here unless they are given.

    ``is_evaluated`` says that an ``evaluation`` of None was the result, and needs no second try.
    """
    saved = model_text(model, X, y, reading, sample_weight=sample_weight)
    if q_values is None and p_values:
        q_values = feature_tests(model, X, y, sample_weight=sample_weight)
    if evaluation is None and not is_evaluated:
        evaluation = evaluate(
            model, X, y, groups=groups, sample_weight=sample_weight, permutations=permutations
        )
    if sample_names is None:
        sample_names = X.index if hasattr(X, "iloc") else range(np.size(y))
    names = np.fromiter(sample_names, dtype=object)
    weights = np.ones(len(names)) if sample_weight is None else np.asarray(sample_weight, float)
    weights = weights if evaluation is None else weights[evaluation.samples]
    selected, encoding = (
        tables.selected_values(model, X, y, sample_weight),
        encoding_of(model.solution_),
    )
    features = tables.feature_table(model, selected, q_values)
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
        evaluation=evaluation,
        sample_names=names,
        labels=np.ravel(y),
        grouped=groups is not None,
        batches=tables.batches(model, X, y, groups),
        cv_error=model.cv_error_ if np.isfinite(getattr(model, "cv_error_", np.inf)) else None,
        criterion=loss_name(model) if hasattr(model, "cv_confusion_") else None,
        tuned=hasattr(model, "cv_error_"),
        cautions=getattr(model, "cautions_", ()),
        features=[dict(zip(features[0], row, strict=True)) for row in features[1:]],
        tested=q_values is not None,
        level=FALSE_DISCOVERY_RATE,
        others_found=[] if q_values is None else _unselected_discoveries(model, q_values),
        sets=_selected_sets(model.solution_),
        confusion=None if evaluation is None else _confusion(evaluation, weights),
        figures=result_figures(evaluation, weights, selected),
        solver_figures=solver_figures(model, X, y, sample_weight),
        proof=proof,
        understood=understood.splitlines()[2:],
    )
    return {
        "model.json": saved,
        "selected_features.csv": csv_text(features),
        "held_out_predictions.csv": csv_text(
            tables.prediction_table(evaluation, model.classes_, names)
        ),
        "report.html": page,
    }


def feature_tests(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, random_state: int = 0
) -> Any:
    """Test the features after the model's log transform, and given its covariates."""
    from msdacvx.inference import double_selection

    if sample_weight is not None:
        raise ValueError("p_values cannot be given with sample_weight: the tests take no weights.")
    X = tables.numeric_columns(model, X)
    covariates = list(range(len(model.solution_.theta), X.shape[1]))
    return double_selection(
        X, np.ravel(y), covariates=covariates or None, random_state=random_state
    )


def _unselected_discoveries(model: Any, q_values: Any) -> list[str]:
    """The features that pass their test but that the classifier does not use, strongest first."""
    columns = feature_columns(preparation_of(model).covariates, model.n_features_in_)
    passes = np.asarray(q_values["q_value"]) <= FALSE_DISCOVERY_RATE
    found = np.flatnonzero(passes & ~np.isin(columns, model.support_))
    found = found[np.argsort(np.asarray(q_values["p_value"])[found], kind="stable")]
    return _column_names(model, columns[found])


def _confusion(evaluation: Evaluation, weights: Floats) -> Floats:
    counts = np.zeros((len(evaluation.classes),) * 2)
    np.add.at(counts, (evaluation.truth, evaluation.predicted), weights)
    return counts


def _penalty_text(model: Any) -> str:
    if hasattr(model, "ridge_"):
        return f"the group elastic net with a ridge of {model.ridge_:g}, as AutoMSDA chose"
    return "GroupLasso()" if model.penalty is None else repr(model.penalty)


def _moments_text(model: Any) -> str | None:
    if (described := describe_moments(model.moments)) is None:
        return None
    return "a custom estimator" if described["name"] == "custom" else repr(model.moments)


def _covariate_names(model: Any, *, predicts: bool) -> list[str]:
    covariates = preparation_of(model).covariates
    return _column_names(model, [each.position for each in covariates if each.predicts == predicts])


def _column_names(model: Any, columns: Any) -> list[str]:
    names = names_of(model)
    return [names[j] if names else f"x{j}" for j in columns]


def _selected_sets(solution: Any) -> list[Any]:
    penalty = split_ridge(solution.penalty)[0]
    return penalty.selected_sets(solution.theta) if isinstance(penalty, GeneSetLasso) else []
