"""Block coordinate descent along a path, on a working set whose block of Σ is given.

A sweep gives each row in turn its best value with the others held fixed. That is equation (17) of
Mai, Yang and Zou, for any prox:

    θ_j ← prox(θ_j + g_j/Σ_jj, λw_j/Σ_jj),  where g = δ − Σθ.

The update leaves row j with an exact subgradient of its penalty. After a sweep, the distance from g
to those subgradients therefore bounds the KKT residual, whatever the penalty is.

Arrays hold θ', with K-1 rows, which keeps the inner loops contiguous.
"""

from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.jit import jitable, kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.extrapolation import accelerate, new_history

# Why `descend` returned. After PAUSED it need only be called again.
SOLVED, STALLED, SUPPORT_LIMIT, PAUSED = range(4)
# Past this ratio of Σ_jj·θ_j to λ an update is lost in rounding: θ is running away along a ray.
RUNAWAY = 1e12
_WORK_BETWEEN_PAUSES = 10**9  # Multiply-adds. Ctrl-C is noticed only on a return to Python.
_ANDERSON_MEMORY = 10  # A longer memory needs fewer sweeps, but makes each one dearer.


class Block(NamedTuple):
    """The problem on a working set. The last five arrays have an entry for each of its features."""

    prox: Handle
    inner_radius: float  # A row no longer than this times the step has a prox of zero.
    gram: Floats  # Its leading block is Σ.
    delta: Floats
    curvature: Floats
    features: Indices
    ascending: Indices  # Sorts the features, so ties do not depend on how they were found.
    weights: Floats
    tolerances: Floats  # The residual allowed, over λ.


class Limits(NamedTuple):
    sweeps: int  # At one λ.
    support: int
    # Whether to stall, too, once the sweeps have cost as much as the group lasso's Newton method.
    yields_to_newton: bool = False


@jitable
def newton_cost(support: int) -> float:
    """The cost of the group lasso's Newton method at one λ, in multiply-adds of a sweep.

    The constant term is the overhead of running that method from Python.
    """
    return 8e6 + support**2 * (100 + 0.6 * support)


