"""Recheck a saved model against its training data, with no solver."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Verdict
from msdacvx._utils.validation import labels_of
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.check import check_one
from msdacvx.model.columns import Columns, Samples, as_table
from msdacvx.model.covariates import are_numbers
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model_file.comparison import Rebuilt
from msdacvx.model_file.document import fingerprint
from msdacvx.model_file.opening import EDITED, EditedFileError, Saved, read_saved
from msdacvx.model_file.schema import custom_moments, describe_moments, describe_penalty
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import MatrixNorm, adapts, add_ridge, split_ridge
from msdacvx.penalties.binding import bind, feature_weights, on_rows
from msdacvx.problem import ClassEncoding, Problem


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
    model, solution = saved.model, saved.model.solution
    assert solution is not None and solution.encoding is not None
    encoding, stated = solution.encoding, solution.certificate
    tol = min(validate.fraction(tol, "tol"), stated.tol)
    faults = [] if saved.unedited else [f"The file {EDITED}"]
    columns = replace(model.columns, numbers=validate.column_names(X))
    penalty = _penalty(solution.penalty, penalty, columns, faults)
    preprocessor = replace(
        model.preprocessor,
        moments=_moments(model.preprocessor.moments, moments, faults),
        penalty_weights=feature_weights(penalty, len(columns.features)),
    )
    samples = _training_samples(saved, X, y, sample_weight, faults)
    problem = None if samples is None else _saved_problem(preprocessor, samples, encoding, faults)
    if samples is None or problem is None:
        return ModelCheck(False, tuple(faults), None)
    theta = solution.sparse_theta
    dual = theta if (witness := stated.sparse_dual) is None else witness
    bound = bind(penalty, problem)
    residuals = check_one(bound, solution.lam, theta, dual, tol)
    if len(theta.support) == 0 and not residuals.optimality_error[0] <= tol:
        # The last digits of λ_max depend on the order of the samples.
        residuals = check_one(bound, solution.lam * (1 + 1e-12), theta, dual, tol)
    certificate, objective = residuals.certificate(0, tol, dual), float(residuals.objective[0])
    if not certificate.ok:
        faults.append(certificate.statement)
    else:  # An uncertified θ may be large enough to overflow these checks.
        ridge = None if saved.file.auto is None else penalty.ridge
        rebuilt = Rebuilt(problem, theta, residuals.within, ridge)
        if not np.isclose(objective, solution.objective, rtol=1e-7, atol=rebuilt.objective_noise):
            faults.append(f"The objective is {objective:.10g}, not {solution.objective:.10g}.")
        # The residuals of a user's own penalty, or of one that couples rows, come from an iteration
        # and repeat only to the tolerance.
        is_iterated = not bound.is_row_norm or solution.penalty is None
        unit = solution.lam * bound.weight_unit or problem.delta_size or 1
        noise = tol if is_iterated else rebuilt.gradient_noise(unit)
        if np.isclose(stated.kkt_residual, bound.weight_unit * certificate.kkt_residual, 0.05, 0):
            # Older files hold the residual over λ alone, whatever the weights' scale.
            stated = replace(stated, kkt_residual=stated.kkt_residual / bound.weight_unit)
        faults += _false_claims(stated, certificate, noise, abs(objective))
        faults += rebuilt.faults(model, samples)
    return ModelCheck(not faults, tuple(faults), certificate)


def _penalty(saved: Any, given: Any, columns: Columns, faults: list[str]) -> Any:
    """The penalty to certify with, on the rows of θ. Adds to ``faults`` if another was given."""
    if given is None and saved is None:
        raise ValueError(
            "This model has a custom penalty. Check it in Python: check_model(..., penalty=...)."
        )
    if given is None:
        return saved
    validate.instance(given, Penalty, "penalty", "an instance of the model's own Penalty")
    inner, adaptive = split_ridge(given)[0], adapts(given)
    is_plain = isinstance(inner, MatrixNorm) and labels_of(getattr(inner, "weights", None)) is None
    if is_plain and saved is not None and same_penalty(given, saved):
        return saved  # A solution's own gene sets, whose positions count θ's rows already.
    given = on_rows(given, columns.labels, columns.features, columns.n_columns)
    inner, added = split_ridge(given)
    if isinstance(inner, MatrixNorm) and not adaptive:
        given = add_ridge(inner.by_position(columns.feature_names), added)
    # Of an adaptive penalty, the file stores what its `adapt` returned.
    if saved is not None and not adaptive and not same_penalty(given, saved):
        faults.append(f"The model's penalty is {saved!r}, not {given!r}.")
    return given if saved is None else saved


def same_penalty(first: Any, second: Any) -> bool:
    def comparable(penalty: Any) -> Any:
        described = describe_penalty(penalty)
        order, weights = described.pop("set_order", None), described["parameters"].get("weights")
        if order is not None and isinstance(weights, list):
            described["parameters"]["weights"] = dict(zip(order, weights, strict=False))
        return described

    return bool(comparable(first) == comparable(second))


def _moments(saved: Any, given: Any, faults: list[str]) -> Any:
    """The moment estimator to certify with. Adds to ``faults`` if another was given."""
    if saved is custom_moments:
        if given is None:
            raise ValueError(
                "This model has custom moments. Check it in Python: check_model(..., moments=...)."
            )
        return given
    if given is not None and describe_moments(given) != describe_moments(saved):
        faults.append(f"The model's moments are {saved!r}, not {given!r}.")
    return saved


def _training_samples(
    saved: Saved, X: Any, y: Any, sample_weight: Any, faults: list[str]
) -> Samples | None:
    """The data as the model reads them, or None if it cannot. Adds what differs to ``faults``."""
    columns, classes, file = saved.model.columns, saved.model.classes, saved.file
    other_data = "These are not the data that the model was fitted to."
    names, given = list(columns.names or ()), list(getattr(X, "columns", ()))
    named = bool(names) and any(isinstance(column, str) for column in given)
    absent = sorted(set(names) - set(given)) if named else []
    X = X[names] if named and not absent and given != names else X
    X = as_table(X) if columns.covariates else validate.as_matrix(X)
    labels, codes = validate.encode_labels(y, X.shape[0])
    weights = validate.sample_weights(sample_weight, len(codes))
    readable = X.shape[1] == columns.n_columns and not (columns.covariates and absent)
    try:
        if not (readable and fingerprint(columns, X, labels[codes], weights) == file.fingerprint):
            faults.append(other_data)
    except ValueError as error:  # Such as text in a covariate that the model takes for a number.
        faults += [other_data, str(error)]
        return None
    if file.weighted != (weights is not None):
        faults.append(
            f"The model was fitted {'with' if file.weighted else 'without'} sample_weight."
        )
    if absent:
        example = absent[0]
        faults.append(f"The data lack {len(absent)} of the model's features, such as {example!r}.")
    trained = np.unique(codes if weights is None else codes[weights > 0])
    positions = _class_positions(labels[trained].tolist(), classes.tolist())
    if not readable or positions is None:
        faults.append("The features or the classes differ.")
        return None
    if not np.array_equal(np.sort(classes), classes):
        faults.append("The saved classes are not in order.")
    if not columns.split(X)[1][:, ~are_numbers(columns.covariates)].any(axis=0).all():
        faults.append("A saved level of a covariate is not in the data.")
    samples = columns.samples(X, codes, weights)
    samples = replace(samples, classes=classes, codes=positions[samples.codes])
    if not np.allclose(np.bincount(samples.codes, samples.weights), file.counts, 1e-12, 0):
        faults.append("The saved counts are not the sizes of the classes.")
    return samples


def _saved_problem(
    preprocessor: Preprocessor, samples: Samples, encoding: ClassEncoding, faults: list[str]
) -> Problem | None:
    """The problem that the file describes, or None. Adds what differs to ``faults``."""
    try:
        samples.refuse_confounded()
        if not _scale_is_right(preprocessor.pooled_problem(samples), preprocessor, encoding.scale):
            faults.append("The saved scale is not what these data give.")
            return None
        problem = preprocessor.problem(samples, scale=encoding.scale)
    except ValueError as error:
        faults.append(f"These data and settings give no problem to solve. {error}")
        return None
    assert problem.summary is not None
    found = problem.summary.encoding
    if (found.contrast, found.covariance) != (encoding.contrast, encoding.covariance):
        faults.append("The saved contrast and covariance are not those of the moments.")
    return problem


def _class_positions(labels: list[Any], classes: list[Any]) -> Any:
    """Where each label is among the classes, or None. A number may be spelt 1 or 1.0."""
    for spell in (str, validate.label_text):
        given, known = list(map(spell, labels)), list(map(spell, classes))
        if sorted(given) == sorted(known) and len(set(known)) == len(known):
            return np.array([known.index(text) for text in given])
    return None


def _scale_is_right(problem: Problem, preprocessor: Preprocessor, scale: Any) -> bool:
    """Whether the saved scale is what standardising and screening these data give.

    Screening may have broken a tie either way, as the order of the samples decides that.
    """
    if scale is None:
        return not preprocessor.standardize and preprocessor.screen is None
    (factors, merits), kept = preprocessor.factors_and_merits(problem), scale != 0
    matters = kept & ((problem.factor.variances > 0) | (merits > 0))  # A constant has no scale.
    # Screening ignores weights that were learnt after it, and ignored all in earlier releases.
    return np.allclose(scale[matters], factors[matters], rtol=1e-9, atol=0) and any(
        _is_screened(kept, merits, weights, preprocessor.screen or len(kept))
        for weights in (np.ones(len(kept)), preprocessor.penalty_weights)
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
