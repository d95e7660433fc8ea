"""The keys of a model file, and the objects that they stand for. docs/model-file.md explains them.

A file may have been edited, so each key's type is checked, and each array's shape. A shape counts
the classes (K), the features (p), the selected ones (s), the covariates' columns (c) and the knots.
A key with a default may be absent, as it is from files of earlier versions.
"""

import inspect
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, NoReturn, get_args

import msgspec
import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import asdict, astuple

import msdacvx as mx
from msdacvx import penalties
from msdacvx._utils import validation as validate
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Indices
from msdacvx.certificates.certificate import STATEMENTS, Certificate
from msdacvx.model.columns import Columns
from msdacvx.model.covariates import Adjustment, Covariate
from msdacvx.model.fitted import FittedModel
from msdacvx.model.normal_scores import NormalScores
from msdacvx.model.preprocessor import Preprocessor, auto_steps
from msdacvx.model.training_range import N_SUMMARIES, TrainingRange, rounded_outwards
from msdacvx.penalties.base import RowNorm, add_ridge, row_weights, split_ridge
from msdacvx.problem import ClassEncoding
from msdacvx.problem.rule import LinearRule
from msdacvx.solvers.path.solution import Solution

_PENALTIES = {penalty.__name__: penalty for penalty in penalties.BUILT_IN.values()}

Position = Annotated[int, Meta(ge=0)]
Count = Annotated[int, Meta(ge=1)]
NonNegative = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
Positive = Annotated[float, Meta(gt=0, le=sys.float_info.max)]


class SavedPreprocessing(Struct):
    reference: Position
    contrast: Literal["reference", "symmetric", "weighted", "custom"]
    standardize: bool
    screen: Count | None
    scale: Annotated[np.ndarray | None, "p"]
    covariance: str = "pooled"
    transform: Literal["log2", "log-cpm"] | None = None


class SavedAuto(Struct):
    max_features: Count | None
    calibration: Positive | None = None  # Its place before version 4.


class SavedMoments(Struct):
    name: str
    parameters: dict[str, Any]

    def restore(self) -> Any:
        if self.name == "custom":
            return custom_moments
        given = self.parameters.items()
        return _built_in_moments()[self.name](
            **{k: tuple(v) if isinstance(v, list) else v for k, v in given}
        )


class SavedPenalty(Struct):
    name: str
    parameters: dict[str, Any]
    added_ridge: NonNegative = 0
    set_order: list[str] | None = None

    def restore(self, n_features: int) -> Any:
        if self.name == "custom":
            return None
        parameters = dict(self.parameters)
        if self.set_order is not None:
            parameters["sets"] = {name: parameters["sets"][name] for name in self.set_order}
        if not isinstance(parameters.get("weights"), str | None):
            parameters["weights"] = np.array(list(map(_or_infinity, parameters["weights"])))
        penalty = _PENALTIES[self.name](**parameters)
        penalty.check_parameters()
        if isinstance(penalty, RowNorm):
            row_weights(penalty.weights, n_features)
        return add_ridge(penalty, self.added_ridge)


class SavedCovariate(Struct):
    position: Position
    levels: Annotated[tuple[str, ...], Meta(min_length=1)] | None
    predicts: bool

    def restore(self, names: tuple[str, ...] | None) -> Covariate:
        if self.levels and list(self.levels) != sorted(set(self.levels)):
            raise ValueError("a covariate's levels must be different texts, in order")
        name = f"in column {self.position}" if names is None else repr(names[self.position])
        return Covariate(name, self.position, self.levels, self.predicts)


class SavedRows(Struct):
    support: list[Position]
    rows: Annotated[np.ndarray, "support", "K-1"]

    def restore(self, n_features: int) -> SparseRows:
        return SparseRows(_positions(self.support, n_features), self.rows, n_features)