@kernel
def descend(
    block: Block, lambdas: Floats, path: Floats, first: int, warm: bool, limits: Limits
) -> tuple[int, int, int]:
    """Fill ``path[first:]`` with the solutions at ``lambdas[first:]``.

    With ``warm``, ``path[first]`` is the starting point. Returns the index reached, the reason for
    returning, and the sweeps spent at that index.
    """
    n_contrasts, size = block.delta.shape
    gradient, older_gradient = np.empty((n_contrasts, size)), np.empty((n_contrasts, size))
    subgradient, active, work = np.empty((n_contrasts, size)), np.empty(size, np.intp), 0
    for index in range(first, len(lambdas)):
        lam, theta, sweeps = lambdas[index], path[index], 0
        gradient, older_gradient = older_gradient, gradient
        has_gradient = False
        if index > 0 and (index > first or not warm):
            is_on_line = _extrapolate(lambdas, path, index, older_gradient, gradient)
            has_gradient = is_on_line and index > first + 1
        while True:
            # Convergence is judged on a fresh gradient, as the running one gathers rounding.
            if sweeps > 0 or not has_gradient:
                _compute_gradient(block, theta, gradient)
            count, support, is_settled = _find_active(
                block, lam, theta, gradient, subgradient, active
            )
            if sweeps > 0 and _runs_away(block.curvature, lam, theta):
                return index, STALLED, sweeps
            # The subgradients are this λ's only after a sweep.
            if is_settled and (sweeps > 0 or support == 0):
                break
            cost, max_sweeps = count * (200 + n_contrasts * (50 + count)), limits.sweeps
            if limits.yields_to_newton:
                max_sweeps = min(max_sweeps, int(newton_cost(count) / cost))
            if sweeps >= max_sweeps:
                return index, STALLED, sweeps
            if work > _WORK_BETWEEN_PAUSES:
                return index, PAUSED, sweeps
            allowed = min(_ANDERSON_MEMORY + _WORK_BETWEEN_PAUSES // cost, max_sweeps - sweeps)
            spent = _sweep(block, lam, active[:count], theta, gradient, subgradient, allowed)
            sweeps += spent
            work += spent * cost + count * size * n_contrasts
        if support > limits.support:
            return index, SUPPORT_LIMIT, sweeps
    return len(lambdas), SOLVED, 0


@jitable
def _extrapolate(
    lambdas: Floats, path: Floats, index: int, last_gradient: Floats, gradient: Floats
) -> bool:
    """Continue the line through the last two solutions, and the line through their gradients.

    On entry ``gradient`` is the earlier of the two. Returns False if an entry of θ has just become
    zero: it is held at zero, so θ is off the line and the extrapolated gradient is wrong.
    """
    last, earlier = index - 1, max(index - 2, 0)
    step, last_step = lambdas[last] - lambdas[index], lambdas[earlier] - lambdas[last]
    ratio = step / last_step if step < 2 * last_step else 0.0
    departures = 0
    for k in range(len(gradient)):
        for j in range(gradient.shape[1]):
            now, before = path[last, k, j], path[earlier, k, j]
            path[index, k, j] = now + ratio * (now - before) if now != 0 else 0.0
            departures += (now == 0) & (before != 0)
        for j in range(gradient.shape[1]):
            gradient[k, j] = last_gradient[k, j] + ratio * (last_gradient[k, j] - gradient[k, j])
    return departures == 0


@jitable
def _compute_gradient(block: Block, theta: Floats, gradient: Floats) -> None:
    gram, delta, (n_contrasts, size) = block.gram, block.delta, theta.shape
    for k in range(n_contrasts):
        for i in range(size):
            gradient[k, i] = delta[k, i]
    for j in range(size):
        for k in range(n_contrasts):
            value = theta[k, j]
            if value != 0:
                for i in range(size):
                    gradient[k, i] -= value * gram[j, i]


@jitable
def _runs_away(curvature: Floats, lam: float, theta: Floats) -> bool:
    count = 0
    for k in range(len(theta)):
        for j in range(len(curvature)):
            count += not curvature[j] * abs(theta[k, j]) < RUNAWAY * lam
    return count > 0


@jitable
def _find_active(
    block: Block, lam: float, theta: Floats, gradient: Floats, subgradient: Floats, active: Indices
) -> tuple[int, int, bool]:
    """List in ``active`` the rows that are non-zero or should be.

    Returns their number, the size of the support, and whether every residual is within tolerance.
    """
    row, count, support, is_settled = np.empty(len(theta)), 0, 0, True
    for j in block.ascending:
        is_zero, square, threshold = True, 0.0, lam * block.weights[j]
        for k in range(len(row)):
            is_zero &= theta[k, j] == 0
            square += gradient[k, j] ** 2
        if is_zero and square <= (block.inner_radius * threshold) ** 2:
            continue
        # Residuals are measured as moves of θ_j. That of a zero row is the move that a sweep makes.
        step = 1 / block.curvature[j]
        for k in range(len(row)):
            row[k] = step * (gradient[k, j] if is_zero else gradient[k, j] - subgradient[k, j])
        if is_zero:
            apply_prox(block.prox, row, step * threshold, block.features[j])
        square = 0.0
        for k in range(len(row)):
            square += row[k] ** 2
        is_close = square <= (step * lam * block.tolerances[j]) ** 2
        is_settled &= is_close
        support += not is_zero
        if not (is_zero and is_close):
            active[count] = j
            count += 1
    return count, support, is_settled


@jitable
def _sweep(
    block: Block,
    lam: float,
    active: Indices,
    all_theta: Floats,
    all_gradient: Floats,
    all_subgradient: Floats,
    max_sweeps: int,
) -> int:
    """Sweep the active rows until they are within tolerance, and count the sweeps."""
    n_contrasts, count = len(all_theta), len(active)
    # Compact copies keep the inner loop contiguous. θ and g are accelerated as one array.
    width = count + -count % 8  # Whole vectors leave no remainder for scalar code.
    gram, point = np.zeros((count, width)), np.zeros((2 * n_contrasts, width))
    theta, gradient = point[:n_contrasts], point[n_contrasts:]
    for a in range(count):
        for b in range(count):
            gram[a, b] = block.gram[active[a], active[b]]
        for k in range(n_contrasts):
            theta[k, a], gradient[k, a] = all_theta[k, active[a]], all_gradient[k, active[a]]
    residual, row = np.zeros((n_contrasts, width)), np.empty(n_contrasts)
    history = new_history(_ANDERSON_MEMORY, point.size, residual.size)
    flat_point, flat_residual = point.reshape(-1), residual.reshape(-1)
    order: Any = np.empty(count, np.intp)
    seed, sweeps = 1, 0
    while True:
        seed, sweeps = _shuffle(order, seed), sweeps + 1
        for a in order:
            j = active[a]
            step = 1 / block.curvature[j]
            for k in range(n_contrasts):
                row[k] = theta[k, a] + step * gradient[k, a]
            apply_prox(block.prox, row, step * lam * block.weights[j], block.features[j])
            for k in range(n_contrasts):
                change, theta[k, a] = row[k] - theta[k, a], row[k]
                all_subgradient[k, j] = gradient[k, a] - block.curvature[j] * change
                if change != 0:
                    for b in range(width):
                        gradient[k, b] -= change * gram[a, b]
        is_settled, is_bounded = True, True
        for a in range(count):
            j, square = active[a], 0.0
            for k in range(n_contrasts):
                residual[k, a] = all_subgradient[k, j] - gradient[k, a]
                all_theta[k, j] = theta[k, a]
                square += residual[k, a] ** 2
                is_bounded &= block.curvature[j] * abs(theta[k, a]) < RUNAWAY * lam
            is_settled &= square <= (lam * block.tolerances[j]) ** 2
        if is_settled or not is_bounded or sweeps >= max_sweeps:
            return sweeps
        accelerate(history, flat_point, flat_residual, True)


@jitable
def _shuffle(order: Indices, seed: int) -> int:
    """Fill ``order`` with a random permutation, and return the next seed.

    Under a shared factor a fixed order is many times slower than a random one. A linear
    congruential generator of our own makes results repeat, and leaves numpy's state alone.
    """
    for i in range(len(order)):
        seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
        other = (seed * (i + 1)) >> 31
        order[i] = order[other]
        order[other] = i
    return seed
