"""``model.json``: plain data, so loading it runs nothing. docs/model-file.md gives the format."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdacvx import __version__, penalties
from msdacvx._utils import validation as validate
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.writing import write_files
from msdacvx.certificates.certificate import STATEMENTS, Certificate, sparse_dual
from msdacvx.estimators.auto import AutoMSDA, preprocessor_at
from msdacvx.estimators.base import names_of, range_of, restore, rule_of
from msdacvx.estimators.msda import MSDA, MSDAClassifier, preparation_of
from msdacvx.model.columns import Columns
from msdacvx.model.fitted import FittedModel
from msdacvx.model.transforms import TRANSFORMS, looks_logged
from msdacvx.model_file.fingerprint import fingerprint
from msdacvx.model_file.saved_arrays import saved_array, saved_positions
from msdacvx.model_file.saved_preparation import (
    describe_covariates,
    describe_map,
    describe_moments,
    refuse_samples_values,
    restore_covariates,
    restore_map,
    restore_moments,
)
from msdacvx.model_file.saved_range import restore_range
from msdacvx.penalties.base import RowNorm, add_ridge, row_weights, split_ridge
from msdacvx.penalties.binding import on_columns
from msdacvx.problem import ClassEncoding
from msdacvx.problem.rule import LinearRule
from msdacvx.readers.source import Refusal, read_bytes
from msdacvx.solvers.path.solution import Solution

FORMAT, VERSION = "msdacvx-model", 4
MAX_MODEL_BYTES = 200 * 10**6
# Models shrink at most about 20-fold when packed, and decompression bombs about 1,000-fold.
_MAX_EXPANSION, _ALWAYS_SAFE = 50, 4 * 10**6
EDITED = "was edited or damaged after it was saved: its checksum does not match."
_PENALTIES = {penalty.__name__: penalty for penalty in penalties.BUILT_IN.values()}
# Keys that a file may lack, as those before version 3 do, and what their absence means.
_OPTIONAL: dict[str, Any] = {
    "height": None,
    "cv_height": None,
    "moments": None,
    "normal_scores": False,
    "covariates": [],
    "weighted": False,
    "feature_map": None,
    "training_range": None,
    "calibration": 1.0,
    "batch_correction": None,
    "n_groups": None,
    "unlogged": False,
}
_CONTRASTS = ("reference", "symmetric")  # Those that can be asked for; moments may set others.
_RESIDUALS = ("kkt_residual", "gap", "relative_gap")
_CERTIFICATE_FIELDS = ("ok", "claim", "tol", *_RESIDUALS)


class CustomPenalty(penalties.Penalty):
    """Stands in for a user's penalty, so that a refit cannot silently use the group lasso."""

    def expression(self, theta: Any) -> Any:
        raise ValueError(
            "This model's penalty is code, which a model file does not hold. "
            "Supply it with model.set_params(penalty=...)."
        )


class Saved(NamedTuple):
    model: Any  # An MSDA or an AutoMSDA.
    fingerprint: str
    reading: dict[str, Any]  # The options that the command line read the data with.
    unedited: bool
    unlogged: bool  # The model applies log-cpm, and no training sample looked logged already.


class EditedFileError(ValueError):
    """A model file does not match its checksum."""


