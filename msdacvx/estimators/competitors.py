"""The methods that the paper compares with: their base, and the convex LPD, ROAD and DSDA.

Each competitor finds directions; LDA on the projections then classifies, as for MSDA.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.estimators.base import ProjectionClassifier
from msdacvx.estimators.docstrings import shares_entries_of
from msdacvx.estimators.msda import MSDA
from msdacvx.model.columns import Samples
from msdacvx.model.fitted import FittedModel
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.optimize.related_methods import dsda, lpd, road
from msdacvx.optimize.solve import solve_path
from msdacvx.problem import Problem
from msdacvx.problem.rule import Projections


class Competitor(ProjectionClassifier):
    _multi_class = True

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._multi_class
        return tags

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
        if len(samples.classes) > 2 and not self._multi_class:
            raise ValueError(
                f"Only binary classification is supported. {type(self).__name__} was given "
                f"{len(samples.classes)} classes; use MSDA."
            )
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


@shares_entries_of(MSDA)
class LPD(Competitor):
    """The linear programming discriminant (12), for any number of classes. It uses `lpd`.

    Parameters
    ----------
    lam : float, optional
        By default as in `MSDA`.
    standardize : bool, default False
        Divide each feature by its standard deviation first, as in `MSDA`.
    screen : int, optional
        Consider only this many features, those with the largest F statistics in the training data.
    priors, tol : as in MSDA

    Attributes
    ----------
    solution_ : as in MSDA
    directions_ : ndarray of shape (p, K-1)
        θ in X's units.
    lam_, support_, classes_, priors_ : as in MSDA

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.LPD().fit(X, y)
    >>> model.predict([[4, 0]]).tolist(), model.solution_.certificate.ok
    (['b'], True)
    """

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        default = 0.0
        if self.lam is None:
            path = solve_path(problem, n_lambdas=3)
            default = path[len(path) // 2].lam
        self.solution_ = lpd(problem, self._lam_or(default), tol=self.tol)
        return self.solution_.theta


@shares_entries_of(LPD)
class ROAD(Competitor):
    """The regularised optimal affine discriminant (13): the classifier that uses `road`.

    Parameters
    ----------
    lam : float, optional
        By default a tenth of the features' mean variance over the largest ``|δ_j|``.
    standardize, screen, priors, tol : as in LPD

    Attributes
    ----------
    solution_ : as in LPD
    directions_ : ndarray of shape (p, 1)
        θ in X's units.
    lam_, support_ : as in LPD
    classes_, priors_ : ndarray of shape (2,)
        The sorted labels, and the priors in use.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.ROAD().fit(X, y)
    >>> model.predict([[4, 0]]).tolist(), model.solution_.certificate.ok
    (['b'], True)
    """

    _multi_class = False

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        default = 0.1 * float(problem.factor.variances.mean()) / (problem.delta_size or 1)
        self.solution_ = road(problem, self._lam_or(default), tol=self.tol)
        return self.solution_.theta


@shares_entries_of(LPD)
class DSDA(Competitor):
    """Direct sparse discriminant analysis (14): the classifier that uses `dsda`.

    Parameters
    ----------
    lam : float, optional
        By default a tenth of the least λ at which the solution is zero.
    standardize, screen, priors, tol : as in LPD

    Attributes
    ----------
    solution_ : as in LPD
    directions_ : ndarray of shape (p, 1)
        θ in X's units.
    lam_, support_ : as in LPD
    classes_, priors_ : ndarray of shape (2,)
        The sorted labels, and the priors in use.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.DSDA().fit(X, y)
    >>> model.predict([[4, 0]]).tolist(), model.solution_.certificate.ok
    (['b'], True)
    """

    _multi_class = False

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        assert problem.summary is not None
        X, y = samples.X, samples.classes[samples.codes]
        if (scale := problem.summary.encoding.scale) is not None:
            X = (X.toarray() if validate.is_sparse(X) else X) * scale
        top = 2 * float(problem.summary.encoding.counts.prod()) / len(y) * problem.delta_size
        self.solution_ = dsda(X, y, self._lam_or(top / 10), tol=self.tol)
        return self.solution_.theta
