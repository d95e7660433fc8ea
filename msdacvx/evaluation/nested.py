"""How well a classifier predicts, by nested cross-validation, and whether that beats chance."""

import copy
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import beta
from sklearn.base import clone

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import UnboundedError, map_in_parallel, warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators import folds
from msdacvx.estimators.base import clone_for_part
from msdacvx.estimators.copies import copy_numbers
from msdacvx.estimators.msda import preparation_of
from msdacvx.estimators.tuned import TunedClassifier, inner_cv
from msdacvx.evaluation.chance import Batches, balanced, exchangeable, held_out_accuracy
from msdacvx.model.columns import as_table
from msdacvx.problem.covariates import Covariate, confounding_allowed

_FOLDS = 5
_LEAST_SAMPLES = 6  # With fewer, an outer fold leaves too few to cross-validate again.
_LEVEL = 0.05
# Each sample trains the fits that predict the others, so held-out errors are correlated, and
# their mean varies more than a binomial one, most of all on pure noise. This is a rough allowance.
_DESIGN_EFFECT = 1.5
_HEIGHT_ABOVE_FLOOR = 0.05  # Stands in for a fixed λ that is below a fold's floor.


class Evaluation(NamedTuple):
    """Predictions for m held-out samples, and their summary. Intervals are approximate, at 95%."""

    classes: Any
    samples: Indices  # Positions in X, each held out once.
    truth: Indices  # Positions in ``classes``, as are ``predicted``.
    predicted: Indices
    probabilities: Floats  # Of shape (m, K).
    folds: Indices  # Counted from 0.
    never_held_out: Indices  # Positions in X of the samples that are alone in their class.
    error: float
    error_interval: tuple[float, float]
    balanced_accuracy: float
    balanced_interval: tuple[float, float]
    chance: float  # 1/K, or what the batches alone score if that is more.
    beats_chance: bool
    sensitivity: Floats  # NaN for a class that was never held out, as is its interval.
    sensitivity_intervals: Floats
    units: Indices  # For each held-out sample, its group; copies count as one.
    p_value: float | None
    statement: str


class _Design(NamedTuple):
    """All that nested cross-validation needs but the labels, which a permutation changes."""

    model: Any  # Not fitted.
    covariates: tuple[Covariate, ...]
    X: Any
    classes: Any
    groups: Indices | None  # Copies of a sample count as a group too.
    weights: Floats
    n_folds: int
    random_state: Any
    batches: Batches | None

    def splits(self, codes: Indices) -> folds.Splits:
        splits = folds.split(self.n_folds, codes, codes, self.groups, self.random_state)
        testable = np.bincount(codes)[codes] > 1
        return [(train, test[testable[test]]) for train, test in splits if testable[test].any()]

    def predict(self, codes: Indices, train: Indices, test: Indices) -> Floats:
        """Fit to ``train``, and give each sample of ``test`` its probability of each class."""
        model, seen = clone_for_part(self.model, self.covariates), np.unique(codes[train])
        if len(seen) < len(self.classes):
            if model.priors is not None:
                priors = validate.class_priors(model.priors, self.classes)[seen]
                model.set_params(priors=priors / priors.sum())
            if model.get_params().get("reference") not in [None, *self.classes[seen].tolist()]:
                model.set_params(reference=None)
        options = {} if (self.weights == 1).all() else {"sample_weight": self.weights[train]}
        has_groups = self.groups is not None and np.ptp(self.groups[train]) > 0
        if self.groups is not None and has_groups and isinstance(model, TunedClassifier):
            options["groups"] = self.groups[train]
        given = _rows(self.X, train), self.classes[codes[train]]
        probabilities = np.zeros((len(test), len(self.classes)))
        with warnings.catch_warnings(action="ignore", category=UserWarning), confounding_allowed():
            try:
                model.fit(*given, **options)
            except UnboundedError:
                if isinstance(model, TunedClassifier):
                    raise
                model.set_params(lam=None, height=_HEIGHT_ABOVE_FLOOR).fit(*given, **options)
            probabilities[:, seen] = model.predict_proba(_rows(self.X, test))
        return probabilities

    def balanced_accuracy(self, codes: Indices) -> float:
        def predict(train: Indices, test: Indices) -> Indices:
            return self.predict(codes, train, test).argmax(axis=1)

        return held_out_accuracy(predict, codes, self.weights, self.splits(codes))


