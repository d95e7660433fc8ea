"""λ_max and the floor of a penalty known only by its cvxpy expression.

Each is the largest ratio of ⟨δ, V⟩ to a slope of Ω along V, which Clarabel finds on a growing
working set of rows. For λ_max the slope is taken at 0. For the floor it is taken at infinity (Ω's
recession function), and V must satisfy ZV = 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from msdacvx._utils.errors import SolverError
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.conic import check_conic
from msdacvx.certificates.dual_point import Equations, propose, without_noise
from msdacvx.certificates.rays import ray_lambda
from msdacvx.cones.compiled import ConicPenalty
from msdacvx.cones.cones import Kind
from msdacvx.cones.objective import ConicProblem, Scale
from msdacvx.cones.program import Answer, ConeProgram, Outcome, Restriction
from msdacvx.problem import Problem
from msdacvx.solvers.base import MIN_INCREMENT
from msdacvx.solvers.clarabel.expression import (
    as_ray,
    grown,
    in_null_space,
    steepest_ray,
)
from msdacvx.solvers.floor.bracket import Bracket, Floor

_ENTRY_PULL = 1e-3  # In the search for λ_max, rows that would move by this much are added.
_TOL = 1e-6  # The default tolerance, at which θ = 0 must be certified at λ_max.


def _entry_lambdas(problem: Problem, penalty: ConicPenalty) -> Floats:
    """About the λ at which each row would enter alone. A row that costs nothing comes first."""
    slopes, sizes = penalty.growth.slopes, lengths(problem.delta)
    least = slopes[slopes > 0].min() if slopes.any() else 1.0
    return sizes / np.maximum(slopes, least)


def _posed_at_entry(problem: Problem, penalty: ConicPenalty, rank: int) -> ConicProblem:
    """The problem at about the λ at which ``rank`` rows have entered, which sets its units.

    Weights can differ by many powers of ten, so no one λ is typical of all the rows.
    """
    entries = np.sort(_entry_lambdas(problem, penalty))[::-1]
    entries = entries[entries > 0]
    return ConicProblem(problem, penalty, entries[:rank][-1] if len(entries) else 1.0)


def conic_lambda_max(problem: Problem, penalty: ConicPenalty) -> float:
    """The least λ found at which θ = 0 is certified; infinity if there is none."""
    zero, scale = np.zeros(problem.delta.shape), _posed_at_entry(problem, penalty, 1).scale
    if penalty.value(zero, 1.0, scale.units) == np.inf:
        return np.inf
    features = grown(np.empty(0, np.intp), _entry_lambdas(problem, penalty), -1.0)

    def check(lam: float) -> tuple[bool, Floats]:
        found = check_conic(ConicProblem(problem, penalty, lam), zero, _TOL)
        return bool(found.residuals.optimality_error[0] <= _TOL), found.pull

    # Just above the bound, to clear Clarabel's error in it.
    while (lam := _closest_entry_bound(problem, penalty, features, scale) * (1 + 1e-9)) < np.inf:
        certified, pull = check(lam)
        if certified:
            return lam
        if len(wider := grown(features, pull, _ENTRY_PULL)) == len(features):
            break
        features = wider
    found = np.inf if lam == np.inf else _least_certified(lam, lambda lam: check(lam)[0])
    if not found < lam * (1 + 1e-4) and _is_badly_scaled(penalty):
        raise SolverError(
            "λ_max could not be found, because terms of the penalty that share entries of θ differ "
            "in weight by more than 1e6. Write the heaviest as a constraint, or give the λs."
        )
    return found


def _is_badly_scaled(penalty: ConicPenalty) -> bool:
    omega = penalty.omega
    costs = omega.costs(replace(omega, b=0 * omega.b).magnitudes(np.ones(penalty.size)))
    return bool(((costs > 0) & (1e6 * costs < omega.part_maximum(costs))).any())


def _least_certified(low: float, is_certified: Callable[[float], bool]) -> float:
    """The least certified λ above the lower bound ``low``, or infinity if none is near."""
    # Each try costs a solve, so widen fast, and bisect only to four digits.
    for high in low * (1 + np.array([1e-7, 1e-5, 1e-3, 0.03, 1, 30])):
        if is_certified(high):
            while high > low * (1 + 1e-4):
                middle = np.sqrt(low * high)
                low, high = (low, middle) if is_certified(middle) else (middle, high)
            return float(high)
        low = high
    return np.inf


def _closest_entry_bound(
    problem: Problem, penalty: ConicPenalty, features: Indices, scale: Scale
) -> float:
    """`_entry_bound` for V so short that no constraint, such as a tight box, hides any gain."""
    bounds = [_entry_bound(problem, penalty, features, scale)]
    for zoom in (1e-3, 1e-6, 1e-9) if penalty.omega.b.any() and bounds[0] < np.inf else ():
        closer = scale._replace(units=zoom * scale.units)
        bounds.append(_entry_bound(problem, penalty, features, closer))
        if abs(bounds[-1] - bounds[-2]) < 1e-6 * min(bounds[-2:]):
            return max(bounds[0], *bounds[-2:])
    return bounds[0]  # A bound that never settles is that of a smooth Ω, or is Clarabel's noise.


def _entry_bound(problem: Problem, penalty: ConicPenalty, features: Indices, scale: Scale) -> float:
    """The largest ⟨δ, V⟩ over Ω(V) − Ω(0), among short V on these rows."""
    rows = Restriction.of(penalty.omega, features, scale.units, problem.delta.shape[1])
    program, near = rows.program, 1.0
    if program.b.any():  # Measure from the minimiser at θ = 0, and stay close to it.
        count, near = problem.delta[features].size, 1e-4
        origin, own = np.zeros(len(program.c)), np.arange(count, len(program.c))
        if len(own):
            origin[own] = program.select(own).solve(rows.magnitudes[own], _cost(rows)).x
        b, c = program.b - program.A @ origin, program.c + program.P @ origin
        program = replace(program, b=b, c=c)
    rows = rows._replace(program=replace(program, P=0 * program.P))
    answer = _largest_gain(problem, rows, rows.program, near)
    if answer.outcome is not Outcome.POINT:
        return np.inf
    gain = float(np.vdot(problem.delta, rows.theta(answer.x))) / (near * _cost(rows))
    # A smaller gain is Clarabel's noise.
    return gain if gain > 1e-10 * _typical_lambda(problem, rows) else 0.0


def _cost(rows: Restriction) -> float:
    costs = np.abs(rows.program.c) * rows.magnitudes
    return float(np.median(costs[costs > 0])) if costs.any() else 1.0


def _typical_gain(problem: Problem, rows: Restriction) -> float:
    delta = problem.delta[rows.features].ravel()
    return float(np.abs(delta * rows.magnitudes[: len(delta)]).max()) or 1.0


def _typical_lambda(problem: Problem, rows: Restriction) -> float:
    return _typical_gain(problem, rows) / _cost(rows)


def _largest_gain(
    problem: Problem, rows: Restriction, program: ConeProgram, share: float = 1.0
) -> Answer:
    """Maximise ⟨δ, V⟩ where the program's cost is at most a share of a typical variable's."""
    delta = problem.delta[rows.features].ravel()
    bounded = program.subject_to(Kind.NONNEGATIVE, program.c[None], np.array([share * _cost(rows)]))
    bounded = replace(bounded, c=0 * program.c).plus_linear(-delta)
    scale = share * _typical_gain(problem, rows)
    return bounded.solve(rows.magnitudes, scale)


def conic_floor(problem: Problem, penalty: ConicPenalty, rtol: float) -> Floor:
    """Both ends are checked: the ray and its cost, and a dual point of Ω's slope at infinity."""
    zero = np.zeros_like(problem.delta)
    if penalty.ridge or problem.delta_size == 0:
        return Floor(0.0, 0.0, None, zero)
    posed = _posed_at_entry(problem, penalty, int(problem.freedom) + 1)
    scale, far = posed.scale, penalty.omega.recession()
    sizes = _entry_lambdas(problem, penalty)
    # More columns than Σ has rank have a null space, so start with several times that.
    features = np.sort(np.argsort(-sizes)[: max(3 * problem.freedom, MIN_INCREMENT)])
    bracket = Bracket(np.inf, None)
    while True:
        rows = Restriction.of(far, features, scale.units, zero.shape[1])
        program, to_witness, from_rows = in_null_space(posed, rows)
        if to_witness.shape[1] == problem.n_features:  # Σ is invertible.
            return Floor(0.0, 0.0, None, to_witness @ from_rows @ problem.delta)
        answer = _largest_gain(problem, rows, program)
        if answer.outcome is Outcome.POINT:
            candidate = as_ray(problem, rows.theta(answer.x), scale)
        else:  # A null direction that costs nothing.
            free = replace(far, c=0 * far.c).subject_to(Kind.NONNEGATIVE, far.c[None], np.zeros(1))
            candidate = steepest_ray(posed, free, features, scale)
        if candidate.rows.any():
            cost = penalty.ray_cost(candidate.dense(), 1.0, scale.units)
            if cost < np.inf:
                bracket.offer_lower(float(ray_lambda(problem, candidate, cost)), candidate.dense())
        if answer.outcome is not Outcome.POINT:
            return bracket.as_floor()
        witness, multipliers = np.zeros_like(zero), answer.z[len(rows.program.b) : -1]
        witness[features] = to_witness @ multipliers.reshape(-1, zero.shape[1])
        # Clarabel cannot tell a floor of about this size from 0.
        least = 1e-9 * _typical_lambda(problem, rows)
        estimate = max(bracket.lower, float(answer.z[-1]), least)
        # At the floor itself no dual point is strictly feasible, so try ever larger upper bounds.
        # Start at the widest that rtol allows, which needs the fewest rounds to verify.
        widths = np.unique(np.maximum([1e-6, 1e-4, 1e-2, 1], 0.9 * rtol if bracket.lower else 0))
        for upper in estimate * (1 + widths):
            priced = replace(far, c=upper * far.c)
            feasible, move = _is_feasible(posed, priced, witness)
            if not feasible and bracket.lower == 0 and upper <= 30 * least and move.any():
                # Some penalties, such as a graph Laplacian, allow rays in only a few directions.
                # The columns of ``move`` span those, so try the Φ that cancels δ along them.
                other = _balancing(problem, move)
                if feasible := _is_feasible(posed, priced, other)[0]:
                    witness = other
            if feasible:
                bracket.offer_upper(float(upper), witness)
                return bracket.as_floor(30 * least)
            pull = lengths(move) / scale.units
            if len(wider := grown(features, pull)) > len(features):
                break
        else:
            return bracket.as_floor()
        features = wider


def _balancing(problem: Problem, directions: Floats) -> Floats:
    """The Φ in the span of these columns that leaves δ − ΣΦ orthogonal to it."""
    basis = orth(directions, rcond=1e-6)
    scores = problem.factor.project(np.arange(len(basis)), basis.T)
    return basis @ np.linalg.lstsq(scores @ scores.T, basis.T @ problem.delta)[0]


def _is_feasible(posed: ConicProblem, program: ConeProgram, witness: Floats) -> tuple[bool, Floats]:
    """Whether δ − ΣΦ is in the program's dual set, and how θ would like to move."""
    (size, units), zero, scores = posed.scale, np.zeros_like(witness), posed.scores(witness)
    point = propose(posed, program, zero, scores, posed.scale)
    move = point.x[: zero.size].reshape(zero.shape)
    gain = posed.gradient(scores).ravel() @ point.x[: zero.size]
    # Too far from feasible to be worth refining.
    if gain - program.objective(point.x) > 1e-5 * size**2:
        return False, move
    equations, entries = Equations(posed, program), units.repeat(zero.shape[1])
    tries = (without_noise(program, point, entries, size, noise, noise) for noise in (1e-8, 0.0))
    return any(equations.refine(point) is not None for point in tries), move
