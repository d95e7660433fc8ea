"""The losses that cross-validation minimises, and the calibration of class scores."""

import warnings
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer, get_scorer_names

from msdacvx._types import Floats, Indices
from msdacvx.estimators.folds import Splits
from msdacvx.estimators.held_out import HeldOut

LOSS_NAMES = {"error": "error", "balanced_error": "balanced error", "brier": "Brier score"}
_SYNONYMS = {"accuracy": "error", "balanced_accuracy": "balanced_error", "neg_brier_score": "brier"}
# LDA on selected features is overconfident, often by orders of magnitude, and seldom the reverse.
_FACTORS = 2.0 ** np.arange(-8, 1.1, 0.5)


def checked_scoring(scoring: Any, default: str) -> Any:
    """One of our names, or a scikit-learn scorer."""
    scoring = default if scoring is None else scoring
    if callable(scoring):
        return scoring
    if isinstance(scoring, str):
        if (name := _SYNONYMS.get(scoring, scoring)) in LOSS_NAMES:
            return name
        if scoring in get_scorer_names():
            return get_scorer(scoring)
    raise ValueError(
        f"scoring must be one of {list(LOSS_NAMES)}, a scikit-learn scorer or its name, "
        f"not {scoring!r}."
    )


def sample_weights(scoring: Any, codes: Indices, splits: Splits) -> list[Floats]:
    """A fold's loss is its samples' losses times these.

    Classes are balanced over all the folds together, as one fold may lack a small class.
    """
    if scoring != "balanced_error":
        return [np.full(len(test), 1 / len(test)) for _, test in splits]
    counts = np.bincount(np.concatenate([codes[test] for _, test in splits]))
    return [len(splits) / np.count_nonzero(counts) / counts[codes[test]] for _, test in splits]


def fold_losses(
    scoring: Any, folds: list[HeldOut], X: Any, classes: Any, codes: Indices, splits: Splits
) -> Floats:
    """Of shape (folds, candidates); infinite where a fold has no certified solution."""
    weights = sample_weights(scoring, codes, splits)
    losses = np.full((len(folds), len(folds[0].predicted)), np.inf)
    for row, fold, (_, test), shares in zip(losses, folds, splits, weights, strict=True):
        solved, truth = fold.predicted[:, 0] >= 0, codes[test]
        if scoring == "error":
            row[solved] = (fold.predicted[solved] != truth).mean(axis=1)
        elif scoring == "balanced_error":
            row[solved] = (fold.predicted[solved] != truth) @ shares
        elif fold.scores is not None and scoring == "brier":
            row[solved] = brier_scores(fold.scores[solved], truth) @ shares
        elif fold.scores is not None:
            row[solved] = _scorer_losses(scoring, fold.scores[solved], X[test], classes, truth)
    return losses


def brier_scores(scores: Floats, truth: Indices) -> Floats:
    """Summed over the classes, from scores of shape (L, K, n)."""
    errors = softmax(scores, axis=1) - (np.arange(scores.shape[1])[:, None] == truth)
    return np.einsum("lkn,lkn->ln", errors, errors)


def calibrate(
    folds: list[HeldOut], codes: Indices, splits: Splits, weights: list[Floats]
) -> tuple[Floats, list[HeldOut]]:
    """For each candidate, the factor on its scores with the least held-out Brier score."""
    certain = [np.where(f.predicted[:, None] < 0, 0, f.scores) for f in folds]  # type: ignore[arg-type]
    scores, shares = np.dstack(certain), np.concatenate(weights)
    truth = np.concatenate([codes[test] for _, test in splits])
    losses = np.array([brier_scores(factor * scores, truth) @ shares for factor in _FACTORS])
    factors = _FACTORS[losses.argmin(axis=0)]
    scaled = (part * factors[:, None, None] for part in certain)
    return factors, [fold._replace(scores=part) for fold, part in zip(folds, scaled, strict=True)]


def _scorer_losses(scorer: Any, scores: Floats, X: Any, classes: Any, truth: Indices) -> Floats:
    with warnings.catch_warnings(action="ignore"):  # An empty model predicts one class only.
        values = np.array([scorer(_Scored(classes, part.T), X, classes[truth]) for part in scores])
    if not np.isfinite(values).all():
        raise ValueError(
            f"{scorer!r} is not finite on a fold that tests on {len(set(truth))} of the "
            f"{len(classes)} classes. Use fewer folds, or another scoring."
        )
    return -values


class _Scored(ClassifierMixin, BaseEstimator):
    """Stands for a fold's classifier before a scorer, which asks about the held-out samples."""

    def __init__(self, classes: Any, scores: Floats) -> None:
        self.classes = self.classes_ = classes
        self.scores = scores

    def predict(self, X: Any) -> Any:
        return self.classes_[self.scores.argmax(axis=1)]

    def predict_proba(self, X: Any) -> Floats:
        return softmax(self.scores, axis=1)

    def decision_function(self, X: Any) -> Floats:
        return np.diff(self.scores)[:, 0] if len(self.classes_) == 2 else self.scores
