"""Bracket λ_floor = max{⟨δ, V⟩ / Ω(V) : ZV = 0} between a ray and a dual point.

On a growing set of rows, Douglas-Rachford splitting minimises Ω(V) subject to ZV = 0 and
⟨δ, V⟩ = 1; each iterate gives a ray and a dual point. Clarabel takes over when many digits are
wanted. Both ends are recomputed from the data, so neither method has to be trusted.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import SparseRows
from msdacvx.certificates.rays import row_space
from msdacvx.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx.solvers.splitting import split
from msdacvx.solvers.task import Task, strongest

_MAX_ITERATIONS = 3000
_CHECK_EVERY = 15


@dataclass(frozen=True, eq=False)
class Floor:
    """A bracket on the λ below which the objective is unbounded.

    Attributes
    ----------
    lower, upper : float
    ray : ndarray of shape (p, K-1) or None
        V with ZV = 0 and ⟨δ, V⟩ = lower·Ω(V). None when ``lower`` is 0.
    dual : ndarray of shape (p, K-1) or None
        Φ such that δ − ΣΦ has the dual norm ``upper``. None when no λ has a solution.
    """

    lower: float
    upper: float
    ray: Floats | None = field(repr=False)
    dual: Floats | None = field(repr=False)

    def _ray_below(self, lam: float, failure: Exception) -> SparseRows:
        """Explain a failure of Clarabel's. Its word is not enough: unboundedness needs a ray."""
        if self.ray is None or not self.lower > lam:
            raise SolverError(f"No reference solution at λ = {lam:g}. {failure}") from None
        return SparseRows.of(self.ray)


def bracket_floor(task: Task, rtol: float, guess: Floats | None = None) -> Floor:
    """``guess`` is a gradient whose large rows are likely to set the floor."""
    problem = task.reduced
    p, width = problem.delta.shape
    if task.free_ray is not None:
        return Floor(np.inf, np.inf, task.free_ray.dense(), None)
    if task.ridge:
        return Floor(0.0, 0.0, None, np.zeros((p, width)))
    intake = max(2 * problem.freedom, 32)
    scores = task.entry_scores if guess is None else task.scores(guess)
    features = strongest(scores, 0.0, 2 * intake)
    lower, upper = 0.0, task.lambda_max
    ray, dual = None, (features[:0], np.zeros((0, width)))
    if (flat := _constant_column_ray(task)) is not None and (lower := task.ray_level(flat)) > 0:
        ray = flat
    start, precise = None, rtol < 1e-4
    while upper > lower * (1 + rtol) and upper > 0:
        rows = _Restriction(task, features, quick=not precise)
        if not rows.has_ray:
            direction, slack = None, np.zeros_like(rows.delta)
        elif precise:
            direction, slack = rows.solve_conic()
        else:
            direction, slack, start = rows.split(rtol * 0.8, start)
        if direction is not None:
            candidate = SparseRows(features, rows.project(rows.project(direction)) / rows.scale, p)
            if (level := task.ray_level(candidate)) > lower:
                lower, ray = level, candidate
        witness = rows.witness(slack)
        scores = task.scores(problem.gradient(features, witness), 0.8 * lower)
        if scores.max() < upper:
            upper, dual = float(scores.max()), (features, witness)
        if upper <= 1e-9 * task.lambda_max and lower == 0:
            upper = 0.0  # Σ can reproduce δ, to rounding.
        inside = scores[features].max()
        scores[features] = 0
        if scores.max() > inside:
            features = np.concatenate([features, strongest(scores, 0.8 * inside, intake)])
        elif precise:
            break
        else:
            precise = True
    support, witnesses = task.lift(dual[0], dual[1][None])
    return Floor(
        lower,
        max(upper, lower),
        None if ray is None else task.lift_ray(ray).dense(),
        SparseRows(support, witnesses[0], p).dense(),
    )


def _constant_column_ray(task: Task) -> SparseRows | None:
    """The best ray on one column with no variance. Its scale can be beyond any solver's reach."""
    problem = task.reduced
    flat = np.flatnonzero(problem.factor.variances == 0)
    if not task.entry_scores[flat].any():
        return None
    best = flat[[task.entry_scores[flat].argmax()]]
    row = problem.delta[best]
    # Just inside the dual ball's edge, the prox points where ⟨δ_j, v⟩ / N(v) is largest.
    steepest = task.prox(row, task.penalty._dual_norm(row) * (1 - 1e-6), best)
    return SparseRows(best, steepest / np.abs(row).max() * 1e6, problem.n_features)


