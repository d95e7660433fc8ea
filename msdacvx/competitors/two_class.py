"""LPD, ROAD and DSDA as classifiers. Each has a certified ``solution_``."""

from typing import Any

from msdacvx import _validation as validate
from msdacvx._types import Floats
from msdacvx.competitors.base import Competitor
from msdacvx.problem import Problem
from msdacvx.results import Solution
from msdacvx.solving import solve_path
from msdacvx.two_class import dsda, lpd, road


class _TwoClass(Competitor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _solve(self, problem: Problem, X: Any, y: Any) -> Solution:
        raise NotImplementedError

    def _directions(self, problem: Problem, X: Any, y: Any) -> Floats:
        if problem.delta.shape[1] != 1:
            raise ValueError(
                f"Only binary classification is supported. {type(self).__name__} was given "
                f"{problem.delta.shape[1] + 1} classes; use MSDA."
            )
        self.solution_ = self._solve(problem, X, y)
        return self.solution_.theta


class LPD(_TwoClass):
    """The linear programming discriminant (12), with `MSDA`'s default ``lam`` and its options."""

    def _solve(self, problem: Problem, X: Any, y: Any) -> Solution:
        default = 0.0
        if self.lam is None:
            path = solve_path(problem, n_lambdas=3)
            default = path[len(path) // 2].lam
        return lpd(problem, self._lam_or(default), tol=self.tol)


class ROAD(_TwoClass):
    """The regularised optimal affine discriminant (13), with `MSDA`'s options.

    ``lam`` is by default a tenth of the features' mean variance over the largest |δ_j|.
    """

    def _solve(self, problem: Problem, X: Any, y: Any) -> Solution:
        default = 0.1 * float(problem.factor.variances.mean()) / (problem.delta_size or 1)
        return road(problem, self._lam_or(default), tol=self.tol)


class DSDA(_TwoClass):
    """Direct sparse discriminant analysis (14), with `MSDA`'s options.

    ``lam`` is by default a tenth of the least λ at which the solution is zero.
    """

    def _solve(self, problem: Problem, X: Any, y: Any) -> Solution:
        assert problem.design is not None
        if (scale := problem.design.scale) is not None:
            X = (X.toarray() if validate.is_sparse(X) else X) * scale
        top = 2 * float(problem.design.counts.prod()) / len(y) * problem.delta_size
        return dsda(X, y, self._lam_or(top / 10), tol=self.tol)
