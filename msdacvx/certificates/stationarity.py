"""Stationarity under a concave penalty: optimality for the weights that θ itself implies."""

import numpy as np
from scipy.linalg import solve_triangular

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import FLAT_SLOPE
from msdacvx._utils.types import Floats
from msdacvx.certificates.certificate import Residuals, relative
from msdacvx.certificates.equalities import unclaimed_gain
from msdacvx.certificates.path import check_path
from msdacvx.penalties.bound import BoundConcave

_DIFFERENCE_ERROR = 1e-7  # Of the slope at 0: what finite differences cannot resolve.
_STEPS = 10.0 ** -np.arange(25)


def check_stationarity(penalty: BoundConcave, lam: float, theta: SparseRows) -> Residuals:
    """The KKT residual is in units of f's slope at 0."""
    slope, weights = penalty.slope_at_zero(lam), penalty.relative_slopes(theta, lam)
    value, norms = penalty.value(theta, lam), lengths(theta.rows)
    residuals = check_path(
        penalty.tangent(weights), np.array([slope]), theta.support, theta.rows[None]
    )
    correction: Floats = value - slope * weights[theta.support] @ norms
    objective = residuals.objective + correction
    # Where the penalty is flat, λ is no measure of a residual: a short column makes any look small.
    missed, reason = residuals.relative_gap if lam == 0 else np.zeros(1), residuals.reason
    if lam > 0 and (flat := weights[theta.support] <= FLAT_SLOPE).any():
        thresholds = np.where(flat, slope * weights[theta.support], np.inf)
        if penalty.ridge:
            gain, why = _gain_under_ridge(penalty, thresholds, theta), ""
        else:
            gain, why = unclaimed_gain(penalty.problem, thresholds, theta.support, theta.rows)
        missed = relative(np.array([gain]), np.abs(objective) + value)
        reason = np.array([why], dtype=object)
    if missed[0] > residuals.kkt_residual[0] and (reason is None or not reason[0]):
        why = "Moving the unpenalised rows may lower the objective by more than that."
        reason = np.array([why], dtype=object)
    kkt = residuals.kkt_residual
    if lam > 0 and not penalty.has_tested_derivative:
        error, why = derivative_error(penalty, np.append(0.0, norms), lam)
        if error:
            kkt, reason = kkt + error, np.array([f"{why}."], dtype=object)
    return residuals._replace(
        objective=objective,
        kkt_residual=kkt,
        gap=np.array([np.inf]),
        relative_gap=np.array([np.inf]),
        optimality_error=np.maximum(kkt, missed),
        claim=np.array(["stationary"], dtype=object),
        reason=reason,
    )


def derivative_error(penalty: BoundConcave, norms: Floats, lam: float) -> tuple[float, str]:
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
        f"With λ = {lam:g}, {type(penalty.source).__name__}.derivative is {claimed[j]:.7g} at the "
        f"norm {norms[j]:g}, but the slope of its value there is about {seen:.7g}"
    )


def _gain_under_ridge(penalty: BoundConcave, thresholds: Floats, theta: SparseRows) -> float:
    """A bound on how far the loss and ridge fall if the rows with finite thresholds move."""
    problem, ridge, flat = penalty.problem, penalty.ridge, np.isfinite(thresholds)
    rows, scores = theta.support[flat], problem.factor.project(theta.support, theta.rows.T)
    gradient = problem.delta[rows] - problem.factor.correlate(scores, rows).T
    gradient -= ridge * theta.rows[flat]
    sizes = lengths(gradient)
    kept = np.divide(
        thresholds[flat], sizes, out=np.ones(len(rows)), where=sizes > thresholds[flat]
    )
    miss = gradient * (1 - kept)[:, None]
    if len(rows) > problem.factor.shape[0]:  # Then the least curvature is the ridge itself.
        return float(np.vdot(miss, miss) / (2 * ridge))
    stacked = np.vstack([problem.factor.columns(rows), np.sqrt(ridge) * np.eye(len(rows))])
    root = np.linalg.qr(stacked, mode="r")
    return float(np.sum(solve_triangular(root, miss, trans="T", check_finite=False) ** 2) / 2)
