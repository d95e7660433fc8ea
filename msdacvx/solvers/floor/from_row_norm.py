"""Bracket λ_floor = max{⟨δ, V⟩ / Ω(V) : ZV = 0} between a ray and a dual point.

On a growing set of rows, Douglas-Rachford splitting (Lions and Mercier, 1979) minimises Ω(V)
subject to ZV = 0 and ⟨δ, V⟩ = 1; each iterate gives a ray and a dual point. Clarabel takes over
when many digits are wanted. Both ends are recomputed from the data, so neither method has to be
trusted.
"""

import numpy as np
from scipy.linalg import lapack

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.jit import kernel
from msdacvx._utils.rows import SparseRows, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import row_space
from msdacvx.penalties.base import Norm
from msdacvx.penalties.bound import BoundRowNorm
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.floor.bracket import Floor
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings
from msdacvx.solvers.thin_products import times, times_transpose

_RELAXATION = 1.7  # Douglas-Rachford's over-relaxation factor, in (0, 2).


def row_norm_floor(presolved: Presolved, rtol: float, guess: Floats | None) -> Floor:
    problem, penalty = presolved.problem, presolved.penalty
    p, n_contrasts = problem.delta.shape
    increment = max(2 * problem.freedom, settings.min_floor_increment)
    norms = presolved.entry_lambdas if guess is None else penalty.dual_norms(guess)
    features = strongest(norms, 0.0, 2 * increment)
    lower, upper = 0.0, presolved.first_entry
    ray, dual = None, (features[:0], np.zeros((0, n_contrasts)))
    if (flat := _constant_column_ray(presolved)) is not None and (
        lower := presolved.unbounded_below(flat)
    ) > 0:
        ray = flat
    start, precise = None, rtol < settings.splitting_finest
    while upper > lower * (1 + rtol) and upper > 0:
        rows = _Restriction(presolved, features, quick=not precise)
        if not rows.has_ray:
            direction, slack = None, np.zeros_like(rows.delta)
        elif precise:
            direction, slack = rows.solve_conic()
        else:
            direction, slack, start = rows.split(rtol * settings.splitting_width_share, start)
        if direction is not None:
            candidate = SparseRows(features, rows.project(rows.project(direction)) / rows.scale, p)
            if (bound := presolved.unbounded_below(candidate)) > lower:
                lower, ray = bound, candidate
        witness = rows.witness(slack)
        norms = penalty.dual_norms(
            problem.gradient(features, witness), settings.floor_near_entry * lower
        )
        if norms.max() < upper:
            upper, dual = float(norms.max()), (features, witness)
        if upper <= 1e-9 * presolved.first_entry and lower == 0:
            upper = 0.0  # Σ can reproduce δ, to rounding.
        inside = norms[features].max()
        norms[features] = 0
        if norms.max() > inside:
            features = np.concatenate(
                [features, strongest(norms, settings.floor_near_entry * inside, increment)]
            )
        elif precise:
            break
        else:
            precise = True
    support, witnesses = presolved.postsolve(dual[0], dual[1][None])
    return Floor(
        lower,
        max(upper, lower),
        None if ray is None else presolved.postsolve_ray(ray).dense(),
        SparseRows(support, witnesses[0], p).dense(),
    )


def _norm_of(presolved: Presolved) -> Norm:
    assert isinstance(presolved.penalty, BoundRowNorm)
    return presolved.penalty.norm


def _constant_column_ray(presolved: Presolved) -> SparseRows | None:
    """The best ray on one column with no variance. Its scale can be beyond any solver's reach."""
    problem = presolved.problem
    flat = np.flatnonzero(problem.factor.variances == 0)
    if not presolved.entry_lambdas[flat].any():
        return None
    best = flat[[presolved.entry_lambdas[flat].argmax()]]
    row = problem.delta[best]
    # Just inside the dual ball's edge, the prox points where ⟨δ_j, v⟩ / N(v) is largest.
    steepest = presolved.penalty.row_prox(row, _norm_of(presolved).dual(row) * (1 - 1e-6), best)
    # That leaves a millionth of the row, so scale it back to about 1.
    return SparseRows(best, steepest / np.abs(row).max() * 1e6, problem.n_features)


def _orthonormalise(columns: Floats, quick: bool) -> tuple[Floats, Floats]:
    """A basis B of a matrix's row space, and an R with columns'·columns = B·R'R·B'.

    ``quick`` factors the Gram matrix, if no pivot is near rounding. It can miss a tiny singular
    value; rays then fail their check.
    """
    if quick and len(columns) < columns.shape[1]:
        gram = columns @ columns.T
        # Drop pivots that are rounding, and trust the rest only if they are far above it.
        root, order, rank, _ = lapack.dpstrf(gram, tol=1e-14 * gram.trace(), lower=True)
        root = np.tril(root[:, :rank])
        if rank and root[rank - 1, -1] ** 2 > 1e-9 * gram.trace():
            inverse = lapack.dtrtri(root[:rank], lower=True)[0]
            return (inverse @ columns[order[:rank] - 1]).T, root
    basis, values = row_space(columns)
    return basis, np.diagflat(values)


