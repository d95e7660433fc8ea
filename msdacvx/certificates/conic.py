"""The certificate for a penalty known only by its cvxpy expression. It never calls a prox.

θ must lie in the penalty's domain, and the gap comes from a dual point that `dual_point` checks.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import (
    LEAST_KKT_DIVISOR,
    LEAST_SIZE,
    NEGLIGIBLE_PENALTY,
    SHORTEST_STEP,
)
from msdacvx._utils.types import Floats
from msdacvx.certificates.certificate import Residuals, kkt_divisors, relative, witness_scores
from msdacvx.certificates.dual_point import DualPoint, Equations, propose, without_noise
from msdacvx.cones.compiled import ConicPenalty, within_size_of
from msdacvx.cones.objective import ConicProblem, Scale, natural_units
from msdacvx.cones.program import ConeProgram, Restriction, polished_minimiser
from msdacvx.problem import Problem
from msdacvx.problem.rank import weak_directions

# Below these shares of their natural sizes, entries of x and of z are set to zero. The pairs are
# tried in turn: at a barely active constraint Clarabel's error is near the root of its accuracy.
_NOISE_THRESHOLDS = ((1e-8, 1e-8), (0.0, 0.0), (1e-3, 0.0), (1e-3, 1e-5), (1e-2, 1e-2))
_OUTSIDE = "θ is outside the penalty's domain."
_NOT_INSIDE = "No values of the penalty's own variables were found that meet its constraints at θ."
_NO_DUAL = "No dual point was found, so nothing bounds the minimum from below."
_SINGULAR = "Some columns are collinear to working precision, and θ can be improved along them."


class Check(NamedTuple):
    residuals: Residuals
    pull: Floats  # How far each row of θ is from the proposed x, in that row's units.
    point: DualPoint | None = None


def check_conic(
    posed: ConicProblem,
    theta: Floats,
    tol: float,
    witness: Floats | None = None,
    hint: DualPoint | None = None,
) -> Check:
    """Judge θ against a dual point at the witness Φ, which by default is θ.

    ``hint`` is a dual point at θ to try first. It is checked like any other.
    """
    candidate = _Candidate(posed, theta)
    if candidate.value == np.inf:
        reason = _OUTSIDE if posed.penalty.is_explicit else _NOT_INSIDE
        return Check(candidate.residuals(np.inf, np.inf, 0.0, reason), np.zeros(len(theta)))
    if hint is not None and (found := candidate.judge(hint, tol)).optimality_error[0] <= tol:
        return Check(found, np.zeros(len(theta)), hint)
    check = candidate.against(theta if witness is None else witness, tol)
    residuals = check.residuals
    if witness is not None and residuals.relative_gap[0] <= tol < residuals.kkt_residual[0]:
        # The witness may be the less accurate of the two.
        own = candidate.against(theta, tol).residuals
        kkt = np.minimum(residuals.kkt_residual, own.kkt_residual)
        error = np.maximum(kkt, residuals.relative_gap)
        residuals = residuals._replace(kkt_residual=kkt, optimality_error=error)
    return check._replace(residuals=residuals)


def survey(posed: ConicProblem, theta: Floats) -> tuple[Floats, DualPoint | None]:
    """For a solver: the rows' pull at θ, and an unchecked dual point unless θ is plainly wrong."""
    size, units = scale = posed.scale_near(theta)
    program = posed.program
    proposal = propose(posed, program, theta, posed.scores(theta), scale)
    pull = _pull(posed, proposal, theta, units)
    equations = Equations(posed, program)
    if (equations.row_lengths(equations.residual(proposal)) * units).max() > 1e-6 * size**2:
        return pull, None
    entries = units.repeat(theta.shape[1])
    return pull, without_noise(program, proposal, entries, size, *_NOISE_THRESHOLDS[0])


def _pull(posed: ConicProblem, proposal: DualPoint, theta: Floats, units: Floats) -> Floats:
    """How far each row would move, in its units or, under a ridge, in those of its KKT residual."""
    moves = lengths(proposal.x[: theta.size].reshape(theta.shape) - theta)
    return moves * np.maximum(1 / units, 100 * posed.curvatures / (posed.lam or np.inf))


def unchecked(
    problem: Problem, penalty: ConicPenalty, theta: Floats, lam: float, reason: str
) -> Residuals:
    """No certificate, for this reason. The objective is given if it needs no solver."""
    support = np.flatnonzero(theta.any(axis=1))
    scores = problem.factor.project(support, theta[support].T)
    value = penalty.value(theta, lam, natural_units(problem)) if penalty.is_explicit else np.nan
    objective = np.vdot(scores, scores) / 2 - np.vdot(problem.delta, theta) + value
    return Residuals.single(objective, np.inf, np.inf, 0.0, scores, reason)


