"""A concave function of the rows' norms, bound to a problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import RESOLUTION
from msdacvx._utils.types import Floats
from msdacvx.penalties.bound.base import BoundPenalty
from msdacvx.penalties.bound.row_norm import BoundRowNorm
from msdacvx.penalties.concave import QuadraticSpline
from msdacvx.penalties.group_lasso import EuclideanNorm, GroupLasso
from msdacvx.problem import Problem

if TYPE_CHECKING:
    from msdacvx.penalties.compiled_prox import CompiledProx

_WIDEST = 1e150  # λs are sought between this and its reciprocal.


@dataclass(frozen=True, eq=False)
class BoundConcave(BoundRowNorm):
    """Σ_j f(‖θ_j‖; λ) for a concave f.

    The methods inherited from `BoundRowNorm` describe the group lasso that is tangent to it at
    θ = 0, whose λ is `slope_at_zero`.
    """

    kind = "concave"
    is_convex = False

    @classmethod
    def of(cls, source: Any, problem: Problem, ridge: float) -> "BoundConcave":
        bound = cls(source, problem, np.ones(problem.n_features), ridge, True, EuclideanNorm())
        bound.slope_at_zero(1.0)  # This refuses a slope that is not positive and finite.
        at_zero, at_one = bound.values(np.array([0.0, 1.0]), 1.0)
        if abs(at_zero) > RESOLUTION * abs(at_one):
            raise ValueError(
                f"{bound._name}.value is {at_zero:g} at the norm 0, with λ = 1. "
                "It must be 0 there: subtract that constant."
            )
        return bound

    @property
    def has_tested_derivative(self) -> bool:
        """Whether the value and the derivative are both the package's own."""
        return all(
            getattr(getattr(self.definition, name), "__func__", None)
            is getattr(QuadraticSpline, name)
            for name in ("value", "derivative")
        )

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        return self.definition.expression(theta), []  # This raises, as the penalty is not convex.

    def tangent(self, weights: Floats) -> BoundRowNorm:
        return BoundRowNorm(GroupLasso(), self.problem, weights, self.ridge, True, self.norm)

    def convex_start(self) -> BoundPenalty:
        return self.tangent(self.weights)

    def at_zero(self) -> BoundPenalty:
        self.slope_at_zero(0.0)  # This refuses an f that does not vanish at λ = 0.
        return super().at_zero()

    def values(self, norms: Floats, lam: float) -> Floats:
        """f at each norm."""
        return self._finite("value", norms, lam)

    def slopes(self, norms: Floats, lam: float) -> Floats:
        """f' at each norm."""
        return self._finite("derivative", norms, lam)

    def value(self, theta: SparseRows, lam: float) -> float:
        return float(self.values(lengths(theta.rows), lam).sum()) if lam else 0.0

    def slope_at_zero(self, lam: float) -> float:
        """f'(0; λ): the λ of the group lasso that is tangent at θ = 0."""
        slope = self._unchecked_slope(lam)
        if lam == 0 and not slope > 0:  # NaN passes too: the user's formula may be 0/0.
            return 0.0
        if lam == 0:
            raise ValueError(
                f"{self._name} has the slope {slope:g} at λ = 0, which must mean no penalty. "
                "Use positive λs, or make f vanish with λ."
            )
        if not 0 < slope < np.inf:
            raise ValueError(
                f"{self._name}.derivative is {slope:g} at the norm 0, with λ = {lam:g}. The slope "
                "at 0 must be positive and finite: under an infinite one no feature can enter, "
                "and under 0 none is left out. Shift a power, as in (t + c)**q − c**q."
            )
        return slope

    def lambda_for(self, slope: float) -> float:
        """The least λ whose slope at 0 reaches ``slope``; infinity if none does."""
        if not self.slope_at_zero(1.0) > self._unchecked_slope(0.5):
            raise self.not_increasing(0.5, 1.0)
        if not 0 < slope < np.inf or self._unchecked_slope(slope) == slope:
            return slope
        low = high = 1.0
        while not self._unchecked_slope(high) >= slope:
            low, high = high, 16 * high
            if high > _WIDEST:
                return np.inf
        while self._unchecked_slope(low) >= slope:
            low, high = low / 16, low
            if low < 1 / _WIDEST:
                return 0.0
        # Bisection ends on the side where θ = 0, which a root finder does not promise.
        while low < (middle := (low + high) / 2) < high:
            low, high = (low, middle) if self._unchecked_slope(middle) >= slope else (middle, high)
        return high

    def not_increasing(self, low: float, high: float) -> ValueError:
        return ValueError(
            f"The slope of {self._name} at 0 must increase with λ, but it is "
            f"{self._unchecked_slope(low):g} at λ = {low:g} and {self._unchecked_slope(high):g} "
            f"at λ = {high:g}. Multiply f by λ, or by a function that grows with it."
        )

    def relative_slopes(self, theta: SparseRows, lam: float) -> Floats:
        """The weights of the tangent at θ, for a group lasso whose λ is the slope at 0."""
        weights, norms = self.weights.copy(), lengths(theta.rows)
        if lam == 0:
            return weights
        top = self.slope_at_zero(lam)
        shares = self.slopes(norms, lam) / top
        if len(wrong := np.flatnonzero((shares < -RESOLUTION) | (shares > 1 + RESOLUTION))):
            raise ValueError(
                f"{self._name}.derivative is {top * shares[wrong[0]]:g} at the norm "
                f"{norms[wrong[0]]:g} and {top:g} at 0, with λ = {lam:g}. "
                "f must be increasing and concave; test it with check_penalty."
            )
        weights[theta.support] = np.maximum(shares, 0)
        return weights

    def weights_at(self, theta: SparseRows, lam: float) -> Floats:
        return self.relative_slopes(theta, lam) * (self.slope_at_zero(lam) / lam if lam else 1)

    @property
    def _name(self) -> str:
        return type(self.definition).__name__

    def _unchecked_slope(self, lam: float) -> float:
        return float(self._call("derivative", np.zeros(1), lam)[0])

    def _call(self, method: str, norms: Floats, lam: float) -> Floats:
        if len(norms) == 0:
            return norms
        with np.errstate(all="ignore"):  # What is not finite gets its own error.
            result = np.asarray(
                getattr(self.definition, method)(norms.copy(), np.float64(lam)), float
            )
        if result.shape == () and method == "derivative":
            return np.full(len(norms), result)
        if result.shape != norms.shape:
            raise ValueError(
                f"{self._name}.{method} must return one number for each norm, "
                f"but gave the shape {result.shape} for {norms.shape}. Do not sum them."
            )
        return result

    def _finite(self, method: str, norms: Floats, lam: float) -> Floats:
        result = self._call(method, norms, lam)
        if len(wrong := np.flatnonzero(~np.isfinite(result) & np.isfinite(norms))):
            raise ValueError(
                f"{self._name}.{method} is {result[wrong[0]]:g} at the norm {norms[wrong[0]]:g}, "
                f"with λ = {lam:g}. It must be finite at every norm from 0 up."
            )
        return result

    @cached_property
    def row_prox(self) -> "CompiledProx":
        return self.tangent(self.weights).row_prox
