"""λ_max and the floor of a sum of atoms.

Each is the largest ratio of ⟨δ, V⟩ to a slope of Ω along V: at 0 for λ_max, and at infinity, with
ZV = 0, for the floor. Any V gives a lower bound, and multipliers that `is_subgradient` accepts give
an upper bound. Where a search fails it returns None, and the conic solver takes over.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msdacvx._utils.rows import SparseRows, lengths, strongest
from msdacvx._utils.types import Floats
from msdacvx.atoms.subgradients import explain, project
from msdacvx.atoms.sums import AtomSum
from msdacvx.certificates.atomic import is_subgradient
from msdacvx.problem.factor import DenseFactor
from msdacvx.solvers.floor.bracket import Bracket, Floor, unpenalised_solution
from msdacvx.solvers.floor.null_space import NullSpace
from msdacvx.solvers.newton.atoms import ACCURACY, WorkingSets, as_ray
from msdacvx.solvers.newton.lagrangian import Iterate, Lagrangian
from msdacvx.solvers.path.presolve import Presolved

_ROUNDS, _NEWTON_STEPS = 30, 100
_TOP_WIDTH = 5e-8  # λ_max is given this far above its lower bound, where θ = 0 is plainly optimal.
_NEGLIGIBLE = 1e-9  # A ratio below this share of the first estimate counts as 0.
_FINEST = 1e-4  # For a narrower bracket on the floor, Clarabel is faster.
_RELAXATION = 1.8  # The primal-dual method's over-relaxation factor, in (0, 2).
_STEP = 3.0  # Its primal step, as a multiple of a typical row's length.
_RUNS = range(20, 260, 4)  # The iterations in each run. Their mean is tested after the run.
# Where Ω's constraints seem to leave no ray, this share of the first estimate is the upper bound.
_LOW_FLOOR = 0.02
_NEAR = 0.7  # Rows that would enter at this share of the floor join the working set.


def atom_lambda_max(presolved: Presolved, omega: AtomSum) -> float | None:
    """``omega`` is Ω's slope at 0.

    Below λ_max the prox of λΩ at δ is not zero. Its ratio is above λ, and is the next λ to try
    (Dinkelbach, 1967).
    """
    problem, excluded = presolved.problem, np.isinf(presolved.penalty.weights)
    flat = replace(problem, factor=DenseFactor(np.zeros((1, problem.n_features))))
    ones = np.ones(problem.n_features)
    sets, lam = WorkingSets(flat, omega, 1.0, ones, excluded), _estimate(presolved, omega) / 2
    point, lower, least = sets.at(lam, 0 * problem.delta), 0.0, _NEGLIGIBLE * lam
    for _ in range(_ROUNDS):
        # A few rows at a time give a good lower bound, at which few others want to enter.
        guess = sets.at(lam, 1e-3 * point.theta, lam / point.lam * point.multipliers)
        point = sets.solve(guess, ACCURACY, _NEWTON_STEPS, is_near=True, max_rounds=1)
        if (gain := float(np.vdot(problem.delta, V := point.theta))) > 0:
            cost = omega.value(V, lengths(V).max())
            lower = max(lower, gain / cost if cost > 0 else np.inf)
        if lower == np.inf:
            return lower
        if lower > least / _NEGLIGIBLE**2:  # The cost may be only rounding.
            return None
        is_near, lam = lower < lam * (1 + 1e-4), max(lam, lower) * (1 + _TOP_WIDTH)
        if is_near and is_subgradient(problem, omega, lam, 0 * V, point.multipliers, excluded):
            if lam <= lower * (1 + 20 * _TOP_WIDTH) or lam <= least:
                return lam if lower else 0.0
            lam = lower or lam / 30
    return None


def atom_floor(
    presolved: Presolved, omega: AtomSum, rtol: float, guess: Floats | None
) -> Floor | None:
    """``omega`` is Ω's recession function. ``guess`` is a gradient whose long rows matter most."""
    problem, excluded = presolved.problem, np.isinf(presolved.penalty.weights)
    y, (V, witness) = np.zeros(len(omega.offset)), np.zeros((2, *problem.delta.shape))
    estimate, spans = _estimate(presolved, omega), np.diff(omega.reach.indptr)[omega.is_constraint]
    if len(spans) or not presolved.is_wide:  # Then there may be no floor.
        witness = witness if presolved.is_wide else unpenalised_solution(problem)
        if is_subgradient(problem, omega, _NEGLIGIBLE * estimate, witness, y, excluded):
            return Floor(0.0, 0.0, None, witness)
    # If squares tie most of the rows together, as a graph Laplacian does, every ray is dense.
    has_squares = presolved.penalty.atoms is not None and presolved.penalty.atoms.has_squares
    is_tied = has_squares and np.count_nonzero(spans > 1) > len(V) / 2
    if rtol < _FINEST or not omega.slopes.any() or is_tied:
        return None
    slopes = np.where(omega.slopes > 0, omega.slopes, np.median(omega.slopes[omega.slopes > 0]))
    sizes = lengths(problem.delta if guess is None else guess) / slopes * ~excluded
    increment, bracket, aim = max(2 * problem.freedom, 32), Bracket(np.inf, None), 0.7 * rtol
    rows = strongest(sizes, 0.0, 2 * increment)
    for _ in range(_ROUNDS):
        space = NullSpace(problem, rows, np.sqrt(presolved.curvature[rows]), slopes[rows], True)
        part, entries = omega.on_rows(rows)
        found = _primal_dual(space, part, V[rows], y[entries], aim) if space.has_ray else None
        if found is None:
            return None
        witness = SparseRows(rows, found.witness, len(V)).dense()
        V[rows], y[:], y[entries] = space.as_ray(found.direction), 0, found.multipliers
        gradient = np.ascontiguousarray(problem.gradient(rows, found.witness))
        near, upper = _NEAR * found.ratio, found.ratio * (1 + aim)
        extended, accuracy = near * y, 1e-4 * near * slopes
        pulls = lengths(explain(omega, near, gradient, extended, None, accuracy, 4, excluded))
        pulls[rows] = 0
        pulls /= near * slopes
        if not V.any():
            low = _LOW_FLOOR * estimate
            if is_subgradient(problem, omega, low, witness, upper * y, excluded):
                return Floor(0.0, low, None, witness)
        # A row with a much larger pull is plainly outside the dual ball, which saves the test.
        elif pulls.max() < 1 / _NEAR - 0.8 and is_subgradient(
            problem, omega, upper, witness, upper * y, excluded
        ):
            bracket.offer_upper(upper, witness)
            ray = _within_constraints(presolved, omega, SparseRows(rows, V[rows], len(V)))
            bracket.offer_lower(presolved.unbounded_below(ray), ray.dense())
            if bracket.is_within(rtol) or (aim := aim / 2) < rtol / 10:
                break
            continue
        if len(new := strongest(pulls, 1e-3, increment)) == 0:
            break
        rows, y = np.union1d(rows, new), np.where(y != 0, y, extended / near)
    return bracket.as_floor() if bracket.is_within(rtol) else None


