"""From training samples to a problem. Each fold repeats this on its own samples."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msdacvx._types import Floats
from msdacvx.problem import Problem


class Preparation(NamedTuple):
    reference: Any = None
    contrast: str = "reference"
    standardize: bool = False

    def problem(self, X: Any, y: Any, names: tuple[str, ...] | None = None) -> Problem:
        problem = Problem.from_data(X, y, self.reference, self.contrast)
        problem = replace(problem, feature_names=names)
        if not self.standardize:
            return problem
        variances = (problem.freedom * problem.factor.variances + between_squares(problem)) / len(y)
        return problem.scaled(1 / np.sqrt(np.where(variances > 0, variances, 1)))


def between_squares(problem: Problem) -> Floats:
    """Each feature's sum of squares between the classes."""
    assert problem.design is not None and problem.means is not None
    counts = problem.design.counts
    return counts @ (problem.means - counts @ problem.means / counts.sum()) ** 2
