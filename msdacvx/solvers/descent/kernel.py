"""Block coordinate descent along a path, on a working set whose block of Σ is given.

The penalty enters only through its prox. An update leaves row j with an exact subgradient, so
the distance from the gradient to those subgradients after a sweep bounds the KKT residual for any
penalty. Arrays hold θ' (K-1 rows), which keeps the inner loops contiguous.
"""

import numpy as np

from msdacvx._jit import helper, kernel
from msdacvx._types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.descent.anderson import MEMORY, extrapolate
from msdacvx.solvers.settings import settings

SOLVED, STALLED, SUPPORT_LIMIT, PAUSED = range(4)
_WORK_LIMIT = settings.work_between_pauses
# Past this ratio of Σ_jj·θ_j to λ an update is lost in rounding: θ is running away along a ray.
RUNAWAY = 1e12


@kernel
def descend(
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
    gradients, subgradient = np.empty((2, n_contrasts, size)), np.empty((n_contrasts, size))
    row, sizes = np.empty(n_contrasts), np.empty((2, size))
    active = np.empty(size, dtype=np.intp)
    work = 0.0
    for index in range(first, len(lambdas)):
        lam, theta, gradient = lambdas[index], path[index], gradients[index % 2]
        known = False
        if index > first or not warm:
            known = predict(path, gradients, lambdas, index) and index > first + 1
        sweeps = 0
        while True:
            # Convergence is judged on a fresh gradient: the running one gathers rounding.
            if sweeps > 0 or not known:
                _refresh(gram, delta, theta, gradient)
            _measure(theta, gradient, sizes)
            count, selected, settled, runaway = 0, 0, True, False
            for j in ascending:  # So ties do not depend on the order in which features were found.
                zero, threshold, square = sizes[0, j] == 0, lam * weights[j], 0.0
                if zero and sizes[1, j] <= (inner_radius * threshold) ** 2:
                    continue
                for k in range(n_contrasts):
                    row[k] = gradient[k, j] if zero else gradient[k, j] - subgradient[k, j]
                if zero:
                    apply_prox(prox, row, threshold, features[j])
                for k in range(n_contrasts):
                    square += row[k] * row[k]
                close = square <= (lam * tolerances[j]) ** 2
                settled &= close and (zero or sweeps > 0)
                runaway |= not curvature[j] * sizes[0, j] < RUNAWAY * lam
                selected += not zero
                if not (zero and close):
                    active[count] = j
                    count += 1
            if settled and not runaway:
                break
            cost = count * count * n_contrasts
            if runaway or sweeps >= max_sweeps:
                return index, STALLED, sweeps
            if work > _WORK_LIMIT:
                return index, PAUSED, sweeps
            spent = _solve_active(
                prox,
                gram,
                curvature,
                features,
                weights,
                tolerances,
                lam,
                active[:count],
                theta,
                gradient,
                subgradient,
                min(max_sweeps - sweeps, MEMORY + int(_WORK_LIMIT / cost)),
            )
            sweeps += spent
            work += spent * cost + count * size * n_contrasts
        if selected > max_active:
            return index, SUPPORT_LIMIT, sweeps
    return len(lambdas), SOLVED, 0


@helper
def predict(path: Floats, gradients: Floats, lambdas: Floats, index: int) -> bool:
    """Continue the line through the last two solutions, and through their gradients.

    Returns False if an entry has just left, as θ is then held at zero and is off that line.
    """
    if index == 0:
        return False
    last, before = path[index - 1], path[max(index - 2, 0)]
    newer, older = gradients[1 - index % 2], gradients[index % 2]
    step = lambdas[index - 1] - lambdas[index]
    previous_step = lambdas[max(index - 2, 0)] - lambdas[index - 1]
    ratio = step / previous_step if step < 2 * previous_step else 0.0
    departures = 0
    for k in range(len(last)):
        for j in range(last.shape[1]):
            change = ratio * (last[k, j] - before[k, j]) if last[k, j] != 0 else 0.0
            departures += (last[k, j] == 0) & (before[k, j] != 0)
            path[index, k, j] = last[k, j] + change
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
def _shuffle(order: Indices, seed: int) -> int:
    """Fill in a random order: under a shared factor, a fixed one is many times slower.

    The generator is our own and starts afresh in each call of the kernel, so results repeat.
    """
    for i in range(len(order)):
        seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
        other = (seed * (i + 1)) >> 31
        order[i] = order[other]
        order[other] = i
    return seed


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
def _solve_active(
    prox: Handle,
    gram: Floats,
    curvature: Floats,
    features: Indices,
    weights: Floats,
    tolerances: Floats,
    lam: float,
    active: Indices,
    full_theta: Floats,
    full_gradient: Floats,
    subgradient: Floats,
    max_sweeps: int,
) -> int:
    """Sweep a compact copy of the active rows. Returns the number of sweeps."""
    n_contrasts, size = len(full_theta), len(active)
    padded = size + -size % 8  # Whole vectors leave no remainder for scalar code.
    block, row = np.zeros((size, padded)), np.empty(n_contrasts)
    state = np.zeros((3, n_contrasts, padded))
    theta, gradient, residual = state[0], state[1], state[2]
    history, products = (
        np.empty((MEMORY + 1, 3, n_contrasts * padded)),
        np.empty((2, MEMORY, MEMORY + 1)),
    )
    for a in range(size):
        for b in range(size):
            block[a, b] = gram[active[a], active[b]]
        for k in range(n_contrasts):
            theta[k, a], gradient[k, a] = full_theta[k, active[a]], full_gradient[k, active[a]]
    order, seed, sweeps, remembered = np.empty(size, np.intp), 1, 0, -1
    while True:
        sweeps += 1
        seed = _shuffle(order, seed)
        for position in range(size):
            a = int(order[position])
            j = active[a]
            step = 1 / curvature[j]
            for k in range(n_contrasts):
                row[k] = theta[k, a] + step * gradient[k, a]
            apply_prox(prox, row, step * lam * weights[j], features[j])
            for k in range(n_contrasts):
                change = row[k] - theta[k, a]
                theta[k, a] = row[k]
                residual[k, a] = gradient[k, a] - curvature[j] * change  # The subgradient.
                if change != 0:
                    for b in range(padded):
                        gradient[k, b] -= change * block[a, b]
        settled, runaway = True, False
        for a in range(size):
            square = 0.0
            for k in range(n_contrasts):
                residual[k, a] -= gradient[k, a]
                square += residual[k, a] * residual[k, a]
                runaway |= not curvature[active[a]] * abs(theta[k, a]) < RUNAWAY * lam
            settled &= square <= (lam * tolerances[active[a]]) ** 2
        if settled or runaway or sweeps >= max_sweeps:
            break
        remembered = extrapolate(
            state.reshape(3, n_contrasts * padded), history, products, remembered
        )
    for a in range(size):
        for k in range(n_contrasts):
            full_theta[k, active[a]] = theta[k, a]
            subgradient[k, active[a]] = gradient[k, a] + residual[k, a]
    return sweeps
