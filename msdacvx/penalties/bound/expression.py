"""A user's own convex penalty, bound to a problem."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from msdacvx._utils.errors import ProxError
from msdacvx._utils.rows import SparseRows, lengths, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.base import Penalty
from msdacvx.penalties.bound.base import BoundPenalty

if TYPE_CHECKING:
    from msdacvx.cones.compiled import ConicPenalty
    from msdacvx.cones.objective import ConicProblem
    from msdacvx.penalties.compiled_prox import CompiledProx

_BISECTED_ROWS = 400  # How many of the longest rows get a dual norm by bisection, at first.
# If a prox step of this many times a row's length leaves it non-zero, every step is taken to.
_LARGEST_STEP = 1e9


@dataclass(frozen=True, eq=False)
class BoundExpression(BoundPenalty):
    """Any convex Ω, known by its cvxpy expression. Weights are 1, or infinite."""

    has_matrix_prox: bool = False

    is_built_in = False

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        expression, constraints = _checked_expression(self.definition, theta)
        excluded = np.isinf(self.weights)
        return expression, constraints + ([theta[excluded] == 0] if excluded.any() else [])

    @cached_property
    def conic(self) -> "ConicPenalty":
        import cvxpy as cp

        from msdacvx.cones.compiled import ConicPenalty

        theta = cp.Variable(self.problem.delta.shape)
        return ConicPenalty(theta, *self.omega(theta), self.ridge)

    @cached_property
    def conic_units(self) -> Floats:
        """The rows' likely sizes, from the data alone."""
        from msdacvx.cones.objective import natural_units

        return natural_units(self.problem)

    def conic_problem(self, lam: float) -> "ConicProblem":
        from msdacvx.cones.objective import ConicProblem

        return ConicProblem(self.problem, self.conic, lam)

    @cached_property
    def row_prox(self) -> "CompiledProx":
        from msdacvx.penalties.compiled_prox import CompiledProx

        source = self.definition
        prox = CompiledProx(source)
        # Compiled code cannot raise, so let a broken prox show itself in Python first.
        row, position = self.problem.delta[0] + 1, [0] * prox.takes_index
        if np.shape(source.prox(row.copy(), 1.0, *position)) != row.shape:
            raise ValueError(
                f"{type(source).__name__}.prox must return a row of length {len(row)}."
            )
        return prox

    def matrix_prox(self, theta: Floats, step: float) -> Floats:
        source = self.definition
        result = np.asarray(source.prox_matrix(theta.copy(), float(step)), dtype=float)
        if result.shape != theta.shape:
            raise ValueError(
                f"{type(source).__name__}.prox_matrix must return an array shaped like θ, "
                f"{theta.shape}, not {result.shape}."
            )
        excluded = np.isinf(self.weights)
        return result * ~excluded[:, None] if excluded.any() else result

    def excess(self, gradient: Floats, lam: float, far: float) -> tuple[float, Floats]:
        """The squared length of the part of a gradient outside the dual ball, and that part.

        For a norm that part is the prox of the gradient (Moreau's decomposition). Any other
        penalty looks like a norm from far enough away, so the prox is taken at the scale ``far``.
        """
        outside = self.matrix_prox(far * gradient, far * lam) / far
        return float(np.vdot(outside, outside)), outside

    @cached_property
    def inner_radius(self) -> float:
        """The radius of a ball of rows that the prox, at a step of 1, sends to zero.

        Those rows form a convex set. So it is enough to find its extent along each axis: the ball
        fits inside the convex hull of those points.
        """
        p, n_contrasts = self.problem.delta.shape
        count, axes = p if self.row_prox.takes_index else 1, np.eye(n_contrasts)
        features = np.arange(count).repeat(2 * n_contrasts)
        steps = self.entry_steps(np.tile(np.vstack([axes, -axes]), (count, 1)), features, 1.2)
        largest = float(lengths(steps.reshape(count, 2, n_contrasts).max(axis=1)).max())
        return 1 / largest if largest > 0 else 0.0

    def dual_norms(self, gradient: Floats, above: float = 0.0) -> Floats:
        """The dual norms to within 1%, by bisection on the prox.

        With ``above`` at 0 the largest is found to full precision, since it is λ_max. The small
        ones are then not bisected, and get values that only rank them by their Euclidean lengths.
        """
        sizes, usable = lengths(gradient), np.isfinite(self.weights)
        if above > 0:
            rows = np.flatnonzero(usable & ~(sizes <= self.inner_radius * above))
            rows = rows[self.row_prox(gradient[rows], np.full(len(rows), above), rows).any(axis=1)]
            sizes[:] = 0
            sizes[rows] = self.entry_steps(gradient[rows], rows, 1.01)
            return sizes
        sizes *= usable
        longest = strongest(sizes, 0.0, _BISECTED_ROWS)
        steps = self.entry_steps(gradient[longest], longest, 1.01)
        finite = steps[(steps > 0) & (steps < np.inf)]
        cut = float(np.median(finite)) if len(finite) else np.finfo(float).tiny
        norms = self.dual_norms(gradient, cut)
        norms = np.where(norms > 0, norms, cut * sizes / (sizes.max() or 1))
        if len(top := np.flatnonzero(norms >= norms.max() / 1.03)):
            norms[top] = self.entry_steps(gradient[top], top, 1 + 1e-12) * usable[top]
        return norms

    def least_ray_cost(self, ray: SparseRows) -> float:
        """⟨s, V⟩ for a subgradient s far along the ray V. A prox step subtracts step·s."""
        far = 1e12 * self.conic_units.max() * ray.rows / (np.abs(ray.rows).max(initial=0) or 1)
        steps = np.full(len(far), 1e-4 * lengths(far).max(initial=0) or 1)
        subgradient = (far - self.row_prox(far, steps, ray.support)) / steps[:, None]
        return float(np.vdot(subgradient, ray.rows))

    def entry_steps(self, rows: Floats, features: Indices, within: float) -> Floats:
        """Bisect on the step at which the prox sends each row to zero; infinity if none does."""
        largest = high = _LARGEST_STEP * lengths(rows)
        ratio = _LARGEST_STEP**2
        while ratio > within:
            ratio **= 0.5
            survives = self.row_prox(rows, high / ratio, features).any(axis=1)
            high = np.where(survives, high, high / ratio)
        return np.where((high < largest) | (largest == 0), high, np.inf)

    def trusting_prox(self, *, objectives: bool) -> BoundPenalty:
        if not (self.has_matrix_prox or (self.has_row_prox and self._prox_compiles())):
            return self
        shared = {field.name: getattr(self, field.name) for field in fields(BoundExpression)}
        trusting = BoundProx(**shared, objectives=objectives)
        if "row_prox" in vars(self):  # Keep the cached prox, which is slow to compile.
            vars(trusting)["row_prox"] = self.row_prox
        return trusting

    def _prox_compiles(self) -> bool:
        try:
            return self.row_prox is not None
        except ProxError:
            return False

    def ray_cost(self, ray: SparseRows) -> float:
        return self.conic.ray_cost(ray.dense(), 1.0, self.conic_units)

    def at_zero(self) -> BoundPenalty:
        if self.conic.is_constrained:  # The constraints still bind at λ = 0.
            return BoundExpression(self.source, self.problem, self.weights, self.ridge, False)
        return super().at_zero()


@dataclass(frozen=True, eq=False)
class BoundProx(BoundExpression):
    """A user's penalty whose λ_max, floor and certificate come from its prox, taken on trust.

    Cross-validation uses it. Ω itself is evaluated only if the ``objectives`` are wanted.
    """

    objectives: bool = False

    trust_prox = True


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
