"""The HTML report, and the folder of results that it goes in."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from scipy.stats import rankdata

from msdacvx import __version__
from msdacvx._utils import validation as validate
from msdacvx._utils.writing import RESULT_FILES, require_writable, write_files
from msdacvx.estimators.msda import MSDAClassifier
from msdacvx.estimators.tuned import TunedClassifier, loss_name
from msdacvx.evaluation.nested import Evaluation, evaluate
from msdacvx.model.fitted import FittedModel
from msdacvx.model_file.document import model_text
from msdacvx.model_file.schema import describe_moments
from msdacvx.problem.factor import dense_columns
from msdacvx.report import tables
from msdacvx.report.figures import result_figures

# Notes on a file's format and layout. Any other note may bear on the result, and is shown.
_ROUTINE_NOTE = re.compile(
    r"^(An? (GEO|GCT|ARFF|Parquet) |\w+ are in rows|Skipped \d+ line|Trimmed the|Matched despite"
    r"|Its annotations|The pattern )|were joined from the sample sheet|has no header, so"
)


def write_results(
    model: MSDAClassifier,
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
        Such as patients. Each is held out whole. They are required if ``fit`` was given groups.
    permutations : int, default 0
        Test the accuracy against this many shuffles of the labels. Each repeats all the fits.
    p_values : bool, default False
        Give the features p-values and q-values, from `inference.marginal_test`.

    Raises
    ------
    FileExistsError
        If one exists, and ``overwrite`` is false.
    ValueError
        As in `save_model`, if the groups of the fit are missing, or if ``p_values`` has weights.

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
        from msdacvx.optimize.prove import Proof

        validate.instance(proof, Proof, "proof", "what prove(X, y, model.solution_) returns")
    if groups is None and (n_groups := getattr(model, "n_groups_", None)) is not None:
        raise ValueError(
            f"The model was fitted with {n_groups} groups. Pass the same groups= to write_results: "
            "without them, related samples would be tested on each other and the error be too low."
        )
    folder = validate.file_path(folder, "folder")
    require_writable(folder, RESULT_FILES, overwrite=overwrite)  # Before the slow outer folds.
    model_text(model, X, y, sample_weight=sample_weight)  # To refuse now what cannot be saved.
    data = {"groups": groups, "sample_weight": sample_weight}
    q_values = feature_tests(model, X, y, **data) if p_values else None
    evaluation = evaluate(model, X, y, permutations=permutations, **data)
    files = result_files(model, X, y, proof, evaluation=evaluation, q_values=q_values, **data)
    write_files(folder, files, overwrite=overwrite)


def result_files(
    estimator: MSDAClassifier,
    X: Any,
    y: Any,
    proof: Any,
    understood: str = "",
    reading: Mapping[str, Any] | None = None,
    *,
    evaluation: Evaluation | None,
    sample_weight: Any = None,
    q_values: Any = None,
    groups: Any = None,
    sample_names: Any = None,
    provenance: Mapping[str, Any] | None = None,
) -> dict[str, str]:
    """Each file's text. ``evaluation`` is None if the samples allow no held-out error.

    ``provenance`` holds the command line's "command", "input" and "seed".
    """
    saved = model_text(estimator, X, y, reading, sample_weight=sample_weight)
    model = estimator.model_
    assert model.solution is not None and model.solution.encoding is not None
    encoding, columns = model.solution.encoding, model.columns
    if sample_names is None:
        sample_names = X.index if hasattr(X, "iloc") else range(np.size(y))
    names = np.fromiter(sample_names, dtype=object)
    selected, scale = tables.selected_values(model, X, y, sample_weight)
    features = tables.feature_table(model, selected, scale, q_values)
    source = (Path(__file__).parent / "report.html").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        estimator=estimator,
        model=model,
        reference=encoding.reference if encoding.contrast == "reference" else None,
        counts=encoding.counts.tolist(),
        n_samples=np.size(y),
        n_features=len(columns.features),
        weighted="sample weights" in encoding.steps,
        predictors=columns.names_at(columns.covariate_positions(predicts=True)),
        adjusted_only=columns.names_at(columns.covariate_positions(predicts=False)),
        penalty=_in_use(estimator, "penalty"),
        moments=_moments_text(_in_use(estimator, "moments")),
        n_candidates=np.size(getattr(estimator, "candidate_losses_", 0)),
        evaluation=evaluation,
        grouped=groups is not None,
        batches=tables.batches(model, X, y, groups),
        criterion=loss_name(estimator) if isinstance(estimator, TunedClassifier) else None,
        cautions=getattr(estimator, "cautions_", ()),
        features=features.astype(object).where(features.notna(), None).to_dict("records"),
        scale=scale,
        has_lone_class=1 in np.bincount(selected.codes),
        tested=q_values is not None,
        level=tables.FALSE_DISCOVERY_RATE,
        others_found=[] if q_values is None else _unselected_discoveries(model, q_values),
        sets=tables.selected_sets(model),
        confusion=evaluation and tables.confusion_table(evaluation),
        by_class=evaluation and tables.class_table(evaluation),
        figures=result_figures(estimator, evaluation, selected, features["higher_in"]),
        proof=proof,
        notes=[note for note in understood.splitlines()[2:] if not _ROUTINE_NOTE.search(note)],
        provenance=provenance,
        version=__version__,
    )
    predictions = tables.prediction_table(evaluation, model.classes, names)
    texts = saved, tables.as_csv(features), tables.as_csv(predictions), page
    return dict(zip(RESULT_FILES, texts, strict=True))


def feature_tests(
    model: MSDAClassifier,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    random_state: int = 0,
) -> Any:
    """Test whether each feature differs between the classes, given the model's covariates."""
    from msdacvx.inference import marginal_test

    if sample_weight is not None:
        raise ValueError("p_values cannot be given with sample_weight: the tests take no weights.")
    settings = {
        name: getattr(model, name) for name in ("covariates", "adjust_for", "log_transform")
    }
    table = marginal_test(X, np.ravel(y), groups=groups, random_state=random_state, **settings)
    # The strongest features share the least p-value that the permutations resolve, so lists break
    # ties by the spread of the classes' mean ranks.
    found = np.flatnonzero(table["q_value"] <= tables.FALSE_DISCOVERY_RATE)
    samples, spreads = model.model_.columns.samples(X, np.ravel(y)), np.zeros(len(table))
    ranks = rankdata(dense_columns(samples.X, found), axis=0) - (len(samples.codes) + 1) / 2
    sums = np.eye(len(samples.classes))[samples.codes].T @ ranks
    spreads[found] = (1 / np.bincount(samples.codes)) @ sums**2
    return table.assign(place=np.lexsort((-spreads, table["p_value"])).argsort())


def _unselected_discoveries(model: FittedModel, q_values: Any) -> list[str]:
    """The features that pass their test but that the classifier does not use, strongest first."""
    found = model.columns.features[tables.discoveries(q_values)]
    return model.columns.names_at(found[~np.isin(found, model.support)])


def _in_use(estimator: MSDAClassifier, parameter: str) -> Any:
    """The value that tuning chose, or else the one given. `AutoMSDA` has neither."""
    return getattr(estimator, f"{parameter}_", getattr(estimator, parameter, None))


def _moments_text(moments: Any) -> str | None:
    if (described := describe_moments(moments)) is None:
        return None
    return "a custom estimator" if described["name"] == "custom" else repr(moments)
