"""Reference solutions for row-norm penalties, by Clarabel, with no hint from descent.

Clarabel solves the formulation on a set of columns that grows until every other row meets its
optimality condition. An interior-point answer has no exact zeros and about five good digits, so
the same conditions then pick its support, and Newton steps on that support supply the rest.
"""

import copy
from itertools import islice

import numpy as np

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.certificates.reasons import singular_among
from msdacvx.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.solvers.floor import floor_among
from msdacvx.solvers.newton import Subproblem, newton_iterates
from msdacvx.solvers.task import Task, strongest
from msdacvx.solvers.trace import Limits, Trace, stack

_MIN_INTAKE = 50
_POLISH_STEPS = 60
_UNEXPLAINED = 'No ray shows λ to be below the floor. Try solver="cd", or a larger λ.'


def solve_reference(task: Task, lambdas: Floats, limits: Limits, accuracy: float) -> Trace:
    width = task.problem.delta.shape[1]
    points: list[tuple[Indices, Floats]] = []
    point, reason, ray = (np.empty(0, np.intp), np.empty((0, width))), "completed", None
    with progress(len(lambdas), "reference") as report:
        for lam in lambdas:
            try:
                point = _grow(task, lam, *point, accuracy)
            except (UnboundedError, InfeasibleError, SolverError) as failure:
                floor = floor_among(task, np.array([lam]))
                if not floor.lower > lam:
                    cause = singular_among(task.problem, task.problem.delta, 0.0, point[0])
                    failure = SolverError(f"{failure} {cause or _UNEXPLAINED}")
                reason, ray = "floor", floor._ray_below(lam, failure)
                break
            if len(point[0]) + len(task.free) > limits.max_features:
                reason = "max_features"
                break
            points.append(point)
            report(len(points))
    lambdas = lambdas[: len(points)]
    features, thetas = task.lift(*stack(points, width))
    return Trace(lambdas, features, thetas, task.check(lambdas, features, thetas), reason, ray)


def _grow(
    task: Task, lam: float, support: Indices, rows: Floats, accuracy: float
) -> tuple[Indices, Floats]:
    features, solved = support, len(support) == 0
    while True:
        scores = task.scores(task.reduced.gradient(support, rows), 0.9 * lam)
        scores[features] = 0
        if solved and not scores.max() > lam:
            return support, rows
        intake = max(_MIN_INTAKE, len(support))
        features = np.concatenate([features, strongest(scores, 0.9 * lam, intake)])
        theta = _solve_on(task, lam, features, accuracy)
        kept = theta.any(axis=1)
        support, rows, solved = features[kept], theta[kept], True


def _solve_on(task: Task, lam: float, features: Indices, accuracy: float) -> Floats:
    from msdacvx.formulations import msda, run_clarabel

    Z, delta = task.reduced.factor.compact_columns(features), task.reduced.delta[features]
    if task.ridge:
        Z = np.vstack([Z, np.sqrt(task.ridge) * np.eye(len(features))])
    # Units in which Σ has a unit diagonal and δ is of order 1 suit Clarabel's tolerances.
    curvature = task.curvature[features]
    scale = np.sqrt(curvature)[:, None]
    size = np.abs(delta / scale).max()
    penalty = copy.copy(task.penalty)
    penalty.weights = lam * task.weights[features] / scale[:, 0] / size
    penalty._fixed_ridge = float  # type: ignore[method-assign]  # It is in Z already.
    scaled = Problem(DenseFactor(Z / scale.T), delta / scale / size, task.reduced.freedom)
    formulation = msda(scaled, 1.0, penalty=penalty)
    run_clarabel(formulation.problem)
    theta = formulation.theta.value * size / scale

    gram = Z.T @ Z
    weights, tolerances = task.targets(features, accuracy)
    pull = delta - gram @ theta + curvature[:, None] * theta
    # Rows too close to call stay in: the Newton steps can still set them to zero.
    kept = np.flatnonzero(task.penalty._dual_norm(pull) > lam * weights * (1 - 1e-3))
    polished, best = np.zeros_like(theta), np.inf
    if len(kept) == 0:
        return polished
    whole = Subproblem(task.prox, gram, curvature, delta, features, lam * weights)
    iterates = newton_iterates(whole.on(kept), theta[kept])
    for candidate, residual, _ in islice(iterates, _POLISH_STEPS):
        shortfall = (residual / tolerances[kept]).max() / (lam or task.problem.delta_size)
        if shortfall < best:
            best, polished[kept] = shortfall, candidate
        if best <= 0.01:
            break
    if np.linalg.norm(Z @ (polished - theta)) > 1e-2 * max(np.linalg.norm(Z @ theta), size):
        raise SolverError("Clarabel's answer is far from meeting the optimality conditions.")
    return polished
