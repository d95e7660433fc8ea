"""λ_max and the floor of a penalty known only by its cvxpy expression.

Both maximise ⟨δ, V⟩ over a level set, on a growing set of rows: of Ω's slope at 0 for λ_max, and of
its slope at infinity, within the null space of Z, for the floor.
"""

from dataclasses import replace

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.conic import check_conic
from msdacvx.certificates.dual_point import Equations, propose, without_noise
from msdacvx.certificates.rays import ray_level
from msdacvx.conic.cones import Kind
from msdacvx.conic.penalty import ConicPenalty
from msdacvx.conic.problem import ConicProblem, Scale
from msdacvx.conic.program import Answer, ConeProgram, Outcome
from msdacvx.penalties.base import lengths
from msdacvx.problem import Problem
from msdacvx.solvers.conic import Restriction, as_ray, grown, in_null_space, steepest_ray
from msdacvx.solvers.floor import Floor

_NONE = np.empty(0, np.intp)


def conic_lambda_max(problem: Problem, penalty: ConicPenalty) -> float:
    """The least λ found at which θ = 0 is certified; infinity if there is none."""
    zero, lam = np.zeros(problem.delta.shape), problem.delta_size or 1.0
    scale = ConicProblem(problem, penalty, lam).scale
    if penalty.value(zero, 1.0, scale.units) == np.inf:
        return np.inf
    features = grown(_NONE, lengths(problem.delta), -1.0)
    while True:
        lam = _entry_level(problem, penalty, features, scale)
        # That is a bound from below. Raise it until θ = 0 is certified.
        for excess in (1e-9, 1e-7, 1e-5, 1e-3, 0.1) if lam < np.inf else ():
            check = check_conic(ConicProblem(problem, penalty, lam * (1 + excess)), zero, 1e-6)
            if check.figures.shortfall[0] <= 1e-6:
                return lam * (1 + excess)
            if len(wider := grown(features, check.pull, 1e-3)) > len(features):
                break
        else:
            return np.inf
        features = wider


def _entry_level(problem: Problem, penalty: ConicPenalty, features: Indices, scale: Scale) -> float:
    """The largest ⟨δ, V⟩ over Ω's slope at 0 along V, among V on these rows."""
    rows = Restriction.of(penalty.omega, features, scale.units, problem.delta.shape[1])
    program, near = rows.program, 1.0
    if program.b.any():  # Measure from the minimiser at θ = 0, and stay close to it.
        count, near = problem.delta[features].size, 1e-4
        origin, own = np.zeros(len(program.c)), np.arange(count, len(program.c))
        if len(own):
            origin[own] = program.select(own).solve(rows.magnitudes[own], _cost(rows)).x
        program = replace(
            program, b=program.b - program.A @ origin, c=program.c + program.P @ origin
        )
    rows = rows._replace(program=replace(program, P=0 * program.P))
    answer = _largest_gain(problem, rows, rows.program, near)
    if answer.outcome is not Outcome.POINT:
        return np.inf
    direction = rows.theta(answer.x)
    gain, reach = np.vdot(problem.delta, direction), (lengths(direction) / scale.units).max()
    if not gain > 1e-10 * near * scale.size**2:
        return 0.0
    if not program.b.any():
        return float(gain / (program.c @ answer.x)) if program.c @ answer.x > 0 else np.inf
    # Chords from 0 tend to the slope, and the level set's own is one of them.
    base = penalty.value(0 * direction, 1.0, scale.units)
    steps = np.array([1e-4, 1e-7 if base else 1e-12]) / reach
    far, close = ((penalty.value(t * direction, 1.0, scale.units) - base) / t for t in steps)
    close = close if np.isfinite(close) else far
    return float(gain / close) if close > 1e-2 * far > 0 else np.inf


def _cost(rows: Restriction) -> float:
    costs = np.abs(rows.program.c) * rows.magnitudes
    return float(np.median(costs[costs > 0])) if costs.any() else 1.0


def _largest_gain(
    problem: Problem, rows: Restriction, program: ConeProgram, share: float = 1.0
) -> Answer:
    """Maximise ⟨δ, V⟩ where the program's cost is at most a share of a typical variable's."""
    delta = problem.delta[rows.features].ravel()
    level = program.subject_to(Kind.NONNEGATIVE, program.c[None], np.array([share * _cost(rows)]))
    gain = float(np.abs(delta * rows.magnitudes[: len(delta)]).max()) or 1.0
    level = replace(level, c=0 * program.c).plus_linear(-delta)
    return level.solve(rows.magnitudes, share * gain)


def conic_floor(problem: Problem, penalty: ConicPenalty) -> Floor:
    """Both ends are checked: the ray and its cost, and a dual point of Ω's slope at infinity."""
    zero = np.zeros_like(problem.delta)
    if penalty.ridge or problem.delta_size == 0:
        return Floor(0.0, 0.0, None, zero)
    posed = ConicProblem(problem, penalty, problem.delta_size)
    scale, far = posed.scale, penalty.omega.recession()
    sizes = lengths(problem.delta)
    features = np.sort(np.argsort(-sizes)[: max(3 * problem.freedom, 60)])
    lower, ray = 0.0, None
    while True:
        rows = Restriction.of(far, features, scale.units, zero.shape[1])
        program, to_witness = in_null_space(posed, rows)
        answer = _largest_gain(problem, rows, program)
        if answer.outcome is Outcome.POINT:
            candidate = as_ray(problem, rows.theta(answer.x), scale)
        else:  # A null direction that costs nothing.
            free = replace(far, c=0 * far.c).subject_to(Kind.NONNEGATIVE, far.c[None], np.zeros(1))
            candidate = steepest_ray(posed, free, features, scale)
        if len(candidate.support):
            cost = penalty.ray_cost(candidate.dense(), 1.0, scale.units)
            if (level := ray_level(problem, candidate, cost) if cost < np.inf else 0.0) > lower:
                lower, ray = level, candidate.dense()
        if answer.outcome is not Outcome.POINT:
            return Floor(lower, np.inf, ray, None)
        witness = np.zeros_like(zero)
        witness[features] = to_witness @ answer.z[len(rows.program.b) : -1].reshape(
            -1, zero.shape[1]
        )
        estimate = max(lower, float(answer.z[-1]), 1e-9 * problem.delta_size)
        for upper in estimate * (1 + np.array([1e-6, 1e-4, 1e-2, 1])):
            feasible, pull = _is_feasible(posed, replace(far, c=upper * far.c), witness)
            if feasible:
                negligible = lower == 0 and upper <= 1e-8 * problem.delta_size
                return Floor(lower, 0.0 if negligible else float(upper), ray, witness)
            if len(wider := grown(features, pull, 1e-4)) > len(features):
                break
        else:
            return Floor(lower, np.inf, ray, None)
        features = wider


def _is_feasible(posed: ConicProblem, program: ConeProgram, witness: Floats) -> tuple[bool, Floats]:
    """Whether δ − ΣΦ is in the program's dual set, and how far each row would like to move."""
    (size, units), zero, scores = posed.scale, np.zeros_like(witness), posed.scores(witness)
    point = propose(posed, program, zero, scores, posed.scale)
    pull = lengths(point.x[: zero.size].reshape(zero.shape)) / units
    gain = posed.gradient(scores).ravel() @ point.x[: zero.size]
    if gain - program.objective(point.x) > 1e-5 * size**2:
        return False, pull
    equations, entries = Equations(posed, program), units.repeat(zero.shape[1])
    tries = (without_noise(program, point, entries, size, level, level) for level in (1e-8, 0.0))
    return any(equations.refine(point) is not None for point in tries), pull
