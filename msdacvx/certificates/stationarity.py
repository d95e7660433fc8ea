"""Stationarity under a concave penalty: optimality for the weights that θ itself implies."""

import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows, relative
from msdacvx.certificates.equalities import unclaimed_gain
from msdacvx.certificates.optimality import check_optimality
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.base import lengths
from msdacvx.penalties.reweighted import FoldedConcave
from msdacvx.problem import Problem

_FLAT = 1e-5  # A row with a smaller slope than this share of λ is as good as unpenalised.


def check_stationarity(
    problem: Problem, penalty: FoldedConcave, lam: float, theta: SparseRows
) -> Figures:
    sizes, weights = lengths(theta.rows), np.ones(problem.n_features)
    if lam > 0:
        weights[theta.support] = penalty._weights(sizes, lam)
    figures = check_optimality(
        problem, GroupLasso(weights), np.array([lam]), theta.support, theta.rows[None]
    )
    correction: Floats = penalty._value(sizes, lam) - lam * weights[theta.support] @ sizes
    objective = figures.objective + correction
    # Where the penalty is flat, λ is no measure of a residual: a short column makes any look small.
    missed, reason = figures.relative_gap if lam == 0 else np.zeros(1), figures.reason
    if lam > 0 and (flat := weights[theta.support] <= _FLAT).any():
        levels = np.where(flat, lam * weights[theta.support], np.inf)
        gain, why = unclaimed_gain(problem, levels, theta.support, theta.rows)
        missed = relative(np.array([gain]), np.abs(objective) + penalty._value(sizes, lam))
        reason = np.array([why], dtype=object)
    if missed[0] > figures.kkt_residual[0] and (reason is None or not reason[0]):
        why = "Moving the unpenalised rows may lower the objective by more than that."
        reason = np.array([why], dtype=object)
    return figures._replace(
        objective=objective,
        gap=np.array([np.inf]),
        relative_gap=np.array([np.inf]),
        shortfall=np.maximum(figures.kkt_residual, missed),
        claim=np.array(["stationary"], dtype=object),
        reason=reason,
    )
