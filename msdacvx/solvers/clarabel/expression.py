"""Minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ) by Clarabel, for an Ω known only as a cvxpy expression.

Rows of θ outside a working set are held at zero. Ω always sees the whole of θ, so it need not be a
sum over rows. The certificate measures each row's "pull": how far the row would move, in its own
units, if it were free. Rows that pull join the working set. If none does and θ is still not
certified, the cause is Clarabel's accuracy, and the problem is solved again in other units.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from msdacvx._utils.errors import InfeasibleError, UnboundedError
from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.conic import Check, check_conic, survey
from msdacvx.certificates.dual_point import DualPoint
from msdacvx.certificates.rays import nearest_ray, ray_gain, row_space
from msdacvx.cones.cones import Kind
from msdacvx.cones.objective import ConicProblem, Scale
from msdacvx.cones.program import ConeProgram, Outcome, Restriction, polished_minimiser
from msdacvx.cones.size import require_room
from msdacvx.problem import Problem
from msdacvx.solvers.base import MIN_INCREMENT, grow

_RESCALINGS = 3  # One for each choice of units in `_next_scale`.
_ENTRY_PULL = 1e-4  # A smaller pull may be Clarabel's noise.
_DENSE_SHARE = 0.9  # If this share of the rows outside the working set pull, θ is taken for dense.
_ZERO_ROW = 1e-5  # Rows below this share of the largest are tried as zeros.
_NOISE = 1e-7  # Failing that, rows below this share are.


def solve_conic(posed: ConicProblem, start: Floats, tol: float) -> tuple[Floats, DualPoint | None]:
    """The best θ found, and a dual point for it. Raises `UnboundedError` with a checked ray."""
    scale, zero = posed.scale_near(start), np.zeros_like(start)
    at_zero = posed.objective(zero, scale)
    features = _first_rows(posed, start) if at_zero < np.inf else np.arange(len(start))
    best: tuple[Floats, Check] | None = None
    rescalings = 0
    while rescalings <= _RESCALINGS:
        theta, wider = _solve_on(posed, features, scale, tol, rough=not rescalings), features
        hint = None
        if theta is not None and len(features) < len(start):
            # `_cleaned` costs another solve, so first make sure that no row is missing.
            pull, hint = survey(posed, theta)
            wider = _released(posed, theta, features, pull) if hint is None else features
            if len(wider) > len(features):
                features, scale = wider, _next_scale(posed, theta, scale, rescalings)
                continue
        for candidate in () if theta is None else _cleaned(posed, theta, tol):
            check = check_conic(posed, candidate, tol, hint=hint)
            if check.residuals.optimality_error[0] <= tol:
                return candidate, check.point
            if best is None or check.residuals.objective[0] < best[1].residuals.objective[0]:
                best = candidate, check
            if len(wider := grown(features, check.pull)) > len(features):
                break
        if len(wider) == len(features):
            _raise_if_no_solution(posed, features, scale)
            rescalings += 1
        features, scale = wider, _next_scale(posed, theta, scale, rescalings)
    return (zero, None) if best is None else (best[0], best[1].point)


def _first_rows(posed: ConicProblem, start: Floats) -> Indices:
    """The start's support, and the rows that pull; from zero, the rows of steepest gradient."""
    features = np.flatnonzero(start.any(axis=1))
    if 0 < len(features) < len(start):
        return grown(features, survey(posed, start)[0])
    return grown(features, lengths(posed.gradient(posed.scores(start))), -1.0)


def _released(posed: ConicProblem, theta: Floats, features: Indices, pull: Floats) -> Indices:
    """The next working set. If none of its rows is zero and nearly all others pull, θ is dense."""
    sizes = (lengths(theta) / posed.scale.units)[features]
    pulled = np.delete(pull, features) > _ENTRY_PULL
    all_in_use = (sizes > _ZERO_ROW * sizes.max()).all()
    if all_in_use and len(features) >= MIN_INCREMENT and pulled.mean() > _DENSE_SHARE:
        return np.arange(len(theta))
    return grown(features, pull)


