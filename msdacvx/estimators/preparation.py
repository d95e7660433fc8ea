"""From training samples to a `Problem`: moments, standardising and screening.

Every classifier builds its problem here, and so does every fold from its own training samples.
Whatever is learnt from the samples therefore belongs here, where held-out samples cannot leak in.
"""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem import ClassEncoding, Problem
from msdacvx.problem.problem import position_of, problem_of_samples


class Preparation(NamedTuple):
    """The settings of a classifier that define its problem, apart from the penalty."""

    reference: Any = None
    contrast: str = "reference"
    standardize: bool = False
    screen: int | None = None
    covariance: str = "pooled"

    def problem(self, X: Any, y: Any, names: tuple[str, ...] | None = None) -> Problem:
        return self._scaled(self.unscaled_problem(X, y, names))

    def unscaled_problem(self, X: Any, y: Any, names: tuple[str, ...] | None = None) -> Problem:
        if self.covariance == "pooled":
            validate.one_of(self.contrast, "contrast", ("reference", "symmetric"))
        X = validate.as_matrix(X)
        classes, codes = validate.encode_labels(y, X.shape[0])
        reference = position_of(self.reference, classes)
        return self._moments(X, np.arange(len(codes)), classes, codes, reference, names)

    def fold_problem(self, X: Any, codes: Indices, train: Indices) -> Problem:
        """The problem of the rows ``train`` of a checked X, which may lack some classes.

        Its class labels, and ``self.reference``, are positions among the classes of all of X.
        """
        present, fold_codes = np.unique(codes[train], return_inverse=True)
        reference = int((present == self.reference).argmax())  # The first class if it is absent.
        return self._scaled(self._moments(X, train, present, fold_codes, reference, None))

    def _moments(
        self, X: Any, rows: Indices, classes: Any, codes: Indices, reference: int, names: Any
    ) -> Problem:
        counts = np.bincount(codes)
        encoding = ClassEncoding(classes, counts, reference, self.contrast, None, self.covariance)
        return problem_of_samples(X, rows, codes, encoding, names)

    def _scaled(self, problem: Problem) -> Problem:
        """Standardise and screen. A screened-out column keeps its place, with the factor 0."""
        if not self.standardize and self.screen is None:
            return problem
        scale, merits = self.factors_and_merits(problem)
        if self.screen is not None:
            ranking = np.argsort(-merits, kind="stable")
            scale[ranking[validate.count(self.screen, "screen") :]] = 0
        return problem.scaled(scale)

    def factors_and_merits(self, problem: Problem) -> tuple[Floats, Floats]:
        """Each column's standardising factor, and the share of its variance between classes."""
        n, variances = problem.factor.shape[0], problem.factor.variances
        between = (between_factor(problem) ** 2).sum(axis=0)
        total = problem.freedom * variances + between
        if self.covariance == "total":
            total = n * variances
        total = np.where(total > 0, total, n)
        # This share ranks columns as the F statistic does, even if none of the variance is within.
        return np.sqrt(n / total) if self.standardize else np.ones(len(total)), between / total


def between_factor(problem: Problem) -> Floats:
    """The (K, p) matrix with rows √n_k·(μ_k − μ): a factor of the between-class scatter."""
    assert problem.design is not None and problem.means is not None
    counts = problem.design.counts
    return np.sqrt(counts)[:, None] * (problem.means - counts @ problem.means / counts.sum())
