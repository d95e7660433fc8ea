"""The certificate for a norm Ω on the whole of θ, from its value and its dual norm Ω*.

θ is optimal exactly when Ω*(g) ≤ λ and ⟨g, θ⟩ = λΩ(θ), for g = δ − Σθ. Those conditions hardly
notice a short row, or a row that is turned a little. So the KKT residual is the largest of their
two relative misses and of each non-zero row's own. The gap is that of the group lasso, with Ω*
deciding Φ's feasibility.

A ridge ρ is √ρ·I stacked under Z, so g = δ − Σθ − ρθ, and the gap gains ρ/2·‖θ − Φ‖². The Φ in
those added rows is free to differ from the one in ZΦ. So an infeasible g is scaled into the dual
ball, and that Φ takes up the difference.
"""

from typing import Any

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import BALL_ROUNDING
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.witness import witness_scores
from msdacvx.penalties.bound import BoundPenalty


def check_matrix_norm(
    penalty: BoundPenalty, lam: float, theta: SparseRows, dual: SparseRows | None, hint: Any
) -> Residuals:
    """Check θ at a positive λ, against the witness ``dual``, which by default is θ itself."""
    problem, norm, ridge, dense = penalty.problem, penalty.norm, penalty.ridge, theta.dense()
    scores = dual_scores = problem.factor.project(theta.support, theta.rows.T)
    loss_gradient = problem.delta - problem.factor.correlate(scores).T
    gradient = witness_gradient = loss_gradient - ridge * dense
    value, excess = lam * norm.value(dense, hint), norm.dual(gradient) / lam - 1
    kkt = max(excess, 1 - np.vdot(gradient, dense) / value if value else 0, 0)
    kkt = max(kkt, norm.row_residuals(gradient / lam, dense, hint).max(initial=0))
    witness = dense
    if dual is not None:
        witness, dual_scores = dual.dense(), witness_scores(problem, dual.support, dual.rows)
        loss_gradient = problem.delta - problem.factor.correlate(dual_scores).T
        witness_gradient = loss_gradient - ridge * witness
        excess = norm.dual(witness_gradient) / lam - 1
    is_feasible = excess <= BALL_ROUNDING
    if ridge and not is_feasible and excess < np.inf:
        witness_gradient = witness_gradient / (1 + excess)
        witness, is_feasible = (loss_gradient - witness_gradient) / ridge, True
    gap = np.sum((scores - dual_scores) ** 2) / 2 + value - np.vdot(witness_gradient, dense)
    if ridge:
        gap += ridge / 2 * np.sum((dense - witness) ** 2)
        value += ridge / 2 * np.vdot(dense, dense)
    gap = abs(gap) if is_feasible else np.inf
    objective = np.vdot(scores, scores) / 2 - np.vdot(problem.delta, dense) + value
    return Residuals.single(objective, kkt, gap, abs(objective) + value, scores)
