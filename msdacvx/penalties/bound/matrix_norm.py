"""A norm on the whole of θ, bound to a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.penalties.bound.base import BoundPenalty
from msdacvx.penalties.bound.expression import BoundExpression
from msdacvx.penalties.matrix_norm import WholeNorm


@dataclass(frozen=True, eq=False)
class BoundMatrixNorm(BoundExpression):
    """``norm`` has closed forms for Ω and its dual, so only the reference solver needs Clarabel."""

    norm: Any = None

    kind = "matrix norm"
    is_built_in = True

    @classmethod
    def of(cls, source: Any, problem: Any, ridge: float, norm: WholeNorm) -> "BoundMatrixNorm":
        return cls(source, problem, np.ones(problem.n_features), ridge, False, norm.has_prox, norm)

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        return self.norm.expression(theta)

    def matrix_prox(self, theta: Floats, step: float) -> Floats:
        return self.norm.prox(theta, step)

    def excess(self, gradient: Floats, lam: float, far: float) -> tuple[float, Floats]:
        return self.norm.excess(gradient, lam)

    def residual_norm(self, residual: Floats) -> float:
        return self.norm.dual(residual)

    def ray_cost(self, ray: SparseRows) -> float:
        return np.inf if self.ridge else self.norm.ray_cost(ray.dense())

    def trusting_prox(self, *, objectives: bool) -> BoundPenalty:
        return self

    def at_zero(self) -> BoundPenalty:
        return BoundPenalty.at_zero(self)
