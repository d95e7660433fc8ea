"""The cross-validation that `MSDACV` and `AutoMSDA` share: the folds' paths, losses and best λ.

Each fold builds a problem from its training samples and solves one or more paths. The classifiers
differ only in which paths they solve. The held-out samples are then scored at every λ.

Two corrections are learnt from those scores, which have the shape (λs, K, held-out samples). θ is
chosen to separate the training samples, so their class means overstate the true ones. That makes
the probabilities overconfident. With covariates, it also lets a batch predict the class.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import average_precision_score, get_scorer, get_scorer_names, roc_auc_score
from threadpoolctl import ThreadpoolController

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import map_in_parallel
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.folds import Splits, n_disjoint
from msdacvx.model.columns import Samples
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.problem import Problem
from msdacvx.problem.rule import Projections, first_best
from msdacvx.solvers.path.solution import Path

# The score of a class that a fold did not train on. Scorers refuse an infinite one.
_NEVER = -1e300
_LARGEST_FACTOR = 8.0
_LEAST_SPREAD = 1e-3  # Useless scores are shrunk to this size, which still keeps their order.
_NEWTON_STEPS = 40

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


class Fold(NamedTuple):
    """One fold's classifiers along one path."""

    projections: Projections
    certified: Indices  # A mask over the λs. It is false past the end of a path that stops early.
    trained: Indices  # The classes that the fold trained on, as positions among all the classes.
    met_floor: bool  # Whether the path stopped at the floor, the λ below which there is no minimum.

    def support(self, index: int) -> Indices:
        return self.projections.features[self.projections.thetas[index].any(axis=1)]


class Scores(NamedTuple):
    """The corrected class scores of the held-out samples at some λs, and the corrections."""

    values: Floats  # (λs, K, held-out samples)
    calibration: Floats  # (λs,)
    batch_correction: Floats | None  # (λs, K, K), if there are covariates.