class SavedCertificate(Struct):
    ok: bool
    claim: str
    tol: Annotated[float, Meta(gt=0, lt=1)]
    kkt_residual: float | None
    gap: float | None
    relative_gap: float | None

    def restore(self, dual: SparseRows | None) -> Certificate:
        kkt, gap, relative_gap = map(_or_infinity, (self.kkt_residual, self.gap, self.relative_gap))
        claim = validate.one_of(self.claim, "claim", list(STATEMENTS))
        return Certificate(self.ok, kkt, gap, relative_gap, self.tol, claim, dual)


class SavedNormalScores(Struct):
    knots: Annotated[np.ndarray, "s", "knots"]
    scores: Annotated[np.ndarray, "s", "knots"]
    lowest: Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)] | None = None

    def restore(self, kind: bool | str, *, is_exact: bool) -> NormalScores:
        if (np.diff(self.knots) < 0).any():
            raise ValueError("the knots must be in order")
        if (self.lowest is not None) != (is_exact and kind == "within-class"):
            raise ValueError(f"feature_map does not go with normal_scores={kind!r}")
        return NormalScores(self.knots, self.scores, is_exact, self.lowest)


class SavedAdjustment(Struct):
    centre: Annotated[np.ndarray, "c"]
    slopes: Annotated[np.ndarray, "c", "s"]
    varies: Annotated[np.ndarray, "s"]
    class_slopes: Annotated[np.ndarray, "c", "K"]
    class_intercepts: Annotated[np.ndarray, "K"]

    def __post_init__(self) -> None:
        # A fit leaves the slopes in column order, and the order decides how a product is rounded.
        self.slopes = np.asfortranarray(self.slopes)


class SavedMap(Struct):
    normal_scores: SavedNormalScores | None
    adjustment: SavedAdjustment | None


class SavedRule(Struct):
    features: list[Position]
    centre: Annotated[np.ndarray, "s"]
    slopes: Annotated[np.ndarray, "s", "K"]
    intercepts: Annotated[np.ndarray, "K"]
    directions: Annotated[np.ndarray, "s", "K-1"]


class SavedRange(Struct):
    means: Annotated[np.ndarray, "s"]
    deviations: Annotated[np.ndarray, "s"]
    extremes: Annotated[np.ndarray, 2, N_SUMMARIES]
    usual: Annotated[np.ndarray, 2, N_SUMMARIES]
    spreads: Annotated[np.ndarray, N_SUMMARIES]
    covariate_deviations: Annotated[np.ndarray | None, "c"] = None

    def restore(self, version: int) -> TrainingRange:
        if self.deviations.size == 0 or (self.deviations <= 0).any():
            raise ValueError("training_range needs a positive deviation for each selected feature")
        if version < 4:  # These files hold single samples' summaries, which must not be saved anew.
            limits = {key: rounded_outwards(getattr(self, key)) for key in ("extremes", "usual")}
            return TrainingRange(**asdict(self) | limits)
        return TrainingRange(**asdict(self))