def evaluate(
    model: Any,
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
    X, y = as_table(X), np.ravel(y)
    labels, codes = validate.encode_labels(y, X.shape[0])
    groups = folds.checked_groups(groups, len(y))
    weights = validate.sample_weights(sample_weight, len(y))
    weights = np.ones(len(y)) if weights is None else weights
    rows = np.flatnonzero(weights)
    classes, codes = validate.encode_labels(labels[codes[rows]], len(rows))
    if len(rows) < _LEAST_SAMPLES or np.count_nonzero(np.bincount(codes) > 1) < 2:
        return None
    X = X if len(rows) == len(y) else _rows(X, rows)
    groups = None if groups is None else folds.group_numbers(groups[rows])
    groups = folds.with_copies(groups, copy_numbers(X, codes))
    # With the same number of folds and the same seed, the error is the model's ``nested_error_``.
    is_nested = getattr(model, "nested", False) and isinstance(model.cv, numbers.Integral)
    design = _Design(
        _unfitted(model, groups),
        preparation_of(model).covariates,
        X,
        classes,
        groups,
        weights[rows],
        model.cv if is_nested else _FOLDS,
        random_state,
        Batches.of(X, preparation_of(model).covariates),
    )
    try:
        splits = design.splits(codes)
        tasks = ((codes, *split) for split in splits)
        parts = map_in_parallel(
            design.predict, tasks, total=len(splits), label="outer folds", n_jobs=n_jobs
        )
    except ValueError as error:
        warn(f"Nested cross-validation failed, so there is no comparison with chance. {error}")
        return None
    result = _summarise(design, codes, rows, splits, np.vstack(parts))
    if permutations:
        try:
            p_value = _p_value(design, codes, result.balanced_accuracy, permutations, n_jobs)
        except ValueError as error:
            warn(f"A fit to permuted labels failed, so there is no permutation test. {error}")
        else:
            beats_chance = result.beats_chance
            if _can_reject(permutations):
                beats_chance = p_value <= _LEVEL and result.balanced_accuracy > result.chance
            result = result._replace(p_value=p_value, beats_chance=beats_chance)
    return result._replace(statement=_statement(result, design, codes, permutations))


def _can_reject(permutations: int) -> bool:
    return 1 / (permutations + 1) <= _LEVEL


def _rows(X: Any, rows: Indices) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def _unfitted(model: Any, groups: Any) -> Any:
    model = copy.copy(model)
    if isinstance(model, TunedClassifier):
        model.set_params(cv=inner_cv(model.cv, groups), nested=False, n_jobs=None)
    elif 0 < getattr(model, "height_", 0) <= 1:  # A loaded MSDACV, whose folds shared this height.
        model.set_params(lam=None, height=model.height_)
    return clone(model)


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
    design: _Design, codes: Indices, rows: Indices, splits: folds.Splits, probabilities: Floats
) -> Evaluation:
    tested = np.concatenate([test for _, test in splits])
    fold_numbers = np.repeat(np.arange(len(splits)), [len(test) for _, test in splits])
    order, size = tested.argsort(), len(design.classes)
    tested, probabilities = tested[order], probabilities[order]
    truth, predicted, weights = codes[tested], probabilities.argmax(axis=1), design.weights[tested]
    right, units = truth == predicted, tested if design.groups is None else design.groups[tested]
    sensitivity, intervals = np.full(size, np.nan), np.full((size, 2), np.nan)
    for k in np.unique(truth):
        own = truth == k
        sensitivity[k], intervals[k] = proportion(right[own], weights[own], units[own])
    # The balanced accuracy averages the sensitivities, so a group counts once in each class.
    accuracy, interval = proportion(right, balanced(weights, truth), units * size + truth)
    chance = 1 / len(np.unique(truth))
    if design.batches is not None:
        chance = max(chance, design.batches.accuracy(codes, design.weights, splits))
    return Evaluation(
        design.classes,
        rows[tested],
        truth,
        predicted,
        probabilities,
        fold_numbers[order],
        np.delete(rows, tested),
        *proportion(~right, weights, units),
        accuracy,
        interval,
        chance,
        interval[0] > chance,
        sensitivity,
        intervals,
        units,
        None,
        "",
    )


