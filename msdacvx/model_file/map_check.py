"""Compare a saved feature map, entry by entry, with the one that the data give.

Each tolerance is a fraction of a spread in the data, so none depends on a column's units.
"""

from collections.abc import Iterator

import numpy as np

from msdacvx._utils.thresholds import CENTRE_ROUNDING, RULE_ROUNDING
from msdacvx._utils.types import Floats
from msdacvx.model.columns import Samples
from msdacvx.model.covariates import Adjustment
from msdacvx.model.fitted import FittedModel
from msdacvx.model.normal_scores import NormalScores
from msdacvx.problem import Problem
from msdacvx.problem.factor import dense_columns


def map_faults(
    model: FittedModel, problem: Problem, samples: Samples, batch_correction: Floats | None
) -> Iterator[str]:
    """``problem`` is that of the ``samples``, under the settings that the saved ``rule`` has."""
    assert problem.summary is not None and problem.summary.preprocessor is not None
    rule, saved = model.rule, model.preprocessor
    found = problem.summary.preprocessor.subset(rule.features)
    if found.score_map is not None and len(rule.features):
        assert saved.score_map is not None
        scores = found.score_map
        if saved.score_map.is_exact:
            training = dense_columns(samples.X, rule.features), samples.codes, samples.each_weight
            within = saved.score_map.lowest is not None
            scores = NormalScores.exact(*training, within_classes=within)[0]
        if wrong := _wrong(_compare_scores(saved.score_map, scores)):
            yield f"The saved normal scores are not what these data give: see their {wrong}."
    if found.adjustment is not None:
        assert saved.adjustment is not None
        values = dense_columns(samples.X, rule.features)
        values = values if found.score_map is None else found.score_map(values)
        C = samples.X[:, problem.n_features :]
        adjustment = found.adjustment
        if batch_correction is not None:
            assert problem.summary is not None
            scale = (
                1
                if problem.summary.encoding.scale is None
                else problem.summary.encoding.scale[rule.features]
            )
            means, counts = (
                problem.summary.means[:, rule.features] / scale,
                problem.summary.encoding.counts,
            )
            excess = batch_correction @ (means - counts @ means / counts.sum())
            adjustment = adjustment.less_class_means(excess)
        if wrong := _wrong(_compare_adjustments(saved.adjustment, adjustment, values, C)):
            yield f"The saved adjustment is not what these data give: see its {wrong}."


def _compare_scores(saved: NormalScores, found: NormalScores) -> Iterator[tuple[str, bool]]:
    # A knot is a mean of training values, which reading them from text can have moved.
    allowed = 1e-12 * np.abs(found.knots).max(axis=1, keepdims=True)
    yield "knots", _agree(saved.knots, found.knots, allowed)
    yield "scores", _agree(saved.scores, found.scores, RULE_ROUNDING)
    yield "lowest", abs((saved.lowest or 0) - (found.lowest or 0)) <= RULE_ROUNDING


def _compare_adjustments(
    saved: Adjustment, found: Adjustment, values: Floats, C: Floats
) -> Iterator[tuple[str, bool]]:
    ranges = np.ptp(C, axis=0)
    allowed = CENTRE_ROUNDING * ranges + 4 * np.spacing(np.abs(found.centre))
    yield "centre", _agree(saved.centre, found.centre, allowed)
    yield "varies", np.array_equal(saved.varies, found.varies)
    # A slope times its covariate's range is in the units of a feature, or of a class score.
    ranges = np.where(ranges > 0, ranges, 1)[:, None]
    sizes = np.ptp(values, axis=0) + np.abs(found.slopes * ranges).max(axis=0)
    yield "slopes", _agree(saved.slopes, found.slopes, RULE_ROUNDING * sizes / ranges)
    allowed = RULE_ROUNDING * (1 + np.abs(found.class_slopes * ranges).max())
    yield "class_slopes", _agree(saved.class_slopes, found.class_slopes, allowed / ranges)
    yield "class_intercepts", _agree(saved.class_intercepts, found.class_intercepts, allowed)


def _agree(saved: Floats, found: Floats, allowed: Floats | float) -> bool:
    return saved.shape == found.shape and bool((np.abs(saved - found) <= allowed).all())


def _wrong(comparisons: Iterator[tuple[str, bool]]) -> str:
    return " and ".join(name for name, right in comparisons if not right)
