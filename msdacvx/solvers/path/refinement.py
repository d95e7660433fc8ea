"""Iterative refinement of group-lasso solutions that rounding left just short of the tolerance.

The solvers take residuals from a block of Σ, whose rounding a strong shared factor magnifies.
Newton steps with residuals from Z reach the accuracy to which θ can be stored.
"""

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.check import Candidates, check
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.newton.any_prox import Subproblem, newton_direction
from msdacvx.solvers.path.presolve import unreduced

# The most Newton steps at one λ.
_STEPS = 6
# A larger support is not worth a factorisation.
_MOST_ROWS = 1500
# A KKT residual above this is not caused by rounding.
_LARGEST_RESIDUAL = 0.5


def refine(
    penalty: BoundPenalty, candidates: Candidates, residuals: Residuals, tol: float
) -> tuple[Floats, Residuals]:
    """The candidates' θs and residuals, with any that refinement improves replaced."""
    lambdas, features, thetas = candidates[:3]
    short = residuals.fails(tol) & (lambdas > 0)
    short &= residuals.kkt_residual < _LARGEST_RESIDUAL
    if not short.any() or not penalty.is_group_lasso:
        return thetas, residuals
    thetas, parts = thetas.copy(), [residuals.at(i) for i in range(len(thetas))]
    for i in np.flatnonzero(short):
        used = np.flatnonzero(thetas[i].any(axis=1))
        if not 0 < len(used) <= _MOST_ROWS:
            continue
        support, theta = features[used], thetas[i, used]
        for _ in range(_STEPS):
            theta = _step(penalty, lambdas[i], support, theta, tol)
            found = check(penalty, Candidates(lambdas[i : i + 1], support, theta[None]), tol)
            if found.optimality_error[0] < parts[i].optimality_error[0]:
                thetas[i, used], parts[i] = theta, found
            if found.optimality_error[0] <= tol or not theta.any(axis=1).all():
                break
    return thetas, Residuals.join(parts, thetas.shape[2])


def _step(penalty: BoundPenalty, lam: float, support: Indices, theta: Floats, tol: float) -> Floats:
    whole, factor = unreduced(penalty), penalty.problem.factor
    thresholds = lam * whole.targets(support, tol / 2)[0]
    gram = factor.gram(support, support) + penalty.ridge * np.eye(len(support))
    delta, curvature = penalty.problem.delta[support], whole.curvature[support]
    pull = (thresholds / lengths(theta))[:, None] * theta
    products = factor.correlate(factor.project(support, theta.T), support).T
    slope = products - delta + penalty.ridge * theta + pull
    # With so short a step, the envelope's Hessian is the penalty's to three digits.
    steps = np.divide(1e-3 * lengths(theta), thresholds, out=1 / curvature, where=thresholds > 0)
    model = Subproblem(penalty.row_prox, gram, curvature, delta, support, thresholds)
    points = theta + steps[:, None] * pull
    direction = newton_direction(model, points, steps, slope, np.zeros(len(support)))
    return theta if direction is None else theta + direction
