"""A bound penalty: a user's penalty, checked against one problem by `binding.bind`.

Solvers and checkers see only this interface. Each family of penalties has its own subclass.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Penalty
from msdacvx.penalties.group_lasso import EuclideanNorm, GroupLasso
from msdacvx.penalties.ridge import split_ridge
from msdacvx.problem import Problem

if TYPE_CHECKING:
    from msdacvx.penalties.compiled_prox import CompiledProx


@dataclass(frozen=True, eq=False)
class BoundPenalty(ABC):
    """λΩ(θ) + ridge/2·‖θ‖². Rows with an infinite weight are held at zero.

    ``source`` is an adapted copy of the user's object, with any added ridge, for results to keep.
    """

    source: Penalty
    problem: Problem
    weights: Floats
    ridge: float
    has_row_prox: bool

    kind = "expression"  # Or "row norm", "concave" or "matrix norm".
    trust_prox = False
    is_convex = True
    is_built_in = True  # Its prox and closed forms have been tested.
    has_matrix_prox = False

    @property
    def definition(self) -> Any:
        """The object that defines Ω and its prox: ``source`` without what `with_ridge` added."""
        return split_ridge(self.source)[0]

    @property
    def is_row_norm(self) -> bool:
        """Whether Ω, or a concave Ω's tangent, is a weighted sum of row norms."""
        return self.kind in ("row norm", "concave")

    def by_expression(self, weights: Floats) -> "BoundPenalty":
        """The same penalty, with its closed forms and prox forgotten. Weights are 1 or infinite."""
        from msdacvx.penalties.bound.expression import BoundExpression

        return BoundExpression(self.source, self.problem, weights, self.ridge, False)

    @property
    def is_group_lasso(self) -> bool:
        """Whether Ω is a weighted sum of Euclidean norms."""
        return False

    @abstractmethod
    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        """Ω in cvxpy, and its constraints."""

    def term(self, theta: Any, lam: Any) -> tuple[Any, list[Any]]:
        """The whole term in cvxpy, and its constraints."""
        import cvxpy as cp

        omega, constraints = self.omega(theta)
        ridge = self.ridge / 2 * cp.sum_squares(theta) if self.ridge else 0
        return lam * omega + ridge, constraints

    @cached_property
    def row_prox(self) -> "CompiledProx":
        """The compiled prox of one row's penalty, without its weight. It may raise `ProxError`."""
        from msdacvx.penalties.compiled_prox import CompiledProx

        return CompiledProx(self.definition)

    @property
    def has_prox(self) -> bool:
        return self.has_row_prox or self.has_matrix_prox

    def matrix_prox(self, theta: Floats, step: float) -> Floats:
        """The minimiser over V of ½‖V − θ‖² + step·Ω(V)."""
        raise NotImplementedError

    def residual_norm(self, residual: Floats) -> float:
        """The size of an error in δ − Σθ, in the units of λ."""
        return float(lengths(residual).max()) * self.equivalence_constant

    @property
    def equivalence_constant(self) -> float:
        """About the ratio of a row's dual norm to its Euclidean norm, either way round."""
        return float(np.sqrt(self.problem.delta.shape[1]))

    @property
    def inner_radius(self) -> float:
        """A row no longer than this times the step is known to have a prox of zero."""
        return 0.0

    def dual_norms(self, gradient: Floats, above: float = 0.0) -> Floats:
        """For each row, the λ below which that gradient would move it from zero.

        A value of at most ``above`` may be reported as 0. Only a penalty with a row prox has this.
        """
        raise NotImplementedError

    @abstractmethod
    def ray_cost(self, ray: SparseRows) -> float:
        """The penalty's growth along a ray V: the limit of Ω(tV)/t. Infinite under a ridge."""

    def least_ray_cost(self, ray: SparseRows) -> float:
        """A bound on `ray_cost` from below that is quick to find, given a row prox."""
        return self.ray_cost(ray)

    def with_weights(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def trusting_prox(self, *, objectives: bool) -> "BoundPenalty":
        """The same penalty, judged by its prox alone if its own certificate is slow."""
        return self

    def convex_start(self) -> "BoundPenalty":
        """The convex penalty whose solution is the start: the penalty itself, if it is convex."""
        return self

    def at_zero(self) -> "BoundPenalty":
        """What remains at λ = 0, in the form that is quickest to solve."""
        from msdacvx.penalties.bound.row_norm import BoundRowNorm

        weights = np.where(np.isinf(self.weights), np.inf, 0)
        return BoundRowNorm(GroupLasso(), self.problem, weights, self.ridge, True, EuclideanNorm())
