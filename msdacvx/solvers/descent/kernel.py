"""Block coordinate descent along a path, on a working set whose block of Σ is given.

The penalty enters only through its prox. An update leaves row j with an exact subgradient, so
the distance from the gradient to those subgradients after a sweep bounds the KKT residual for any
penalty. Arrays hold θ' (K-1 rows), which keeps the inner loops contiguous.
"""

from typing import Any

import numpy as np

from msdacvx._jit import helper, kernel
from msdacvx._jit.lanes import EIGHT, add_multiple, aligned, load, store
from msdacvx._types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.descent.anderson import MEMORY, MODEL_ROW, extrapolate
from msdacvx.solvers.settings import settings

SOLVED, STALLED, SUPPORT_LIMIT, PAUSED = range(4)
_WORK_LIMIT = int(settings.work_between_pauses)
# Past this ratio of Σ_jj·θ_j to λ an update is lost in rounding: θ is running away along a ray.
RUNAWAY = 1e12


def make_room(size: int, n_contrasts: int) -> tuple[Any, ...]:
    """The arrays that `descend` works in."""
    padded = size + -size % 8
    memory = aligned(((size + 3 * (MEMORY + 2) * n_contrasts) * padded,), float, np.empty)
    states = memory[size * padded :].reshape(MEMORY + 2, 3, n_contrasts * padded)
    return (
        np.empty((2, n_contrasts, size)),  # The gradients at the last two λs.
        np.empty((n_contrasts, size)),  # The subgradient.
        np.empty(n_contrasts),
        np.empty((2, size), np.intp),  # The active rows, and an order for them.
        np.empty((2, size)),
        memory[: size * padded],  # Their block of Σ.
        states[0],  # Their θ, gradient and residual.
        states[1:],
        *np.zeros((2, MEMORY, len(MODEL_ROW))),
    )


@kernel
def descend(
    room: tuple[Any, ...],
    prox: Handle,
    inner_radius: float,
    gram: Floats,
    curvature: Floats,
    delta: Floats,
    features: Indices,
    ascending: Indices,
    weights: Floats,
    tolerances: Floats,
    lambdas: Floats,
    path: Floats,
    first: int,
    warm: bool,
    max_sweeps: int,
    max_active: int,
) -> tuple[int, int, int]:
    """Fill ``path[first:]``, until row j's residual is within λ·tolerances[j] at each λ.

    With ``warm``, ``path[first]`` is the starting point. A row no longer than ``inner_radius``
    times the step has a prox of zero. Returns the index reached, the reason for returning, and the
    sweeps spent at that index.
    """
    n_contrasts, size = delta.shape
    gradients, subgradient, row, lists, sizes, block, state, history, model, system = room
    work = 0.0
    for index in range(first, len(lambdas)):
        lam, theta, gradient = lambdas[index], path[index], gradients[index & 1]
        known = False
        if index > first or not warm:
            known = _predict(path, gradients, lambdas, index) and index > first + 1
        sweeps = 0
        while True:
            # Convergence is judged on a fresh gradient: the running one gathers rounding.
            if sweeps > 0 or not known:
                _refresh(gram, delta, theta, gradient)
            _measure(theta, gradient, sizes)
            count, selected, settled, runaway = 0, 0, True, False
            for j in ascending:  # So ties do not depend on the order in which features were found.
                zero, threshold, square = sizes[0, j] == 0, lam * weights[j], 0.0
                if zero and sizes[1, j] <= inner_radius * threshold * inner_radius * threshold:
                    continue
                for k in range(n_contrasts):
                    row[k] = gradient[k, j] if zero else gradient[k, j] - subgradient[k, j]
                if zero:
                    apply_prox(prox, row, threshold, features[j])
                for k in range(n_contrasts):
                    square += row[k] * row[k]
                close = square <= lam * tolerances[j] * lam * tolerances[j]
                settled &= close and (zero or sweeps > 0)
                runaway |= not curvature[j] * sizes[0, j] < RUNAWAY * lam
                selected += not zero
                if not (zero and close):
                    lists[0, count] = j
                    count += 1
            if settled and not runaway:
                break
            cost = count * count * n_contrasts
            if runaway or sweeps >= max_sweeps:
                return index, STALLED, sweeps
            if work > _WORK_LIMIT:
                return index, PAUSED, sweeps
            most = MEMORY + _WORK_LIMIT // cost
            most = most if most < max_sweeps - sweeps else max_sweeps - sweeps
            padded = _gather(gram, theta, gradient, lists, count, block, state)
            spent = _sweep_active(
                prox,
                curvature,
                features,
                weights,
                tolerances,
                lam,
                lists,
                count,
                padded,
                block,
                state,
                history,
                model,
                system,
                row,
                most,
            )
            for a in range(count):
                for k in range(n_contrasts):
                    theta[k, lists[0, a]], at = state[0, k * padded + a], k * padded + a
                    subgradient[k, lists[0, a]] = state[1, at] + state[2, at]
            sweeps += spent
            work += spent * cost + count * size * n_contrasts
        if selected > max_active:
            return index, SUPPORT_LIMIT, sweeps
    return len(lambdas), SOLVED, 0