def save_model(
    model: Any,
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
    return read_saved(path).model


def model_text(
    model: Any,
    X: Any,
    y: Any,
    reading: Mapping[str, Any] | None = None,
    *,
    sample_weight: Any = None,
) -> str:
    if not isinstance(model, MSDAClassifier):
        raise ValueError(
            f"Only MSDA, MSDACV and AutoMSDA can be saved, not {type(model).__name__}."
        )
    check_is_fitted(model, "support_")
    solution, rule = model.solution_, rule_of(model)
    certificate, encoding = solution.certificate, solution.encoding
    assert encoding is not None
    preparation, weights = preparation_of(model), _training_weights(model, X, y, sample_weight)
    covariates = model.model_.columns.covariates
    if not all(isinstance(label, str | int | float) for label in model.classes_.tolist()):
        raise ValueError("Only labels that are text, numbers or Booleans can be saved.")
    refuse_samples_values(preparation, X, weights)
    cv_height = getattr(model, "height_", np.nan)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "package_version": __version__,
        "classes": model.classes_,
        "counts": encoding.counts,
        "priors": model.priors_,
        "n_features": model.n_features_in_,
        "feature_names": names_of(model),
        "preprocessing": {
            "reference": encoding.reference,
            "contrast": encoding.contrast,
            "standardize": bool(preparation.standardize),
            "screen": preparation.screen,
            "scale": encoding.scale,
            "covariance": encoding.covariance,
            "transform": model.log_transform,
        },
        "moments": describe_moments(getattr(model, "moments", None)),
        "normal_scores": model.normal_scores,
        "covariates": describe_covariates(covariates),
        "weighted": weights is not None,
        "n_groups": getattr(model, "n_groups_", None),
        "auto": {"max_features": model.max_features} if isinstance(model, AutoMSDA) else None,
        "calibration": float(getattr(model, "calibration_", 1.0)),
        "batch_correction": getattr(model, "batch_correction_", None),
        "penalty": _with_set_order(_describe(solution.penalty)),
        "lam": solution.lam,
        "height": getattr(model, "height", None),
        "cv_height": None if np.isnan(cv_height) else cv_height,
        "objective": solution.objective,
        "theta": _rows(solution.sparse_theta),
        "dual": _rows(sparse_dual(certificate)),
        "certificate": {name: getattr(certificate, name) for name in _CERTIFICATE_FIELDS},
        "rule": vars(rule),
        "feature_map": describe_map(preparation),
        "training_range": (known := range_of(model)) and vars(known),
        "unlogged": model.log_transform == "log-cpm"
        and not rows_look_logged(model.model_.columns.split(X)[0]).any(),
        "cv_error": getattr(model, "cv_error_", None),
        "fingerprint": fingerprint(X, y, covariates, weights),
        # The sample sheet's path would say where the data are kept, and means nothing elsewhere.
        "reading": {name: value for name, value in (reading or {}).items() if name != "samples"},
    }
    document = _plain(document)
    document["checksum"] = _checksum(document)
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    _refuse_oversize(Path("The model"), size=len(text), packed=len(text))
    return text


def rows_look_logged(X: Any) -> np.ndarray:
    """For each sample, whether its values look like logarithms. NaN stands for a missing cell."""
    X = X if isinstance(X, np.ndarray) and X.dtype == float else validate.as_matrix(X)
    rows = X.tocsr() if validate.is_sparse(X) else np.nan_to_num(X)
    return np.array([looks_logged(rows[[i]]) for i in range(X.shape[0])])


def _refuse_oversize(path: Path, *, size: int, packed: int) -> None:
    if size > MAX_MODEL_BYTES:
        raise Refusal(f"{path.name} is past a model file's size limit, {MAX_MODEL_BYTES:,} bytes.")
    if size > max(_ALWAYS_SAFE, _MAX_EXPANSION * packed):
        raise Refusal(
            f"{path.name} unpacks to over {_MAX_EXPANSION} times its size, which is past a model "
            "file's limit. If it really is a model, unpack it first."
        )


def _training_weights(model: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """The checked weights. Data that are plainly not those of the fit are refused."""
    encoding, n = model.solution_.encoding, np.size(y)
    weighted = "sample weights" in encoding.steps
    if np.shape(X) != (n, model.n_features_in_):
        raise ValueError("X and y must be the data that the model was fitted to.")
    weights = validate.sample_weights(sample_weight, n)
    total = n if weights is None else weights.sum()
    if weighted != (weights is not None) or not np.isclose(total, encoding.counts.sum(), 1e-9):
        if weighted or weights is not None:
            raise ValueError("sample_weight must be the one that the model was fitted with.")
        raise ValueError("X and y must be the data that the model was fitted to.")
    return weights


def read_saved(path: str | PathLike[str], *, allow_edits: bool = False) -> Saved:
    """``allow_edits`` is for rechecking, which goes on to say what is wrong with such a file."""
    path = validate.file_path(path, "path")
    path = path / "model.json" if path.is_dir() else path
    data = read_bytes(path, _refuse_oversize)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise ValueError(
            f"{path.name} is not valid JSON: it is truncated, or not a model file."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path.name} is not an msdacvx model file.")
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path.name} has the format version {document.get('version')!r}, and this release "
            f"reads versions 1 to {VERSION}. Upgrade msdacvx."
        )
    unedited = document.pop("checksum", None) == _checksum(document)
    edited = EditedFileError(f"{path.name} {EDITED} Use the original, or fit again.")
    if not (unedited or allow_edits):
        raise edited
    try:
        if document["version"] == 1:
            document["preprocessing"] |= {"covariance": "pooled", "transform": None}
            document["auto"] = None
        if document["version"] < 4 and document["auto"] is not None:
            document["calibration"] = document["auto"]["calibration"]
        document = _OPTIONAL | document
        model = _model(document)
        digest, reading = str(document["fingerprint"]), dict(document["reading"])
        return Saved(model, digest, reading, unedited, bool(document["unlogged"]))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        if not unedited:
            raise edited from None
        raise ValueError(f"{path.name} is damaged ({type(error).__name__}: {error}).") from None