@kernel
def _iterate(
    penalty: tuple[Handle, Indices, Floats],
    basis: Floats,
    normal: Floats,
    state: Floats,
    count: int,
) -> Floats:
    """Douglas-Rachford iterations on ``state``, in place. Arrays hold V', with K-1 rows.

    They minimise Ω(V) over the V orthogonal to the rows of ``basis`` with ⟨normal, V⟩ = ‖normal‖².
    Returns the projection of ``state`` on that set, which less ``state`` is a Lagrange multiplier.
    """
    (prox, features, steps), (n_contrasts, size) = penalty, state.shape
    row = np.empty(n_contrasts)
    while True:
        along, square = 0.0, 0.0
        for k in range(n_contrasts):
            for j in range(size):
                along += normal[k, j] * state[k, j]
                square += normal[k, j] ** 2
        feasible = times(times_transpose(state, basis), basis)
        for k in range(n_contrasts):
            for j in range(size):
                feasible[k, j] = state[k, j] - feasible[k, j] + (1 - along / square) * normal[k, j]
        if count == 0:
            return feasible
        count -= 1
        for j in range(size):
            for k in range(n_contrasts):
                row[k] = 2 * feasible[k, j] - state[k, j]
            apply_prox(prox, row, steps[j], features[j])
            for k in range(n_contrasts):
                state[k, j] += _RELAXATION * (row[k] - feasible[k, j])


class _Restriction:
    """The floor's problem on some rows, in the units that give Z's columns length 1."""

    def __init__(self, presolved: Presolved, features: Indices, quick: bool) -> None:
        self.norm, self.prox, self.features = (
            _norm_of(presolved),
            presolved.penalty.row_prox,
            features,
        )
        self.scale = np.sqrt(presolved.curvature[features])[:, None]
        self.weights = presolved.penalty.weights[features] / self.scale[:, 0]
        self.delta = presolved.problem.delta[features] / self.scale
        columns = presolved.problem.factor.compact_columns(features) / self.scale.T
        self.basis, self.root = _orthonormalise(columns, quick)
        self.null_delta = self.project(self.project(self.delta))
        # A smaller part of δ in the null space is the projection's rounding.
        self.has_ray = np.linalg.norm(self.null_delta) > 1e-10 * np.linalg.norm(self.delta)

    def project(self, rows: Floats) -> Floats:
        return rows - self.basis @ (self.basis.T @ rows)

    def witness(self, slack: Floats) -> Floats:
        """The Φ whose δ − ΣΦ is nearest to ``slack``."""
        along = np.linalg.solve(self.root.T @ self.root, self.basis.T @ (self.delta - slack))
        return self.basis @ along / self.scale

    def split(self, rtol: float, start: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Return a ray, a δ − ΣΦ, and the state to continue from once rows are added."""
        weights, norm = self.weights, self.norm
        normal = np.ascontiguousarray(self.null_delta.T) / np.vdot(self.null_delta, self.null_delta)
        state = normal.copy()
        if start is not None:
            state[:, : start.shape[1]], state[:, start.shape[1] :] = start, 0
        steps = (
            settings.splitting_step
            * weights
            * (weights @ norm.value(normal.T))
            / (weights @ weights)
        )
        penalty, basis = (self.prox.handle, self.features, steps), self.basis.T.copy()
        lower, upper, ray, slack = 0.0, np.inf, normal.T, self.null_delta
        for _ in range(settings.splitting_iterations // settings.splitting_check_every):
            feasible = _iterate(penalty, basis, normal, state, settings.splitting_check_every)
            if (bound := 1 / float(weights @ norm.value(feasible.T))) > lower:
                lower, ray = bound, feasible.T
            subgradient = feasible - state
            if (multiplier := np.vdot(normal, subgradient)) > 0:
                bound = (norm.dual(subgradient.T) / weights).max() / multiplier
                if bound < upper:
                    upper, slack = bound, subgradient.T / multiplier
            if upper <= lower * (1 + rtol):
                break
        return ray, slack, state

    def solve_conic(self) -> tuple[Floats | None, Floats]:
        import cvxpy as cp

        from msdacvx.formulations import run_clarabel

        size = np.abs(self.null_delta).max()
        ray = cp.Variable(self.delta.shape)
        in_null_space = self.basis.T @ ray == 0
        cost = self.weights / np.median(self.weights) @ self.norm.expression(ray)
        gain = cp.sum(cp.multiply(self.null_delta / size, ray))
        constraints = [cost <= 1, in_null_space] if self.basis.size else [cost <= 1]
        try:
            run_clarabel(cp.Problem(cp.Maximize(gain), constraints))
        except (SolverError, UnboundedError, InfeasibleError):
            return None, self.null_delta
        shift = self.basis @ in_null_space.dual_value if self.basis.size else 0
        return ray.value, self.null_delta - size * shift
