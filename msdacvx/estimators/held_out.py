"""What each fold's fits say of the samples that it held out."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from joblib import delayed
from scipy.special import softmax
from threadpoolctl import ThreadpoolController

from msdacvx._utils.progress import progress, results_as_ready
from msdacvx._utils.types import Floats, Indices
from msdacvx.api.solution import Path, is_certified, projections_of
from msdacvx.estimators.folds import Splits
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
    met_floor: bool

    @classmethod
    def of(
        cls,
        path: Path,
        size: int,
        X: Any,
        codes: Indices,
        test: Indices,
        priors: Floats | None,
        measures: Measures,
    ) -> "HeldOut":
        """For a path that was to have ``size`` λs."""
        projections = projections_of(path)
        assert projections is not None
        trained, solved = projections.design.classes, len(path)
        predicted: Any = np.full((size, len(test)), -1, dtype=np.int32)
        brier_sums = np.zeros((size, len(measures.factors), measures.n_classes))
        rules: list[LinearRule | None] = [None] * size
        supports = [np.empty(0, int)] * size
        if solved:
            priors = None if priors is None else priors[trained] / priors[trained].sum()
            start = 0
            for scores in projections.scores(X, test, priors):
                block = slice(start, start + scores.shape[2])
                predicted[:solved, block] = trained[first_best(scores)]
                if measures.factors:
                    truth = codes[test[block]]
                    brier_sums[:solved] += _brier_sums(scores, trained, truth, measures)
                start = block.stop
            uncertified = np.flatnonzero(~is_certified(path))
            predicted[uncertified], brier_sums[uncertified] = -1, 0
            if measures.keep_rules:
                rules[:solved] = [projections.rule(index, priors) for index in range(solved)]
            used: Any = projections.thetas.any(axis=2)
            supports[:solved] = [projections.features[rows] for rows in used]
        return cls(predicted, brier_sums, rules, supports, trained, path.stop_reason == "floor")

    def part(self, which: slice) -> "HeldOut":
        return self._replace(
            predicted=self.predicted[which],
            brier_sums=self.brier_sums[which],
            rules=self.rules[which],
            supports=self.supports[which],
        )

    def followed_by(self, other: "HeldOut") -> "HeldOut":
        """The same fold, with the other's candidates after these."""
        return self._replace(
            predicted=np.vstack([self.predicted, other.predicted]),
            brier_sums=np.vstack([self.brier_sums, other.brier_sums]),
            rules=self.rules + other.rules,
            supports=self.supports + other.supports,
        )


def _brier_sums(scores: Floats, trained: Indices, truth: Indices, measures: Measures) -> Floats:
    """Of shape (L, factors, K), from scores of shape (L, trained classes, samples)."""
    membership = np.eye(measures.n_classes)[truth]
    indicators = np.ascontiguousarray(membership[:, trained].T)
    unseen = 1 - indicators.sum(axis=0)  # A class that the fold lacks is given probability 0.
    sums = []
    for factor in measures.factors:
        errors = softmax(factor * scores, axis=1) - indicators
        sums.append((np.einsum("lkn,lkn->ln", errors, errors) + unseen) @ membership)
    return np.stack(sums, axis=1)


def run_folds(
    fit: Callable[..., Any],
    X: Any,
    codes: Indices,
    splits: Splits,
    n_jobs: int | None,
    *,
    threads: bool,
) -> list[Any]:
    """``fit(X, codes, train, test)`` for each split.

    Each fold gets one BLAS thread for any ``n_jobs``: none too many, and identical rounding.
    """
    prefer = "threads" if threads else "processes"
    jobs = (delayed(_run)(fit, os.getpid(), X, codes, *part) for part in splits)
    results = []
    with one_thread(), progress(len(splits), "folds") as report:
        for result in results_as_ready(jobs, n_jobs, ordered=True, prefer=prefer):
            results.append(result)
            report(len(results))
    return results


def _run(fit: Callable[..., Any], caller: int, *fold: Any) -> Any:
    with nullcontext() if os.getpid() == caller else one_thread():
        return fit(*fold)


def one_thread() -> Any:
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")  # Finding the libraries is slow.