def _plain(value: Any) -> Any:
    """Convert numpy's types to JSON's. JSON has no infinity, so null stands for it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if value == np.inf else value


def _float(stored: Any) -> float:
    """Undo `_plain`, which stores infinity as null."""
    return np.inf if stored is None else float(stored)


def _checksum(document: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def _rows(matrix: SparseRows | None) -> Any:
    return None if matrix is None else {"support": matrix.support, "rows": matrix.rows}


def _describe(penalty: Any) -> dict[str, Any]:
    """A built-in penalty's class and parameters. A user's own is code, and is not stored."""
    penalty, added = split_ridge(penalty)
    if type(penalty) not in _PENALTIES.values():
        return {"name": "custom", "parameters": {}}
    parameters = penalty.get_params()
    if not isinstance(parameters.get("weights"), str | None):
        parameters["weights"] = np.asarray(parameters["weights"], dtype=float)
    if isinstance(sets := parameters.get("sets"), Mapping):
        parameters["sets"] = dict(zip(_set_names(sets), map(list, sets.values()), strict=True))
    elif sets is not None:
        parameters["sets"] = [list(members) for members in sets]
    return {"name": type(penalty).__name__, "parameters": parameters, "added_ridge": added}


def _with_set_order(described: dict[str, Any]) -> dict[str, Any]:
    """Gene sets go with their weights by order, which a program that sorts JSON's keys loses."""
    sets = described["parameters"].get("sets")
    return described | {"set_order": list(sets)} if isinstance(sets, dict) else described


def _set_names(sets: Mapping[Any, Any]) -> list[str]:
    """JSON's keys are text, so keys such as 1 and "1" need their ``repr`` to stay apart."""
    for as_text in (str, repr):
        if len(set(names := [as_text(key) for key in sets])) == len(sets):
            return names
    raise ValueError("Two gene sets have keys that read the same as text. Rename one of them.")


def same_penalty(first: Any, second: Any) -> bool:
    def comparable(penalty: Any) -> Any:
        described = _plain(_describe(penalty))
        sets, weights = map(described["parameters"].get, ("sets", "weights"))
        # Weights go with the sets by their order, which the equality of dicts ignores.
        if isinstance(sets, dict) and isinstance(weights, list):
            described["parameters"]["weights"] = dict(zip(sets, weights, strict=False))
        return described

    return bool(comparable(first) == comparable(second))


def _penalty(described: Mapping[str, Any], n_features: int) -> Any:
    if described["name"] == "custom":
        return None
    parameters = dict(described["parameters"])
    if "set_order" in described:
        parameters["sets"] = {name: parameters["sets"][name] for name in described["set_order"]}
    if not isinstance(parameters.get("weights"), str | None):
        weights = [np.inf if weight is None else weight for weight in parameters["weights"]]
        parameters["weights"] = np.array(weights, dtype=float)
    penalty = _PENALTIES[described["name"]](**parameters)
    penalty.check_parameters()
    if isinstance(penalty, RowNorm):
        row_weights(penalty.weights, n_features)
    return add_ridge(penalty, validate.non_negative(described.get("added_ridge", 0), "added_ridge"))


def _unfitted(document: Mapping[str, Any], reference: Any, lam: float, penalty: Any) -> Any:
    """The estimator with the saved settings, before its fitted attributes are restored."""
    steps, auto = document["preprocessing"], document["auto"]
    screen = None if steps["screen"] is None else validate.count(steps["screen"], "screen")
    settings = steps["contrast"], bool(steps["standardize"])
    if (transform := steps["transform"]) is not None:
        validate.one_of(transform, "transform", TRANSFORMS)
    if auto is None:
        (contrast, standardize), moments = settings, restore_moments(document["moments"])
        if moments is None:
            validate.one_of(contrast, "contrast", _CONTRASTS)
            validate.one_of(steps["covariance"], "covariance", ("pooled",))
        reference = None if contrast == "custom" else reference
        contrast = contrast if contrast in _CONTRASTS else "reference"
        options = {"screen": screen, "log_transform": transform, "moments": moments}
        penalty = CustomPenalty() if penalty is None else penalty
        return MSDA(lam, penalty, reference, contrast, standardize).set_params(**options)
    model = AutoMSDA(max_features=auto["max_features"], log_transform=transform)
    stated = *settings, screen, steps["covariance"], document["moments"]
    expected = "weighted", True, preprocessor_at(0, False).screen, "total", None
    if stated != expected or type(penalty) is not penalties.GroupElasticNet:
        raise ValueError("its problem is not AutoMSDA's")
    model.ridge_ = penalty.ridge
    return model


