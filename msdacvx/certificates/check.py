"""`check`: judge solutions from any source, by the checker that suits the penalty."""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.errors import progress
from msdacvx._utils.rows import SparseRows, stack
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.fixed_point import check_fixed_point
from msdacvx.certificates.matrix_norm import check_matrix_norm
from msdacvx.certificates.path import check_path
from msdacvx.certificates.stationarity import check_stationarity
from msdacvx.penalties.bound import BoundPenalty


class Candidates(NamedTuple):
    """``thetas[i]`` holds the rows at ``features`` of a θ for ``lambdas[i]``; the rest are zero."""

    lambdas: Floats
    features: Indices
    thetas: Floats
    duals: Floats | None = None  # The witnesses Φ, laid out likewise. By default, θ itself.
    hints: list[Any] | None = None  # Dual points to try before Clarabel is asked. Not trusted.


def check_one(
    penalty: BoundPenalty, lam: float, theta: SparseRows, dual: SparseRows, tol: float
) -> Residuals:
    features, both = stack([theta, dual], theta.rows.shape[1])
    return check(penalty, Candidates(np.array([lam]), features, both[:1], both[1:]), tol)


def check(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    """One entry for each candidate. ``tol`` only says when a checker may stop improving a bound."""
    if penalty.trust_prox and candidates.lambdas.all():
        return check_fixed_point(penalty, *candidates[:3])
    return _CHECKERS[penalty.kind](penalty, candidates, tol)


def _check_row_norm(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    return check_path(penalty, *candidates[:4])


def _check_concave(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    p, n_contrasts = penalty.problem.delta.shape
    parts = [
        check_stationarity(penalty, lam, SparseRows.on(candidates.features, rows, p))
        for lam, rows in zip(candidates.lambdas, candidates.thetas, strict=True)
    ]
    return Residuals.join(parts, n_contrasts)


def _check_expression(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    from msdacvx.certificates.conic import check_conic, unchecked  # This loads cvxpy.
    from msdacvx.cones.size import TooLargeError

    lambdas, features, thetas, duals, hints = candidates
    if len(lambdas) and not lambdas.any() and not penalty.conic.is_constrained:
        return check(penalty.at_zero(), candidates, tol)
    (p, n_contrasts), parts = penalty.problem.delta.shape, []
    with progress(len(lambdas), "certificates") as report:
        for i, lam in enumerate(lambdas):
            theta, witness = SparseRows(features, thetas[i], p).dense(), None
            if duals is not None and not np.array_equal(duals[i], thetas[i]):
                witness = SparseRows(features, duals[i], p).dense()
            try:
                posed, hint = penalty.conic_problem(lam), hints[i] if hints else None
                parts.append(check_conic(posed, theta, tol, witness, hint).residuals)
            except TooLargeError as error:
                if not penalty.has_prox:
                    raise
                parts.append(unchecked(penalty.problem, penalty.conic, theta, lam, error.cause))
            report(i + 1)
    return Residuals.join(parts, n_contrasts)


def _check_matrix_norm(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    lambdas, features, thetas, duals, hints = candidates
    if not lambdas.all():
        return check(penalty.at_zero(), candidates, tol)
    (p, n_contrasts), parts = penalty.problem.delta.shape, []
    for i, lam in enumerate(lambdas):
        dual = None if duals is None else SparseRows.on(features, duals[i], p)
        # The reference solver's hints are for Clarabel's dual, and of no use here.
        hint = hints[i] if hints and isinstance(hints[i], np.ndarray) else None
        theta = SparseRows.on(features, thetas[i], p)
        parts.append(check_matrix_norm(penalty, lam, theta, dual, hint))
    return Residuals.join(parts, n_contrasts)


_CHECKERS = {
    "row norm": _check_row_norm,
    "concave": _check_concave,
    "matrix norm": _check_matrix_norm,
    "expression": _check_expression,
}
