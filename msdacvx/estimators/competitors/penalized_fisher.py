"""l1-penalised Fisher discriminant analysis (Witten and Tibshirani, 2011)."""

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.estimators.competitors.base import Found, SequentialCompetitor
from msdacvx.model.columns import Samples
from msdacvx.problem import Problem


class PenalizedFisher(SequentialCompetitor):
    """Maximise η'Σ_bη − λ·d·‖η‖₁ over ‖η‖ ≤ 1, K-1 times in turn.

    Σ_b is weighted by class size and deflated by the earlier directions, and d is its largest
    eigenvalue. Features are in units of their within-class standard deviation. That and Σ_b have
    the divisor n. The problem is not convex: each direction starts from the leading eigenvector,
    and ends at a stationary point that need not be the best one.

    Parameters
    ----------
    lam : float, optional
        By default a tenth of ``lam_max_``.
    standardize : bool, default False
        It changes nothing, since the method has its own units.
    screen : int, optional
        Consider only this many features, those with the largest F statistics in the training data.
    priors : dict, Series or array of shape (K,), optional
        By label, or in the order of the sorted labels. By default the class proportions.
    tol : float, default 1e-6
        The stationarity to reach.
    max_iter : int, default 10000
        The limit on steps for each direction.

    Attributes
    ----------
    directions_ : ndarray of shape (p, K-1)
        In X's units.
    lam_ : float
        The λ in use.
    lam_max_ : float
        From this λ up, the first step is to zero. Most fits reach zero well before.
    stationarity_ : float
        The change that the last step made to a unit direction.
    converged_ : bool
        Whether that is within ``tol``.
    n_iter_ : int
        The most steps that a direction took.
    support_ : ndarray of int
        The sorted positions of the selected features.
    classes_, priors_ : ndarray of shape (K,)
        The sorted labels, and the priors in use.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.PenalizedFisher().fit(X, y)
    >>> model.support_.tolist(), model.predict([[4, 0]]).tolist(), model.converged_
    ([0], ['b'], True)
    """

    def _directions(self, problem: Problem, samples: Samples) -> Floats:
        assert problem.summary is not None
        between = problem.summary.between_factor / np.sqrt(len(samples.codes))
        deviations = np.sqrt(problem.factor.variances * problem.freedom / len(samples.codes))
        if len(flat := np.flatnonzero((deviations == 0) & between.any(axis=0))):
            columns = validate.describe_columns(flat, problem.feature_names)
            raise ValueError(
                f"Within every class the values of {columns} are constant, so there is no standard "
                "deviation to divide by. Drop them."
            )
        deviations[deviations == 0] = 1
        between = between / deviations
        self.lam_max_ = 2 * float(np.abs(_leading(between)[1]).max()) if between.any() else 0.0
        self._lam_or(self.lam_max_ / 10)
        return self._in_turn(between, self._ascend) / deviations[:, None]

    def _ascend(self, between: Floats) -> Found:
        """Minorise and maximise: each step replaces the quadratic η'Σ_bη by its tangent."""
        eigenvalue, eta = _leading(between)
        for iteration in range(1, self.max_iter + 1):  # noqa: B007
            eta, previous = best_response(2 * between @ eta @ between, self.lam_ * eigenvalue), eta
            change = float(np.linalg.norm(eta - previous)) if eta.any() else 0.0
            if change <= self.tol:
                break
        claimed = between @ eta
        return Found(eta, claimed / (np.linalg.norm(claimed) or 1), change, iteration)


def _leading(between: Floats) -> tuple[float, Floats]:
    values, vectors = np.linalg.eigh(between @ between.T)
    return values[-1], vectors[:, -1] @ between / np.sqrt(values[-1])


def best_response(slope: Floats, threshold: float) -> Floats:
    """The maximiser of slope'η − threshold·‖η‖₁ over the unit ball."""
    eta = slope - slope.clip(-threshold, threshold)
    return eta / (np.sqrt(eta @ eta) or 1)
