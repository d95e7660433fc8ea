"""What each fold's fits say of the samples that it held out."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.estimators.folds import Splits
from msdacvx.results import Path, is_certified, projections_of
from msdacvx.rule import first_best


class HeldOut(NamedTuple):
    """One fold's results for L candidates. Classes are positions among those of all the samples."""

    predicted: Indices  # (L, test samples); -1 where there is no certified solution.
    scores: Floats | None  # (L, K, test samples), if asked for; -inf for a class the fold lacks.
    supports: list[Indices]
    met_floor: bool

    @classmethod
    def of(
        cls, path: Path, size: int, X: Any, test: Indices, priors: Floats | None, n_scores: int
    ) -> "HeldOut":
        """For a path that was to have ``size`` λs. ``n_scores`` is K, or 0 to keep no scores."""
        predicted, projections = np.full((size, len(test)), -1), projections_of(path)
        scores, supports = np.full((size, n_scores, len(test)), -np.inf), [np.empty(0, int)] * size
        assert projections is not None
        if solved := len(path):
            present = projections.design.classes
            priors = None if priors is None else priors[present] / priors[present].sum()
            if n_scores:
                scores[:solved, present] = np.dstack(list(projections.scores(X, test, priors)))
                labels = first_best(scores[:solved])
            else:
                labels = present[projections.winners(X, test, priors).T]
            np.copyto(predicted[:solved], labels, where=is_certified(path)[:, None])
            used: Any = projections.thetas.any(axis=2)
            supports[:solved] = [projections.features[rows] for rows in used]
        return cls(predicted, scores if n_scores else None, supports, path.stop_reason == "floor")

    def part(self, which: slice) -> "HeldOut":
        scores = None if self.scores is None else self.scores[which]
        return HeldOut(self.predicted[which], scores, self.supports[which], self.met_floor)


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
    run = Parallel(n_jobs, prefer="threads" if threads else "processes", return_as="generator")
    jobs = (delayed(_run)(fit, os.getpid(), X, codes, *part) for part in splits)
    results = []
    with one_thread(), progress(len(splits), "folds") as report:
        for result in run(jobs):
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
