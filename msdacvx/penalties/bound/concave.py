"""A concave function of the rows' norms, bound to a problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from msdacvx._rows import SparseRows, lengths
from msdacvx._types import Floats
from msdacvx.penalties.bound.base import BoundPenalty
from msdacvx.penalties.bound.row_norm import BoundRowNorm
from msdacvx.penalties.group_lasso import GroupLasso

if TYPE_CHECKING:
    from msdacvx.penalties.compiled_prox import CompiledProx


@dataclass(frozen=True, eq=False)
class BoundConcave(BoundRowNorm):
    """Σ_j f(‖θ_j‖; λ) for a concave f. As a row norm it is the tangent at θ = 0."""

    source: Any

    is_convex = False

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        raise ValueError(
            f"{type(self.source).__name__} is not convex, so it has no cvxpy expression."
        )

    def tangent(self, weights: Floats) -> BoundRowNorm:
        return BoundRowNorm(GroupLasso(), self.problem, weights, self.ridge, True, self.norm)

    def convex_start(self) -> BoundPenalty:
        return self.tangent(self.weights)

    def value(self, theta: SparseRows, lam: float) -> float:
        return float(self.source.value(lengths(theta.rows), lam).sum())

    def weights_at(self, theta: SparseRows, lam: float) -> Floats:
        weights = self.weights.copy()
        if lam > 0:
            weights[theta.support] = self.source.derivative(lengths(theta.rows), lam) / lam
        return weights

    @cached_property
    def row_prox(self) -> "CompiledProx":
        return self.tangent(self.weights).row_prox