def grown(features: Indices, pull: Floats, threshold: float = _ENTRY_PULL) -> Indices:
    """`grow` the working set, in sorted order. Once it would hold most rows, it takes them all."""
    wider = np.sort(grow(features, pull, threshold, 2 * len(features)))
    return np.arange(len(pull)) if len(wider) > max(len(features), len(pull) / 2) else wider


def _next_scale(posed: ConicProblem, theta: Floats | None, scale: Scale, rescalings: int) -> Scale:
    """Units for the next solve: first the last answer's, then Z's columns', and lastly X's."""
    if rescalings == _RESCALINGS:
        return Scale(1.0, np.ones(len(posed.delta)))
    if theta is None:
        size = float((lengths(posed.delta) / posed.deviations).max()) or 1.0
        return Scale(size, size / posed.deviations)
    if rescalings == _RESCALINGS - 1:
        return Scale(scale.size, scale.size / posed.deviations)
    return posed.scale_near(theta)


def _solve_on(
    posed: ConicProblem,
    features: Indices,
    scale: Scale,
    tol: float,
    inset: float = 0.0,
    *,
    rough: bool = False,
) -> Floats | None:
    """The minimiser on these rows, or None if Clarabel finds none.

    ``inset`` narrows the cones, so that an inexact answer still meets Ω's constraints.
    """
    # A slightly smaller λ makes δ − Σθ strictly dual feasible, but adds the same share of λΩ(θ) to
    # the duality gap. That can be too much if Ω holds constants, so those get no margin.
    margin = 0 if posed.program.b.any() else 0.01 * tol
    whole = posed.penalty.program(posed.lam * (1 - margin))
    rows = Restriction.of(whole, features, scale.units, posed.delta.shape[1])
    Z = rows.on_each_column(_columns(posed, features))
    program = rows.program.inset(rows.magnitudes, inset)
    program = program.plus_linear(-posed.delta[features].ravel()).plus_squares(Z)
    if len(idle := np.flatnonzero(~posed.varies[features])):
        # The loss does not bound a constant column's row, so a faint ridge keeps it from drifting.
        weights = sparse.diags_array(1e-4 * scale.size / scale.units[features]).tocsr()[idle]
        program = program.plus_squares(rows.on_each_column(weights))
    added = len(program.c) - len(rows.magnitudes)
    magnitudes = np.pad(rows.magnitudes, (0, added), constant_values=scale.size)
    found = polished_minimiser(program, magnitudes, scale.size**2, rough=rough)
    return None if found is None else rows.theta(found)


def _columns(posed: ConicProblem, features: Indices) -> Floats:
    """Z's columns, after a check that one copy for each contrast fits in memory."""
    height = min(posed.problem.freedom, len(features))
    entries = height * (len(features) + height) * posed.delta.shape[1]
    require_room(entries, f"a dense block of the data, {height} × {len(features)}")
    return posed.problem.factor.compact_columns(features)


def _cleaned(posed: ConicProblem, theta: Floats, tol: float) -> list[Floats]:
    """Versions of an interior-point θ to certify, with the sparsest first.

    θ itself has no exact zeros. A version with zeros is kept if its objective is about as low.
    """
    scale, zero = posed.scale_near(theta), np.zeros_like(theta)

    def inside(found: Floats | None) -> Iterator[tuple[Floats, float]]:
        """Feasible versions of ``found`` and their objectives, first with tiny entries set to 0.

        If none meets Ω's constraints, the problem is solved again within narrower cones.
        """
        # About Clarabel's accuracy when it does well, and when it does not.
        for inset in (1e-9, 1e-7):
            if found is None:
                return
            rounded = np.where(np.abs(found) > inset * scale.units[:, None], found, 0)
            points = [rounded] if (rounded == found).all() else [rounded, found]
            values = [posed.objective(point, posed.scale_near(point)) for point in points]
            yield from (pair for pair in zip(points, values, strict=True) if pair[1] < np.inf)
            if min(values) < np.inf:
                return
            found = _solve_on(posed, np.flatnonzero(found.any(axis=1)), scale, tol, 10 * inset)

    candidates, sizes = [(zero, posed.objective(zero, scale))], lengths(theta) / scale.units
    clear, faint = (sizes > share * (sizes * posed.varies).max() for share in (_ZERO_ROW, _NOISE))
    for kept in np.unique([clear & posed.varies, clear, faint], axis=0):
        if 0 < kept.sum() < np.count_nonzero(sizes):
            candidates += inside(_solve_on(posed, np.flatnonzero(kept), scale, tol))
    candidates += inside(theta) if theta.any() else []
    # Exact zeros are worth a tenth of the gap that is allowed.
    limit = min(value for _, value in candidates) + 0.1 * tol * scale.size**2
    return [candidate for candidate, value in candidates if value < limit]


