"""Norms that couple θ's rows, and still have a prox and a certificate that need no conic solver."""

from abc import ABC, abstractmethod
from typing import Any

from msdacvx._types import Floats
from msdacvx.penalties.base import Penalty
from msdacvx.problem import Problem


class WholeNorm(ABC):
    """A norm Ω on the whole of θ. Neither `value` nor `dual` uses `prox`."""

    @abstractmethod
    def expression(self, theta: Any) -> tuple[Any, list[Any]]:
        """Ω in cvxpy, and its constraints."""

    @abstractmethod
    def value(self, theta: Floats) -> float:
        """Ω(θ), or a bound from above that is within about 1e-9 of it."""

    @abstractmethod
    def dual(self, gradient: Floats) -> float:
        """The dual norm."""

    @abstractmethod
    def prox(self, theta: Floats, step: float) -> Floats: ...


class MatrixNorm(Penalty):
    """A built-in penalty that is a `WholeNorm`."""

    @abstractmethod
    def whole_norm(self, n_features: int, names: tuple[str, ...] | None) -> WholeNorm:
        """Ω for these features. It refuses parameters that do not suit them."""

    def norm_for(self, problem: Problem) -> WholeNorm:
        return self.whole_norm(problem.n_features, problem.feature_names)

    def expression(self, theta: Any) -> Any:
        expression, constraints = self.whole_norm(theta.shape[0], None).expression(theta)
        return (expression, constraints) if constraints else expression
