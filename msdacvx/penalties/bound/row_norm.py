"""A weighted sum of row norms, bound to a problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Norm, thresholds, weighted_sum
from msdacvx.penalties.bound.base import BoundPenalty


@dataclass(frozen=True, eq=False)
class BoundRowNorm(BoundPenalty):
    """Ω(θ) = Σ_j w_j N(θ_j), where ``norm`` has N's closed forms."""

    norm: Norm

    kind = "row norm"

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        return weighted_sum(self.norm, self.weights, theta), []

    @property
    def is_group_lasso(self) -> bool:
        return self.norm.is_euclidean and self.is_convex

    def weights_at(self, theta: SparseRows, lam: float) -> Floats:
        """The weights of the penalty's tangent at θ."""
        return self.weights

    @cached_property
    def equivalence_constant(self) -> float:
        return self.norm.equivalence_constant(self.problem.delta.shape[1])

    @property
    def inner_radius(self) -> float:
        return 1 / self.equivalence_constant

    def dual_norms(self, gradient: Floats, above: float = 0.0) -> Floats:
        if above == 0 or self.equivalence_constant == 1:  # Skipping rows would save nothing.
            sizes = self.norm.dual(gradient)
        else:
            sizes = self.norm.excess(gradient, thresholds(above, self.weights))
            beyond = np.flatnonzero(sizes)
            sizes[beyond] = self.norm.dual(gradient[beyond])
        if not self.weights.all():
            always = np.where(sizes > 0, np.inf, 0)
            return np.divide(sizes, self.weights, out=always, where=self.weights > 0)
        return sizes / self.weights

    def ray_cost(self, ray: SparseRows) -> float:
        sizes = self.norm.value(ray.rows)
        cost = self.weights[ray.support][sizes > 0] @ sizes[sizes > 0]
        return np.inf if self.ridge else float(cost)