@dataclass(frozen=True, eq=False)
class CVResult:
    """Every fold's classifiers along one path. Held-out samples are listed fold after fold."""

    samples: Samples
    splits: Splits
    folds: list[Fold]
    priors: Floats | None

    @cached_property
    def tested(self) -> Indices:
        return np.concatenate([test for _, test in self.splits])

    @cached_property
    def places(self) -> list[slice]:
        """Where each fold's samples are in `tested`."""
        ends = np.cumsum([0] + [len(test) for _, test in self.splits])
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def certified(self) -> Indices:
        """A mask of shape (folds, λs)."""
        return np.array([fold.certified for fold in self.folds])

    @property
    def met_floor(self) -> bool:
        return any(fold.met_floor for fold in self.folds)

    @cached_property
    def mean_sizes(self) -> Floats:
        """The mean number of features that the folds select at each λ."""
        sizes = np.zeros(self.certified.shape)
        for row, fold in zip(sizes, self.folds, strict=True):
            thetas = fold.projections.thetas
            row[: len(thetas)] = thetas.any(axis=2).sum(axis=1)
        return sizes.mean(axis=0)

    def batches(self) -> Iterator[slice]:
        """Runs of λs whose scores take less memory than X does, unless X is small."""
        count, entries = self.certified.shape[1], max(2**17, self.samples.X.size // 8)
        length = max(1, entries // (len(self.samples.classes) * len(self.tested)))
        return (slice(start, min(start + length, count)) for start in range(0, count, length))

    def scores(self, which: slice, *, calibrated: bool, shares: Floats | None = None) -> Scores:
        """The scores are 0 where a fold has no solution. Calibration changes no predicted class.

        ``shares`` holds a factor for each fold's scores, which is applied before calibration.
        """
        shape = which.stop - which.start, len(self.samples.classes), len(self.tested)
        values, trained = np.zeros(shape), np.zeros(shape[1:], bool)
        weights = np.zeros((shape[0], shape[2]))
        # Repeated folds test each sample several times, and it must still count only once.
        own = self.samples.each_weight[self.tested] / np.bincount(self.tested)[self.tested]
        for fold, place in zip(self.folds, self.places, strict=True):
            trained[fold.trained, place] = True
            weights[:, place] = fold.certified[which, None] * own[place]
            priors = None if self.priors is None else self.priors[fold.trained]
            priors = None if priors is None else priors / priors.sum()
            blocks = fold.projections.scores(self.samples.X, self.tested[place], priors, which)
            for block, scores in blocks:
                values[:, :, place][: len(scores), fold.trained, block] = scores
        values = np.where(weights[:, None] > 0, values, 0)
        correction = None
        if self.samples.columns.covariates:
            correction = self._correct_for_batches(values, which, weights)
        if shares is not None:
            values *= np.repeat(shares, [len(test) for _, test in self.splits])
        factors = np.ones(shape[0])
        if calibrated:
            truth = self.samples.codes[self.tested]
            factors = calibration(values, trained, truth, weights)
            values *= factors[:, None, None]
        values[:, ~trained] = _NEVER
        return Scores(values, factors, correction)

    def _correct_for_batches(self, values: Floats, which: slice, weights: Floats) -> Floats:
        """Learn `batch_correction`, and apply it to the scores in place."""
        covariates, (count, size, _) = self.samples.covariate_values, values.shape
        centred, expected = np.zeros(values.shape), np.zeros(values.shape)
        means, shares = np.zeros((len(self.folds), count, size, size)), np.zeros(values.shape[1:])
        centring, average = np.eye(size) - 1 / size, np.zeros((count, size, size))
        for fold, place, own in zip(self.folds, self.places, means, strict=True):
            projections, test, trained = fold.projections, self.tested[place], fold.trained
            C = covariates[test]
            adjustment = projections.preprocessor.adjustment if projections.preprocessor else None
            assert adjustment is not None
            found = projections.mean_scores(which)
            own[: len(found), trained[:, None], trained] = found
            own[~fold.certified[which]] = 0
            shares[trained, place] = adjustment.class_shares(C).T
            if len(trained) < size:  # Such a fold is corrected, but teaches nothing.
                continue
            # Near the floor the folds' scores differ greatly in size, so each is scaled to 1.
            scale = centring / np.maximum(np.einsum("lkk->l", own), 1e-100)[:, None, None]
            plain = values[:, :, place] - adjustment.class_scores(C).T
            plain[: len(found)] -= projections.rules(self.priors, which)[1][:, :, None]
            classes = np.eye(size)[:, self.samples.codes[test]] - projections.priors(None)[:, None]
            centred[:, :, place] = scale @ (plain - own @ shares[:, place])
            expected[:, :, place] = scale @ own @ (classes - shares[:, place])
            average += scale @ own @ centring
        centred = np.where(weights[:, None] > 0, centred, 0)
        correction = batch_correction(average, centred, expected, weights)
        for place, own in zip(self.places, means, strict=True):
            values[:, :, place] -= own @ correction @ shares[:, place]
        return correction


@dataclass(frozen=True, eq=False)
class Candidate:
    """One setting, such as a penalty or a ridge: the folds' results along its path, and its λ."""

    setting: Any
    result: CVResult
    errors: Floats  # (folds, λs)
    losses: Floats
    curve: Floats  # The loss that stands for each λ: the mean over the folds, perhaps smoothed.
    index: int

    @property
    def chosen_losses(self) -> Floats:
        return self.losses[:, self.index]


def sparsest(finalists: list[Candidate]) -> Candidate:
    """Of candidates that predict about equally well, the one whose folds select fewest features.

    Among equals it is the one with the least loss, and then the first.
    """
    return min(finalists, key=lambda one: (one.result.mean_sizes[one.index], one.curve[one.index]))


def cross_validate_paths(
    samples: Samples,
    splits: Splits,
    preprocessor: Preprocessor,
    solve_paths: Callable[[Problem], list[Path]],
    *,
    n_lambdas: int,
    priors: Floats | None,
    n_jobs: int | None,
    threads: bool,
) -> list[CVResult]:
    """A result for each of the paths, which have ``n_lambdas`` points unless they stop early.

    The folds run on threads or on processes. Each gets one BLAS thread whatever ``n_jobs`` is. The
    cores are then not oversubscribed, and the results are the same to the last bit.
    """
    prefer = "threads" if threads else "processes"
    fit = partial(_fit_fold, preprocessor, solve_paths, n_lambdas, os.getpid())
    tasks = ((samples, train) for train, _ in splits)
    with one_thread():
        by_fold = map_in_parallel(
            fit, tasks, total=len(splits), label="folds", n_jobs=n_jobs, prefer=prefer
        )
    return [CVResult(samples, splits, list(folds), priors) for folds in zip(*by_fold, strict=True)]


def _fit_fold(
    preprocessor: Preprocessor,
    solve_paths: Callable[[Problem], list[Path]],
    n_lambdas: int,
    caller: int,
    samples: Samples,
    train: Indices,
) -> list[Fold]:
    # The limit on BLAS threads is per process, so only a worker process sets its own.
    with nullcontext() if os.getpid() == caller else one_thread():
        paths = solve_paths(preprocessor.problem(samples, train))
    folds, trained = [], np.unique(samples.codes[train])
    for path in paths:
        projections = path.projections
        assert projections is not None
        certified = np.pad(path.certified, (0, n_lambdas - len(path)))
        folds.append(Fold(projections, certified, trained, path.stop_reason == "floor"))
    return folds


def one_thread() -> Any:
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")  # Finding the libraries is slow.


def calibration(scores: Floats, trained: Floats, truth: Indices, weights: Floats) -> Floats:
    """For each candidate, the factor on its scores with the least held-out log-loss.

    This is temperature scaling (Guo, Pleiss, Sun and Weinberger, 2017). The targets are smoothed
    by 1/(n + 2), as Platt (1999) does, so that n correct predictions cannot justify certainty.
    ``trained`` is a mask of the classes that each sample's fold knew, of shape (K, samples), and
    ``weights`` has the shape (candidates, samples).
    """
    is_true = np.arange(len(trained))[:, None] == truth
    weights = weights * (is_true & trained).any(axis=0)
    total = weights.sum(axis=1)
    doubt = 1 / (total[:, None, None] + 2)
    targets = np.where(is_true, 1 - doubt, doubt * trained / (trained.sum(axis=0) - 1))
    scores = (scores - np.where(trained, scores, -np.inf).max(axis=1, keepdims=True)) * trained
    wanted = np.einsum("lkn,lkn,ln->l", targets, scores, weights)
    spread = np.einsum("ln,ln->l", -scores.min(axis=1), weights) / np.maximum(total, 1e-300)
    least = np.minimum(_LEAST_SPREAD / np.maximum(spread, 1e-300), 1)
    # The loss is convex in the factor. Its slope is concave for two classes, so that Newton's
    # method rises to the minimum from below; with more classes it may overshoot, and return.
    factors = least
    for _ in range(_NEWTON_STEPS):
        chances = np.exp(factors[:, None, None] * scores) * trained
        chances /= chances.sum(axis=1, keepdims=True)
        chances *= scores
        means = chances.sum(axis=1)
        variances = np.einsum("lkn,lkn->ln", chances, scores) - means**2
        slope, curvature = (np.einsum("ln,ln->l", part, weights) for part in (means, variances))
        step = (wanted - slope) / np.maximum(curvature, 1e-300)
        before = factors
        factors = np.clip(factors + step, np.maximum(least, factors / 2), _LARGEST_FACTOR)
        if (np.abs(factors - before) <= 1e-3 * before).all():
            break
    return np.where(spread > 0, factors, 1.0)


def batch_correction(
    class_means: Floats, centred: Floats, expected: Floats, weights: Floats
) -> Floats:
    """For each candidate, the share of the training class means that held-out samples do not show.

    Within the classes, the covariates' slopes are estimated against the training class means. If
    the classes are spread unevenly over the batches, any excess in those means becomes a false
    shift of each batch, towards its commonest class. The rule's preprocessor takes it out.

    ``centred`` holds the scores after each batch is simply centred, and ``expected`` what they
    would be if the training means were true. ``class_means`` is the folds' average of those means.
    Some classes may truly differ and others not, so each of its eigenvectors gets its own share,
    and the result is a K × K matrix.
    """
    directions = np.linalg.eigh(class_means)[1]
    found, expected = (directions.swapaxes(1, 2) @ part for part in (centred, expected))
    information = np.maximum(np.einsum("lkn,lkn,ln->lk", expected, expected, weights), 1e-300)
    shown = np.einsum("lkn,lkn,ln->lk", found, expected, weights) / information
    misses = (found - shown[:, :, None] * expected) * expected / information[:, :, None]
    variance = np.einsum("lkn,lkn,ln->lk", misses, misses, weights)
    # A share within a standard error of 0 counts as 0, or tuning would pick out the lucky ones.
    # This is Breiman's non-negative garrote.
    shown = np.clip(shown - variance / np.maximum(shown, 1e-100), 0, 1)
    return (directions * (1 - shown[:, None, :])) @ directions.swapaxes(1, 2)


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
