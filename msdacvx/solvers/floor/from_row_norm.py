"""Bracket λ_floor = max{⟨δ, V⟩ / Ω(V) : ZV = 0} between a ray and a dual point.

On a growing set of rows, Douglas-Rachford splitting (Lions and Mercier, 1979) minimises Ω(V)
subject to ZV = 0 and ⟨δ, V⟩ = 1; a mean of its iterates gives a ray and a dual point. Clarabel
takes over when many digits are wanted. Both ends are recomputed from the data, so neither method
has to be trusted.
"""

import numpy as np

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.jit import kernel, times, times_transpose
from msdacvx._utils.rows import SparseRows, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.base import RowNorm
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.base import grow
from msdacvx.solvers.floor.bracket import Bracket, Floor, unpenalised_solution
from msdacvx.solvers.floor.null_space import NullSpace
from msdacvx.solvers.path.presolve import Presolved

_RELAXATION = 1.7  # Douglas-Rachford's over-relaxation factor, in (0, 2).
_STEP = 3.5  # Douglas-Rachford's step, as a multiple of a typical row's length.
_RUNS = range(12, 120, 2)  # The iterations in each run. Their mean is tested after the run.
_WIDTH_SHARE = 0.8  # Splitting aims at this share of the width, since other rows can widen it.
_FINEST_SPLITTING = 1e-4  # For a narrower bracket, Clarabel is faster than splitting.
_NEAR = 0.65  # Rows with this share of the largest dual norm join the working set, to save rounds.


