"""How well a classifier predicts, by nested cross-validation, and whether that beats chance.

Usually chance is guessing. But if the classes are spread unevenly over the batches, the batch alone
predicts the class, and any trace of it that is left in the features does too. `MSDA` at a fixed λ
leaves such a trace even in pure noise. So an adjusted classifier must beat the batch.
"""

import copy
import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import beta, norm
from sklearn.metrics import roc_auc_score

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import map_in_parallel, warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators import folds
from msdacvx.estimators.folds import Splits
from msdacvx.estimators.msda import MSDAClassifier
from msdacvx.estimators.tuned import TunedClassifier, predict_held_out, unfitted
from msdacvx.model.columns import Samples
from msdacvx.model.covariates import are_numbers, owners

_FOLDS = 5
_LEAST_SAMPLES = 6  # With fewer, an outer fold leaves too few to cross-validate again.
_LEVEL = 0.05
# Each sample trains the fits that predict the others, so held-out errors are correlated, and
# their mean varies more than a binomial one, most of all on pure noise. This is a rough allowance.
_DESIGN_EFFECT = 1.5


class Evaluation(NamedTuple):
    """Predictions for m held-out samples, and their summary. Intervals are approximate, at 95%."""

    classes: Any
    samples: Indices  # Positions in X, each held out once.
    truth: Indices  # Positions in ``classes``, as are ``predicted``.
    predicted: Indices
    probabilities: Floats  # Of shape (m, K).
    folds: Indices  # Counted from 0.
    weights: Floats
    error: float
    error_interval: tuple[float, float]
    balanced_accuracy: float
    balanced_interval: tuple[float, float]
    chance: float  # 1/K, or what the batches alone score if that is more.
    beats_chance: bool
    units: Indices  # For each held-out sample, its group; copies count as one.
    p_value: float | None = None
    statement: str = ""
    bar: str = "chance"  # In words, what scores ``chance``.


class Batches(NamedTuple):
    """The columns of ``adjust_for``."""

    names: str
    values: Floats  # With an indicator for each level of a categorical column.
    strata: Indices  # Equal for samples that share the level of every categorical column.

    @classmethod
    def of(cls, samples: Samples) -> "Batches | None":
        covariates = samples.columns.covariates
        if not (adjusted := tuple(each for each in covariates if not each.predicts)):
            return None
        predicts = np.array([each.predicts for each in covariates])[owners(covariates)]
        values = samples.covariate_values[:, ~predicts]
        strata = np.unique(values * ~are_numbers(adjusted), axis=0, return_inverse=True)[1].ravel()
        return cls(" and ".join(each.name for each in adjusted), values, strata)

    def accuracy(self, codes: Indices, weights: Floats, splits: Splits) -> float:
        """The held-out balanced accuracy of a logistic regression on these columns alone."""
        # Most reports have no batches, and need not wait for these imports.
        from sklearn.linear_model import LogisticRegression
        from sklearn.preprocessing import StandardScaler

        # A class that no fold both trains and tests on is never a right guess. Given a full class's
        # weight, its one sample or group would take a batch from the others and lower the bar.
        guessed = np.concatenate([np.intersect1d(codes[a], codes[b]) for a, b in splits])

        def predict(train: Indices, test: Indices) -> Indices:
            train = train[np.isin(codes[train], guessed)]
            if len(seen := np.unique(codes[train])) < 2:
                return np.full(len(test), seen.max(initial=-1))
            values = StandardScaler().fit(self.values[train]).transform(self.values)
            values = np.asarray(values)  # scikit-learn may be set to return a DataFrame.
            equal = balanced(weights[train], codes[train]) * len(train) / len(seen)
            model = LogisticRegression(max_iter=1000).fit(values[train], codes[train], equal)
            return model.predict(values[test])

        predicted = np.concatenate([predict(*split) for split in splits])
        return held_out_accuracy(predicted, codes, weights, splits)