class _Estimate(NamedTuple):
    """The floor's problem on a working set, nearly solved."""

    ratio: float
    direction: Floats  # V, in the null space's units. It may miss Ω's constraints a little.
    witness: Floats
    multipliers: Floats  # For λ = 1.


def _primal_dual(
    space: NullSpace, omega: AtomSum, start: Floats, y: Floats, rtol: float
) -> _Estimate | None:
    """Minimise Ω(V) subject to ZV = 0 and ⟨δ, V⟩ = 1, by Chambolle and Pock's (2011) method.

    It stops once the multipliers bound the ratio to within ``rtol``. The iterates spiral around the
    solution, so their mean over a run tends to be nearer to it than the last one is.
    """
    shape, units = space.delta.shape, space.scale.repeat(space.delta.shape[1])
    A = omega.matrix @ sparse.diags_array(1 / units)
    omega = replace(omega, matrix=sparse.csr_array(A), linear=omega.linear / space.scale)
    A, At, typical = omega.matrix, omega.transposed, float(np.mean(omega.slopes))
    normal = space.null_delta / np.vdot(space.null_delta, space.null_delta)
    V = space.project(start * space.scale)
    V = V / gain if (gain := np.vdot(space.delta, V)) > 0 else normal
    # Each term's dual step is in proportion to the size of its multiplier.
    norms = np.sqrt(omega.squared_norms)
    steps = np.where(omega.is_constraint, typical / norms, omega.weights) / norms
    steps /= _STEP * lengths(normal).mean()
    each = steps[omega.term_of]
    step = 1 / (omega.magnitudes @ (each * (omega.magnitudes.T @ np.ones(V.size)))).max()
    for count in _RUNS:
        directions, multipliers = np.zeros(shape), np.zeros(len(y))
        for _ in range(count):
            new = space.project(V - step * ((At @ y).reshape(shape) + omega.linear))
            new += (1 - np.vdot(space.null_delta, new)) * normal
            dual = project(omega, y + each * (A @ (2 * new - V).ravel()), omega.weights, steps)[0].y
            V, y = V + _RELAXATION * (new - V), y + _RELAXATION * (dual - y)
            directions += new
            multipliers += dual
        direction, multipliers = directions / count, multipliers / count
        subgradient = omega.combined(multipliers) + omega.linear
        cost, price = omega.value(direction, np.inf), np.vdot(normal, subgradient)
        if count > _RUNS[3] and price > 2 * cost:  # Ω's constraints seem to leave no ray here.
            removed = space.delta - subgradient / price
            return _Estimate(1 / price, 0 * V, space.witness(removed), multipliers)
        if not (cost > 0 and abs(price / cost - 1) < rtol):
            continue
        # δ − ΣΦ is to be the subgradient over the price, but for a part in the null space.
        removed = space.delta - subgradient / price
        gradient, upper = subgradient / price + space.project(removed), (1 + rtol) / cost
        scaled, accuracy = multipliers / price, np.full(shape[0], 1e-12 * typical / cost)
        left = explain(omega, upper, gradient, scaled, None, accuracy, 20)
        if (lengths(left) < 100 * accuracy).all():
            return _Estimate(1 / cost, direction, space.witness(removed), scaled / upper)
    return None