class _Candidate:
    """One θ and its objective, to be judged against one dual point after another."""

    def __init__(self, posed: ConicProblem, theta: Floats) -> None:
        self.posed, self.theta, self.lam, self.program = posed, theta, posed.lam, posed.program
        self.scale, self.scores = posed.scale_near(theta), posed.scores(theta)
        self.value = posed.penalty.value(theta, posed.lam, self.scale.units)
        self.quadratic = float(np.vdot(self.scores, self.scores)) / 2
        self.gain = float(np.vdot(posed.delta, theta))
        self.objective = self.quadratic - self.gain + self.value
        self.equations = Equations(posed, self.program)

    def against(self, witness: Floats, tol: float) -> Check:
        """The best check among the dual points that can be found near ``witness``."""
        scale = self.scale if witness is self.theta else self.posed.scale_near(witness)
        best = self._in_units(scale, witness, tol)
        # If the constraints hold constants, Clarabel's accuracy depends on the units. So a near
        # miss is tried again in other units.
        for zoom in (1 / 30, 30) if self.program.b.any() else ():
            if tol < best.residuals.relative_gap[0] < 1e3 * tol:
                other = self._in_units(Scale(zoom * scale.size, zoom * scale.units), witness, tol)
                best = min(best, other, key=lambda check: check.residuals.optimality_error[0])
        return best

    def _in_units(self, scale: Scale, witness: Floats, tol: float) -> Check:
        posed, program, equations = self.posed, self.program, self.equations
        size, units = scale
        entries = units.repeat(witness.shape[1])
        support = np.flatnonzero(witness.any(axis=1))
        scores = witness_scores(posed.problem, support, witness[support])
        proposal = propose(posed, program, witness, scores, scale)
        pull = _pull(posed, proposal, witness, units)
        kkt = self._kkt_residual(proposal)
        best = Check(self.residuals(kkt, np.inf, 0.0, _NO_DUAL), pull)
        if (equations.row_lengths(equations.residual(proposal)) * units).max() > 1e-3 * size**2:
            return best
        for thresholds in _NOISE_THRESHOLDS:
            point = without_noise(program, proposal, entries, size, *thresholds)
            found = self.judge(point, tol)
            if found.optimality_error[0] < best.residuals.optimality_error[0] or (
                found.gap[0] < best.residuals.gap[0] == np.inf
            ):
                best = Check(found, pull, point)
            far = 1e-3 < found.relative_gap[0] < np.inf and self.theta.any()
            if found.optimality_error[0] <= tol or far:
                break
        return best

    def _kkt_residual(self, point: DualPoint, slack: float = 0.0) -> float:
        """The largest distance from a row of δ − Σθ to the subdifferential at θ, over λ.

        The dual point gives a subgradient near θ, which settles the zero rows. The other rows must
        also stay where they are under a proximal step.
        """
        equations, theta, point = self.equations, self.theta, point._replace(scores=self.scores)
        distances = equations.row_lengths(equations.residual(point))
        # A ridge can absorb any gradient, by way of a row of x that is not zero where θ's is.
        absorbed = self.posed.curvatures * equations.row_lengths(point.x) * ~theta.any(axis=1)
        if self._step_residuals is not None:
            distances = np.maximum(distances, self._step_residuals)
        divisors = self._divisors(point)
        kkt = float(relative(np.maximum(distances, absorbed), divisors).max())
        if self._step_residuals is None and theta.any():
            # Without a step, the slack shows by how much ⟨δ − Σθ, θ⟩ misses what Ω demands.
            size = max(float(divisors @ lengths(theta)), self._least(point))
            kkt = max(kkt, slack / size if size else 0)
        return kkt

    def _divisors(self, point: DualPoint) -> Floats:
        terms = self.equations.row_lengths(self.equations.terms(point))
        gradient = self.posed.gradient(self.scores)
        return kkt_divisors(self.lam, gradient, terms) if self.lam else terms

    @cached_property
    def _step_residuals(self) -> Floats | None:
        if not self.theta.any():
            return None
        program, gradient = self.program, self.posed.gradient(self.scores)
        terms = lengths(self.posed.delta) + self.posed.deviations * np.linalg.norm(self.scores)
        thresholds = self.lam * np.minimum(self.posed.penalty.growth.slopes, 1)
        slopes = np.max([lengths(gradient), thresholds, LEAST_KKT_DIVISOR * terms], axis=0)
        units = within_size_of(self.theta, self.scale.units)
        return step_residuals(program, self.theta, gradient, np.where(slopes, slopes, 1), units)

    def _least(self, point: DualPoint) -> float:
        """The least size that a gap is measured against.

        Clarabel's error vanishes with θ, unless the program's constants b take part. And θ = 0 has
        no size of its own, so there the KKT residual is what decides.
        """
        constants = float(np.abs(self.program.b) @ np.abs(point.z))
        limit = constants if constants or self.theta.any() else np.inf
        return LEAST_SIZE * min(limit, self.posed.typical_gain)

    def judge(self, proposal: DualPoint, tol: float) -> Residuals:
        """Refine a proposal until it is dual feasible, and measure θ's gap against it."""
        program, theta = self.program, self.theta
        if (point := self.equations.refine(proposal)) is None:
            return self.residuals(np.inf, np.inf, 0.0, _NO_DUAL)
        conjugate = point.x @ (program.P @ point.x) / 2 + program.b @ point.z - program.constant
        slack = self.value - np.vdot(self.posed.gradient(point.scores), theta) + conjugate
        # The slack is negative only through rounding, which must not count in θ's favour.
        gap = np.sum((self.scores - point.scores) ** 2) / 2 + abs(slack)
        gap += np.abs(self.equations.residual(point)[: theta.size]) @ np.abs(theta).ravel()
        # A constant in Ω must not make the gap look small.
        size = min(abs(self.objective) + abs(self.value), self.quadratic + abs(self.gain))
        size = max(size, self._least(point))
        kkt = self._kkt_residual(point, abs(slack))
        if gap <= tol * size and self._improves_along_collinear_columns(point, 2 * tol * size):
            return self.residuals(kkt, np.inf, size, _SINGULAR)
        return self.residuals(kkt, gap, size, "")

    def _improves_along_collinear_columns(self, point: DualPoint, amount: float) -> bool:
        """Whether a Newton step along nearly collinear columns gains more than ``amount``.

        In such a direction a residual that passes for rounding can hide a large gain.
        """
        problem, equations = self.posed.problem, self.equations
        own = equations.row_lengths(equations.penalty_terms(point))
        terms = equations.row_lengths(equations.terms(point))
        is_free = own <= NEGLIGIBLE_PENALTY * terms
        rows, weak = weak_directions(problem, is_free, self.theta.any(axis=1))
        if len(weak) == 0:
            return False
        step = np.zeros(self.theta.shape)
        step[rows] = weak.T @ (weak @ self.posed.gradient(self.scores)[rows])
        tries = (self.theta + share * step for share in 10.0 ** -np.arange(7))
        tried = [self.posed.objective(t, self.scale) for t in tries]
        return bool(min(tried) < self.objective - amount)

    def residuals(self, kkt: float, gap: float, size: float, reason: str) -> Residuals:
        return Residuals.single(self.objective, kkt, gap, size, self.scores, reason)


