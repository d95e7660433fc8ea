"""The cross-validation loop that `MSDACV` and `AutoMSDA` share.

Each fold builds a problem from its training samples and solves one or more paths. The classifiers
differ only in which paths they solve. The held-out samples are then scored at every λ.

Two corrections are learnt from those scores, which have the shape (λs, K, held-out samples). θ is
chosen to separate the training samples, so their class means overstate the true ones. That makes
the probabilities overconfident. With covariates, it also lets a batch predict the class.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from msdacvx._utils.errors import map_in_parallel
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.folds import Splits
from msdacvx.model.columns import Samples
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.problem import Problem
from msdacvx.problem.rule import Projections
from msdacvx.solvers.path.solution import Path

# The score of a class that a fold did not train on. Scorers refuse an infinite one.
_NEVER = -1e300
_LARGEST_FACTOR = 8.0
_LEAST_SPREAD = 1e-3  # Useless scores are shrunk to this size, which still keeps their order.
_NEWTON_STEPS = 40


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

    def scores(self, which: slice, *, calibrated: bool) -> Scores:
        """The scores are 0 where a fold has no solution. Calibration changes no predicted class."""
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
