"""The penalties that the theory covers, and their subgradient in the limit λ → 0."""

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties.base import Norm
from msdacvx.penalties.bound import BoundPenalty, BoundRowNorm


def require_row_norm(penalty: BoundPenalty, check: str) -> BoundRowNorm:
    if not (isinstance(penalty, BoundRowNorm) and penalty.is_convex):
        raise ValueError(
            f"{check} cannot treat {type(penalty.source).__name__}. It needs a weighted sum of row "
            "norms: GroupLasso, SparseGroupLasso or GroupLinf."
        )
    return penalty


def limiting_subgradient(
    norm: Norm, weights: Floats, rows: Floats, covariance: Floats
) -> tuple[Floats, float]:
    """The t with δ − Σθ = λt on the support as λ → 0, and its relative accuracy.

    There θ = θ* − λΣ⁻¹t + o(λ). Where the norm has a kink at a row of θ*, the subgradient is not
    unique, and the dual of the problem in that first-order term picks the least tr(t'Σ⁻¹t).
    """
    lower, upper, on_simplex = norm.subdifferential(rows)
    if np.array_equal(lower, upper):
        return weights[:, None] * lower, 1e-12
    import cvxpy as cp

    from msdacvx.formulations import run_clarabel

    whitener = np.linalg.solve(np.linalg.cholesky(covariance), np.diag(weights))
    shares = cp.Variable(rows.shape)
    unit = lower + cp.multiply(upper - lower, shares)
    constraints = [shares >= 0, shares <= 1]
    if on_simplex:
        constraints.append(cp.sum(cp.multiply(np.sign(rows), unit), axis=1) == 1)
    cost = cp.sum_squares(whitener / (lengths(whitener).max() or 1) @ unit)
    run_clarabel(cp.Problem(cp.Minimize(cost), constraints), (1e-13, 1e-11, 1e-9))
    return weights[:, None] * unit.value, 1e-6