def step_residuals(
    program: ConeProgram, theta: Floats, gradient: Floats, slopes: Floats, units: Floats
) -> Floats | None:
    """The KKT residual on the support of θ, for a penalty known only by its cone program.

    With g = δ − Σθ, an optimal θ is not moved by a proximal gradient step. As the step t shrinks,
    row j's move over t tends to the distance from g_j to the subdifferential, which is the residual
    that a closed form gives. Here each row takes a step in proportion to its own length, so the
    residual does not depend on units, and a tiny row that should be zero counts in full.

    Returns each row's move over its step, or None if the cones are too curved to measure that.
    A row's step is its length over its entry of ``slopes``. ``units`` are the rows' likely sizes.
    """
    support, n_contrasts = np.flatnonzero(theta.any(axis=1)), theta.shape[1]
    sizes = np.where(theta.any(axis=1), lengths(theta), SHORTEST_STEP * units)
    rows = Restriction.of(program, support, sizes, n_contrasts)
    local, entries = rows.program, np.arange(theta[support].size)
    if not local.cones.is_polishable:
        return None
    # Clarabel's error in an independent part of the program is a share of that part's largest
    # term. So a short row needs a longer step if its part holds other rows, or constants.
    parts, blocks = local.components
    first = parts[entries[::n_contrasts]]
    has_constants = np.isin(first, blocks[local.cones.block_of_row[local.b != 0]])
    is_shared = has_constants | (np.bincount(parts[entries])[first] > n_contrasts)
    sizes[support] = np.maximum(sizes[support], is_shared * SHORTEST_STEP * units[support])
    if is_shared.any():
        rows = Restriction.of(program, support, sizes, n_contrasts)

    steps = (sizes / slopes)[support]
    inverse_steps = np.pad((1 / steps).repeat(n_contrasts), (0, len(local.c) - len(entries)))
    local = replace(local, P=sparse.csr_array(local.P + sparse.diags_array(inverse_steps)))
    local = local.plus_linear(-(gradient[support] + theta[support] / steps[:, None]).ravel())
    found = polished_minimiser(local.balanced(rows.magnitudes), rows.magnitudes, 1.0)
    residuals = np.zeros(len(theta))
    moves = np.inf if found is None else lengths((rows.theta(found) - theta)[support])
    residuals[support] = moves / steps
    return residuals