def in_null_space(posed: ConicProblem, rows: Restriction) -> tuple[ConeProgram, Floats, Floats]:
    """Add the constraint ZV = 0 to the program, which makes V a direction of no variance.

    Also returns two matrices: the first maps the constraint's multipliers to the dual witness Φ,
    and the second maps ΣΦ to the multipliers.
    """
    deviations = posed.deviations[rows.features][:, None]
    basis, values = row_space(_columns(posed, rows.features) / deviations.T)
    equations = rows.on_each_column((basis * deviations).T)
    program = rows.program.subject_to(Kind.ZERO, equations, np.zeros(equations.shape[0]))
    return program, basis / values.T**2 / deviations, (basis / deviations).T


def steepest_ray(
    posed: ConicProblem, program: ConeProgram, features: Indices, scale: Scale
) -> SparseRows:
    """The null direction of unit length along which the objective falls fastest."""
    rows = Restriction.of(program.recession(), features, scale.units, posed.delta.shape[1])
    entries = rows.magnitudes[: posed.delta[features].size]
    ball = sparse.vstack([sparse.csr_array((1, len(entries))), sparse.diags_array(1 / entries)])
    program = in_null_space(posed, rows)[0].plus_linear(-posed.delta[features].ravel())
    program = program.subject_to(Kind.SECOND_ORDER, ball, np.append(1.0, 0 * entries))
    return as_ray(posed.problem, rows.theta(program.solve(rows.magnitudes, scale.size**2).x), scale)


def as_ray(problem: Problem, direction: Floats, scale: Scale) -> SparseRows:
    sizes = lengths(direction) / scale.units
    # Smaller rows are Clarabel's noise.
    ray = SparseRows.of(direction * (sizes > 1e-11 * sizes.max())[:, None])
    return nearest_ray(problem, ray) if len(ray.support) else ray


def _raise_if_no_solution(posed: ConicProblem, features: Indices, scale: Scale) -> None:
    problem, penalty, lam, program = posed.problem, posed.penalty, posed.lam, posed.program
    ray = steepest_ray(posed, program, features, scale)
    direction = ray.dense()
    if direction.any() and (cost := penalty.ray_cost(direction, lam, scale.units)) < np.inf:
        # Along the ray the penalty is linear, so it can be moved into δ.
        # The cost is rounded up, so that its error cannot make a ray.
        shift = (cost + 1e-9 * abs(cost)) * direction / np.vdot(direction, direction)
        if ray_gain(replace(problem, delta=problem.delta - shift), ray) > 0:
            raise UnboundedError("", direction)
    if len(features) == problem.n_features and posed.objective(0 * direction, scale) == np.inf:
        magnitudes = program.magnitudes(scale.units.repeat(problem.delta.shape[1]))
        nothing = ConeProgram(0 * program.P, 0 * program.c, program.A, program.b, program.cones)
        if nothing.solve(magnitudes, 1.0).outcome is Outcome.INFEASIBLE:
            raise InfeasibleError("Clarabel finds no θ that meets the penalty's constraints.")
