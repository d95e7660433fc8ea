"""``model.json``: plain data, so loading it runs nothing. docs/model-file.md gives the format."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdacvx import __version__
from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx._utils.writing import write_files
from msdacvx.estimators.auto import AutoMSDA
from msdacvx.estimators.base import restore
from msdacvx.estimators.msda import MSDA, MSDAClassifier
from msdacvx.model.columns import Columns
from msdacvx.model.covariates import owners
from msdacvx.model.fitted import FittedModel
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model_file import schema
from msdacvx.model_file.opening import (
    FORMAT,
    MODEL_LIMIT,
    VERSION,
    checksum,
    read_saved,
    rows_look_logged,
)
from msdacvx.model_file.schema import ModelFile
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import on_columns
from msdacvx.problem import ClassEncoding


class CustomPenalty(Penalty):
    """Stands in for a user's penalty, so that a refit cannot silently use the group lasso."""

    def expression(self, theta: Any) -> Any:
        raise ValueError(
            "This model's penalty is code, which a model file does not hold. "
            "Supply it with model.set_params(penalty=...)."
        )


def save_model(
    model: MSDAClassifier,
    path: str | PathLike[str],
    X: Any,
    y: Any,
    *,
    overwrite: bool = False,
    sample_weight: Any = None,
) -> None:
    """Save a classifier as JSON, with a fingerprint of its training data.

    Parameters
    ----------
    model : MSDA, MSDACV or AutoMSDA
        Fitted.
    path : str or path
        The file to write.
    X : array, DataFrame or sparse matrix of shape (n, p)
        The samples that the model was fitted to.
    y : array of shape (n,)
        Their labels.
    overwrite : bool, default False
        Replace the file if it exists.
    sample_weight : array of shape (n,), optional
        The weights that the model was fitted with, if any.

    Raises
    ------
    FileExistsError
        If it exists, and ``overwrite`` is false.
    ValueError
        If the model is of another kind or not fitted, X and y are not of the training data's shape,
        the weights are not the fit's, the labels are not text, numbers or Booleans, or the file
        would give a sample's values away.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.json")
    ...     mx.save_model(mx.MSDA(lam=3.0).fit(X, y), path, X, y)
    ...     mx.load_model(path).lam_
    3.0
    """
    path = validate.file_path(path, "path")
    text = model_text(model, X, y, sample_weight=sample_weight)
    write_files(path.parent, {path.name: text}, overwrite=overwrite)


def load_model(path: str | PathLike[str]) -> MSDA | AutoMSDA:
    """Load a saved classifier. The file is plain data, so this runs none of it.

    Parameters
    ----------
    path : str or path
        A model file, or a folder that holds model.json.

    Returns
    -------
    MSDA or AutoMSDA
        Fitted at the saved λ. It predicts exactly as the original did. Its certificate is the
        file's own word; `check_model` recomputes it.

    Raises
    ------
    ValueError
        If the file is not a model, was edited or damaged, is too large, or has a newer version.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.json")
    ...     mx.save_model(mx.MSDA(lam=3.0).fit(X, y), path, X, y)
    ...     model = mx.load_model(path)
    >>> model.predict([[4, 0]]).tolist()
    ['b']
    """
    model, file, _ = read_saved(path)
    estimator = _unfitted(file, model)
    restore(estimator, model)
    return estimator


def model_text(
    estimator: MSDAClassifier,
    X: Any,
    y: Any,
    reading: Mapping[str, Any] | None = None,
    *,
    sample_weight: Any = None,
) -> str:
    """The estimator's `FittedModel`, with the few settings that only a refit needs."""
    if not isinstance(estimator, MSDAClassifier):
        raise ValueError(
            f"Only MSDA, MSDACV and AutoMSDA can be saved, not {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    model = estimator.model_
    auto = {"max_features": estimator.max_features} if isinstance(estimator, AutoMSDA) else None
    columns, preprocessor, solution = model.columns, model.preprocessor, model.solution
    assert solution is not None and solution.encoding is not None
    encoding = solution.encoding
    weights = _training_weights(columns, encoding, X, y, sample_weight)
    if not all(isinstance(label, str | int | float) for label in model.classes.tolist()):
        raise ValueError("Only labels that are text, numbers or Booleans can be saved.")
    _refuse_samples_values(model, X, weights)
    cv_height = getattr(estimator, "height_", np.nan)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "package_version": __version__,
        "classes": model.classes,
        "counts": encoding.counts,
        "priors": model.priors,
        "n_features": columns.n_columns,
        "feature_names": columns.names,
        "preprocessing": {
            "reference": encoding.reference,
            "contrast": encoding.contrast,
            "standardize": bool(preprocessor.standardize),
            "screen": preprocessor.screen,
            "scale": encoding.scale,
            "covariance": encoding.covariance,
            "transform": columns.log_transform,
        },
        "moments": None if auto else schema.describe_moments(preprocessor.moments),
        "normal_scores": estimator.get_params()["normal_scores"],
        "covariates": [_keys_of(each, schema.SavedCovariate) for each in columns.covariates],
        "weighted": weights is not None,
        "n_groups": model.n_groups,
        "auto": auto,
        "calibration": float(model.calibration),
        "batch_correction": model.batch_correction,
        "penalty": schema.describe_penalty(solution.penalty),
        "lam": solution.lam,
        "height": getattr(estimator, "height", None),
        "cv_height": None if np.isnan(cv_height) else cv_height,
        "objective": solution.objective,
        "theta": _keys_of(solution.sparse_theta, schema.SavedRows),
        "dual": _keys_of(solution.certificate.sparse_dual, schema.SavedRows),
        "certificate": _keys_of(solution.certificate, schema.SavedCertificate),
        "rule": _keys_of(model.rule, schema.SavedRule),
        "feature_map": _describe_map(preprocessor),
        "training_range": _keys_of(model.training_range, schema.SavedRange),
        "unlogged": columns.log_transform == "log-cpm"
        and not rows_look_logged(columns.split(X)[0]).any(),
        "cv_error": model.cv_error,
        "fingerprint": fingerprint(columns, X, y, weights),
        # The sample sheet's path would say where the data are kept, and means nothing elsewhere.
        "reading": {name: value for name, value in (reading or {}).items() if name != "samples"},
    }
    document = schema.plain(document)
    document["checksum"] = checksum(document)
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    MODEL_LIMIT.check(Path("The model"), len(text))
    return text


