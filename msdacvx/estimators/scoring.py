"""The losses that cross-validation minimises, and the choice of λ."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import average_precision_score, get_scorer, get_scorer_names, roc_auc_score

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.cross_validation import CVResult
from msdacvx.estimators.folds import Splits, n_disjoint
from msdacvx.model.columns import Samples
from msdacvx.problem.rule import first_best

LOSS_NAMES = {"error": "error", "balanced_error": "balanced error", "brier": "Brier score"}
_SYNONYMS = {"accuracy": "error", "balanced_accuracy": "balanced_error", "neg_brier_score": "brier"}
# Scorers that take the label 1 for the positive class.
_NEED_POSITIVE = ("average_precision", "f1", "jaccard", "precision", "recall")
# Scorers that must be told of any class that a fold does not test on.
_NEED_LABELS = (
    "d2_brier_score",
    "d2_log_loss_score",
    "neg_log_loss",
    "roc_auc_ovo",
    "roc_auc_ovo_weighted",
    "top_k_accuracy",
)


def checked_scoring(scoring: Any, default: str) -> Any:
    """One of our names, or a scikit-learn scorer."""
    scoring = default if scoring is None else scoring
    if callable(scoring):
        return scoring
    if isinstance(scoring, str):
        if (name := _SYNONYMS.get(scoring, scoring)) in LOSS_NAMES:
            return name
        if scoring in get_scorer_names():
            return _NamedScorer(scoring)
    raise ValueError(
        f"scoring must be one of {list(LOSS_NAMES)}, a scikit-learn scorer or its name, "
        f"not {scoring!r}."
    )


def fold_losses(result: CVResult, *scorings: Any) -> list[Floats]:
    """For each scoring, losses of shape (folds, λs); infinite where a fold has no solution.

    They are NaN on a fold that tests on too few classes for a scorer, as an AUC needs two.
    """
    samples, certified = result.samples, result.certified
    losses = [np.full(certified.shape, np.inf) for _ in scorings]
    needs_probabilities = any(each not in ("error", "balanced_error") for each in scorings)
    for which in result.batches():
        scores = result.scores(which, calibrated=needs_probabilities).values
        for scoring, table in zip(scorings, losses, strict=True):
            if not callable(scoring):
                table[:, which] = _own_losses(scoring, result, scores)
                continue
            for row, solved, place in zip(table, certified, result.places, strict=True):
                own, test = scores[solved[which]][:, :, place], result.tested[place]
                row[which][solved[which]] = _scorer_losses(scoring, own, samples, test)
    return [np.where(certified, table, np.inf) for table in losses]


def _own_losses(scoring: str, result: CVResult, scores: Floats) -> Floats:
    samples, starts = result.samples, [place.start for place in result.places]
    truth, weights = samples.codes[result.tested], samples.each_weight[result.tested]
    if scoring == "brier":
        errors = softmax(scores, axis=1) - (np.arange(scores.shape[1])[:, None] == truth)
        by_sample = np.einsum("lkn,lkn->ln", errors, errors)
    else:
        by_sample = first_best(scores) != truth
    if scoring != "balanced_error":
        return (
            np.add.reduceat(by_sample * weights, starts, 1) / np.add.reduceat(weights, starts)
        ).T
    # Classes are balanced over all the folds together, as one fold may lack a small class.
    counts = np.bincount(truth, weights)
    shares = weights / counts[truth] * len(starts) / np.count_nonzero(counts)
    return np.add.reduceat(by_sample * shares, starts, 1).T


def summarise(losses: Floats, n_independent: float = np.inf) -> tuple[Floats, Floats]:
    """The mean over folds and its standard error; infinite where a fold has no solution.

    A fold with no finite loss for any candidate is ignored. At most ``n_independent`` folds count
    towards the standard error, since repeated cross-validation reuses the same samples.
    """
    usable = np.isfinite(losses).any(axis=1)
    losses = losses[usable] if usable.any() else losses
    solved = np.isfinite(losses).all(axis=0)
    known, count = np.where(solved, losses, 0), min(len(losses), n_independent)
    spread = known.std(axis=0, ddof=1) / np.sqrt(count) if len(losses) > 1 else 0
    return np.where(solved, known.mean(axis=0), np.inf), np.where(solved, spread, np.inf)


def choose(losses: Floats, splits: Splits, n_samples: int, criterion: str, tie_break: str) -> int:
    """The position of the chosen λ, given each fold's losses with the largest λ first.

    ``criterion`` is "min" or "1se", as `MSDACV` takes it.
    """
    if np.isnan(losses).any(axis=1).all():
        raise ValueError(
            "The scorer is not finite on any fold, as each tests on too few of the classes. Use "
            "fewer folds, or another scoring."
        )
    mean, spread = summarise(losses, n_disjoint(splits, n_samples))
    if not np.isfinite(mean).any():
        return 0
    best = np.flatnonzero(mean <= mean.min() + 1e-12)
    index = int(best[0] if tie_break == "largest" else best[-1])
    if criterion == "min":
        return index
    slack = spread[index]
    if len(losses) == 1:  # With no spread between folds, the binomial standard error stands in.
        share = min(abs(mean[index]), 1)
        slack = np.sqrt(share * (1 - share) / len(splits[0][1]))
    return int(np.flatnonzero(mean <= mean[index] + slack + 1e-12)[0])


def _scorer_losses(scorer: Any, scores: Floats, samples: Samples, test: Indices) -> Floats:
    """A scorer's negated values, for one fold's class scores at several λs."""
    X, classes, truth = samples.X[test], samples.classes, samples.codes[test]
    if isinstance(scorer, _NamedScorer) and scorer.name in _NEED_POSITIVE:
        # Unless a class is labelled 1, the second is the positive one, as it is for an AUC.
        classes = classes if 1 in classes.tolist() else np.arange(len(classes))
    options = {} if samples.weights is None else {"sample_weight": samples.weights[test]}
    values, given = [], X.copy()  # If the scorer overwrites its copy, X shows that it did.
    with warnings.catch_warnings(action="ignore"):  # An empty model predicts one class only.
        for each in scores:
            classifier = _FoldClassifier(classes, each.T, X)
            values.append(scorer(classifier, given, classes[truth], **options))
    is_undefined = len(set(truth)) < len(classes) and np.isnan(values).all()
    if not (is_undefined or np.isfinite(values).all()):
        raise ValueError(
            f"{scorer!r} is not finite on a fold that tests on {len(set(truth))} of the "
            f"{len(classes)} classes. Use fewer folds, or another scoring."
        )
    return -np.array(values)


@dataclass(frozen=True, repr=False)
class _NamedScorer:
    """One of scikit-learn's scorers, which also scores a fold that tests on only some classes."""

    name: str

    def __call__(self, classifier: "_FoldClassifier", X: Any, y: Any, **options: Any) -> float:
        classes, scorer = classifier.classes_, get_scorer(self.name)
        if (tested := np.isin(classes, y)).all():
            return scorer(classifier, X, y, **options)
        if self.name.startswith(("roc_auc", "average_precision")) and tested.sum() < 2:
            return np.nan
        # Each class against the rest, averaged over the classes that are there.
        indicators = y[:, None] == classes[tested]
        if self.name.startswith("roc_auc_ovr"):
            average = "weighted" if self.name.endswith("weighted") else "macro"
            scores = classifier.predict_proba(X)[:, tested]
            return roc_auc_score(indicators, scores, average=average, **options)
        if self.name == "average_precision":
            scores = classifier.decision_function(X)[:, tested]
            return average_precision_score(indicators, scores, **options)
        if self.name in _NEED_LABELS:
            options["labels"] = classes
        with config_context(enable_metadata_routing=True):  # Only then is ``labels`` passed on.
            return scorer(classifier, X, y, **options)

    def __repr__(self) -> str:
        return repr(self.name)


class _FoldClassifier(ClassifierMixin, BaseEstimator):
    """Stands for a fold's classifier before a scorer, and answers for the held-out samples alone.

    The scorer is given those samples after any log transform and without their column names, so
    there is no telling whether other data that it passes have been prepared in the same way.
    """

    def __init__(self, classes: Any, scores: Floats, held_out: Any) -> None:
        self.classes = self.classes_ = classes
        self.scores = scores
        self.held_out = held_out

    def _scores(self, X: Any) -> Floats:
        if np.shape(X) != self.held_out.shape or (self.held_out != validate.as_matrix(X)).sum():
            raise ValueError(
                "scoring may ask only about the held-out samples that it is given, unchanged. To "
                "score on other data, tune MSDA with scikit-learn's GridSearchCV."
            )
        return self.scores.copy()

    def predict(self, X: Any) -> Any:
        return self.classes_[self._scores(X).argmax(axis=1)]

    def predict_proba(self, X: Any) -> Floats:
        return softmax(self._scores(X), axis=1)

    def decision_function(self, X: Any) -> Floats:
        scores = self._scores(X)
        return np.diff(scores)[:, 0] if len(self.classes_) == 2 else scores
