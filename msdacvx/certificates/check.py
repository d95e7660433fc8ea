"""`check`: judge solutions from any source, by the checker that suits the penalty.

The short checkers are here. That for row norms is `path`. An expression goes to `atomic` if it can
be read as a sum of atoms, and to `conic` if not, or if `atomic` is in doubt.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from msdacvx._utils.errors import progress
from msdacvx._utils.rows import SparseRows, blocks, lengths, stack
from msdacvx._utils.thresholds import BALL_ROUNDING, FLAT_SLOPE
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals, relative, witness_scores
from msdacvx.certificates.equalities import beyond_balls, unclaimed_gain
from msdacvx.certificates.fixed_point import check_fixed_point
from msdacvx.certificates.path import check_path
from msdacvx.penalties.base import MatrixNorm
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem

_DIFFERENCE_ERROR = 1e-7  # What finite differences cannot resolve, as a share of the slope at 0.
_BATCH_ENTRIES = 2**20
_STEPS = 10.0 ** -np.arange(25)


class Status(Enum):
    COMPLETED = auto()
    SUPPORT_LIMIT = auto()  # The next solution has more than ``max_features`` rows.
    UNBOUNDED = auto()  # A ray shows that the next λ is below the floor.
    DIVERGED = auto()  # At the next λ a non-convex objective fell for ever, along a ray.
    STALLED = auto()  # The budget ran out. The last iterate is only a hint.


@dataclass(frozen=True, eq=False)
class Candidates:
    """A θ for each of some λs, and why there are no more. Solvers give it, and `check` judges it.

    ``thetas[i]`` holds the rows at ``features`` of the θ for ``lambdas[i]``; the rest are zero.
    """

    lambdas: Floats
    features: Indices
    thetas: Floats  # (len(lambdas), len(features), K-1)
    duals: Floats | None = None  # The witnesses Φ, laid out likewise. By default, θ itself.
    hints: list[Any] | None = None  # Dual points to try before Clarabel is asked. Not trusted.
    status: Status = Status.COMPLETED
    ray: SparseRows | None = None  # Along it the objective falls for ever, at the next λ.
    is_provisional: bool = False  # Whether a solver will try again at any θ that is refused.

    def point(self, index: int, n_features: int) -> SparseRows:
        return SparseRows.on(self.features, self.thetas[index], n_features)

    def only(self, index: int) -> "Candidates":
        """One θ, on its own support."""
        used = self.thetas[index].any(axis=1)
        theta, hints = self.thetas[index, used], self.hints and [self.hints[index]]
        return Candidates(
            self.lambdas[[index]], self.features[used], theta[None], None, hints, self.status
        )

    def each(self, n_features: int) -> list[SparseRows]:
        return [self.point(index, n_features) for index in range(len(self.lambdas))]


def check_one(
    penalty: BoundPenalty, lam: float, theta: SparseRows, dual: SparseRows, tol: float
) -> Residuals:
    features, both = stack([theta, dual], theta.rows.shape[1])
    return check(penalty, Candidates(np.array([lam]), features, both[:1], both[1:]), tol)


def check(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    """One entry for each candidate. ``tol`` only says when a checker may stop improving a bound."""
    lambdas, features, thetas = candidates.lambdas, candidates.features, candidates.thetas
    if penalty.trust_prox and lambdas.all():
        return check_fixed_point(penalty, lambdas, features, thetas)
    if penalty.kind == "row norm":
        return check_path(penalty, lambdas, features, thetas, candidates.duals)
    if penalty.kind == "matrix norm":
        return _check_matrix_norm(penalty, candidates, tol)
    if penalty.kind == "expression":
        return _check_expression(penalty, candidates, tol)
    points = zip(lambdas, candidates.each(penalty.problem.n_features), strict=True)
    parts = [_check_stationarity(penalty, lam, theta) for lam, theta in points]
    return Residuals.join(parts, penalty.problem.delta.shape[1])


def _check_expression(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    from msdacvx.certificates.atomic import check_atoms
    from msdacvx.certificates.conic import check_conic, unchecked  # This loads cvxpy.
    from msdacvx.cones.size import TooLargeError

    lambdas, features, thetas = candidates.lambdas, candidates.features, candidates.thetas
    duals, hints = candidates.duals, candidates.hints
    if len(lambdas) and not lambdas.any() and not penalty.conic.is_constrained:
        return check(penalty.at_zero(), candidates, tol)
    (p, n_contrasts), count = penalty.problem.delta.shape, len(lambdas)
    hints = hints or [None] * count
    by_atoms: list[Residuals | None] = [None] * count
    if penalty.atoms is not None and count and (duals is None or np.array_equal(duals, thetas)):
        by_atoms = check_atoms(penalty, lambdas, features, thetas, hints)

    def by_cones(i: int) -> Residuals:
        theta, witness = SparseRows(features, thetas[i], p).dense(), None
        if duals is not None and not np.array_equal(duals[i], thetas[i]):
            witness = SparseRows(features, duals[i], p).dense()
        hint = None if isinstance(hints[i], np.ndarray) else hints[i]
        try:
            return check_conic(
                penalty.conic_problem(lambdas[i]), theta, tol, witness, hint
            ).residuals
        except TooLargeError as error:
            if (verdict := by_atoms[i]) is not None:
                return verdict
            if not penalty.has_prox:
                raise
            return unchecked(penalty.problem, penalty.conic, theta, lambdas[i], error.cause)

    parts = []
    with progress(count, "certificates") as report:
        for i, verdict in enumerate(by_atoms):
            if verdict is None or (verdict.fails(tol)[0] and not candidates.is_provisional):
                verdict = by_cones(i)
            parts.append(verdict)
            report(i + 1)
    return Residuals.join(parts, n_contrasts)


def _check_matrix_norm(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    lambdas, features, thetas = candidates.lambdas, candidates.features, candidates.thetas
    duals, hints = candidates.duals, candidates.hints
    if not lambdas.all():
        return check(penalty.at_zero(), candidates, tol)
    problem, parts = penalty.problem, []
    (p, n_contrasts), norm = problem.delta.shape, penalty.norm.on_rows(features)
    gradients = _loss_gradients(problem, features, thetas)
    for i, (lam, at_theta) in enumerate(zip(lambdas, gradients, strict=True)):
        dual = None if duals is None else SparseRows.on(features, duals[i], p)
        # The reference solver's hints are for Clarabel's dual, and of no use here.
        hint = hints[i] if hints and isinstance(hints[i], np.ndarray) else None
        theta = SparseRows(features, thetas[i], p)
        parts.append(_check_by_dual_norm(penalty, norm, lam, theta, at_theta, dual, hint))
    return Residuals.join(parts, n_contrasts)


def _loss_gradients(
    problem: Problem, features: Indices, thetas: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """The scores Zθ, and δ − Σθ, for each θ. One pass over Z serves a batch of them."""
    (p, n_contrasts), delta = problem.delta.shape, np.ascontiguousarray(problem.delta.T)
    for block in blocks(len(thetas), n_contrasts * max(problem.factor.shape), _BATCH_ENTRIES):
        batch = thetas[block].swapaxes(1, 2)
        scores = problem.factor.project(features, np.concatenate(batch))
        products = problem.factor.correlate(scores).reshape(-1, n_contrasts, p)
        for own, product in zip(np.split(scores, len(batch)), products, strict=True):
            yield own, (delta - product).T


def _check_by_dual_norm(
    penalty: BoundPenalty,
    norm: MatrixNorm,
    lam: float,
    theta: SparseRows,
    at_theta: tuple[Floats, Floats],
    dual: SparseRows | None,
    hint: Any,
) -> Residuals:
    """The certificate for a norm Ω on the whole of θ, from its value and its dual norm Ω*.

    θ is optimal exactly when Ω*(g) ≤ λ and ⟨g, θ⟩ = λΩ(θ), for g = δ − Σθ. Those conditions hardly
    notice a short row, or a row that is turned a little. So the KKT residual is the largest of
    their two relative misses and of each non-zero row's own. The gap is that of the group lasso,
    with Ω* deciding Φ's feasibility.

    A ridge ρ is √ρ·I stacked under Z, so g = δ − Σθ − ρθ, and the gap gains ρ/2·‖θ − Φ‖². The Φ in
    those added rows is free to differ from the one in ZΦ. So an infeasible g is scaled into the
    dual ball, and that Φ takes up the difference.

    λ is positive. The witness Φ is ``dual``, or by default θ itself. ``norm`` is Ω on the rows that
    θ lists, and ``at_theta`` is from `_loss_gradients`.
    """
    problem, ridge, (features, rows, _) = penalty.problem, penalty.ridge, theta
    dense = witness = theta.dense() if ridge else 0.0
    scores, loss_gradient = at_theta
    dual_scores = scores
    gradient = witness_gradient = loss_gradient - ridge * dense if ridge else loss_gradient
    value, excess = lam * norm.value(rows, hint), penalty.norm.dual(gradient) / lam - 1
    kkt = max(excess, 1 - np.vdot(gradient[features], rows) / value if value else 0, 0)
    kkt = max(kkt, norm.row_residuals(gradient[features] / lam, rows, hint).max(initial=0))
    if dual is not None:
        witness, dual_scores = dual.dense(), witness_scores(problem, dual.support, dual.rows)
        loss_gradient = problem.delta - problem.factor.correlate(dual_scores).T
        witness_gradient = loss_gradient - ridge * witness
        excess = penalty.norm.dual(witness_gradient) / lam - 1
    is_feasible = excess <= BALL_ROUNDING
    if ridge and not is_feasible and excess < np.inf:
        witness_gradient = witness_gradient / (1 + excess)
        witness, is_feasible = (loss_gradient - witness_gradient) / ridge, True
    gap = (
        np.sum((scores - dual_scores) ** 2) / 2 + value - np.vdot(witness_gradient[features], rows)
    )
    if ridge:
        gap += ridge / 2 * np.sum((dense - witness) ** 2)
        value += ridge / 2 * np.vdot(rows, rows)
    gap = abs(gap) if is_feasible else np.inf
    objective = np.vdot(scores, scores) / 2 - np.vdot(problem.delta[features], rows) + value
    return Residuals.single(objective, kkt, gap, abs(objective) + value, scores)


def _check_stationarity(penalty: BoundPenalty, lam: float, theta: SparseRows) -> Residuals:
    """The certificate for a concave penalty Σ_j f(‖θ_j‖), which claims only a stationary point.

    θ is stationary exactly when it minimises the group lasso that is tangent to the penalty at θ,
    whose thresholds are f'(‖θ_j‖). So that group lasso is checked, and its duality gap is
    discarded. The KKT residual is in units of f's slope at 0.
    """
    slope, weights = penalty.slope_at_zero(lam), penalty.relative_slopes(theta, lam)
    norms = lengths(theta.rows)
    value = float(penalty.values(norms, lam).sum()) if lam else 0.0
    residuals = check_path(
        penalty.group_lasso(weights), np.array([slope]), theta.support, theta.rows[None]
    )
    correction: Floats = value - slope * weights[theta.support] @ norms
    objective = residuals.objective + correction
    kkt, reason = residuals.kkt_residual, residuals.reason
    # On rows where f is flat, a residual that is small beside λ proves little: the objective may
    # still fall far along a short column. ``missed`` is that possible fall, in relative terms.
    missed = residuals.relative_gap if lam == 0 else np.zeros(1)
    if lam > 0 and (flat := weights[theta.support] <= FLAT_SLOPE).any():
        thresholds = np.where(flat, slope * weights[theta.support], np.inf)
        if penalty.ridge:
            gain, reason[0] = _gain_under_ridge(penalty, thresholds, theta), ""
        else:
            gain, reason[0] = unclaimed_gain(penalty.problem, thresholds, theta.support, theta.rows)
        missed = relative(np.array([gain]), np.abs(objective) + value)
    if missed[0] > kkt[0] and not reason[0]:
        reason[0] = "Moving the unpenalised rows may lower the objective by more than that."
    if lam > 0 and not penalty.has_tested_derivative:
        error, why = derivative_error(penalty, np.append(0.0, norms), lam)
        if error:
            kkt, reason[0] = kkt + error, f"{why}."
    return residuals._replace(
        objective=objective,
        kkt_residual=kkt,
        gap=np.array([np.inf]),
        relative_gap=np.array([np.inf]),
        optimality_error=np.maximum(kkt, missed),
        claim=np.array(["stationary"], dtype=object),
        reason=reason,
    )


def derivative_error(penalty: BoundPenalty, norms: Floats, lam: float) -> tuple[float, str]:
    """How far f' is from f's finite differences, over the slope at 0, and where. 0 if they agree.

    f's own scale is unknown, so each norm gets the step that suits it best.
    """
    problem, top = penalty.problem, penalty.slope_at_zero(lam)
    norms = norms[np.isfinite(norms)]
    claimed, values = penalty.slopes(norms, lam), penalty.values(norms, lam)
    typical = problem.delta_size / problem.squared_units.max() or 1.0

    def differences(steps: Floats) -> Floats:
        """One-sided and of second order: (len(steps), len(norms))."""
        near, far = (
            penalty.values((norms + k * steps).ravel(), lam).reshape(steps.shape) for k in (1, 2)
        )
        return (4 * (near - values) - (far - values)) / (2 * steps)

    right = differences(np.maximum(_STEPS[:, None] * np.maximum(norms, typical), 1e-9 * norms))
    errors = np.abs(right - claimed).min(axis=0)
    # A kink shows only from the left. Near 0 there is no room for a step that way.
    bent = (claimed < 0.999 * top) & (norms > 0)
    left = differences(np.where(bent, -_STEPS[1:10, None] * norms, typical))
    from_left = np.where(bent, np.abs(left - claimed).min(axis=0), 0)
    worst = np.maximum(errors, from_left) / top
    if worst.max() <= _DIFFERENCE_ERROR:
        return 0.0, ""
    j = int(np.argmax(worst >= worst.max() / 2))
    seen = left[5, j] if from_left[j] > errors[j] else right[6, j]
    return float(worst.max()), (
        f"With λ = {lam:g}, {type(penalty.definition).__name__}.derivative is {claimed[j]:.7g} at "
        f"the norm {norms[j]:g}, but the slope of its value there is about {seen:.7g}"
    )


def _gain_under_ridge(penalty: BoundPenalty, thresholds: Floats, theta: SparseRows) -> float:
    """A bound on how far the loss and ridge fall if the rows with finite thresholds move."""
    problem, ridge, flat = penalty.problem, penalty.ridge, np.isfinite(thresholds)
    rows, scores = theta.support[flat], problem.factor.project(theta.support, theta.rows.T)
    gradient = problem.delta[rows] - problem.factor.correlate(scores, rows).T
    gradient -= ridge * theta.rows[flat]
    miss = beyond_balls(gradient, thresholds[flat])
    if len(rows) > problem.factor.shape[0]:  # Then the least curvature is the ridge itself.
        return float(np.vdot(miss, miss) / (2 * ridge))
    stacked = np.vstack([problem.factor.compact_columns(rows), np.sqrt(ridge) * np.eye(len(rows))])
    root = np.linalg.qr(stacked, mode="r")
    return float(np.sum(solve_triangular(root, miss, trans="T", check_finite=False) ** 2) / 2)
