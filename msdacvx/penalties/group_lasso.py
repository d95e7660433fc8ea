"""The paper's penalty, alone or with a ridge."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Norm, RowNorm


class EuclideanNorm(Norm):
    is_euclidean = True

    def expression(self, theta: Any) -> Any:
        import cvxpy as cp

        return cp.abs(theta[:, 0]) if theta.shape[1] == 1 else cp.norm(theta, 2, axis=1)

    def value(self, rows: Floats) -> Floats:
        return lengths(rows)

    def dual(self, rows: Floats) -> Floats:
        return lengths(rows)

    def excess(self, gradient: Floats, thresholds: Floats) -> Floats:
        excess = lengths(gradient)
        excess -= thresholds
        return np.maximum(excess, 0, out=excess)

    def distance(self, gradient: Floats, rows: Floats, thresholds: Floats) -> Floats:
        return lengths(gradient - (thresholds / lengths(rows))[..., None] * rows)

    def subdifferential(self, rows: Floats) -> tuple[Floats, Floats, bool]:
        units = rows / lengths(rows)[:, None]
        return units, units, False

    def equivalence_constant(self, n_contrasts: int) -> float:
        return 1.0


class GroupLasso(RowNorm):
    """The paper's penalty, Ω(θ) = Σ_j w_j ‖θ_j‖₂.

    Parameters
    ----------
    weights : array of shape (p,), dict or Series, optional
        All 1 by default. 0 leaves a feature unpenalised, and infinity excludes it. A dict or a
        Series is matched by feature name, and needs an entry for every feature.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.solve(problem, 3.0, mx.GroupLasso(weights=[1, 0])).theta.round(6).tolist()
    [[1.0], [2.0]]
    """

    def __init__(self, weights: Any = None) -> None:
        self.weights = weights

    def norm_of_rows(self) -> Norm:
        return EuclideanNorm()

    def prox(self, row: Floats, step: float) -> Floats:
        """Minimise ½‖v − row‖² + step·Ω(v) over one row v, of weight 1.

        Parameters
        ----------
        row : ndarray of shape (K-1,)
            It is overwritten.
        step : float
            At least 0.

        Returns
        -------
        ndarray of shape (K-1,)
            ``row``, which now holds the minimiser.
        """
        length = np.sqrt(np.sum(row * row))
        row *= 1 - step / length if length > step else 0.0
        return row


class GroupElasticNet(GroupLasso):
    """The group lasso plus ridge/2·‖θ‖², whatever λ is.

    Parameters
    ----------
    ridge : float
        At least 0. With a positive ridge there is no floor.
    weights : array of shape (p,), dict or Series, optional
        The w_j, as in `GroupLasso`.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1.0]], delta=[[3.0, 4.0]])
    >>> mx.solve(problem, 1.0, mx.GroupElasticNet(ridge=1.0)).theta.round(6)
    array([[1.2, 1.6]])
    """

    def __init__(self, ridge: float, *, weights: Any = None) -> None:
        self.ridge = ridge
        self.weights = weights

    def check_parameters(self) -> None:
        validate.non_negative(self.ridge, "ridge")
