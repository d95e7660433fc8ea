"""Why a solution fell short, where the cause is double precision and not the solver's effort."""

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import EPS, HEAVY_CANCELLATION
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.problem import Problem
from msdacvx.problem.rank import leading, nearly_collinear, why_singular

_MOST_COLUMNS = 2000  # An explanation is not worth a larger SVD.


def with_reasons(
    problem: Problem,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
    residuals: Residuals,
    tol: float,
) -> Residuals:
    """The same residuals, with an explanation for each failure that rounding accounts for."""
    reasons = residuals.reasons()
    # The stationarity check only reports that the objective could fall, so look for the cause.
    unexplained = (reasons == "") | (residuals.claim == "stationary")
    for i in np.flatnonzero(residuals.fails(tol) & unexplained):
        used = thetas[i].any(axis=1)
        if np.isfinite(thetas[i]).all():
            allowed = tol * (lambdas[i] or problem.delta_size)
            found = _reason(problem, lambdas[i], features[used], thetas[i, used], allowed)
            reasons[i] = found or reasons[i]
    return residuals._replace(reason=reasons)


def singular_among(problem: Problem, gradient: Floats, lam: float, support: Indices) -> str:
    """A sentence on nearly collinear columns among a support and the features about to enter it."""
    sizes = lengths(gradient)
    pressing = np.argsort(-sizes)[: min(np.count_nonzero(sizes >= 0.9 * lam), _MOST_COLUMNS)]
    # With more columns than Σ has rank, the few that are collinear no longer stand out.
    for rows in (support, np.union1d(support, pressing)):
        if len(rows) <= _MOST_COLUMNS and len(collinear := nearly_collinear(problem, rows)):
            return why_singular(problem, collinear)
    return ""


def _reason(problem: Problem, lam: float, support: Indices, rows: Floats, allowed: float) -> str:
    if reason := singular_among(problem, problem.gradient(support, rows), lam, support):
        return reason
    deviations = np.sqrt(problem.factor.variances[support])
    # What ‖Zθ‖ would be if none of its terms cancelled. Rounding errors grow with this.
    uncancelled = deviations @ lengths(rows)
    rounding = 16 * EPS * (lengths(problem.delta[support]) + deviations * uncancelled)
    if not rounding.max(initial=0) > allowed:
        return ""
    if uncancelled > HEAVY_CANCELLATION * np.linalg.norm(problem.factor.project(support, rows.T)):
        return why_singular(problem, leading(support, deviations[:, None] * rows))
    columns = validate.describe_columns(support[rounding > allowed], problem.feature_names)
    return (
        f"At {columns} the rounding of δ − Σθ is about as large as tol·λ. "
        "Put the columns on one scale, or raise tol or λ."
    )
