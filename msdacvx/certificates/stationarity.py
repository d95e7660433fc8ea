"""Stationarity under a concave penalty: optimality for the weights that θ itself implies."""

import numpy as np

from msdacvx._rows import SparseRows, lengths
from msdacvx._thresholds import FLAT_SLOPE
from msdacvx._types import Floats
from msdacvx.certificates.certificate import Residuals, relative
from msdacvx.certificates.equalities import unclaimed_gain
from msdacvx.certificates.path import check_path
from msdacvx.penalties.bound import BoundConcave


def check_stationarity(penalty: BoundConcave, lam: float, theta: SparseRows) -> Residuals:
    problem, weights, value = (
        penalty.problem,
        penalty.weights_at(theta, lam),
        penalty.value(theta, lam),
    )
    residuals = check_path(
        penalty.tangent(weights), np.array([lam]), theta.support, theta.rows[None]
    )
    correction: Floats = value - lam * weights[theta.support] @ lengths(theta.rows)
    objective = residuals.objective + correction
    # Where the penalty is flat, λ is no measure of a residual: a short column makes any look small.
    missed, reason = residuals.relative_gap if lam == 0 else np.zeros(1), residuals.reason
    if lam > 0 and (flat := weights[theta.support] <= FLAT_SLOPE).any():
        thresholds = np.where(flat, lam * weights[theta.support], np.inf)
        gain, why = unclaimed_gain(problem, thresholds, theta.support, theta.rows)
        missed = relative(np.array([gain]), np.abs(objective) + value)
        reason = np.array([why], dtype=object)
    if missed[0] > residuals.kkt_residual[0] and (reason is None or not reason[0]):
        why = "Moving the unpenalised rows may lower the objective by more than that."
        reason = np.array([why], dtype=object)
    return residuals._replace(
        objective=objective,
        gap=np.array([np.inf]),
        relative_gap=np.array([np.inf]),
        optimality_error=np.maximum(residuals.kkt_residual, missed),
        claim=np.array(["stationary"], dtype=object),
        reason=reason,
    )