def evaluate(
    model: MSDAClassifier,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    permutations: int = 0,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> Evaluation | None:
    """Repeat the model's whole fit, tuning included, without each fold, and predict that fold.

    The result is None if the samples are too few, or, with a warning, if a fold cannot be fitted.
    """
    permutations = validate.count(permutations, "permutations", 0)
    samples = model.model_.columns.samples(X, np.ravel(y), sample_weight, groups).by_row()
    codes = samples.codes
    if len(codes) < _LEAST_SAMPLES or np.count_nonzero(np.bincount(codes) > 1) < 2:
        return None
    samples = replace(samples, groups=folds.patients_of(samples))
    estimator, n_folds, batches = copy.copy(model), _FOLDS, Batches.of(samples)
    if isinstance(model, TunedClassifier):
        estimator.set_params(n_jobs=None)
        # With the same number of folds and the same seed, the error is its ``nested_error_``.
        if model.nested and isinstance(model.cv, numbers.Integral):
            n_folds = int(model.cv)
    elif 0 < (model.model_.cv_height or 0) <= 1:  # A loaded MSDACV, whose folds shared this height.
        estimator.set_params(lam=None, height=model.model_.cv_height)
    try:
        splits = _splits(samples, n_folds, random_state)
        scores = predict_held_out(estimator, samples, splits, n_jobs)
    except ValueError as error:
        warn(f"Nested cross-validation failed, so there is no comparison with chance. {error}")
        return None
    result = _summarise(samples, batches, splits, softmax(scores, axis=1))
    if permutations:
        labellings = _permuted(samples, batches, permutations, random_state)
        accuracy = partial(_accuracy, unfitted(estimator, samples), samples, n_folds, random_state)
        try:
            p_value = _p_value(accuracy, labellings, codes, result.balanced_accuracy, n_jobs)
        except ValueError as error:
            warn(f"A fit to permuted labels failed, so there is no permutation test. {error}")
        else:
            beats_chance = result.beats_chance
            if _can_reject(permutations):
                beats_chance = p_value <= _LEVEL and result.balanced_accuracy > result.chance
            result = result._replace(p_value=p_value, beats_chance=beats_chance)
    return result._replace(statement=_statement(result, estimator, samples, permutations))


def _can_reject(permutations: int) -> bool:
    return 1 / (permutations + 1) <= _LEVEL


def _splits(samples: Samples, n_folds: int, random_state: Any) -> folds.Splits:
    """A class's only sample is never tested."""
    splits = folds.split(n_folds, samples.codes, samples.codes, samples.groups, random_state)
    testable = np.bincount(samples.codes)[samples.codes] > 1
    return [(train, test[testable[test]]) for train, test in splits if testable[test].any()]


def proportion(hits: Any, weights: Floats, units: Indices) -> tuple[float, tuple[float, float]]:
    """A weighted proportion, and Clopper and Pearson's interval at Kish's effective sample size.

    The samples of one unit may all be right or wrong together, so they count as one observation.
    """
    share, totals = float(np.average(hits, weights=weights)), np.bincount(units, weights)
    n = totals.sum() ** 2 / (totals**2).sum() / _DESIGN_EFFECT
    lower = beta.ppf(_LEVEL / 2, n * share, n * (1 - share) + 1) if hits.any() else 0
    upper = 1 if hits.all() else beta.ppf(1 - _LEVEL / 2, n * share + 1, n * (1 - share))
    return share, (float(lower), float(upper))


def _summarise(
    samples: Samples, batches: Batches | None, splits: folds.Splits, probabilities: Floats
) -> Evaluation:
    tested = np.concatenate([test for _, test in splits])
    fold_numbers = np.repeat(np.arange(len(splits)), [len(test) for _, test in splits])
    order = tested.argsort()
    tested, probabilities = tested[order], probabilities[order]
    truth, weights = samples.codes[tested], samples.each_weight[tested]
    predicted = probabilities.argmax(axis=1)
    right, units = truth == predicted, tested if samples.groups is None else samples.groups[tested]
    accuracy, interval = proportion(right, balanced(weights, truth), units)
    chance, bar = 1 / len(np.unique(truth)), "chance"
    if batches is not None:
        by_batch = batches.accuracy(samples.codes, samples.each_weight, splits)
        if by_batch > chance + 1e-9:
            chance, bar = by_batch, f"a guess from {batches.names} alone"
    return Evaluation(
        samples.classes,
        samples.rows[tested],
        truth,
        predicted,
        probabilities,
        fold_numbers[order],
        weights,
        *proportion(~right, weights, units),
        accuracy,
        interval,
        chance,
        interval[0] > chance,
        units,
        bar=bar,
    )


def _permuted(
    samples: Samples, batches: Batches | None, count: int, random_state: Any
) -> list[Indices]:
    """Labellings that would be as likely as the true one if the features held no signal."""
    units, blocks = exchangeable(samples.codes, samples.groups, batches and batches.strata)
    _, first, unit_of = np.unique(units, return_index=True, return_inverse=True)
    labels, blocks = samples.codes[first], blocks[first]
    generator, labellings = validate.generator(random_state), []
    members = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    for _ in range(count):
        permuted = labels.copy()
        for block in members:
            permuted[block] = generator.permutation(labels[block])
        labellings.append(permuted[unit_of])
    return labellings


def _accuracy(
    estimator: MSDAClassifier, samples: Samples, n_folds: int, random_state: Any, codes: Indices
) -> float:
    """The held-out balanced accuracy if the samples had these classes."""
    samples = replace(samples, codes=codes)
    splits = _splits(samples, n_folds, random_state)
    predicted = predict_held_out(estimator, samples, splits).argmax(axis=1)
    return held_out_accuracy(predicted, codes, samples.each_weight, splits)


def _p_value(
    accuracy: Callable[[Indices], float],
    labellings: list[Indices],
    codes: Indices,
    observed: float,
    n_jobs: int | None,
) -> float:
    """The share of labellings, the true one included, whose balanced accuracy is as high."""
    others = [(labelling,) for labelling in labellings if (labelling != codes).any()]
    scores = [observed] * (len(labellings) - len(others)) + map_in_parallel(
        accuracy, others, total=len(others), label="permutations", n_jobs=n_jobs
    )
    # Rounding must not break a tie.
    return (1 + int(np.count_nonzero(np.array(scores) >= observed - 1e-12))) / (1 + len(scores))


def _verdict(result: Evaluation, samples: Samples, is_tested: bool) -> str:
    if result.beats_chance:
        return "The classifier beats chance."
    if samples.groups is not None and not is_tested:
        weights = balanced(np.ones(len(result.truth)), result.truth)
        _, (lower, _) = proportion(result.truth == result.predicted, weights, result.samples)
        if lower > result.chance:  # It would beat chance if the samples were independent.
            return (
                "The groups are too few for the interval to show that the classifier beats "
                f"{result.bar}. A permutation test may show it."
            )
    if result.bar == "chance":
        return "The classifier is no better than chance, as far as these samples can show."
    verdict = f"The classifier is not shown to beat {result.bar}."
    if result.balanced_accuracy > result.chance and not is_tested:
        return f"{verdict} A permutation test may show it."
    return verdict


def _statement(
    result: Evaluation, estimator: MSDAClassifier, samples: Samples, permutations: int
) -> str:
    def span(interval: tuple[float, float]) -> str:
        return f"{interval[0]:.0%} to {interval[1]:.0%}"

    guessing = (
        "guessing" if result.bar == "chance" else result.bar.replace("a guess", "guessing", 1)
    )
    sentences = [
        _verdict(result, samples, result.p_value is not None and _can_reject(permutations)),
        f"On {len(result.samples)} held-out samples its balanced accuracy is "
        f"{result.balanced_accuracy:.0%} (approximate 95% interval "
        f"{span(result.balanced_interval)}), where {guessing} gives {result.chance:.0%}.",
        f"Its error is {result.error:.1%} ({span(result.error_interval)}).",
    ]
    if result.p_value is not None:
        sentences.append(f"A test with {permutations} permutations gives p = {result.p_value:.3g}.")
        if not _can_reject(permutations):
            sentences.append(f"So few cannot reach {_LEVEL}, so the verdict rests on the interval.")
    if samples.groups is not None:
        sentences.append(
            f"The intervals count each of the {samples.groups.max() + 1} groups as one "
            "observation, so they are wide if the groups are few."
        )
    for k, label in enumerate(samples.classes.tolist()):
        if np.count_nonzero(samples.codes == k) == 1:
            sentences.append(f"The class {label!r} has one sample, which was never held out.")
        elif samples.groups is not None and np.ptp(samples.groups[samples.codes == k]) == 0:
            sentences.append(f"The class {label!r} lies in one group, so no fold could predict it.")
    fixed = (getattr(estimator, name, None) for name in ("lam", "height", "lambdas"))
    if any(value is not None and np.size(value) == 1 for value in fixed):
        sentences.append(
            "λ was not tuned again: if these samples chose it, the figures are optimistic."
        )
    return " ".join(sentences)


def held_out_accuracy(predicted: Indices, codes: Indices, weights: Floats, splits: Splits) -> float:
    """The balanced accuracy of predictions that are listed split after split."""
    tested = np.concatenate([test for _, test in splits])
    right = predicted == codes[tested]
    return float(np.average(right, weights=balanced(weights[tested], codes[tested])))


def balanced(weights: Floats, codes: Indices) -> Floats:
    """The weights, rescaled so that every class has the same total."""
    return weights / np.bincount(codes, weights)[codes]


def exchangeable(
    codes: Indices, groups: Indices | None, strata: Indices | None = None
) -> tuple[Indices, Indices]:
    """Each sample's unit, which has one label, and its block, within which units swap labels.

    Permuting within a group of one class would change nothing. So each such group is one unit, and
    together they form a block. Any other group is a block of its own samples. Blocks are then split
    by ``strata``, so that a permutation keeps the way that the batches line up with the classes.
    """
    units, blocks = np.arange(len(codes)), np.zeros(len(codes), int)
    if groups is not None:
        mixed = np.array([np.ptp(codes[groups == g]) > 0 for g in range(groups.max() + 1)])[groups]
        units, blocks = np.where(mixed, len(codes) + units, groups), np.where(mixed, groups + 1, 0)
    if strata is not None:
        spans = np.zeros((units.max() + 1, strata.max() + 1), bool)
        spans[units, strata] = True
        kinds = np.column_stack([blocks, spans[units]])
        blocks = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    return units, blocks


def auc(
    is_case: np.ndarray, scores: Floats, weights: Floats, units: Indices
) -> tuple[float, tuple[float, float]]:
    """The area and its approximate 95% interval. A unit counts once as case and once as control.

    The interval is method 5 of Newcombe (Statistics in Medicine, 2006, 25:559), which keeps its
    width at an area of 1. Like Wilson's for a proportion, it holds every area whose own standard
    error, by Hanley and McNeil's formula, reaches the estimate.
    """
    area = float(np.clip(roc_auc_score(is_case, scores, sample_weight=weights), 0, 1))
    totals = [np.bincount(units[side], weights[side]) for side in (is_case, ~is_case)]
    m, n = (total.sum() ** 2 / (total**2).sum() for total in totals)  # Kish's effective sizes.

    def lower_end(estimate: float) -> float:
        def excess(a: float) -> float:
            spread = 1 + ((m + n) / 2 - 1) * ((1 - a) / (2 - a) + a / (1 + a))
            variance = _DESIGN_EFFECT * a * (1 - a) * spread / (m * n)
            return float(estimate - a - norm.ppf(0.975) * np.sqrt(variance))

        # An estimate of 1 is itself a root, so the search stops just short of it.
        return float(brentq(excess, 0, min(estimate, 1 - 1e-12)))

    return area, (lower_end(area), 1 - lower_end(1 - area))
