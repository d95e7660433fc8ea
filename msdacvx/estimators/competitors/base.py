"""Each competitor finds directions; LDA on the projections then classifies, as for MSDA."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn_unconverged
from msdacvx._utils.types import Floats
from msdacvx.estimators.base import ProjectionClassifier
from msdacvx.model.columns import Samples
from msdacvx.model.fitted import FittedModel
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.problem import Problem
from msdacvx.problem.rule import Projections


class Competitor(ProjectionClassifier):
    def __init__(
        self,
        lam: float | None = None,
        *,
        standardize: bool = False,
        screen: int | None = None,
        priors: Any = None,
        tol: float = 1e-6,
    ) -> None:
        self.lam = lam
        self.standardize = standardize
        self.screen = screen
        self.priors = priors
        self.tol = tol

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        """The discriminant directions, of shape (p, K-1), in the problem's units."""
        raise NotImplementedError

    def _lam_or(self, default: float) -> float:
        self.lam_ = default if self.lam is None else validate.non_negative(self.lam, "lam")
        return self.lam_

    def fit(self, X: Any, y: Any) -> Self:
        """Find the directions, and fit LDA on the projections.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.

        Returns
        -------
        Self
            This classifier. A fit that misses ``tol`` comes with a ``ConvergenceWarning``.

        Raises
        ------
        InfeasibleError
            If the constraint of `LPD` or `ROAD` cannot be met.
        ValueError
            If a parameter is invalid, `Problem.from_data` refuses the data, or a two-class method
            is given more classes.
        """
        self._fit(self._samples(X, y))
        return self

    def _fit(self, samples: Samples) -> None:
        validate.fraction(self.tol, "tol")
        problem = Preprocessor(standardize=self.standardize, screen=self.screen).problem(samples)
        directions = self._directions(problem, samples)
        features = np.flatnonzero(directions.any(axis=1))
        rows = directions[features]
        scores = problem.factor.project(features, rows.T)
        projections = Projections.of(problem, features, rows[None], (scores @ scores.T)[None])
        assert projections is not None
        rule, scale = projections.rule(0, self.priors), projections.encoding.scale
        self.directions_ = directions if scale is None else directions * scale[:, None]
        deviations = np.linalg.norm(scores, axis=1)
        unit = self.directions_[rule.features] / np.where(deviations > 0, deviations, 1)
        model = FittedModel(
            samples.columns,
            projections.rule_preprocessor(0, None),
            getattr(self, "solution_", None),
            replace(rule, directions=unit),
            samples.classes,
            projections.priors(self.priors),
        )
        self._adopt(model)


class Found(NamedTuple):
    direction: Floats
    claimed: Floats  # Unit class scores. Those of later directions are orthogonal to them.
    stationarity: float
    iterations: int


class SequentialCompetitor(Competitor):
    """A non-convex method that finds one direction after another."""

    def __init__(
        self,
        lam: float | None = None,
        *,
        standardize: bool = False,
        screen: int | None = None,
        priors: Any = None,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        super().__init__(lam, standardize=standardize, screen=screen, priors=priors, tol=tol)
        self.max_iter = max_iter

    def _in_turn(self, between: Floats, find: Any) -> Floats:
        """Find up to K-1 directions, deflating the between-class scatter after each.

        ``between`` is a (K, p) factor of that scatter, and ``find(between)`` returns a `Found`.
        """
        validate.count(self.max_iter, "max_iter")
        directions, size = np.zeros((between.shape[1], len(between) - 1)), np.abs(between).max()
        self.stationarity_, self.n_iter_ = 0.0, 1
        for k in range(len(between) - 1):
            if np.abs(between).max() <= 1e-10 * size:
                break
            found = find(between)
            self.stationarity_ = max(self.stationarity_, found.stationarity)
            self.n_iter_ = max(self.n_iter_, found.iterations)
            if not found.direction.any():
                break
            directions[:, k] = found.direction
            between = between - np.outer(found.claimed, found.claimed @ between)
        self.converged_ = self.stationarity_ <= self.tol
        if not self.converged_:
            warn_unconverged(
                f"{type(self).__name__} stopped {self.stationarity_:.2e} from stationarity, "
                f"against tol={self.tol:g}. Raise max_iter or tol."
            )
        return directions
