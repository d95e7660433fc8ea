"""Where numerical precision, and not the solver's effort, keeps θ from a certificate.

Interior-point and splitting methods leave tiny numbers where the solution has exact zeros. Such a θ
is rounded, and then checked like any other. A failure that double precision causes is explained.
"""

from collections.abc import Iterator

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import EPS, HEAVY_CANCELLATION
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.problem import Problem
from msdacvx.problem.rank import leading, nearly_collinear, why_singular

_MOST_COLUMNS = 2000  # An explanation is not worth a larger SVD.


def roundings(
    problem: Problem, theta: SparseRows, lam: float, tol: float, *, entries: bool = True
) -> Iterator[SparseRows]:
    """θ less its negligible rows, then less its negligible entries; at ``tol``, then more strictly.

    A part is negligible if, in units of its feature's deviation, it is within that share of θ's
    longest row; or if it moves its own gradient by no more than that share of λ, or of δ's
    longest row if that is less. Each result differs from θ and from those before it.
    """
    lam = min(lam, problem.delta_size or lam)  # Under tiny weights, λ is far above any gradient.
    units = np.sqrt(problem.squared_units[theta.support])[:, None]
    by_row = lengths(theta.rows)[:, None]
    scale = np.maximum((units * by_row).max(initial=0), lam / units) / units
    counts = {np.count_nonzero(theta.rows)}
    for share in (tol, tol / 1000):
        for sizes in (by_row, np.abs(theta.rows)) if entries else (by_row,):
            rows = np.where(sizes <= share * scale, 0, theta.rows)
            if (count := np.count_nonzero(rows)) not in counts:
                counts.add(count)
                yield SparseRows.on(theta.support, rows, theta.n_features)


def describe_rounding(theta: SparseRows, rounded: SparseRows) -> str:
    removed, n_rows = theta.dense() - rounded.dense(), len(theta.support) - len(rounded.support)
    n_entries = np.count_nonzero(removed[rounded.support])
    parts = []
    if n_rows:
        parts.append("1 row" if n_rows == 1 else f"{n_rows} rows")
    if n_entries:
        parts.append("1 single entry" if n_entries == 1 else f"{n_entries} single entries")
    return (
        f"θ was first rounded, by setting {' and '.join(parts)} to zero; "
        f"the largest such entry was {np.abs(removed).max():.1e}."
    )


def with_reasons(
    problem: Problem,
    lambdas: Floats,
    features: Indices,
    thetas: Floats,
    residuals: Residuals,
    tol: float,
) -> Residuals:
    """The same residuals, with an explanation for each failure that rounding accounts for."""
    reasons = residuals.reason.copy()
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