def _p_value(
    design: _Design, codes: Indices, observed: float, permutations: int, n_jobs: int | None
) -> float:
    """The share of labellings, the true one included, whose balanced accuracy is as high."""
    units, blocks = exchangeable(codes, design.groups, design.batches and design.batches.strata)
    _, first, unit_of = np.unique(units, return_index=True, return_inverse=True)
    labels, blocks = codes[first], blocks[first]
    generator, labellings = validate.generator(design.random_state), []
    members = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    for _ in range(permutations):
        permuted = labels.copy()
        for block in members:
            permuted[block] = generator.permutation(labels[block])
        labellings.append(permuted[unit_of])
    others = [(labelling,) for labelling in labellings if (labelling != codes).any()]
    scores = [observed] * (permutations - len(others)) + map_in_parallel(
        design.balanced_accuracy, others, total=len(others), label="permutations", n_jobs=n_jobs
    )
    # Rounding must not break a tie.
    return (1 + int(np.count_nonzero(np.array(scores) >= observed - 1e-12))) / (1 + permutations)


def _verdict(result: Evaluation, design: _Design, is_tested: bool) -> str:
    if result.beats_chance:
        return "The classifier beats chance."
    if design.groups is not None and not is_tested:
        weights = balanced(np.ones(len(result.truth)), result.truth)
        _, (lower, _) = proportion(result.truth == result.predicted, weights, result.samples)
        if lower > result.chance:  # It would beat chance if the samples were independent.
            return (
                "The groups are too few for the interval to show that the classifier beats chance. "
                "A permutation test may show it."
            )
    if (
        _batches_beat_guessing(result)
        and result.balanced_accuracy > result.chance
        and not is_tested
    ):
        return (
            "The batches line up too well with the classes for the interval to show that the "
            "classifier beats chance. A permutation test may show it."
        )
    return "The classifier is no better than chance, as far as these samples can show."


def _batches_beat_guessing(result: Evaluation) -> bool:
    return result.chance > 1 / len(np.unique(result.truth)) + 1e-9


def _statement(result: Evaluation, design: _Design, codes: Indices, permutations: int) -> str:
    def span(interval: tuple[float, float]) -> str:
        return f"{interval[0]:.0%} to {interval[1]:.0%}"

    guessing = "guessing"
    if design.batches is not None and _batches_beat_guessing(result):
        guessing = f"guessing from {design.batches.names} alone"
    sentences = [
        _verdict(result, design, result.p_value is not None and _can_reject(permutations)),
        f"On {len(result.samples)} held-out samples its balanced accuracy is "
        f"{result.balanced_accuracy:.0%} (approximate 95% interval "
        f"{span(result.balanced_interval)}), where {guessing} gives {result.chance:.0%}.",
        f"Its error is {result.error:.1%} ({span(result.error_interval)}).",
    ]
    if result.p_value is not None:
        sentences.append(f"A test with {permutations} permutations gives p = {result.p_value:.3g}.")
        if not _can_reject(permutations):
            sentences.append(f"So few cannot reach {_LEVEL}, so the verdict rests on the interval.")
    if design.groups is not None:
        sentences.append(
            f"The intervals count each of the {design.groups.max() + 1} groups as one observation "
            "of each class, so they are wide if the groups are few."
        )
    for k, label in enumerate(design.classes.tolist()):
        if np.count_nonzero(codes == k) == 1:
            sentences.append(f"The class {label!r} has one sample, which was never held out.")
        elif design.groups is not None and np.ptp(design.groups[codes == k]) == 0:
            sentences.append(f"The class {label!r} lies in one group, so no fold could predict it.")
    fixed = (getattr(design.model, name, None) for name in ("lam", "height", "lambdas"))
    if any(value is not None and np.size(value) == 1 for value in fixed):
        sentences.append(
            "λ was not tuned again: if these samples chose it, the figures are optimistic."
        )
    return " ".join(sentences)
