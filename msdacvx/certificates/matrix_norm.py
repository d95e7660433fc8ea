"""The certificate for a norm Ω on the whole of θ, from its value and its dual norm Ω*.

θ is optimal exactly when Ω*(g) ≤ λ and ⟨g, θ⟩ = λΩ(θ), for g = δ − Σθ. The KKT residual is the
larger of the two relative misses. The gap is that of the group lasso, with Ω* deciding Φ's
feasibility.
"""

from typing import Any

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import BALL_ROUNDING
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.witness import witness_scores
from msdacvx.penalties.bound import BoundMatrixNorm


def check_matrix_norm(
    penalty: BoundMatrixNorm, lam: float, theta: SparseRows, dual: SparseRows | None, hint: Any
) -> Residuals:
    """Check θ at a positive λ, against the witness ``dual``, which by default is θ itself."""
    problem, norm, dense = penalty.problem, penalty.norm, theta.dense()
    scores = dual_scores = problem.factor.project(theta.support, theta.rows.T)
    gradient = witness_gradient = problem.delta - problem.factor.correlate(scores).T
    value, excess = lam * norm.value(dense, hint), norm.dual(gradient) / lam - 1
    kkt = max(excess, 1 - np.vdot(gradient, dense) / value if value else 0, 0)
    if dual is not None:
        dual_scores = witness_scores(problem, dual.support, dual.rows)
        witness_gradient = problem.delta - problem.factor.correlate(dual_scores).T
        excess = norm.dual(witness_gradient) / lam - 1
    gap = np.sum((scores - dual_scores) ** 2) / 2 + value - np.vdot(witness_gradient, dense)
    gap = abs(gap) if excess <= BALL_ROUNDING else np.inf
    objective = np.vdot(scores, scores) / 2 - np.vdot(problem.delta, dense) + value
    return Residuals.single(objective, kkt, gap, abs(objective) + value, scores)
