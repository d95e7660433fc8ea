"""A penalty bound to one problem by `binding.bind`: all that solvers and checkers know of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from msdacvx._utils.errors import ProxError
from msdacvx._utils.rows import SparseRows, lengths, strongest
from msdacvx._utils.thresholds import RESOLUTION
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.base import Penalty, add_ridge, thresholds, weighted_sum
from msdacvx.penalties.concave import QuadraticSpline
from msdacvx.penalties.row_norms import GroupLasso
from msdacvx.problem import Problem

if TYPE_CHECKING:  # These load cvxpy and numba, which are slow to, so they wait until needed.
    from msdacvx.atoms.sums import AtomSum
    from msdacvx.cones.compiled import ConicPenalty
    from msdacvx.cones.objective import ConicProblem
    from msdacvx.penalties.compiled_prox import CompiledProx

Kind = Literal["row norm", "concave", "matrix norm", "expression"]

_WIDEST = 1e150  # λs are sought between this and its reciprocal.
_BISECTED_ROWS = 400  # How many of the longest rows get a dual norm by bisection, at first.
# If a prox step of this many times a row's length leaves it non-zero, every step is taken to.
_LARGEST_STEP = 1e9


@dataclass(frozen=True, eq=False)
class Reading:
    """A penalty's expression as a sum of atoms. It is read once, and only if it is needed."""

    definition: Penalty
    shape: tuple[int, ...]  # θ's

    @cached_property
    def atoms(self) -> "AtomSum | None":
        import cvxpy as cp

        from msdacvx.atoms.reading import read

        theta = cp.Variable(self.shape)
        return read(theta, *_checked_expression(self.definition, theta))

    def __deepcopy__(self, memo: Any) -> "Reading":
        return self  # The folds' copies of a penalty share it.


