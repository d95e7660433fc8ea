"""A penalty bound to one problem: all that solvers and checkers may know of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from msdacvx._rows import SparseRows, lengths
from msdacvx._types import Floats
from msdacvx.penalties.base import Norm, Penalty, thresholds, weighted_sum
from msdacvx.penalties.group_lasso import EuclideanNorm, GroupLasso
from msdacvx.problem import Problem

if TYPE_CHECKING:
    from msdacvx.conic.penalty import ConicPenalty
    from msdacvx.conic.problem import ConicProblem
    from msdacvx.penalties.compiled_prox import CompiledProx


@dataclass(frozen=True, eq=False)
class BoundPenalty(ABC):
    """λΩ(θ) + ridge/2·‖θ‖². Rows with an infinite weight are held at zero.

    ``source`` is a copy of the user's object, for results to keep.
    """

    source: Penalty
    problem: Problem
    weights: Floats
    ridge: float
    has_row_prox: bool

    is_convex = True
    is_built_in = True  # Its prox and closed forms have been tested.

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
        """Of one row's penalty, without its weight. It may raise `ProxError`."""
        from msdacvx.penalties.compiled_prox import CompiledProx

        return CompiledProx(self.source)

    @property
    @abstractmethod
    def equivalence_constant(self) -> float:
        """About the ratio of a row's dual norm to its Euclidean norm, either way round."""

    @property
    def inner_radius(self) -> float:
        """A row no longer than this times the step is known to have a prox of zero."""
        return 0.0

    @abstractmethod
    def dual_norms(self, gradient: Floats, above: float = 0.0) -> Floats:
        """For each row, the λ below which that gradient would move it from zero.

        A value of at most ``above`` may be reported as 0.
        """

    @abstractmethod
    def ray_cost(self, ray: SparseRows) -> float:
        """The limit of Ω(tV)/t; infinite under a ridge."""

    def with_weights(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def convex_start(self) -> "BoundPenalty":
        """The convex penalty whose solution is the start: the penalty itself, if it is convex."""
        return self

    def at_zero(self) -> "BoundPenalty":
        """What remains at λ = 0, in the form that is quickest to solve."""
        weights = np.where(np.isinf(self.weights), np.inf, 0)
        return BoundRowNorm(GroupLasso(), self.problem, weights, self.ridge, True, EuclideanNorm())


@dataclass(frozen=True, eq=False)
class BoundRowNorm(BoundPenalty):
    """Ω(θ) = Σ_j w_j N(θ_j), where ``norm`` has N's closed forms."""

    norm: Norm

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
        if above == 0 or self.equivalence_constant == 1:  # That is as cheap as any test.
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


@dataclass(frozen=True, eq=False)
class BoundExpression(BoundPenalty):
    """Any convex Ω, known by its cvxpy expression. Weights are 1, or infinite."""

    is_built_in = False

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        expression, constraints = _checked_expression(self.source, theta)
        excluded = np.isinf(self.weights)
        return expression, constraints + ([theta[excluded] == 0] if excluded.any() else [])

    @cached_property
    def conic(self) -> "ConicPenalty":
        import cvxpy as cp

        from msdacvx.conic.penalty import ConicPenalty

        theta = cp.Variable(self.problem.delta.shape)
        return ConicPenalty(theta, *self.omega(theta), self.ridge)

    def conic_problem(self, lam: float) -> "ConicProblem":
        from msdacvx.conic.problem import ConicProblem

        return ConicProblem(self.problem, self.conic, lam)

    @cached_property
    def row_prox(self) -> "CompiledProx":
        from msdacvx.penalties.compiled_prox import CompiledProx

        prox, source = CompiledProx(self.source), self.source
        # Compiled code cannot raise, so let a broken prox show itself in Python first.
        row, position = self.problem.delta[0] + 1, [0] * prox.handle[2]
        if np.shape(source.prox(row.copy(), 1.0, *position)) != row.shape:  # type: ignore[attr-defined]
            raise ValueError(
                f"{type(source).__name__}.prox must return a row of length {len(row)}."
            )
        return prox

    @property
    def equivalence_constant(self) -> float:
        return float(np.sqrt(self.problem.delta.shape[1]))

    def dual_norms(self, gradient: Floats, above: float = 0.0) -> Floats:
        """Bisect on the step at which the prox sends each row to zero."""
        sizes, prox = np.zeros(len(gradient)), self.row_prox
        rows = np.flatnonzero(prox(gradient, sizes + above, np.arange(len(sizes))).any(axis=1))
        high, ratio = 1e6 * lengths(gradient[rows]), 1e12
        while ratio > 1 + 1e-9:
            ratio **= 0.5
            survives = prox(gradient[rows], high / ratio, rows).any(axis=1)
            high = np.where(survives, high, high / ratio)
        sizes[rows] = high
        return sizes / self.weights

    def ray_cost(self, ray: SparseRows) -> float:
        units = self.conic_problem(self.problem.delta_size).scale.units
        return self.conic.ray_cost(ray.dense(), 1.0, units)

    def at_zero(self) -> BoundPenalty:
        return replace(self, has_row_prox=False) if self.conic.is_constrained else super().at_zero()


def _checked_expression(penalty: Penalty, theta: Any) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    expression, name = penalty.expression(theta), f"{type(penalty).__name__}.expression"
    paired = isinstance(expression, tuple) and len(expression) == 2
    expression, constraints = expression if paired else (expression, [])
    constraints = [constraints] if isinstance(constraints, cp.Constraint) else constraints
    if paired and isinstance(expression, int | float):
        expression = cp.Constant(expression)
    if not isinstance(expression, cp.Expression) or not expression.is_scalar():
        raise ValueError(f"{name} must return a scalar cvxpy expression; sum it over the rows.")
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(constraint, cp.Constraint) for constraint in constraints
    ):
        raise ValueError(f"The second item that {name} returns must be a list of constraints.")
    whole = cp.Problem(cp.Minimize(cp.sum(expression)), list(constraints))
    if not whole.is_dcp() or whole.is_mixed_integer():
        raise ValueError(f"{name} is not convex by cvxpy's rules (DCP).")
    if any(parameter.value is None for parameter in whole.parameters()):
        raise ValueError(f"{name} has a cvxpy Parameter with no value.")
    return cp.sum(expression), list(constraints)