@helper
def _predict(path: Floats, gradients: Floats, lambdas: Floats, index: int) -> bool:
    """Continue the line through the last two solutions, and through their gradients.

    Returns False if an entry has just left, as θ is then held at zero and is off that line.
    """
    if index == 0:
        return False
    earlier = index - 2 if index > 1 else 0
    theta, last, before = path[index], path[index - 1], path[earlier]
    newer, older = gradients[1 - (index & 1)], gradients[index & 1]
    step, previous_step = lambdas[index - 1] - lambdas[index], lambdas[earlier] - lambdas[index - 1]
    ratio = step / previous_step if step < 2 * previous_step else 0.0
    departures = 0
    for k in range(len(last)):
        for j in range(last.shape[1]):
            change = ratio * (last[k, j] - before[k, j]) if last[k, j] != 0 else 0.0
            departures += (last[k, j] == 0) & (before[k, j] != 0)
            theta[k, j] = last[k, j] + change
        for j in range(last.shape[1]):
            older[k, j] = newer[k, j] + ratio * (newer[k, j] - older[k, j])
    return departures == 0


@helper
def _measure(theta: Floats, gradient: Floats, sizes: Floats) -> None:
    """For each row, the sum of θ's magnitudes and the gradient's squared length."""
    for j in range(sizes.shape[1]):
        sizes[0, j], sizes[1, j] = 0, 0
    for k in range(len(theta)):
        for j in range(sizes.shape[1]):
            sizes[0, j] += abs(theta[k, j])
            sizes[1, j] += gradient[k, j] * gradient[k, j]


@helper
def _refresh(gram: Floats, delta: Floats, theta: Floats, gradient: Floats) -> None:
    n_contrasts, size = delta.shape
    for k in range(n_contrasts):
        for i in range(size):
            gradient[k, i] = delta[k, i]
    for j in range(size):
        for k in range(n_contrasts):
            value = theta[k, j]
            if value != 0:
                for i in range(size):
                    gradient[k, i] -= value * gram[j, i]


@helper
def _gather(
    gram: Floats,
    theta: Floats,
    gradient: Floats,
    lists: Indices,
    count: int,
    block: Floats,
    state: Floats,
) -> int:
    """Make a compact copy of the active rows, and return the length that they are padded to."""
    padded = (count + 7) & -8  # Whole vectors leave no remainder for scalar code.
    for a in range(count):
        for b in range(padded):
            block[a * padded + b] = gram[lists[0, a], lists[0, b]] if b < count else 0.0
    for k in range(len(theta)):
        for a in range(padded):
            state[0, k * padded + a] = theta[k, lists[0, a]] if a < count else 0.0
            state[1, k * padded + a] = gradient[k, lists[0, a]] if a < count else 0.0
            state[2, k * padded + a] = 0.0
    return padded


@helper
def _sweep_active(
    prox: Handle,
    curvature: Floats,
    features: Indices,
    weights: Floats,
    tolerances: Floats,
    lam: float,
    lists: Indices,
    count: int,
    padded: int,
    block: Floats,
    state: Floats,
    history: Floats,
    model: Floats,
    system: Floats,
    row: Floats,
    max_sweeps: int,
) -> int:
    """Sweep the compact copy, and return the number of sweeps."""
    theta, gradient, residual = state[0], state[1], state[2]
    seed, sweeps, remembered, width = 1, 0, -1, padded // 8
    while True:
        sweeps += 1
        # Under a shared factor a fixed order is many times slower than a random one. The generator
        # is our own, and starts afresh in each call, so that results repeat.
        for i in range(count):
            seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
            other = (seed * (i + 1)) >> 31
            lists[1, i] = lists[1, other]
            lists[1, other] = i
        for position in range(count):
            a = lists[1, position]
            j = lists[0, a]
            step = 1 / curvature[j]
            for k in range(len(row)):
                at = k * padded + a
                row[k] = theta[at] + step * gradient[at]
            apply_prox(prox, row, step * lam * weights[j], features[j])
            for k in range(len(row)):
                at = k * padded + a
                change, theta[at] = row[k] - theta[at], row[k]
                residual[at] = gradient[at] - curvature[j] * change  # The subgradient.
                if change != 0:
                    for b in range(width):
                        entries, column = (
                            load(gradient, k * width + b, EIGHT),
                            load(block, a * width + b, EIGHT),
                        )
                        store(gradient, k * width + b, add_multiple(entries, -change, column))
        settled, runaway = True, False
        for a in range(count):
            j, square = lists[0, a], 0.0
            for k in range(len(row)):
                at = k * padded + a
                residual[at] -= gradient[at]
                square += residual[at] * residual[at]
                runaway |= not curvature[j] * abs(theta[at]) < RUNAWAY * lam
            settled &= square <= (lam * tolerances[j]) * (lam * tolerances[j])
        if settled or runaway or sweeps >= max_sweeps:
            return sweeps
        remembered = extrapolate(state, len(row) * width, history, model, system, remembered)