@dataclass(frozen=True, eq=False)
class BoundPenalty:
    """λΩ(θ) + ridge/2·‖θ‖². Rows with an infinite weight are held at zero.

    ``kind`` says what is known of Ω:

    - "row norm": Σ_j w_j N(θ_j), where ``norm`` has N's closed forms.
    - "concave": Σ_j f(‖θ_j‖; λ). Here ``norm``, the prox and the dual norms describe the group
      lasso that is tangent to it at θ = 0, whose λ is `slope_at_zero`.
    - "matrix norm": a norm on the whole of θ, whose closed forms ``norm`` has.
    - "expression": only its cvxpy expression, and perhaps a prox. Weights are 1, or infinite.
    """

    definition: Any  # An adapted copy of the user's penalty, without what `with_ridge` added.
    problem: Problem
    weights: Floats
    ridge: float
    kind: Kind
    norm: Any = None
    has_row_prox: bool = False
    has_matrix_prox: bool = False
    added_ridge: float = 0.0  # The part of ``ridge`` that `with_ridge` added.
    reading: Reading | None = None  # For the kind "expression".
    # A fold's certificates rest on the reading alone. All others evaluate the expression too.
    is_for_fold: bool = False
    # Where the expression cannot be read, cross-validation takes a user's prox on trust, for λ_max,
    # the floor and the certificate. Ω itself is then evaluated only if the objectives are wanted.
    trust_prox: bool = False
    wants_objectives: bool = False
    # A row norm's KKT residual is over λ times this: 1, or the nearest weight if all lie to one
    # side of 1. Otherwise tiny weights with a huge λ would let a wrong θ pass.
    weight_unit: float = 1.0

    @property
    def source(self) -> Penalty:
        """The penalty as the user would write it, for results to keep."""
        return add_ridge(self.definition, self.added_ridge)

    @property
    def is_row_norm(self) -> bool:
        """Whether Ω, or a concave Ω's tangent, is a weighted sum of row norms."""
        return self.kind in ("row norm", "concave")

    @property
    def is_group_lasso(self) -> bool:
        """Whether Ω is a weighted sum of Euclidean norms."""
        return self.kind == "row norm" and isinstance(self.norm, GroupLasso)

    @property
    def is_convex(self) -> bool:
        return self.kind != "concave"

    @property
    def is_built_in(self) -> bool:
        """Whether its prox and closed forms have been tested."""
        return self.kind != "expression"

    @property
    def has_prox(self) -> bool:
        return self.has_row_prox or self.has_matrix_prox

    # Related penalties on the same problem.

    def with_weights(self, weights: Floats) -> "BoundPenalty":
        return replace(self, weights=weights)

    def group_lasso(self, weights: Floats) -> "BoundPenalty":
        """The group lasso with these weights and this ridge, as is a concave penalty's tangent."""
        norm = GroupLasso()
        return BoundPenalty(norm, self.problem, weights, self.ridge, "row norm", norm, True)

    def by_expression(self, weights: Floats) -> "BoundPenalty":
        """The same penalty, with its closed forms and prox forgotten. Weights are 1 or infinite."""
        given = self.definition, self.problem, weights, self.ridge
        return BoundPenalty(
            *given, "expression", added_ridge=self.added_ridge, reading=self.reading
        )

    def convex_start(self) -> "BoundPenalty":
        """The convex penalty whose solution is the start: the penalty itself, if it is convex."""
        return self if self.is_convex else self.group_lasso(self.weights)

    def at_zero(self) -> "BoundPenalty":
        """What remains at λ = 0, in the form that is quickest to solve."""
        if self.kind == "concave":
            self.slope_at_zero(0.0)  # This refuses an f that does not vanish at λ = 0.
        if self.kind == "expression" and self.conic.is_constrained:  # Constraints still bind.
            return self.by_expression(self.weights)
        return self.group_lasso(np.where(np.isinf(self.weights), np.inf, 0))

    def trusting_prox(self, *, objectives: bool) -> "BoundPenalty":
        """The same penalty, judged by its prox alone if its own certificate is slow."""
        if self.is_built_in or not self.has_usable_prox or self.atoms is not None:
            return self
        return replace(self, trust_prox=True, wants_objectives=objectives)

    # Ω in cvxpy, as a sum of atoms, and as a cone program.

    @property
    def atoms(self) -> "AtomSum | None":
        """A user's Ω, without the excluded rows' constraints. None if it cannot be read."""
        return None if self.reading is None else self.reading.atoms

    def row_atoms(self, rows: Indices) -> "AtomSum | None":
        """Ω on some rows of θ, without their weights, if it is a known sum over rows."""
        from msdacvx.atoms.sums import AtomSum

        if self.kind == "row norm" and (shares := self.norm.atoms()):
            return AtomSum.of_rows(shares, self.problem.delta[rows].shape)
        return self.atoms.on_rows(rows)[0] if self.atoms and self.atoms.is_separable else None

    def omega(self, theta: Any) -> tuple[Any, list[Any]]:
        """Ω in cvxpy, and its constraints. A concave penalty raises."""
        if self.kind == "row norm":
            return weighted_sum(self.norm, self.weights, theta), []
        if self.kind == "matrix norm":
            omega = self.norm.expression(theta)
            return omega if isinstance(omega, tuple) else (omega, [])
        expression, constraints = _checked_expression(self.definition, theta)
        excluded = np.isinf(self.weights)
        return expression, constraints + ([theta[excluded] == 0] if excluded.any() else [])

    def term(self, theta: Any, lam: Any) -> tuple[Any, list[Any]]:
        """The whole term in cvxpy, and its constraints."""
        import cvxpy as cp

        omega, constraints = self.omega(theta)
        ridge = self.ridge / 2 * cp.sum_squares(theta) if self.ridge else 0
        return lam * omega + ridge, constraints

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

    # The prox.

    @cached_property
    def row_prox(self) -> "CompiledProx":
        """The compiled prox of one row's penalty, without its weight. It may raise `ProxError`."""
        from msdacvx.penalties.compiled_prox import CompiledProx

        prox = CompiledProx(self.convex_start().definition)
        if not self.is_built_in:
            # Compiled code cannot raise, so let a broken prox show itself in Python first.
            row, position = self.problem.delta[0] + 1, [0] * prox.takes_index
            if np.shape(self.definition.prox(row.copy(), 1.0, *position)) != row.shape:
                raise ValueError(f"{self._name}.prox must return a row of length {len(row)}.")
        return prox

    @property
    def has_usable_prox(self) -> bool:
        """Whether it has a prox of all of θ, or one of a row that compiles."""
        try:
            return self.has_matrix_prox or (self.has_row_prox and self.row_prox is not None)
        except ProxError:
            return False

    def matrix_prox(self, theta: Floats, step: float) -> Floats:
        """The minimiser over V of ½‖V − θ‖² + step·Ω(V)."""
        if self.kind == "matrix norm":
            return self.norm.prox_matrix(theta, step)
        result = np.asarray(self.definition.prox_matrix(theta.copy(), float(step)), dtype=float)
        if result.shape != theta.shape:
            raise ValueError(
                f"{self._name}.prox_matrix must return an array shaped like θ, "
                f"{theta.shape}, not {result.shape}."
            )
        excluded = np.isinf(self.weights)
        return result * ~excluded[:, None] if excluded.any() else result

    def matrix_prox_on(self, rows: Indices) -> Callable[[Floats, float], Floats]:
        """`matrix_prox` on some rows, with zeros in the others."""
        if self.kind == "matrix norm":
            return self.norm.on_rows(rows).prox_matrix
        p = self.problem.n_features
        return lambda part, step: self.matrix_prox(SparseRows(rows, part, p).dense(), step)[rows]

    # Sizes of gradients and rays: by closed forms if there are any, or else from the prox.

    def excess(self, gradient: Floats, lam: float, far: float) -> tuple[float, Floats]:
        """The squared length of the part of a gradient outside the dual ball, and that part.

        For a norm that part is the prox of the gradient (Moreau's decomposition). Any other
        penalty looks like a norm from far enough away, so the prox is taken at the scale ``far``.
        """
        if self.kind == "matrix norm":
            return self.norm.excess(gradient, lam)
        outside = self.matrix_prox(far * gradient, far * lam) / far
        return float(np.vdot(outside, outside)), outside

    def largest_dual_norm(self, rows: Indices) -> float:
        """About the most that errors of length 1 in these rows of δ − Σθ can be, in units of λ."""
        if self.kind == "matrix norm":
            return self.norm.on_rows(rows).dual(np.ones((len(rows), 1)))
        return self.equivalence_constant

    @cached_property
    def equivalence_constant(self) -> float:
        """About the ratio of a row's dual norm to its Euclidean norm, either way round."""
        n_contrasts = self.problem.delta.shape[1]
        if self.is_row_norm:
            return self.norm.equivalence_constant(n_contrasts)
        return float(np.sqrt(n_contrasts))

    @cached_property
    def inner_radius(self) -> float:
        """The radius of a ball of rows that the prox, at a step of 1, sends to zero.

        Those rows form a convex set. So it is enough to find its extent along each axis: the ball
        fits inside the convex hull of those points.
        """
        if self.is_row_norm:
            return 1 / self.equivalence_constant
        p, n_contrasts = self.problem.delta.shape
        count, axes = p if self.row_prox.takes_index else 1, np.eye(n_contrasts)
        features = np.arange(count).repeat(2 * n_contrasts)
        steps = self._entry_steps(np.tile(np.vstack([axes, -axes]), (count, 1)), features, 1.2)
        largest = float(lengths(steps.reshape(count, 2, n_contrasts).max(axis=1)).max())
        return 1 / largest if largest > 0 else 0.0

    def dual_norms(self, gradient: Floats, above: float = 0.0) -> Floats:
        """For each row, the λ below which that gradient would move it from zero.

        A value of at most ``above`` may be reported as 0. Only a penalty with a row prox has this.
        """
        if not self.is_row_norm:
            return self._bisected_dual_norms(gradient, above)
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

    def _bisected_dual_norms(self, gradient: Floats, above: float) -> Floats:
        """The dual norms to within 1%, by bisection on the prox.

        With ``above`` at 0 the largest is found to full precision, since it is λ_max. The small
        ones are then not bisected, and get values that only rank them by their Euclidean lengths.
        """
        sizes, usable = lengths(gradient), np.isfinite(self.weights)
        if above > 0:
            rows = np.flatnonzero(usable & ~(sizes <= self.inner_radius * above))
            rows = rows[self.row_prox(gradient[rows], np.full(len(rows), above), rows).any(axis=1)]
            sizes[:] = 0
            sizes[rows] = self._entry_steps(gradient[rows], rows, 1.01)
            return sizes
        sizes *= usable
        longest = strongest(sizes, 0.0, _BISECTED_ROWS)
        steps = self._entry_steps(gradient[longest], longest, 1.01)
        finite = steps[(steps > 0) & (steps < np.inf)]
        cut = float(np.median(finite)) if len(finite) else np.finfo(float).tiny
        norms = self.dual_norms(gradient, cut)
        norms = np.where(norms > 0, norms, cut * sizes / (sizes.max() or 1))
        if len(top := np.flatnonzero(norms >= norms.max() / 1.03)):
            norms[top] = self._entry_steps(gradient[top], top, 1 + 1e-12) * usable[top]
        return norms

    def _entry_steps(self, rows: Floats, features: Indices, within: float) -> Floats:
        """Bisect on the step at which the prox sends each row to zero; infinity if none does."""
        largest = high = _LARGEST_STEP * lengths(rows)
        ratio = _LARGEST_STEP**2
        while ratio > within:
            ratio **= 0.5
            survives = self.row_prox(rows, high / ratio, features).any(axis=1)
            high = np.where(survives, high, high / ratio)
        return np.where((high < largest) | (largest == 0), high, np.inf)

    def ray_cost(self, ray: SparseRows) -> float:
        """The penalty's growth along a ray V: the limit of Ω(tV)/t. Infinite under a ridge."""
        if self.kind == "expression" and self.atoms is None:
            return self.conic.ray_cost(ray.dense(), 1.0, self.conic_units)
        if self.ridge:
            return np.inf
        if self.atoms is not None:
            return self._ray_cost_of_atoms(self.atoms, ray)
        if self.kind == "matrix norm":
            return self.norm.ray_cost(ray.dense())
        sizes = self.norm.value(ray.rows)
        return float(self.weights[ray.support][sizes > 0] @ sizes[sizes > 0])

    def _ray_cost_of_atoms(self, atoms: "AtomSum", ray: SparseRows) -> float:
        if np.isinf(self.weights[ray.support[ray.rows.any(axis=1)]]).any():
            return np.inf
        # A ray has no size of its own, so rounding is measured against its length.
        V, units = ray.dense(), self.conic_units
        units = units * (lengths(V) / units).max()
        cost = atoms.far_away.value(V, units)
        if atoms.far_away is atoms and not self.is_for_fold:
            return max(cost, self.conic.value(V, 1.0, units))
        return cost

    def least_ray_cost(self, ray: SparseRows) -> float:
        """A bound on `ray_cost` from below that is quick to find, given a row prox."""
        if self.is_row_norm:
            return self.ray_cost(ray)
        # ⟨s, V⟩ for a subgradient s far along the ray V. A prox step subtracts step·s.
        far = 1e12 * self.conic_units.max() * ray.rows / (np.abs(ray.rows).max(initial=0) or 1)
        steps = np.full(len(far), 1e-4 * lengths(far).max(initial=0) or 1)
        subgradient = (far - self.row_prox(far, steps, ray.support)) / steps[:, None]
        return float(np.vdot(subgradient, ray.rows))

    # A concave penalty's f, with the user's methods checked at each call.

    @property
    def has_tested_derivative(self) -> bool:
        """Whether the value and the derivative are both the package's own."""
        return all(
            getattr(getattr(self.definition, name), "__func__", None)
            is getattr(QuadraticSpline, name)
            for name in ("value", "derivative")
        )

    def values(self, norms: Floats, lam: float) -> Floats:
        """f at each norm."""
        return self._finite("value", norms, lam)

    def slopes(self, norms: Floats, lam: float) -> Floats:
        """f' at each norm."""
        return self._finite("derivative", norms, lam)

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
        """The weights of the penalty's tangent at θ."""
        if self.is_convex:
            return self.weights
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


def _checked_expression(penalty: Penalty, theta: Any) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    name = f"{type(penalty).__name__}.expression"
    try:
        expression = penalty.expression(theta)
    except (ValueError, TypeError) as error:
        error.add_note(f"{name} raised this. Its θ is a cvxpy variable of shape {theta.shape}.")
        raise
    paired = isinstance(expression, tuple) and len(expression) == 2
    expression, constraints = expression if paired else (expression, [])
    constraints = [constraints] if isinstance(constraints, cp.Constraint) else constraints
    if paired and isinstance(expression, int | float):
        expression = cp.Constant(expression)
    if not isinstance(expression, cp.Expression) or not expression.is_scalar():
        fault = f"it gave a {type(expression).__name__}"
        if isinstance(expression, cp.Expression):
            fault = "sum it over the rows"
        raise ValueError(f"{name} must return a scalar cvxpy expression; {fault}.")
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
