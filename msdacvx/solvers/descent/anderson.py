"""Acceleration between sweeps, in the Galerkin form of Anderson's method.

The residual r of a sweep is a subgradient of the objective, so the recent changes of θ and r give
a quadratic model of it. θ moves to the model's minimum over the span of those changes. The
gradient is affine in θ and moves with it, at no further cost.
"""

from functools import partial

from msdacvx._jit import helper
from msdacvx._jit.lanes import EIGHT, add_multiple, load, store, total, zeros
from msdacvx._types import Floats
from msdacvx.solvers.settings import settings

MEMORY = settings.anderson_memory
MODEL_ROW = (0,) * (MEMORY // 4 * 4 + 4)  # It has room for the right side, in column MEMORY.
_RESIDUAL = 2


@helper
def extrapolate(
    state: Floats, size: int, history: Floats, model: Floats, system: Floats, remembered: int
) -> int:
    """Improve ``state`` (θ, gradient, residual), and return the count of changes.

    ``history`` is a ring of changes, followed by the previous state. Start with a count of -1.
    Sizes and positions count vectors of eight.
    """
    stride, newest = state.shape[1] // 8, 0 if remembered < 0 else remembered % MEMORY
    change, previous, residual = 3 * stride * newest, 3 * stride * MEMORY, _RESIDUAL * stride
    for part in range(3):
        for i in range(part * stride, part * stride + size):
            now, before = load(state, i, EIGHT), load(history, previous + i, EIGHT)
            store(history, change + i, add_multiple(now, -1.0, before))
            store(history, previous + i, now)
    if remembered < 0:
        return 0

    count = remembered + 1 if remembered < MEMORY else MEMORY
    for a in range(count):
        model[a, newest] = _inner(history, 3 * stride * a, change + residual, size)
        model[newest, a] = _inner(history, 3 * stride * a + residual, change, size)
        model[a, MEMORY] += model[a, newest]  # Its product with the residual follows the change.
    model[newest, MEMORY] = _inner(history, change, previous + residual, size)

    # The trapezoid rule estimates how the objective changed. If it rose, the last move crossed a
    # kink: go back to the last plain sweep and forget the model.
    has_risen = remembered > 0 and not model[newest, MEMORY] - model[newest, newest] / 2 <= 0
    if has_risen:
        for a in range(count):
            system[a, MEMORY] = a == newest
    elif not _solve(model, system, count):
        return 0
    for part in range(2):
        for i in range(part * stride, part * stride + size):
            now = load(state, i, EIGHT)
            for a in range(count):
                now = add_multiple(
                    now, -system[a, MEMORY], load(history, 3 * stride * a + i, EIGHT)
                )
            store(state, i, now)
    return -1 if has_risen else remembered + 1


@partial(helper, inline=True)
def _inner(history: Floats, left: int, right: int, size: int) -> float:
    sums = zeros(history, EIGHT)
    for i in range(size):
        sums = add_multiple(sums, load(history, left + i, EIGHT), load(history, right + i, EIGHT))
    return total(sums)


@helper
def _solve(model: Floats, system: Floats, count: int) -> bool:
    """Gauss-Jordan elimination. False unless the pivots are safe."""
    for a in range(count):
        store(system, a, load(model, a, MODEL_ROW))
    for a in range(count):
        pivot = system[a, a]
        if not pivot > 1e-10 * abs(model[a, a]) + 1e-7 * abs(system[a, MEMORY]):
            return False
        row = add_multiple(zeros(system, MODEL_ROW), 1 / pivot, load(system, a, MODEL_ROW))
        for other in range(count):
            store(
                system, other, add_multiple(load(system, other, MODEL_ROW), -system[other, a], row)
            )
        store(system, a, row)
    return True
