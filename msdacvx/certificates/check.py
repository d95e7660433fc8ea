"""`check`: judge solutions from any source, by the checker that suits the penalty."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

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

    def point(self, index: int, n_features: int) -> SparseRows:
        return SparseRows.on(self.features, self.thetas[index], n_features)

    def each(self, n_features: int) -> list[SparseRows]:
        return [self.point(index, n_features) for index in range(len(self.lambdas))]


def check_one(
    penalty: BoundPenalty, lam: float, theta: SparseRows, dual: SparseRows, tol: float
) -> Residuals:
    features, both = stack([theta, dual], theta.rows.shape[1])
    return check(penalty, Candidates(np.array([lam]), features, both[:1], both[1:]), tol)


def check(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    """One entry for each candidate. ``tol`` only says when a checker may stop improving a bound."""
    if penalty.trust_prox and candidates.lambdas.all():
        return check_fixed_point(
            penalty, candidates.lambdas, candidates.features, candidates.thetas
        )
    return _CHECKERS[penalty.kind](penalty, candidates, tol)


def _check_row_norm(penalty: BoundPenalty, candidates: Candidates, tol: float) -> Residuals:
    return check_path(
        penalty, candidates.lambdas, candidates.features, candidates.thetas, candidates.duals
    )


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

    lambdas, features, thetas = candidates.lambdas, candidates.features, candidates.thetas
    duals, hints = candidates.duals, candidates.hints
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
    lambdas, features, thetas = candidates.lambdas, candidates.features, candidates.thetas
    duals, hints = candidates.duals, candidates.hints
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
