"""The paths that `AutoMSDA` chooses among: group elastic nets on the total covariance."""

from dataclasses import replace

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import check
from msdacvx.penalties import GroupElasticNet
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.path.driver import solve_lambdas
from msdacvx.solvers.path.solution import Path, finished

RIDGES = (0.03, 0.3, 3.0)  # Against the features' unit variance. A larger one keeps more of them.
# Where features are near-copies, as in spectra, the classes may differ only in directions of tiny
# variance, which those ridges hide.
SMALL_RIDGE = 0.003
# Each ridge's values of λ over λ_max.
RATIOS = dict.fromkeys(RIDGES, np.geomspace(0.95, 0.03, 20))
RATIOS[SMALL_RIDGE] = np.geomspace(0.3, 0.003, 12)
# A pilot path picks the features under ``max_features``. Its ridge is small, because a large one
# selects correlated features together, and they would use up the limit with the same information.
_PILOT_TOL = 1e-4
_PILOT_RIDGE, _PILOT_RATIOS = 0.03, np.geomspace(0.95, 0.03, 60)


class RidgePaths:
    """Solves on only the features that pass screening, and returns paths of the whole problem."""

    def __init__(self, problem: Problem, max_features: int | None) -> None:
        assert problem.summary is not None and problem.summary.encoding.scale is not None
        self.problem, self.weights = problem, None
        self._restrict(np.flatnonzero(problem.summary.encoding.scale))
        if max_features is not None and max_features < len(self.features):
            self._restrict(self._strongest(max_features))
            self.weights = np.full(problem.n_features, np.inf)
            self.weights[self.features] = 1

    def _restrict(self, features: Indices) -> None:
        problem, self.features = self.problem, features
        factor, delta = problem.factor.subset(features), problem.delta[features]
        self.restricted = Problem(factor, delta, problem.freedom)

    def _strongest(self, count: int) -> Indices:
        """The ``count`` features with the largest gradients where a pilot path reaches that size.

        Those are the features that the pilot selected, and the ones nearest to entering.
        """
        pilot = self._solve(_PILOT_RIDGE, _PILOT_RATIOS, _PILOT_TOL, count).points
        gradient = self.restricted.delta
        if len(pilot.lambdas):
            gradient = self.restricted.gradient(pilot.features, pilot.thetas[-1])
        return np.sort(self.features[np.argsort(-lengths(gradient), kind="stable")[:count]])

    def _solve(self, ridge: float, ratios: Floats, tol: float, limit: int) -> Path:
        penalty = bind(GroupElasticNet(ridge), self.restricted)
        lambdas = (self.restricted.delta_size or 1.0) * ratios
        return solve_lambdas(penalty, lambdas, Request(tol, tol, MAX_ITER, limit))

    def path(self, ridge: float, tol: float, *, recheck: bool) -> Path:
        """The path at one ridge. ``recheck`` certifies it again, with all the features."""
        path = self._solve(ridge, RATIOS[ridge], tol, len(self.features))
        points = replace(path.points, features=self.features[path.points.features])
        penalty = bind(GroupElasticNet(ridge, weights=self.weights), self.problem)
        path = replace(
            path, points=points, n_features=self.problem.n_features, penalty=penalty.source
        )
        if recheck:
            path = replace(path, residuals=check(penalty, points, tol))
        return finished(path, self.problem, rule_ridge=ridge)


def fold_paths(
    problem: Problem, ridges: tuple[float, ...], max_features: int | None, tol: float
) -> list[Path]:
    """One path for each ridge."""
    paths = RidgePaths(problem, max_features)
    return [paths.path(ridge, tol, recheck=False) for ridge in ridges]
