"""Recheck a saved model against its training data, with no solver."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Verdict
from msdacvx._utils.validation import labels_of
from msdacvx.certificates.certificate import Certificate, sparse_dual
from msdacvx.certificates.check import check_one
from msdacvx.estimators.base import names_of, range_of
from msdacvx.estimators.msda import preparation_of
from msdacvx.model.columns import Samples, as_table
from msdacvx.model.covariates import owners
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model.training_range import TrainingRange
from msdacvx.model_file.document import EDITED, EditedFileError, Saved, read_saved, same_penalty
from msdacvx.model_file.fingerprint import fingerprint, label_text
from msdacvx.model_file.map_check import map_faults
from msdacvx.model_file.rule_check import RuleCheck
from msdacvx.model_file.saved_preparation import custom_moments, describe_moments
from msdacvx.model_file.saved_range import range_faults
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import MatrixNorm, adapts, add_ridge, split_ridge
from msdacvx.penalties.binding import bind, feature_weights, on_rows
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.readers.numbers import NUMBER


@dataclass(frozen=True, repr=False)
class ModelCheck(Verdict):
    """What `check_model` found. It is true only when ``ok`` is.

    Attributes
    ----------
    ok : bool
        Whether there are no faults.
    faults : tuple of str
        What does not match.
    certificate : Certificate or None
        Recomputed. None if the data's features, classes or scale do not fit the model.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.json")
    ...     mx.save_model(mx.MSDA(lam=3.0).fit(X, y), path, X, y)
    ...     check = mx.check_model(path, X, list("ababab"))
    >>> check.ok, check.faults[0]
    (False, 'These are not the data that the model was fitted to.')
    """

    headlines = ("Passed", "Failed")

    ok: bool
    faults: tuple[str, ...]
    certificate: Certificate | None


def check_model(
    path: str | PathLike[str],
    X: Any,
    y: Any,
    *,
    tol: float = 1e-6,
    penalty: Penalty | None = None,
    moments: Callable[..., Problem] | None = None,
    sample_weight: Any = None,
) -> ModelCheck:
    """Recompute the certificate from the saved θ and witness, and the classifier from that θ.

    Parameters
    ----------
    path : str or path
        A model file, or a folder that holds model.json.
    X : array, DataFrame or sparse matrix of shape (n, p)
        The samples that the model was fitted to.
    y : array of shape (n,)
        Their labels.
    tol : float, default 1e-6
        For the certificate. The file's own tolerance counts only if it is tighter.
    penalty : Penalty, optional
        A user's own penalty is not stored, so pass it here. Only its certificate needs Clarabel.
    moments : callable, optional
        A user's own moment estimator is not stored either. It is run again on the data.
    sample_weight : array of shape (n,), optional
        The weights that the model was fitted with, if any.

    Returns
    -------
    ModelCheck
        Other data, or an edited file, is a fault there and not an error.

    Raises
    ------
    ValueError
        If the file is not a model that this release reads, or the model needs a ``penalty`` or
        ``moments`` and none is given.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.json")
    ...     mx.save_model(mx.MSDA(lam=3.0).fit(X, y), path, X, y)
    ...     mx.check_model(path, X, y).ok
    True
    """
    try:
        saved = read_saved(path, allow_edits=True)
    except EditedFileError as error:  # The edit left no model to check.
        return ModelCheck(False, (str(error),), None)
    return recheck(saved, X, y, tol, penalty, moments=moments, sample_weight=sample_weight)


def recheck(
    saved: Saved,
    X: Any,
    y: Any,
    tol: float,
    penalty: Penalty | None = None,
    *,
    moments: Callable[..., Problem] | None = None,
    sample_weight: Any = None,
) -> ModelCheck:
    model, solution = saved.model, saved.model.solution_
    encoding, stated = solution.encoding, solution.certificate
    tol = min(validate.fraction(tol, "tol"), stated.tol)
    faults = [] if saved.unedited else [f"The file {EDITED}"]
    if penalty is not None:
        validate.instance(penalty, Penalty, "penalty", "an instance of the model's own Penalty")
    adaptive = adapts(penalty)  # The file stores what its `adapt` returned.
    columns = model.model_.columns.features
    if penalty is not None and not _has_saved_sets(penalty, solution.penalty):
        names = names_of(model) or validate.column_names(X)
        penalty = on_rows(penalty, names, columns, model.n_features_in_)
    inner, added = split_ridge(penalty)
    if isinstance(inner, MatrixNorm) and not adaptive:
        penalty = add_ridge(inner.by_position(_feature_names(model)), added)
    if solution.penalty is not None:
        if penalty is not None and not adaptive and not same_penalty(penalty, solution.penalty):
            faults.append(f"The model's penalty is {solution.penalty!r}, not {penalty!r}.")
        penalty = solution.penalty
    if penalty is None:
        raise ValueError(
            "This model has a custom penalty. Check it in Python: check_model(..., penalty=...)."
        )

    weights = feature_weights(penalty, len(columns))
    preparation = replace(preparation_of(model), penalty_weights=weights)
    if preparation.moments is custom_moments:
        if moments is None:
            raise ValueError(
                "This model has custom moments. Check it in Python: check_model(..., moments=...)."
            )
        preparation = replace(preparation, moments=moments)
    elif moments is not None and describe_moments(moments) != describe_moments(preparation.moments):
        faults.append(f"The model's moments are {preparation.moments!r}, not {moments!r}.")

    samples = _training_samples(saved, X, y, sample_weight, faults)
    problem = None if samples is None else _saved_problem(preparation, samples, encoding, faults)
    if samples is None or problem is None:
        return ModelCheck(False, tuple(faults), None)
    theta = solution.sparse_theta
    dual = theta if (witness := sparse_dual(stated)) is None else witness
    bound = bind(penalty, problem)
    residuals = check_one(bound, solution.lam, theta, dual, tol)
    if len(theta.support) == 0 and not residuals.optimality_error[0] <= tol:
        # The last digits of λ_max depend on the order of the samples.
        residuals = check_one(bound, solution.lam * (1 + 1e-12), theta, dual, tol)
    certificate, objective = residuals.certificate(0, tol, dual), float(residuals.objective[0])
    if not certificate.ok:
        faults.append(certificate.statement)
    else:  # An uncertified θ may be large enough to overflow these checks.
        rule = RuleCheck(problem, theta, residuals.within, getattr(model, "ridge_", None))
        if not np.isclose(objective, solution.objective, rtol=1e-7, atol=rule.objective_noise):
            faults.append(f"The objective is {objective:.10g}, not {solution.objective:.10g}.")
        # The residuals of a user's own penalty, or of one that couples rows, come from an iteration
        # and repeat only to the tolerance.
        is_iterated = not bound.is_row_norm or solution.penalty is None
        noise = tol if is_iterated else rule.gradient_noise(solution.lam)
        faults += _false_claims(stated, certificate, noise, abs(objective))
        plain = model.model_.calibrated(1 / model.calibration_)
        faults += rule.faults(plain.rule, model.priors_)
        faults += map_faults(plain, problem, samples, model.batch_correction_)
        faults += range_faults(range_of(model), TrainingRange.of(samples, plain.rule.features))
    return ModelCheck(not faults, tuple(faults), certificate)


def _has_saved_sets(penalty: Penalty, saved: Penalty | None) -> bool:
    """Whether these are a solution's own gene sets, whose positions count θ's rows already."""
    inner = split_ridge(penalty)[0]
    is_plain = isinstance(inner, MatrixNorm) and labels_of(getattr(inner, "weights", None)) is None
    return is_plain and saved is not None and same_penalty(penalty, saved)


def _feature_names(model: Any) -> tuple[str, ...] | None:
    columns = model.model_.columns.features
    return None if (names := names_of(model)) is None else tuple(names[j] for j in columns)


def _training_samples(
    saved: Saved, X: Any, y: Any, sample_weight: Any, faults: list[str]
) -> Samples | None:
    """The data as the model reads them, or None if it cannot. Adds what differs to ``faults``."""
    model, encoding = saved.model, saved.model.solution_.encoding
    covariates, other_data = (
        model.model_.columns.covariates,
        "These are not the data that the model was fitted to.",
    )
    names, columns = names_of(model) or (), list(getattr(X, "columns", ()))
    named = bool(names) and any(isinstance(column, str) for column in columns)
    absent = sorted(set(names) - set(columns)) if named else []
    X = X[list(names)] if named and not absent and columns != list(names) else X
    X = as_table(X) if covariates else validate.as_matrix(X)
    labels, codes = validate.encode_labels(y, X.shape[0])
    weights = validate.sample_weights(sample_weight, len(codes))
    readable = X.shape[1] == model.n_features_in_ and not (covariates and absent)
    try:
        same = readable and fingerprint(X, labels[codes], covariates, weights) == saved.fingerprint
    except ValueError as error:  # Such as text in a covariate that the model takes for a number.
        faults += [other_data, str(error)]
        return None
    if not same:
        faults.append(other_data)
    if ("sample weights" in encoding.steps) != (weights is not None):
        faults.append(
            f"The model was fitted {'with' if weights is None else 'without'} sample_weight."
        )
    if absent:
        example = absent[0]
        faults.append(f"The data lack {len(absent)} of the model's features, such as {example!r}.")
    trained = np.unique(codes if weights is None else codes[weights > 0])
    positions = _class_positions(labels[trained].tolist(), model.classes_.tolist())
    if not readable or positions is None:
        faults.append("The features or the classes differ.")
        return None
    if not np.array_equal(np.sort(model.classes_), model.classes_):
        faults.append("The saved classes are not in order.")

    samples = model.model_.columns.samples(X, codes, weights)
    is_level = np.array([each.levels is not None for each in covariates], bool)[owners(covariates)]
    if covariates and not model.model_.columns.split(X)[1][:, is_level].any(axis=0).all():
        faults.append("A saved level of a covariate is not in the data.")
    samples = replace(samples, classes=model.classes_, codes=positions[samples.codes])
    if not np.allclose(np.bincount(samples.codes, samples.weights), encoding.counts, 1e-12, 0):
        faults.append("The saved counts are not the sizes of the classes.")
    return samples


def _saved_problem(
    preparation: Preprocessor, samples: Samples, encoding: ClassEncoding, faults: list[str]
) -> Problem | None:
    """The problem that the file describes, or None. Adds what differs to ``faults``."""
    try:
        if not _scale_is_right(preparation.pooled_problem(samples), preparation, encoding.scale):
            faults.append("The saved scale is not what these data give.")
            return None
        problem = preparation.problem(samples, scale=encoding.scale)
    except ValueError as error:
        faults.append(f"These data and settings give no problem to solve. {error}")
        return None
    assert problem.summary is not None
    if (problem.summary.encoding.contrast, problem.summary.encoding.covariance) != (
        encoding.contrast,
        encoding.covariance,
    ):
        faults.append("The saved contrast and covariance are not those of the moments.")
    return problem


def _class_positions(labels: list[Any], classes: list[Any]) -> Any:
    """Where each label is among the classes, or None. A number may be spelt 1 or 1.0."""

    def as_number(label: Any) -> str:
        return label_text(label) if NUMBER.fullmatch(str(label)) else str(label)

    for spell in (str, as_number):
        given, known = list(map(spell, labels)), list(map(spell, classes))
        if sorted(given) == sorted(known) and len(set(known)) == len(known):
            return np.array([known.index(text) for text in given])
    return None


def _scale_is_right(problem: Problem, preparation: Preprocessor, scale: Any) -> bool:
    """Whether the saved scale is what standardising and screening these data give.

    Screening may have broken a tie either way, as the order of the samples decides that.
    """
    if scale is None:
        return not preparation.standardize and preparation.screen is None
    (factors, merits), kept = preparation.factors_and_merits(problem), scale != 0
    matters = kept & ((problem.factor.variances > 0) | (merits > 0))  # A constant has no scale.
    # Screening ignores weights that were learnt after it, and ignored all in earlier releases.
    return np.allclose(scale[matters], factors[matters], rtol=1e-9, atol=0) and any(
        _is_screened(kept, merits, weights, preparation.screen or len(kept))
        for weights in (np.ones(len(kept)), preparation.penalty_weights)
        if weights is not None
    )


def _is_screened(kept: np.ndarray, merits: Floats, weights: Floats, n_places: int) -> bool:
    placed, passed_over = kept & (weights > 0), ~kept & np.isfinite(weights)
    return bool(
        kept[weights == 0].all()
        and placed.sum() == min(n_places, np.count_nonzero(weights))
        and merits[placed].min(initial=1) >= merits[passed_over].max(initial=0) - 1e-12
    )


def _false_claims(
    stated: Certificate, found: Certificate, noise: float, size: float
) -> Iterator[str]:
    """Where the saved certificate differs from the recomputed one by more than rounding.

    ``noise`` bounds the rounding error in a relative residual, and ``size`` is the objective's.
    """
    if not stated.ok:
        yield "The saved certificate says that θ is not certified."
    if stated.claim != found.claim and (stated.claim, found.claim) != ("subgradient", "optimal"):
        yield f"The saved certificate claims {stated.claim!r}, where {found.claim!r} is shown."
    elif stated.claim == found.claim:
        if 0 < found.relative_gap < np.inf:
            size = found.gap / found.relative_gap
        for name, unit in (("kkt_residual", 1), ("relative_gap", 1), ("gap", size)):
            said, true = getattr(stated, name), getattr(found, name)
            if not np.isclose(said, true, rtol=0.05, atol=(1e-11 + noise) * unit):
                yield f"The certificate's {name} is {true:.3g}, not {said:.3g}."
