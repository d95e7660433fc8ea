"""The cross-validation loop that `MSDACV` and `AutoMSDA` share.

Each fold builds a problem from its training samples, solves one or more paths, and classifies its
held-out samples at every λ. The classifiers differ only in which paths they solve.
"""

import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from threadpoolctl import ThreadpoolController

from msdacvx._utils.progress import map_in_parallel
from msdacvx._utils.types import Floats, Indices
from msdacvx.api.solution import Path, is_certified, projections_of
from msdacvx.estimators.folds import Splits
from msdacvx.estimators.preparation import Preparation, Samples
from msdacvx.problem import Problem
from msdacvx.problem.rule import LinearRule, first_best


class Measures(NamedTuple):
    """What a fold must report besides its predicted classes."""

    n_classes: int  # Among all the samples.
    factors: tuple[float, ...] = ()  # The Brier score is found with the scores times each of these.
    keep_rules: bool = False  # A scikit-learn scorer needs each candidate's classifier.


class HeldOut(NamedTuple):
    """One fold's results for L candidates. Classes are positions among those of all the samples.

    The class scores are not kept, since they would take L·K numbers for each sample.
    """

    predicted: Indices  # (L, test samples); -1 where there is no certified solution.
    brier_sums: Floats  # (L, factors, K), summed over the test samples of each class.
    rules: list[LinearRule | None]  # None if not asked for, or if there is no solution.
    supports: list[Indices]
    trained: Indices  # The classes that the fold trained on, which are those that its rules score.
    met_floor: bool  # Whether a path stopped at the floor, the λ below which there is no minimum.

    def part(self, which: slice) -> "HeldOut":
        return self._replace(
            predicted=self.predicted[which],
            brier_sums=self.brier_sums[which],
            rules=self.rules[which],
            supports=self.supports[which],
        )


class FoldFit(NamedTuple):
    """What is done in every fold. It holds no samples, so it is cheap to send to a worker."""

    solve: Callable[[Problem], list[Path]]
    n_lambdas: int  # Of each path, unless the path stops early.
    preparation: Preparation
    priors: Floats | None
    measures: Measures

    def held_out(self, samples: Samples, train: Indices, test: Indices) -> HeldOut:
        """The candidates are the λs of each path in turn."""
        X, codes, weights = samples.X, samples.codes, samples.each_weight
        paths = self.solve(self.preparation.problem(samples, train))
        size, trained, measures = (
            len(paths) * self.n_lambdas,
            np.unique(codes[train]),
            self.measures,
        )
        priors = None if self.priors is None else self.priors[trained] / self.priors[trained].sum()
        predicted: Any = np.full((size, len(test)), -1, dtype=np.int32)
        brier_sums = np.zeros((size, len(measures.factors), measures.n_classes))
        rules: list[LinearRule | None] = [None] * size
        supports = [np.empty(0, int)] * size
        for first, path in zip(range(0, size, self.n_lambdas), paths, strict=True):
            if len(path) == 0:
                continue
            projections, solved = projections_of(path), slice(first, first + len(path))
            assert projections is not None
            for block, scores in projections.scores(X, test, priors):
                predicted[solved, block] = trained[first_best(scores)]
                if measures.factors:
                    truth = codes[test[block]], weights[test[block]]
                    brier_sums[solved] += _brier_sums(scores, trained, *truth, measures)
            uncertified = first + np.flatnonzero(~is_certified(path))
            predicted[uncertified], brier_sums[uncertified] = -1, 0
            if measures.keep_rules:
                rules[solved] = [projections.rule(index, priors) for index in range(len(path))]
            used: Any = projections.thetas.any(axis=2)
            supports[solved] = [projections.features[rows] for rows in used]
        met_floor = any(path.stop_reason == "floor" for path in paths)
        return HeldOut(predicted, brier_sums, rules, supports, trained, met_floor)


def _brier_sums(
    scores: Floats, trained: Indices, truth: Indices, weights: Floats, measures: Measures
) -> Floats:
    """Brier scores summed by class, (L, factors, K), from scores (L, trained classes, samples)."""
    membership = np.eye(measures.n_classes)[truth]
    indicators = np.ascontiguousarray(membership[:, trained].T)
    unseen = 1 - indicators.sum(axis=0)  # A class that the fold lacks is given probability 0.
    sums = []
    for factor in measures.factors:
        errors = softmax(factor * scores, axis=1) - indicators
        sums.append((np.einsum("lkn,lkn->ln", errors, errors) + unseen) * weights @ membership)
    return np.stack(sums, axis=1)


def run_folds(
    fit: FoldFit, samples: Samples, splits: Splits, n_jobs: int | None, *, threads: bool
) -> list[HeldOut]:
    """Fit every fold, on threads or on processes.

    Each fold gets one BLAS thread whatever ``n_jobs`` is. The cores are then not oversubscribed,
    and the results are the same to the last bit.
    """
    prefer = "threads" if threads else "processes"
    folds = ((fit, os.getpid(), samples, *part) for part in splits)
    with one_thread():
        return map_in_parallel(
            _run, folds, total=len(splits), label="folds", n_jobs=n_jobs, prefer=prefer
        )


def _run(fit: FoldFit, caller: int, *fold: Any) -> HeldOut:
    """The limit on BLAS threads is per process, so only a worker process sets its own."""
    with nullcontext() if os.getpid() == caller else one_thread():
        return fit.held_out(*fold)


def one_thread() -> Any:
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")  # Finding the libraries is slow.
