"""Iterative refinement of group-lasso solutions that rounding left just short of the tolerance.

The solvers take residuals from a block of Σ, whose rounding a strong shared factor magnifies.
Newton steps with residuals from Z reach the accuracy to which θ can be stored.
"""

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Figures
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.base import lengths
from msdacvx.solvers.newton import Subproblem, _newton_direction
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Trace

_NEAR = 1e-3  # A larger KKT residual is not rounding, and the support may be wrong.
_STEPS, _MOST_ROWS = 6, 1500


def refine(task: Task, trace: Trace, tol: float) -> Trace:
    figures = trace.figures
    short = np.flatnonzero(~(figures.shortfall <= tol) & (figures.kkt_residual < _NEAR))
    if len(short) == 0 or not isinstance(task.penalty, GroupLasso):
        return trace
    thetas, width = trace.thetas.copy(), trace.thetas.shape[2]
    parts = [
        Figures._make(None if column is None else column[i : i + 1] for column in figures)
        for i in range(len(thetas))
    ]
    for i in short:
        used = np.flatnonzero(thetas[i].any(axis=1))
        if not 0 < len(used) <= _MOST_ROWS:
            continue
        support, theta = trace.features[used], thetas[i, used]
        for _ in range(_STEPS):
            theta = _step(task, trace.lambdas[i], support, theta, tol)
            found = task.check(trace.lambdas[i : i + 1], support, theta[None])
            if found.shortfall[0] < parts[i].shortfall[0]:
                thetas[i, used], parts[i] = theta, found
            if found.shortfall[0] <= tol or not theta.any(axis=1).all():
                break
    return trace._replace(thetas=thetas, figures=Figures.join(parts, width))


def _step(task: Task, lam: float, support: Indices, theta: Floats, tol: float) -> Floats:
    factor, weights = task.problem.factor, task.given_weights[support]
    levels = lam * (weights - 0.2 * tol * np.minimum(weights, 1))  # As in `Task.targets`.
    gram = factor.gram(support, support) + task.ridge * np.eye(len(support))
    delta, curvature = task.problem.delta[support], task.curvature[support]
    pull = (levels / lengths(theta))[:, None] * theta
    products = factor.correlate(factor.project(support, theta.T), support).T
    slope = products - delta + task.ridge * theta + pull
    # With so short a step, the envelope's Hessian is the penalty's to three digits.
    steps = np.divide(1e-3 * lengths(theta), levels, out=1 / curvature, where=levels > 0)
    model = Subproblem(task.prox, gram, curvature, delta, support, levels)
    points = theta + steps[:, None] * pull
    direction = _newton_direction(model, points, steps, slope, np.zeros(len(support)))
    return theta if direction is None else theta + direction
