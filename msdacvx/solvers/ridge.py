"""The group elastic net once it selects far more features than there are samples.

Descent would need a block of Σ for all of them. With a ridge ρ, though, the scores R = Zθ
determine θ = shrink(δ − Z'R)/ρ, and R − Zθ is the gradient of a strongly convex function of R. So
Newton's method works on the n × (K-1) scores, with conjugate gradients for each step.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from msdacvx._progress import progress
from msdacvx._types import Floats, Indices
from msdacvx.penalties.base import lengths, penalty_levels
from msdacvx.solvers.descent import with_stepping_stones
from msdacvx.solvers.task import Task
from msdacvx.solvers.trace import Limits, Trace, stack

_MAX_STEPS = 200


def continue_on_scores(task: Task, start: Trace, lambdas: Floats, limits: Limits) -> Trace:
    """Solve at ``lambdas``, which follow those of ``start``."""
    factor, width = task.problem.factor, task.problem.delta.shape[1]
    scores = before = np.zeros((width, factor.shape[0]))
    if len(start.lambdas):
        scores = before = factor.project(start.features, start.thetas[-1].T)
    top = start.lambdas[-1] if len(start.lambdas) else task.lambda_max
    grid, wanted = with_stepping_stones(top, lambdas, 0.0)
    points, reason = [], "completed"
    with progress(len(grid), "path") as report:
        for index, lam in enumerate(grid):
            guess = scores
            if index > 1 and grid[index - 1] - lam < 2 * (grid[index - 2] - grid[index - 1]):
                ratio = (grid[index - 1] - lam) / (grid[index - 2] - grid[index - 1])
                guess = scores + ratio * (scores - before)
            before, (scores, support, rows) = scores, _solve(task, lam, guess, limits)
            if len(support) > limits.max_features:
                reason = "max_features"
                break
            if index in wanted:
                points.append((support, rows))
            report(index + 1)
    solved = lambdas[: len(points)], *stack(points, width)
    return Trace(*solved, task.check(*solved), reason)


def _solve(
    task: Task, lam: float, scores: Floats, limits: Limits
) -> tuple[Floats, Indices, Floats]:
    problem, levels = task.problem, penalty_levels(lam, task.weights)
    # Row j's KKT residual is Z_j'(R − Zθ).
    allowed = 0.1 * limits.tol * (lam or problem.delta_size) / np.sqrt(problem.squared_units.max())

    def evaluate(scores: Floats) -> tuple[Floats, Indices, Floats, Floats]:
        gradient = (problem.delta.T - problem.factor.correlate(scores)).T
        sizes = lengths(gradient)
        support = np.flatnonzero(sizes > levels)
        shares = 1 - levels[support] / sizes[support]
        rows = gradient[support] * (shares / task.ridge)[:, None]
        return scores - problem.factor.project(support, rows.T), support, rows, shares

    error, support, rows, shares = evaluate(scores)
    for _ in range(min(limits.max_iter, _MAX_STEPS)):
        if np.linalg.norm(error) <= allowed:
            break
        step = _newton_step(problem.factor.columns(support), rows, shares, task.ridge, error)
        descent = np.vdot(error, step)
        for length in 0.5 ** np.arange(40):
            error, support, rows, shares = evaluate(moved := scores + length * step)
            if np.vdot(error, step) <= -0.5 * descent:
                break
        scores = moved
    return scores, support, rows


def _newton_step(Z: Floats, rows: Floats, shares: Floats, ridge: float, error: Floats) -> Floats:
    """Solve (I + ZJZ'/ρ) step = −error, where J_j is shares[j] across row j and 1 along it."""
    width, n = error.shape
    units = (rows / lengths(rows)[:, None]).T

    def hessian(flat: Floats) -> Floats:
        moves = flat.reshape(width, n) @ Z
        moves = shares * moves + (1 - shares) * (units * moves).sum(axis=0) * units
        return flat + (moves @ Z.T).ravel() / ridge

    # The preconditioner replaces each J_j by its mean eigenvalue, which is exact for K = 2.
    weighted = Z * np.sqrt((shares + (1 - shares) / width) / ridge)
    inverse = np.linalg.inv(np.eye(n) + weighted @ weighted.T)
    shape = (error.size, error.size)
    rough = LinearOperator(
        shape, lambda flat: (flat.reshape(width, n) @ inverse).ravel(), dtype=float
    )
    step = cg(LinearOperator(shape, hessian, dtype=float), -error.ravel(), rtol=1e-2, M=rough)[0]
    return step.reshape(width, n)