def _within_constraints(presolved: Presolved, omega: AtomSum, ray: SparseRows) -> SparseRows:
    """The nearest null direction that meets Ω's constraints, by the method of multipliers."""
    problem = presolved.problem
    if omega.value(ray.dense()) < np.inf:
        return ray
    sizes = lengths(ray.rows) * np.sqrt(presolved.curvature[ray.support])
    rows = ray.support[is_used := sizes > 1e-3 * sizes.max()]
    ray = SparseRows(rows, ray.rows[is_used], ray.n_features)
    ridges = 1e-3 * presolved.curvature
    part = Lagrangian(problem.factor, omega, rows, ridges, ridges)
    found, target = Iterate(ray.rows, np.zeros(len(part.entries))), ridges[rows, None] * ray.rows
    lam = 1e-9 * lengths(target).mean() / omega.slopes.max()
    allowed = 1e-12 * np.sqrt(ridges[rows]) * np.linalg.norm(target / np.sqrt(ridges[rows, None]))
    for _ in range(8):
        found = part.solve(target, lam, found, allowed, _NEWTON_STEPS)
        ray, ratio = as_ray(problem, omega, SparseRows(rows, found.theta, ray.n_features))
        if ratio:
            break
        scores = problem.factor.project(rows, found.theta.T)
        target = target - problem.factor.correlate(scores, rows).T
    return ray


def _estimate(presolved: Presolved, omega: AtomSum) -> float:
    """About the λ at which the first penalised row would enter alone."""
    is_penalised = (omega.slopes > 0) & np.isfinite(presolved.penalty.weights)
    sizes = lengths(presolved.problem.delta)[is_penalised] / omega.slopes[is_penalised]
    return float(sizes.max(initial=0)) or 1.0
