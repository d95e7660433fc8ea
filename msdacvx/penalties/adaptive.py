"""The adaptive group lasso (Wang and Leng, 2008)."""

import copy
from typing import Any

import numpy as np

import msdacvx as mx  # Like a user's own penalty, this one is a client of the public `solve_path`.
from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Penalty, keeps_expression
from msdacvx.penalties.row_norms import GroupLasso
from msdacvx.problem import Problem


class AdaptiveGroupLasso(Penalty):
    """The group lasso with w_j = (max_i ‖θ̃_i‖ / ‖θ̃_j‖)^gamma, from a pilot group lasso θ̃.

    The pilot is fitted to each problem that this is used on, so also inside each fold. A feature
    that it drops is excluded. A solution's ``penalty`` holds the weights.

    Parameters
    ----------
    gamma : float, default 1.0
        At least 0. The larger it is, the more the pilot's small rows are penalised.
    pilot_ratio : float, optional
        The pilot is the last point of the default path with this ``min_ratio``.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.solve(problem, 1.0, mx.AdaptiveGroupLasso(pilot_ratio=0.25)).penalty.weights.round(4)
    array([1., 3.])
    """

    weighted_: GroupLasso  # Set on a subclass's copy, for its own expression to build on.

    def __init__(self, *, gamma: float = 1.0, pilot_ratio: float | None = None) -> None:
        self.gamma = gamma
        self.pilot_ratio = pilot_ratio

    def check_parameters(self) -> None:
        validate.non_negative(self.gamma, "gamma")
        if self.pilot_ratio is not None:
            validate.fraction(self.pilot_ratio, "pilot_ratio")

    def expression(self, theta: Any) -> Any:
        if not hasattr(self, "weighted_"):
            raise ValueError("The adaptive weights depend on the data: use a solution's penalty.")
        return self.weighted_.expression(theta)

    def adapt(self, problem: Problem) -> Penalty:
        # The weights define the problem, so they must not depend on the user's solver or tolerance.
        pilot = mx.solve_path(problem, n_lambdas=2, min_ratio=self.pilot_ratio)[-1]
        weighted = self.from_pilot(pilot.theta)
        if keeps_expression(self, AdaptiveGroupLasso):
            return weighted
        adapted = copy.copy(self)
        adapted.weighted_ = weighted
        return adapted

    def from_pilot(self, pilot: Floats) -> GroupLasso:
        """Turn a pilot fit into weights.

        Parameters
        ----------
        pilot : ndarray of shape (p, K-1)
            θ̃.

        Returns
        -------
        GroupLasso
            With an infinite weight wherever θ̃_j is zero.
        """
        sizes = lengths(pilot)
        weights = np.full(len(sizes), np.inf)
        weights[sizes > 0] = (sizes.max() / sizes[sizes > 0]) ** self.gamma
        return GroupLasso(weights)
