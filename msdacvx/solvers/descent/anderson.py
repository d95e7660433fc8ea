"""Acceleration between sweeps, in the Galerkin form of Anderson's method.

The residual r of a sweep is a subgradient of the objective, so the recent changes of θ and r give
a quadratic model of it. θ moves to the model's minimum over the span of those changes. The
gradient is affine in θ and moves with it, at no further cost.
"""

from msdacvx._jit import helper
from msdacvx._types import Floats
from msdacvx.solvers.settings import settings

MEMORY = settings.anderson_memory
_THETA, _GRADIENT, _RESIDUAL = range(3)


@helper
def extrapolate(
    state: Floats, size: int, history: Floats, products: Floats, remembered: int
) -> int:
    """Improve ``state`` (θ, gradient, residual), ``size`` long, and return the count of changes.

    ``history`` is a ring of changes, followed by the previous state. Start with a count of -1.
    """
    newest = 0 if remembered < 0 else remembered % MEMORY
    previous, change = history[MEMORY], history[newest]
    for part in range(3):
        for i in range(size):
            change[part, i] = state[part, i] - previous[part, i]
            previous[part, i] = state[part, i]
    if remembered < 0:
        return 0

    # The trapezoid rule estimates how the objective changed. If it rose, the last move crossed a
    # kink: go back to the last plain sweep and forget the model.
    rise = 0.0
    for i in range(size):
        rise += change[_THETA, i] * (state[_RESIDUAL, i] - change[_RESIDUAL, i] / 2)
    if remembered > 0 and not rise <= 0:
        for part in range(2):
            for i in range(size):
                state[part, i] -= change[part, i]
        return -1

    count = remembered + 1 if remembered < MEMORY else MEMORY
    model, system = products[0], products[1]
    for a in range(count):
        forward, backward, slope = 0.0, 0.0, 0.0
        for i in range(size):
            forward += history[a, _THETA, i] * change[_RESIDUAL, i]
            backward += history[a, _RESIDUAL, i] * change[_THETA, i]
            slope += history[a, _THETA, i] * state[_RESIDUAL, i]
        model[a, newest], model[newest, a], model[a, MEMORY] = forward, backward, slope
    if not _solve(model, system, count):
        return 0
    for a in range(count):
        amount = system[a, MEMORY]
        for part in range(2):
            for i in range(size):
                state[part, i] -= amount * history[a, part, i]
    return remembered + 1


@helper
def _solve(model: Floats, system: Floats, count: int) -> bool:
    """Gauss-Jordan elimination; the last column is the right side. False unless pivots are safe."""
    for a in range(count):
        for b in range(count):
            system[a, b] = model[a, b]
        system[a, MEMORY] = model[a, MEMORY]
    for a in range(count):
        pivot = system[a, a]
        if not pivot > 1e-10 * abs(model[a, a]) + 1e-7 * abs(system[a, MEMORY]):
            return False
        for b in range(a, count):
            system[a, b] /= pivot
        system[a, MEMORY] /= pivot
        for other in range(count):
            if other != a:
                factor = system[other, a]
                for b in range(a, count):
                    system[other, b] -= factor * system[a, b]
                system[other, MEMORY] -= factor * system[a, MEMORY]
    return True