class ModelFile(Struct):
    version: int
    classes: Annotated[list[str | bool | int | float], Meta(min_length=2)]
    counts: list[Positive]
    priors: Annotated[np.ndarray, "K"]
    n_features: Count
    feature_names: tuple[str, ...] | None
    preprocessing: SavedPreprocessing
    penalty: SavedPenalty
    lam: NonNegative
    objective: float
    theta: SavedRows
    dual: SavedRows | None
    certificate: SavedCertificate
    rule: SavedRule
    cv_error: float | None
    fingerprint: str
    reading: dict[str, Any]  # The options that the command line read the data with.
    auto: SavedAuto | None = None
    moments: SavedMoments | None = None
    normal_scores: bool | Literal[0, 1, "within-class"] = False
    covariates: tuple[SavedCovariate, ...] = ()
    weighted: bool = False
    n_groups: Count | None = None
    calibration: Positive = 1.0
    batch_correction: Annotated[np.ndarray | None, "K", "K"] = None
    height: NonNegative | None = None
    cv_height: float | None = None
    feature_map: SavedMap | None = None
    training_range: SavedRange | None = None
    unlogged: bool = False  # The model applies log-cpm, and no training sample looked logged.

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> "ModelFile":
        return msgspec.convert(
            document, cls, dec_hook=lambda _, values: validate.finite_array(values, "an array")
        )

    def __post_init__(self) -> None:
        K = len(self.classes)
        if not len(set(self.classes)) == len(self.counts) == K > self.preprocessing.reference:
            raise ValueError("classes must be different labels, which go with counts and reference")
        if self.feature_names is not None and len(self.feature_names) != self.n_features:
            raise ValueError("there must be one name for each feature")
        if not self.weighted and any(count % 1 for count in self.counts):
            raise ValueError("counts must be whole numbers")
        _positions(sorted(each.position for each in self.covariates), self.n_features)
        scores = self.feature_map.normal_scores if self.feature_map else None
        sizes = {"K": K, "K-1": K - 1, "p": self.n_features - len(self.covariates)}
        sizes["s"] = len(self.rule.features)
        sizes["c"] = sum(len(each.levels) if each.levels else 1 for each in self.covariates)
        sizes["knots"] = max(len(scores.knots.T), 1) if scores and sizes["s"] else 0
        _check_shapes(self, sizes)
        if self.version < 4 and self.auto is not None:
            self.calibration = self.auto.calibration or self.calibration
        if self.version < 4:  # These models were fitted to MaxQuant's zeros as numbers.
            self.reading = self.reading | {"zero_is_missing": False}

    def restore(self, *, for_refit: bool) -> FittedModel:
        covariates = tuple(each.restore(self.feature_names) for each in self.covariates)
        transform, p = self.preprocessing.transform, self.n_features - len(covariates)
        solution = self._solution(p)
        preprocessor = self._with_map(self._preprocessor(solution.penalty), covariates)
        if for_refit:
            moments = self.moments.restore() if self.moments else None
            preprocessor = replace(
                preprocessor, moments=mx.moments.Total() if self.auto else moments
            )
        return FittedModel(
            Columns(self.n_features, self.feature_names, covariates, transform),
            preprocessor,
            solution,
            LinearRule(_positions(self.rule.features, p), *astuple(self.rule)[1:]),
            np.array(self.classes),
            self.priors,
            self.training_range.restore(self.version) if self.training_range else None,
            self.calibration,
            self.batch_correction,
            self.n_groups,
            self.cv_error,
            self.cv_height,
        )

    def _solution(self, p: int) -> Solution:
        steps = self.preprocessing
        used = {
            "normal scores": self.feature_map and self.feature_map.normal_scores,
            "covariates": self.covariates,
            "sample weights": self.weighted,
        }
        encoding = ClassEncoding(
            np.array(self.classes),
            np.array(self.counts, float if self.weighted else np.intp),
            steps.reference,
            steps.contrast,
            steps.scale,
            steps.covariance,
            tuple(step for step in used if used[step]),
        )
        certificate = self.certificate.restore(self.dual.restore(p) if self.dual else None)
        theta, penalty = self.theta.restore(p), self.penalty.restore(p)
        return Solution(self.lam, self.objective, certificate, theta, penalty, encoding)

    def _preprocessor(self, penalty: Any) -> Preprocessor:
        steps, scores = self.preprocessing, self.normal_scores
        scores = scores if isinstance(scores, str) else bool(scores)
        if self.auto is not None:
            stated = steps.contrast, steps.standardize, steps.screen, steps.covariance, self.moments
            if type(penalty) is penalties.GroupElasticNet:
                preprocessor = auto_steps(penalty.ridge, scores)
                if stated == ("weighted", True, preprocessor.screen, "total", None):
                    return preprocessor
            raise ValueError("its problem is not AutoMSDA's")
        is_chosen = steps.contrast in ("reference", "symmetric")  # Moments may set others.
        if self.moments is None and not (is_chosen and steps.covariance == "pooled"):
            raise ValueError("its contrast and covariance are not those of the pooled moments")
        return Preprocessor(
            None if steps.contrast == "custom" else self.classes[steps.reference],
            steps.contrast if is_chosen else "reference",
            steps.standardize,
            steps.screen,
            normal_scores=scores,
        )

    def _with_map(self, unfitted: Preprocessor, covariates: tuple[Covariate, ...]) -> Preprocessor:
        scores, adjustment = astuple(self.feature_map or SavedMap(None, None))
        if bool(scores) != bool(unfitted.normal_scores) or bool(adjustment) != bool(covariates):
            raise ValueError("feature_map does not go with normal_scores and covariates")
        return replace(
            unfitted,
            score_map=scores and scores.restore(unfitted.normal_scores, is_exact=self.version < 4),
            adjustment=adjustment and Adjustment(covariates, **asdict(adjustment)),
        )