def _keys_of(source: Any, kind: type[msgspec.Struct]) -> dict[str, Any] | None:
    """The attributes of ``source`` that the file keeps, which are the fields of ``kind``."""
    return None if source is None else {key: getattr(source, key) for key in kind.__struct_fields__}


def _training_weights(
    columns: Columns, encoding: ClassEncoding, X: Any, y: Any, sample_weight: Any
) -> Any:
    """The checked weights. Data that are plainly not those of the fit are refused."""
    n, weighted = np.size(y), "sample weights" in encoding.steps
    if np.shape(X) != (n, columns.n_columns):
        raise ValueError("X and y must be the data that the model was fitted to.")
    weights = validate.sample_weights(sample_weight, n)
    total = n if weights is None else weights.sum()
    if weighted != (weights is not None) or not np.isclose(total, encoding.counts.sum(), 1e-9):
        if weighted or weights is not None:
            raise ValueError("sample_weight must be the one that the model was fitted with.")
        raise ValueError("X and y must be the data that the model was fitted to.")
    return weights


def fingerprint(columns: Columns, X: Any, y: Any, weights: Floats | None) -> str:
    """SHA-256 of the labelled samples, in any order, dense or sparse.

    Values are rounded to 24 bits first, since parsers disagree about the last few of 53. A
    sample's values are its features, then its covariates as numbers, and then any weight.
    """
    X = replace(columns, log_transform=None).encode(X)
    X = X.tocsr() if validate.is_sparse(X) else X
    digests = []
    for i, label in enumerate(np.ravel(y).tolist()):
        row = X[[i]].toarray()[0] if validate.is_sparse(X) else X[i]
        row = row if weights is None else np.append(row, weights[i])
        bits = (row.astype(float) + 0.0).view(np.uint64)  # Adding 0 turns -0.0 into 0.0.
        rounded = ((bits + 2**28) >> 29).astype("<u8")
        text = str(label).removesuffix(".0")  # The format fixes this spelling.
        digests.append(hashlib.sha256(rounded.tobytes() + text.encode()).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _refuse_samples_values(model: FittedModel, X: Any, weights: Floats | None) -> None:
    """Refuse to save a map from which the values of a training sample in X could be read."""
    scores, adjustment = model.preprocessor.score_map, model.preprocessor.adjustment
    if scores is not None and scores.is_exact and scores.knots.size:
        raise ValueError(
            "This model came from a file of version 3, whose normal scores hold the training "
            "samples' values. Fit it again, and save that."
        )
    if adjustment is None or adjustment.slopes.size == 0:
        return
    C = model.columns.split(X)[1][slice(None) if weights is None else weights > 0]
    is_lone, owner = (C.sum(axis=0) == 1) & (adjustment.centre > 0), owners(adjustment.covariates)
    for index, covariate in enumerate(adjustment.covariates):
        if covariate.levels is not None and is_lone[owner == index].any():
            level = covariate.levels[is_lone[owner == index].argmax()]
            raise ValueError(
                f"Only one sample has the level {level!r} "
                f"of the covariate {covariate.name}, so a model file would give its values away. "
                "An earlier release fitted this model: fit it again, and save that."
            )


def _describe_map(preprocessor: Preprocessor) -> dict[str, Any] | None:
    scores, adjustment = preprocessor.score_map, preprocessor.adjustment
    if scores is None and adjustment is None:
        return None
    return {
        "normal_scores": scores and {"knots": scores.knots, "scores": scores.scores},
        "adjustment": _keys_of(adjustment, schema.SavedAdjustment),
    }


def _unfitted(file: ModelFile, model: FittedModel) -> MSDA | AutoMSDA:
    """The estimator whose settings would give ``model`` again."""
    columns, steps = model.columns, model.preprocessor
    shared: dict[str, Any] = {"priors": model.priors, "tol": file.certificate.tol}
    shared |= {"log_transform": columns.log_transform, "normal_scores": file.normal_scores}
    for option, predicts in (("covariates", True), ("adjust_for", False)):
        places = columns.covariate_positions(predicts=predicts)
        shared[option] = [columns.names[j] if columns.names else j for j in places] or None
    if file.auto is not None:
        return AutoMSDA(max_features=file.auto.max_features, **shared)
    assert model.solution is not None
    return MSDA(
        file.lam if file.height is None else None,  # A refit finds its own λ at that height.
        on_columns(model.solution.penalty or CustomPenalty(), columns.features),
        steps.reference,
        steps.contrast,
        steps.standardize,
        screen=steps.screen,
        height=file.height,
        moments=steps.moments,
        **shared,
    )
