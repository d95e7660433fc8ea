"""From training samples to a problem. Each fold repeats this on its own samples."""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.problem.problem import position_of, problem_of_samples


class Preparation(NamedTuple):
    reference: Any = None
    contrast: str = "reference"
    standardize: bool = False
    screen: int | None = None
    covariance: str = "pooled"

    def problem(self, X: Any, y: Any, names: tuple[str, ...] | None = None) -> Problem:
        return self.rescale(self.unscaled_problem(X, y, names))

    def unscaled_problem(self, X: Any, y: Any, names: tuple[str, ...] | None = None) -> Problem:
        if self.covariance == "pooled":
            validate.one_of(self.contrast, "contrast", ("reference", "symmetric"))
        X = validate.as_matrix(X)
        classes, codes = validate.encode_labels(y, X.shape[0])
        encoding = self._encoding(classes, np.bincount(codes), position_of(self.reference, classes))
        return problem_of_samples(X, np.arange(len(codes)), codes, encoding, names)

    def fold_problem(self, X: Any, codes: Indices, train: Indices) -> Problem:
        """Its classes, and ``reference``, are positions among those of all the samples."""
        counts = np.bincount(codes[train])
        present = counts.nonzero()[0]
        reference = int((present == self.reference).argmax())  # The first if it is absent.
        encoding = self._encoding(present, counts[present], reference)
        return self.rescale(
            problem_of_samples(X, train, present.searchsorted(codes[train]), encoding)
        )

    def _encoding(self, classes: Any, counts: Indices, reference: int) -> ClassEncoding:
        return ClassEncoding(classes, counts, reference, self.contrast, None, self.covariance)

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
        n, variances = problem.factor.shape[0], problem.factor.variances
        between = (between_factor(problem) ** 2).sum(axis=0)
        total = (
            n * variances if self.covariance == "total" else problem.freedom * variances + between
        )
        total = np.where(total > 0, total, n)
        # The F statistic rises with between / total, which has no 0 to divide by.
        return np.sqrt(n / total) if self.standardize else np.ones(len(total)), between / total


def between_factor(problem: Problem) -> Floats:
    """The (K, p) matrix with rows √n_k·(μ_k − μ): a factor of the between-class scatter."""
    assert problem.design is not None and problem.means is not None
    counts = problem.design.counts
    return np.sqrt(counts)[:, None] * (problem.means - counts @ problem.means / counts.sum())