def _check_shapes(part: Struct, sizes: dict[str, int]) -> None:
    """An empty list stands for any empty array, and is given its shape here."""
    if isinstance(part, SavedRows):
        sizes = sizes | {"support": len(part.support)}
    for key, kind in inspect.get_annotations(type(part)).items():
        if isinstance(value := getattr(part, key), Struct):
            _check_shapes(value, sizes)
        elif isinstance(value, np.ndarray):
            shape = tuple(sizes.get(axis, axis) for axis in get_args(kind)[1:])
            if value.shape != shape and (value.size or 0 not in shape):
                raise ValueError(f"{key} has the shape {value.shape}, not {shape}")
            setattr(part, key, value.reshape(shape))


def _positions(values: list[int], limit: int) -> Indices:
    if values != sorted(set(values)) or max(values, default=-1) >= limit:
        raise ValueError("positions must be increasing, and within range")
    return np.array(values, dtype=np.intp)


def _or_infinity(stored: float | None) -> float:
    """JSON has no infinity, so null stands for it."""
    return np.inf if stored is None else float(stored)


def plain(value: Any) -> Any:
    """Convert numpy's types to JSON's, with null for infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if value == np.inf else value


def _built_in_moments() -> dict[str, Any]:
    return {name: getattr(mx.moments, name) for name in mx.moments.__all__}


def describe_moments(estimator: Any) -> dict[str, Any] | None:
    """A built-in estimator's class and parameters. A user's own is code, and is not stored."""
    if estimator is None:
        return None
    if type(estimator) not in _built_in_moments().values():
        return {"name": "custom", "parameters": {}}
    parameters = {key: np.asarray(value).tolist() for key, value in estimator.get_params().items()}
    return {"name": type(estimator).__name__, "parameters": parameters}


def describe_penalty(penalty: Any) -> dict[str, Any]:
    """A built-in penalty's class and parameters. A user's own is code, and is not stored."""
    penalty, added = split_ridge(penalty)
    if type(penalty) not in _PENALTIES.values():
        return {"name": "custom", "parameters": {}}
    parameters = penalty.get_params()
    described = {"name": type(penalty).__name__, "parameters": parameters, "added_ridge": added}
    if not isinstance(parameters.get("weights"), str | None):
        parameters["weights"] = np.asarray(parameters["weights"], dtype=float)
    if isinstance(sets := parameters.get("sets"), Mapping):
        # Gene sets go with their weights by order, which a program that sorts JSON's keys loses.
        described["set_order"] = names = _set_names(sets)
        parameters["sets"] = dict(zip(names, map(list, sets.values()), strict=True))
    elif sets is not None:
        parameters["sets"] = [list(members) for members in sets]
    return plain(described)


def _set_names(sets: Mapping[Any, Any]) -> list[str]:
    """JSON's keys are text, so keys such as 1 and "1" need their ``repr`` to stay apart."""
    for as_text in (str, repr):
        if len(set(names := [as_text(key) for key in sets])) == len(sets):
            return names
    raise ValueError("Two gene sets have keys that read the same as text. Rename one of them.")


def custom_moments(X: Any, y: Any, sample_weight: Any = None) -> NoReturn:
    """Stands in for a user's estimator, so that a refit cannot silently use other moments."""
    raise ValueError(
        "This model's moment estimator is code, which a model file does not hold. "
        "Supply it with model.set_params(moments=...)."
    )