def floor_among(task: Task, lambdas: Floats) -> Floor:
    """A bracket just tight enough to say which of the λs lie above the floor, and how far."""
    for rtol in (2e-2, 5e-4, 1e-7):
        floor = bracket_floor(task, rtol)
        above = lambdas[lambdas >= floor.lower]
        if len(above) == 0 or above.min() - floor.upper >= (floor.upper - floor.lower) / 2:
            break
    return floor


def _orthonormalise(columns: Floats, quick: bool) -> tuple[Floats, Floats]:
    """A basis B of a matrix's row space, and an R with columns'·columns = B·R'R·B'.

    ``quick`` factors the Gram matrix, if no pivot is near rounding. It can miss a tiny singular
    value; rays then fail their check.
    """
    if quick and len(columns) < columns.shape[1]:
        gram = columns @ columns.T
        root, order, rank, _ = lapack.dpstrf(gram, tol=1e-14 * gram.trace(), lower=True)
        root = np.tril(root[:, :rank])
        if rank and root[rank - 1, -1] ** 2 > 1e-9 * gram.trace():
            inverse = lapack.dtrtri(root[:rank], lower=True)[0]
            return (inverse @ columns[order[:rank] - 1]).T, root
    basis, values = row_space(columns)
    return basis, np.diagflat(values)


class _Restriction:
    """The floor's problem on some rows, in the units that give Z's columns length 1."""

    def __init__(self, task: Task, features: Indices, quick: bool) -> None:
        self.penalty, self.prox, self.features = task.penalty, task.prox, features
        self.scale = np.sqrt(task.curvature[features])[:, None]
        self.weights = task.weights[features] / self.scale[:, 0]
        self.delta = task.reduced.delta[features] / self.scale
        columns = task.reduced.factor.compact_columns(features) / self.scale.T
        self.basis, self.root = _orthonormalise(columns, quick)
        self.null_delta = self.project(self.project(self.delta))
        self.has_ray = np.linalg.norm(self.null_delta) > 1e-10 * np.linalg.norm(self.delta)

    def project(self, rows: Floats) -> Floats:
        return rows - self.basis @ (self.basis.T @ rows)

    def witness(self, slack: Floats) -> Floats:
        """The Φ whose δ − ΣΦ is nearest to ``slack``."""
        along = np.linalg.solve(self.root.T @ self.root, self.basis.T @ (self.delta - slack))
        return self.basis @ along / self.scale

    def split(self, rtol: float, start: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Return a ray, a δ − ΣΦ, and the state to continue from once rows are added."""
        weights, penalty = self.weights, self.penalty
        normal = np.ascontiguousarray(self.null_delta.T) / np.vdot(self.null_delta, self.null_delta)
        state, feasible = normal.copy(), np.empty_like(normal)
        if start is not None:
            state[:, : start.shape[1]], state[:, start.shape[1] :] = start, 0
        steps = 1.5 * weights * (weights @ penalty._norm(normal.T)) / (weights @ weights)
        size, rank = self.basis.shape
        basis = np.zeros((rank + -rank % 4, size))
        basis[:rank] = self.basis.T
        fixed = self.prox.handle, self.features, steps, basis, normal
        lower, upper, ray, slack = 0.0, np.inf, normal.T, self.null_delta
        for _ in range(_MAX_ITERATIONS // _CHECK_EVERY):
            split(*fixed, state, feasible, _CHECK_EVERY)
            if (level := 1 / float(weights @ penalty._norm(feasible.T))) > lower:
                lower, ray = level, feasible.T.copy()
            subgradient = feasible - state
            if (multiplier := np.vdot(normal, subgradient)) > 0:
                level = (penalty._dual_norm(subgradient.T) / weights).max() / multiplier
                if level < upper:
                    upper, slack = level, subgradient.T / multiplier
            if upper <= lower * (1 + rtol):
                break
        return ray, slack, state

    def solve_conic(self) -> tuple[Floats | None, Floats]:
        import cvxpy as cp

        from msdacvx.formulations import run_clarabel

        size = np.abs(self.null_delta).max()
        ray = cp.Variable(self.delta.shape)
        in_null_space = self.basis.T @ ray == 0
        cost = self.weights / np.median(self.weights) @ self.penalty._row_expressions(ray)
        gain = cp.sum(cp.multiply(self.null_delta / size, ray))
        constraints = [cost <= 1, in_null_space] if self.basis.size else [cost <= 1]
        try:
            run_clarabel(cp.Problem(cp.Maximize(gain), constraints))
        except (SolverError, UnboundedError, InfeasibleError):
            return None, self.null_delta
        shift = self.basis @ in_null_space.dual_value if self.basis.size else 0
        return ray.value, self.null_delta - size * shift
