"""Fit the path on each fold's training samples, and predict the samples held out."""

import os
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.estimators.preparation import Preparation
from msdacvx.penalties import Penalty
from msdacvx.problem import ClassEncoding
from msdacvx.problem.problem import problem_of_samples
from msdacvx.results import as_path, projections_of
from msdacvx.solvers.base import Request
from msdacvx.solvers.grids import FoldGrid
from msdacvx.solvers.path import bind_with_pilot, solve_grid, solve_lambdas
from msdacvx.solvers.presolve import presolve


class FoldFit(NamedTuple):
    """What each fold needs and no more, so that it pickles small. Classes are positions."""

    preparation: Preparation
    lambdas: Floats
    likely: Indices
    automatic_grid: bool
    penalty: Penalty | None
    solver: str
    tol: float
    max_iter: int
    priors: Floats | None

    def predict(self, X: Any, codes: Indices, train: Indices, test: Indices) -> Indices:
        """Classes of shape (len(test), len(lambdas)); -1 where there is no certified solution."""
        counts = np.bincount(codes[train])
        present = counts.nonzero()[0]
        if not 2 <= len(present) < len(train) or len(test) == 0:
            raise ValueError(
                f"A fold trains on {len(train)} samples in {len(present)} classes and tests on "
                f"{len(test)}, which is too few. Use other folds, or MSDA with a fixed λ."
            )
        reference = int((present == self.preparation.reference).argmax())  # The first if absent.
        encoding = ClassEncoding(present, counts[present], reference, self.preparation.contrast)
        problem = problem_of_samples(X, train, present.searchsorted(codes[train]), encoding)
        penalty = bind_with_pilot(self.penalty, self.preparation.rescale(problem))
        if self.solver != "cvxpy":
            penalty = penalty.trusting_prox(objectives=False)
        request = Request(
            self.tol, self.tol, self.max_iter, problem.n_features, self.solver, likely=self.likely
        )
        if self.automatic_grid and self.lambdas.all():
            result = solve_grid(presolve(penalty), FoldGrid(self.lambdas), request)
        else:
            result = solve_lambdas(penalty, self.lambdas, request)

        predicted = np.full((len(test), len(self.lambdas)), -1)
        if len(result.lambdas):
            priors = self.priors
            if priors is not None:
                priors = priors[present] / priors[present].sum()
            projections = projections_of(as_path(penalty, result, self.tol))
            assert projections is not None
            labels = present[projections.winners(X, test, priors)]
            certified = result.residuals.optimality_error <= self.tol
            np.copyto(predicted[:, : len(certified)], labels, where=certified)
        return predicted


def predict_held_out(
    fit: FoldFit,
    X: Any,
    codes: Indices,
    splits: list[tuple[Indices, Indices]],
    n_jobs: int | None,
    *,
    threads: bool,
) -> list[Indices]:
    """Each fold gets one BLAS thread for any ``n_jobs``: none too many, and identical rounding."""
    run = Parallel(n_jobs, prefer="threads" if threads else "processes", return_as="generator")
    jobs = (delayed(_predict)(fit, os.getpid(), X, codes, *part) for part in splits)
    predictions = []
    with _blas().limit(limits=1), progress(len(splits), "folds") as report:
        for predicted in run(jobs):
            predictions.append(predicted)
            report(len(predictions))
    return predictions


def _predict(fit: FoldFit, caller: int, *fold: Any) -> Indices:
    with nullcontext() if os.getpid() == caller else _blas().limit(limits=1):
        return fit.predict(*fold)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")  # Finding the libraries is slow.
