"""Bracket λ_floor = max{⟨δ, V⟩ / Ω(V) : ZV = 0} between a ray and a dual point.

On a growing set of rows, Douglas-Rachford splitting (Lions and Mercier, 1979) minimises Ω(V)
subject to ZV = 0 and ⟨δ, V⟩ = 1; each iterate gives a ray and a dual point. Clarabel takes over
when many digits are wanted. Both ends are recomputed from the data, so neither method has to be
trusted.
"""

import numpy as np
from scipy.linalg import lapack

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.jit import kernel, times, times_transpose
from msdacvx._utils.rows import SparseRows, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import row_space
from msdacvx.penalties.base import RowNorm
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.base import grow
from msdacvx.solvers.floor.bracket import Bracket, Floor, unpenalised_solution
from msdacvx.solvers.path.presolve import Presolved

_RELAXATION = 1.7  # Douglas-Rachford's over-relaxation factor, in (0, 2).
_STEP = 1.5  # Douglas-Rachford's step, as a multiple of a typical row's length.
_EQUALISED_STEP = 3.5  # The same, once the weights are equalised.
_CHECKS, _CHECK_EVERY = 200, 15  # Tests of the bracket, and iterations between two tests.
_FIRST_CHECKS = 12  # After so many tests in vain, splitting starts again in other units.
_MOST_RESCALING = 30  # Scaling a column by more would cost the rays digits that their check needs.
_WIDTH_SHARE = 0.8  # Splitting aims at this share of the width, since other rows can widen it.
_FINEST_SPLITTING = 1e-4  # For a narrower bracket, Clarabel is faster than splitting.
_NEAR = 0.8  # Rows with this share of the largest dual norm join the working set, to save a round.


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

    if (flat := _constant_column_ray(presolved)) is not None:
        offer(flat)
    if (whole := presolved.original.problem).factor.is_definite:
        # Only the constant columns have rays.
        constant = whole.delta * (whole.factor.variances == 0)[:, None]
        bracket.offer_upper(float(penalty.dual_norms(constant).max()), unpenalised_solution(whole))
    start, precise, is_slow = None, rtol < _FINEST_SPLITTING, False
    while not (bracket.is_within(rtol) or bracket.is_zero(negligible)):
        rows = _Restriction(
            presolved, features, quick=not precise, equalise=is_slow and not precise
        )
        if not rows.has_ray:
            direction, slack = None, np.zeros_like(rows.delta)
        elif precise:
            direction, slack = rows.solve_conic()
        else:
            direction, slack, start = rows.split(rtol * _WIDTH_SHARE, start)
            if start is None:
                is_slow = True
                continue
        if direction is not None:
            offer(SparseRows(features, rows.as_ray(direction), p))
        witness = rows.witness(slack)
        norms = penalty.dual_norms(problem.gradient(features, witness), _NEAR * bracket.lower)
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


def _norm_of(presolved: Presolved) -> RowNorm:
    return presolved.penalty.norm


def _constant_column_ray(presolved: Presolved) -> SparseRows | None:
    """The best ray on a single constant column, in closed form: solvers cannot scale one."""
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
    """The floor's problem on some rows, in the units that give Z's columns length 1.

    The bound on δ − ΣΦ is slowest to settle on the rows of least weight. Where that makes splitting
    slow, ``equalise`` gives units in which the penalty's weights are nearly equal instead.
    """

    def __init__(
        self, presolved: Presolved, features: Indices, quick: bool, equalise: bool
    ) -> None:
        self.norm, self.prox = _norm_of(presolved), presolved.penalty.row_prox
        self.features, self.is_equalised = features, equalise
        self.scale = np.sqrt(presolved.curvature[features])[:, None]
        if equalise:
            weights = presolved.penalty.weights[features, None] / self.scale
            self.scale *= np.clip(
                weights / np.median(weights), 1 / _MOST_RESCALING, _MOST_RESCALING
            )
        self.weights = presolved.penalty.weights[features] / self.scale[:, 0]
        self.delta = presolved.problem.delta[features] / self.scale
        self.columns = presolved.problem.factor.compact_columns(features) / self.scale.T
        self.basis, self.root = _orthonormalise(self.columns, quick)
        self.null_delta = self.project(self.project(self.delta))
        # A smaller part of δ in the null space is the projection's rounding.
        self.has_ray = np.linalg.norm(self.null_delta) > 1e-10 * np.linalg.norm(self.delta)

    def project(self, rows: Floats) -> Floats:
        return rows - self.basis @ (self.basis.T @ rows)

    def witness(self, slack: Floats) -> Floats:
        """The Φ whose δ − ΣΦ is nearest to ``slack``."""
        along = np.linalg.solve(self.root.T @ self.root, self.basis.T @ (self.delta - slack))
        return self.basis @ along / self.scale

    def as_ray(self, direction: Floats) -> Floats:
        """Project, and then cancel what the rounding of the basis has left of ZV."""
        ray = self.project(self.project(direction))
        image = self.basis.T @ (self.columns.T @ (self.columns @ ray))
        return (ray - self.basis @ np.linalg.solve(self.root.T @ self.root, image)) / self.scale

    def split(
        self, rtol: float, start: Floats | None
    ) -> tuple[Floats | None, Floats, Floats | None]:
        """Return a ray, a δ − ΣΦ, and the state to continue from once rows are added.

        There is no state if progress was so slow that the weights should be equalised.
        """
        weights, norm = self.weights, self.norm
        normal = np.ascontiguousarray(self.null_delta.T) / np.vdot(self.null_delta, self.null_delta)
        state = normal.copy()
        if start is not None:
            state[:, : start.shape[1]], state[:, start.shape[1] :] = start, 0
        step = _EQUALISED_STEP if self.is_equalised else _STEP
        steps = step * weights * (weights @ norm.value(normal.T)) / (weights @ weights)
        penalty, basis = (self.prox.handle, self.features, steps), self.basis.T.copy()
        bracket = Bracket(np.inf, self.null_delta, ray=normal.T)
        for _ in range(_CHECKS if self.is_equalised else _FIRST_CHECKS):
            feasible = _iterate(penalty, basis, normal, state, _CHECK_EVERY)
            bracket.offer_lower(1 / float(weights @ norm.value(feasible.T)), feasible.T)
            subgradient = feasible - state
            if (multiplier := np.vdot(normal, subgradient)) > 0:
                bound = (norm.dual(subgradient.T) / weights).max() / multiplier
                bracket.offer_upper(bound, subgradient.T / multiplier)
            if bracket.is_within(rtol):
                break
        assert bracket.witness is not None
        may_continue = self.is_equalised or bracket.is_within(rtol)
        return bracket.ray, bracket.witness, state if may_continue else None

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
