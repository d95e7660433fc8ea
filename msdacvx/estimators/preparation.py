"""From training samples to a problem. Each fold repeats this on its own samples."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.problem import Problem


class Preparation(NamedTuple):
    reference: Any = None
    contrast: str = "reference"
    standardize: bool = False
    screen: int | None = None

    def problem(self, X: Any, y: Any, names: tuple[str, ...] | None = None) -> Problem:
        problem = Problem.from_data(X, y, self.reference, self.contrast)
        return self.rescale(replace(problem, feature_names=names))

    def rescale(self, problem: Problem) -> Problem:
        if not self.standardize and self.screen is None:
            return problem
        scale, merits = self.factors_and_merits(problem)
        if self.screen is not None:
            ranking = np.argsort(-merits, kind="stable")
            scale[ranking[validate.count(self.screen, "screen") :]] = 0
        return problem.scaled(scale)

    def factors_and_merits(self, problem: Problem) -> tuple[Floats, Floats]:
        """Each column's factor if it is kept, and what screening ranks it by."""
        n = problem.factor.shape[0]
        within = problem.freedom * problem.factor.variances
        between = (between_factor(problem) ** 2).sum(axis=0)
        total = np.where(within + between > 0, within + between, n)
        # The F statistic rises with between / total, which has no 0 to divide by.
        return np.sqrt(n / total) if self.standardize else np.ones(len(total)), between / total


def between_factor(problem: Problem) -> Floats:
    """The (K, p) matrix with rows √n_k·(μ_k − μ): a factor of the between-class scatter."""
    assert problem.design is not None and problem.means is not None
    counts = problem.design.counts
    return np.sqrt(counts)[:, None] * (problem.means - counts @ problem.means / counts.sum())
