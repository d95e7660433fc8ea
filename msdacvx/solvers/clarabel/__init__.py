"""The two reference solvers, which give the problem to Clarabel with no hint from descent.

cvxpy loads only when one of them runs.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.precision import singular_among
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.solvers.base import Request, Solver, Unbounded, grow
from msdacvx.solvers.floor import floor_among
from msdacvx.solvers.newton.rows import Subproblem, newton_iterates
from msdacvx.solvers.path.presolve import Presolved, presolve
from msdacvx.solvers.settings import settings

_POLISH_MARGIN = 1e-3  # Rows within this share of entering the support are polished too.
_POLISH_STEPS = 60
_POLISH_ACCURACY = 0.01  # Polishing stops at this share of the tolerance.
_STIFF_ENVELOPE = 0.01  # The Moreau envelope's step times the curvature, in the second attempt.
_UNEXPLAINED = 'No ray shows λ to be below the floor. Try solver="cd", or a larger λ.'


class RowNormInteriorPoint(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j N(θ_j) by Clarabel (Goulart and Chen, 2024).

    It is chosen by ``solver="cvxpy"``, as an independent check on the faster solvers. The working
    set grows until every other row meets its optimality condition. An interior-point answer has no
    exact zeros and about five good digits, so the same conditions then pick its support, and Newton
    steps on that support supply the remaining digits.
    """

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.is_row_norm else "This needs a sum of row norms."

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        presolved, near = self.presolved, settings.near_entry * lam
        features, theta, solved = start.support, start, len(start.support) == 0
        while True:
            gradient = presolved.problem.gradient(theta.support, theta.rows)
            norms = presolved.penalty.dual_norms(gradient, near)
            norms[features] = 0
            if solved and not norms.max() > lam:
                return theta
            features = grow(features, norms, near, len(theta.support))
            try:
                rows = _solve_on(presolved, lam, features, request.accuracy)
            except (UnboundedError, InfeasibleError, SolverError) as failure:
                raise _explained(presolved, lam, start, failure) from None
            theta, solved = SparseRows.on(features, rows, start.n_features), True


class InteriorPoint(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ), for any convex Ω, by Clarabel.

    It needs only Ω's cvxpy expression, so it is the last resort of ``solver="auto"``.
    """

    advice = "Clarabel could not reach that; rescale X, or raise tol."

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if not penalty.is_row_norm else "This needs a cvxpy expression."

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        from msdacvx.solvers.clarabel.expression import solve_conic

        penalty = self.presolved.penalty
        try:
            theta, hint = solve_conic(penalty.conic_problem(lam), start.dense(), request.tol)
        except UnboundedError as error:
            assert error.ray is not None
            raise Unbounded(SparseRows.of(error.ray)) from None
        self.hints[lam] = hint
        return SparseRows.of(theta)


def _explained(
    presolved: Presolved, lam: float, start: SparseRows, failure: Exception
) -> Exception:
    """The error to raise when Clarabel fails. It claims unboundedness only with a checked ray."""
    if presolved.elimination is None:  # A reweighting step may have left unpenalised rows in.
        presolved = presolve(presolved.penalty)
    floor, problem = floor_among(presolved, np.array([lam])), presolved.original.problem
    if floor.ray is not None and floor.lower > lam:
        return Unbounded(SparseRows.of(floor.ray))
    cause = singular_among(problem, problem.delta, 0.0, start.support) or _UNEXPLAINED
    return SolverError(f"No reference solution at λ = {lam:g}. {failure} {cause}")


def _solve_on(presolved: Presolved, lam: float, features: Indices, accuracy: float) -> Floats:
    from msdacvx.formulations import bound_msda, run_clarabel

    penalty = presolved.penalty
    Z, delta = presolved.problem.factor.compact_columns(features), presolved.problem.delta[features]
    if penalty.ridge:
        Z = np.vstack([Z, np.sqrt(penalty.ridge) * np.eye(len(features))])
    # Units in which Σ has a unit diagonal and δ is of order 1 suit Clarabel's tolerances.
    curvature = presolved.curvature[features]
    scale = np.sqrt(curvature)[:, None]
    size = np.abs(delta / scale).max()
    scaled = Problem(DenseFactor(Z / scale.T), delta / scale / size, presolved.problem.freedom)
    weights = lam * penalty.weights[features] / scale[:, 0] / size
    # The ridge is in Z already.
    formulation = bound_msda(replace(penalty, problem=scaled, weights=weights, ridge=0.0), 1.0)
    run_clarabel(formulation.problem)
    theta = formulation.theta.value * size / scale

    gram = Z.T @ Z
    weights, tolerances = presolved.targets(features, accuracy)
    pull = delta - gram @ theta + curvature[:, None] * theta
    # Rows too close to call stay in: the Newton steps can still set them to zero.
    kept = np.flatnonzero(penalty.norm.dual(pull) > lam * weights * (1 - _POLISH_MARGIN))
    polished, best = np.zeros_like(theta), np.inf
    if len(kept) == 0:
        return polished
    whole = Subproblem(penalty.row_prox, gram, curvature, delta, features, lam * weights)
    unit, start = lam or presolved.original.problem.delta_size, theta[kept]
    # At a tiny λ, Newton's method smooths the penalty so much that the zeros within a row settle
    # slowly. The second attempt smooths it less.
    for longest in (np.inf, _STIFF_ENVELOPE):
        iterates = newton_iterates(whole.on(kept), start, longest)
        for candidate, residual, _ in islice(iterates, _POLISH_STEPS):
            if (error := (residual / tolerances[kept]).max() / unit) < best:
                best, polished[kept], start = error, candidate, candidate
            if best <= _POLISH_ACCURACY:
                break
        if best <= 1:
            break
    # Polishing may only add digits: after a long move, the answer would no longer be Clarabel's.
    if np.linalg.norm(Z @ (polished - theta)) > 1e-2 * max(np.linalg.norm(Z @ theta), size):
        raise SolverError("Clarabel's answer is far from meeting the optimality conditions.")
    return polished