def row_norm_floor(presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    problem, penalty = presolved.problem, presolved.penalty
    p, negligible = problem.n_features, 1e-9 * presolved.first_entry
    increment = max(2 * problem.freedom, 32)
    norms = presolved.entry_lambdas if guess is None else penalty.dual_norms(guess)
    features = strongest(norms, 0.0, 2 * increment)
    zero = _full_witness(presolved, features[:0], problem.delta[:0])
    bracket = Bracket(presolved.first_entry, zero)

    def offer(ray: SparseRows) -> None:
        bracket.offer_lower(presolved.unbounded_below(ray), presolved.postsolve_ray(ray).dense())

    if (flat := _constant_column_ray(presolved, penalty.norm)) is not None:
        offer(flat)
    if (whole := presolved.original.problem).factor.is_definite:
        # Only the constant columns have rays.
        constant = whole.delta * (whole.factor.variances == 0)[:, None]
        bracket.offer_upper(float(penalty.dual_norms(constant).max()), unpenalised_solution(whole))
    gradient, precise = np.zeros_like(problem.delta), rtol < _FINEST_SPLITTING
    while not (bracket.is_within(rtol) or bracket.is_zero(negligible)):
        rows = _Restriction(presolved, penalty.norm, features, quick=not precise)
        if not rows.has_ray:
            direction, slack = None, np.zeros_like(rows.delta)
        elif precise:
            direction, slack = rows.solve_conic()
        else:
            direction, slack = rows.split(rtol * _WIDTH_SHARE, bracket.ray, gradient)
        if direction is not None:
            offer(SparseRows(features, rows.as_ray(direction), p))
        witness = rows.witness(rows.delta - slack)
        gradient = problem.gradient(features, witness)
        norms = penalty.dual_norms(gradient, _NEAR * bracket.lower)
        bracket.offer_upper(float(norms.max()), _full_witness(presolved, features, witness))
        inside = norms[features].max()
        if norms.max() > inside:
            features = grow(features, norms, _NEAR * inside, increment, least=0)
        elif precise:
            break
        else:
            precise = True
    return bracket.as_floor(negligible)


def _full_witness(presolved: Presolved, features: Indices, rows: Floats) -> Floats:
    """Φ on every row of the original problem, the unpenalised ones included."""
    support, witnesses = presolved.postsolve(features, rows[None])
    return SparseRows(support, witnesses[0], presolved.problem.n_features).dense()


def _constant_column_ray(presolved: Presolved, norm: RowNorm) -> SparseRows | None:
    """The best ray on a single constant column, in closed form: solvers cannot scale one."""
    problem = presolved.problem
    flat = np.flatnonzero(problem.factor.variances == 0)
    if not presolved.entry_lambdas[flat].any():
        return None
    best = flat[[presolved.entry_lambdas[flat].argmax()]]
    row = problem.delta[best]
    # Just inside the dual ball's edge, the prox points where ⟨δ_j, v⟩ / N(v) is largest.
    steepest = presolved.penalty.row_prox(row, norm.dual(row) * (1 - 1e-6), best)
    # That leaves a millionth of the row, so scale it back to about 1.
    return SparseRows(best, steepest / np.abs(row).max() * 1e6, problem.n_features)


@kernel
def _iterate(
    penalty: tuple[Handle, Indices, Floats], arrays: tuple[Floats, Floats, Floats], count: int
) -> tuple[Floats, Floats]:
    """Douglas-Rachford iterations on ``state``, in place. Arrays hold V', with K-1 rows.

    They minimise Ω(V) over the V orthogonal to the rows of ``basis`` with ⟨normal, V⟩ = ‖normal‖².
    Returns the sums of V and of its Lagrange multiplier. The iterates spiral around the solution,
    so their mean tends to be nearer to it than the last one is.
    """
    (prox, features, steps), (basis, normal, state) = penalty, arrays
    n_contrasts, size = state.shape
    row, rays, multipliers = np.empty(n_contrasts), np.zeros(state.shape), np.zeros(state.shape)
    for _ in range(count):
        along, square = 0.0, 0.0
        for k in range(n_contrasts):
            for j in range(size):
                along += normal[k, j] * state[k, j]
                square += normal[k, j] ** 2
        reflected = times(times_transpose(state, basis), basis)
        for k in range(n_contrasts):
            for j in range(size):
                move = (1 - along / square) * normal[k, j] - reflected[k, j]
                rays[k, j] += state[k, j] + move
                multipliers[k, j] += move
                reflected[k, j] = state[k, j] + 2 * move
                state[k, j] -= _RELAXATION * (state[k, j] + move)
        for j in range(size):
            for k in range(n_contrasts):
                row[k] = reflected[k, j]
            apply_prox(prox, row, steps[j], features[j])
            for k in range(n_contrasts):
                state[k, j] += _RELAXATION * row[k]
    return rays, multipliers


class _Restriction(NullSpace):
    """The floor's problem on some rows, with the two methods that solve it for a row norm."""

    def __init__(self, presolved: Presolved, norm: RowNorm, features: Indices, quick: bool) -> None:
        deviations, weights = np.sqrt(presolved.curvature[features]), presolved.penalty.weights
        super().__init__(presolved.problem, features, deviations, weights[features], quick)
        self.norm, self.prox = norm, presolved.penalty.row_prox
        self.weights = weights[features] / self.scale[:, 0]

    def split(self, rtol: float, ray: Floats | None, slack: Floats) -> tuple[Floats | None, Floats]:
        """A ray and a δ − ΣΦ, starting from those of the whole problem that fewer rows gave."""
        weights, norm, slack = self.weights, self.norm, slack[self.features] / self.scale
        normal = np.ascontiguousarray(self.null_delta.T) / np.vdot(self.null_delta, self.null_delta)
        step = _STEP * (weights @ norm.value(normal.T)) / (weights @ weights)
        start = normal.T if ray is None else ray[self.features] * self.scale
        basis, state = np.ascontiguousarray(self.basis.T), normal.copy()
        # At a solution, the state is the ray less the step times a subgradient of Ω.
        if (gain := np.vdot(self.delta, start)) > 0:
            state[:] = (start - step * (weights @ norm.value(start)) * slack).T / gain
        penalty = self.prox.handle, self.features, step * weights
        bracket = Bracket(np.inf, None)
        for count in _RUNS:
            feasible, subgradient = _iterate(penalty, (basis, normal, state), count)
            bracket.offer_lower(count / float(weights @ norm.value(feasible.T)), feasible.T)
            if (multiplier := np.vdot(normal, subgradient)) > 0:
                bound = (norm.dual(subgradient.T) / weights).max() / multiplier
                bracket.offer_upper(bound, subgradient.T / multiplier)
            if bracket.is_within(rtol):
                break
        return bracket.ray, self.null_delta if bracket.witness is None else bracket.witness

    def solve_conic(self) -> tuple[Floats | None, Floats]:
        """A ray and a δ − ΣΦ, from Clarabel's primal and dual solutions."""
        import cvxpy as cp

        from msdacvx.formulations import run_clarabel

        size = np.abs(self.null_delta).max()
        ray = cp.Variable(self.delta.shape)
        in_null_space = self.basis.T @ ray == 0
        cost = self.weights / np.median(self.weights) @ self.norm.row_expression(ray)
        gain = cp.sum(cp.multiply(self.null_delta / size, ray))
        constraints = [cost <= 1, in_null_space] if self.basis.size else [cost <= 1]
        try:
            run_clarabel(cp.Problem(cp.Maximize(gain), constraints))
        except (SolverError, UnboundedError, InfeasibleError):
            return None, self.null_delta
        shift = self.basis @ in_null_space.dual_value if self.basis.size else 0
        return ray.value, self.null_delta - size * shift
