"""The certificate for a concave penalty Σ_j f(‖θ_j‖), which claims only a stationary point.

θ is stationary exactly when it minimises the group lasso that is tangent to the penalty at θ, whose
thresholds are f'(‖θ_j‖). So that group lasso is checked, and its duality gap is discarded.
"""

import numpy as np
from scipy.linalg import solve_triangular

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import FLAT_SLOPE
from msdacvx._utils.types import Floats
from msdacvx.certificates.certificate import Residuals, relative
from msdacvx.certificates.equalities import beyond_balls, unclaimed_gain
from msdacvx.certificates.path import check_path
from msdacvx.penalties.bound import BoundPenalty

_DIFFERENCE_ERROR = 1e-7  # What finite differences cannot resolve, as a share of the slope at 0.
_STEPS = 10.0 ** -np.arange(25)


def check_stationarity(penalty: BoundPenalty, lam: float, theta: SparseRows) -> Residuals:
    """Check one θ. The KKT residual is in units of f's slope at 0."""
    slope, weights = penalty.slope_at_zero(lam), penalty.relative_slopes(theta, lam)
    norms = lengths(theta.rows)
    value = float(penalty.values(norms, lam).sum()) if lam else 0.0
    residuals = check_path(
        penalty.tangent(weights), np.array([slope]), theta.support, theta.rows[None]
    )
    correction: Floats = value - slope * weights[theta.support] @ norms
    objective = residuals.objective + correction
    kkt, reason = residuals.kkt_residual, residuals.reasons()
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