def _counts(stored: Any, weighted: bool) -> Any:
    if not weighted:
        return np.array([validate.count(n, "a count") for n in stored], np.intp)
    if (counts := validate.finite_array(stored, "counts")).min() <= 0:
        raise ValueError("each class must have a positive weight")
    return counts


def _model(document: Mapping[str, Any]) -> Any:
    """Rebuild the fitted estimator, validating each field, since the file may have been edited."""
    classes = np.array(document["classes"])
    n_columns = validate.count(document["n_features"], "n_features")
    size, steps, names = len(classes), document["preprocessing"], document["feature_names"]
    if classes.ndim != 1 or size < 2 or len(set(document["classes"])) != size:
        raise ValueError("classes must be a list of different labels")
    if names is not None and not (
        isinstance(names, list)
        and len(names) == n_columns
        and all(isinstance(name, str) for name in names)
    ):
        raise ValueError("there must be one name for each feature")
    covariates = restore_covariates(document["covariates"], names, n_columns)
    p = n_columns - len(covariates)

    stated = document["certificate"]
    tol = validate.fraction(stated["tol"], "tol")
    lam, penalty = validate.non_negative(document["lam"], "lam"), _penalty(document["penalty"], p)
    reference = validate.count(steps["reference"], "reference", 0)
    priors = saved_array(document["priors"], size)
    model = _unfitted(document, classes.tolist()[reference], lam, penalty)
    model.set_params(priors=priors, tol=tol, normal_scores=document["normal_scores"])
    for option, predicts in (("covariates", True), ("adjust_for", False)):
        places = [each.position for each in covariates if each.predicts == predicts]
        model.set_params(**{option: [names[j] if names else j for j in places] or None})
    columns = Columns(n_columns, tuple(names) if names else None, covariates, model.log_transform)
    if isinstance(model, MSDA):  # A file's penalty counts the rows of θ.
        model.penalty = on_columns(model.penalty, columns.features)
    preprocessor = model._preprocessor(columns)  # noqa: SLF001
    normal_scores = preprocessor.normal_scores  # AutoMSDA's smallest ridge uses none.
    used = {
        "normal scores": normal_scores,
        "covariates": covariates,
        "sample weights": document["weighted"],
    }

    def rows(stored: Any) -> SparseRows:
        support = saved_positions(stored["support"], p)
        return SparseRows(support, saved_array(stored["rows"], len(support), size - 1), p)

    encoding = ClassEncoding(
        classes,
        _counts(document["counts"], document["weighted"]).reshape(size),
        reference,
        validate.one_of(steps["contrast"], "contrast", (*_CONTRASTS, "weighted", "custom")),
        None if steps["scale"] is None else saved_array(steps["scale"], p),
        steps["covariance"],
        tuple(step for step in used if used[step]),
    )
    kkt, gap, relative_gap = (_float(stated[name]) for name in _RESIDUALS)
    claim = validate.one_of(stated["claim"], "claim", list(STATEMENTS))
    dual = None if document["dual"] is None else rows(document["dual"])
    certificate = Certificate(bool(stated["ok"]), kkt, gap, relative_gap, tol, claim, dual)
    stored, version = document["rule"], document["version"]
    features = saved_positions(stored["features"], p)
    rule = LinearRule(
        features,
        saved_array(stored["centre"], len(features)),
        saved_array(stored["slopes"], len(features), size),
        saved_array(stored["intercepts"], size),
        saved_array(stored["directions"], len(features), size - 1),
    )
    score_map, adjustment = restore_map(
        document["feature_map"], normal_scores, covariates, len(features), size, version
    )
    preprocessor = replace(preprocessor, score_map=score_map, adjustment=adjustment)

    objective, theta = float(document["objective"]), rows(document["theta"])
    if (calibration := validate.non_negative(document["calibration"], "calibration")) == 0:
        raise ValueError("calibration must be positive")
    if document["height"] is not None:  # A refit finds its own λ at that height.
        model.set_params(lam=None, height=validate.non_negative(document["height"], "height"))
    correction, n_groups = document["batch_correction"], document["n_groups"]
    fitted = FittedModel(
        columns,
        preprocessor,
        Solution(lam, objective, certificate, theta, penalty, encoding),
        rule,
        classes,
        priors,
        restore_range(document["training_range"], rule, preprocessor.n_covariate_columns, version),
        calibration,
        None if correction is None else saved_array(correction, size, size),
        None if n_groups is None else validate.count(n_groups, "n_groups"),
        None if document["cv_error"] is None else float(document["cv_error"]),
        None if document["cv_height"] is None else float(document["cv_height"]),
    )
    restore(model, fitted)
    return model
