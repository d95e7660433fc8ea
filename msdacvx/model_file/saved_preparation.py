"""The model file's keys for moments, covariates and normal scores: writing and reading them."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from msdacvx import moments
from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.model.columns import as_table, encode_covariates
from msdacvx.model.covariates import Adjustment, Covariate, owners
from msdacvx.model.normal_scores import NormalScores
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model_file.saved_arrays import saved_array, saved_positions

_BUILT_IN = {name: getattr(moments, name) for name in moments.__all__}


def describe_moments(estimator: Any) -> dict[str, Any] | None:
    """A built-in estimator's class and parameters. A user's own is code, and is not stored."""
    if estimator is None:
        return None
    if type(estimator) not in _BUILT_IN.values():
        return {"name": "custom", "parameters": {}}
    parameters = {key: np.asarray(value).tolist() for key, value in estimator.get_params().items()}
    return {"name": type(estimator).__name__, "parameters": parameters}


def restore_moments(described: Mapping[str, Any] | None) -> Any:
    if described is None:
        return None
    if described["name"] == "custom":
        return custom_moments
    parameters = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in described["parameters"].items()
    }
    return _BUILT_IN[described["name"]](**parameters)


def custom_moments(X: Any, y: Any, sample_weight: Any = None) -> NoReturn:
    """Stands in for a user's estimator, so that a refit cannot silently use other moments."""
    raise ValueError(
        "This model's moment estimator is code, which a model file does not hold. "
        "Supply it with model.set_params(moments=...)."
    )


def describe_covariates(covariates: tuple[Covariate, ...]) -> list[dict[str, Any]]:
    return [
        {"position": each.position, "levels": each.levels, "predicts": each.predicts}
        for each in covariates
    ]


def restore_covariates(
    described: list[Any], names: list[str] | None, n_columns: int
) -> tuple[Covariate, ...]:
    saved_positions(sorted(each["position"] for each in described), n_columns)
    covariates = []
    for each in described:
        position, levels = each["position"], each["levels"]
        if levels is not None and not (levels and levels == sorted(set(map(str, levels)))):
            raise ValueError("a covariate's levels must be different texts, in order")
        name = f"in column {position}" if names is None else repr(names[position])
        covariates.append(
            Covariate(name, position, levels and tuple(levels), bool(each["predicts"]))
        )
    return tuple(covariates)


def refuse_samples_values(feature_map: Preprocessor, X: Any, weights: Floats | None) -> None:
    """Refuse to save a map from which the values of a training sample in X could be read."""
    scores, adjustment = feature_map.score_map, feature_map.adjustment
    if scores is not None and scores.is_exact and scores.knots.size:
        raise ValueError(
            "This model came from a file of version 3, whose normal scores hold the training "
            "samples' values. Fit it again, and save that."
        )
    if adjustment is None or adjustment.slopes.size == 0:
        return
    C = encode_covariates(as_table(X), adjustment.covariates)[
        slice(None) if weights is None else weights > 0
    ]
    is_lone, owner = (C.sum(axis=0) == 1) & (adjustment.centre > 0), owners(adjustment.covariates)
    for index, covariate in enumerate(adjustment.covariates):
        if covariate.levels is not None and is_lone[owner == index].any():
            level = covariate.levels[is_lone[owner == index].argmax()]
            raise ValueError(
                f"Only one sample has the level {level!r} "
                f"of the covariate {covariate.name}, so a model file would give its values away. "
                "An earlier release fitted this model: fit it again, and save that."
            )


def describe_map(feature_map: Preprocessor) -> dict[str, Any] | None:
    scores, adjustment = feature_map.score_map, feature_map.adjustment
    if scores is None and adjustment is None:
        return None
    fields = {} if adjustment is None else vars(adjustment)
    return {
        "normal_scores": scores and {"knots": scores.knots, "scores": scores.scores},
        "adjustment": {
            name: fields[name] for name in fields if name not in ("covariates", "share_slopes")
        }
        or None,
    }


def restore_map(
    described: Mapping[str, Any] | None,
    normal_scores: bool | str,
    covariates: tuple[Covariate, ...],
    n_selected: int,
    n_classes: int,
    version: int,
) -> tuple[NormalScores | None, Adjustment | None]:
    scores, adjustment = (described and described[key] for key in ("normal_scores", "adjustment"))
    if bool(scores) != bool(normal_scores) or bool(adjustment) != bool(covariates):
        raise ValueError("feature_map does not go with normal_scores and covariates")
    return (
        _normal_scores(scores, normal_scores, n_selected, version < 4) if scores else None,
        _adjustment(adjustment, covariates, n_selected, n_classes) if adjustment else None,
    )


def _normal_scores(
    stored: Mapping[str, Any], kind: bool | str, n_selected: int, is_exact: bool
) -> NormalScores:
    n_knots = validate.count(len(stored["knots"][0]), "the number of knots") if n_selected else 0
    knots, scores = (saved_array(stored[key], n_selected, n_knots) for key in ("knots", "scores"))
    if (np.diff(knots) < 0).any():
        raise ValueError("the knots must be in order")
    lowest, is_step = stored.get("lowest"), is_exact and kind == "within-class"
    if kind not in (True, "within-class") or (lowest is None) == is_step:
        raise ValueError(f"feature_map does not go with normal_scores={kind!r}")
    lowest = None if lowest is None else float(saved_array([lowest], 1)[0])
    return NormalScores(knots, scores, is_exact, lowest)


def _adjustment(
    stored: Mapping[str, Any], covariates: tuple[Covariate, ...], n_selected: int, n_classes: int
) -> Adjustment:
    width = len(owners(covariates))
    return Adjustment(
        covariates,
        saved_array(stored["centre"], width),
        # A fit leaves the slopes in column order, and the order decides how a product is rounded.
        np.asfortranarray(saved_array(stored["slopes"], width, n_selected)),
        saved_array(stored["varies"], n_selected),
        saved_array(stored["class_slopes"], width, n_classes),
        saved_array(stored["class_intercepts"], n_classes),
    )
