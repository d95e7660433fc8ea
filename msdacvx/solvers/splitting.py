"""Douglas-Rachford iterations for the floor. Arrays hold V', one column for each row of V."""

import numpy as np

from msdacvx._jit import kernel
from msdacvx._types import Floats, Indices
from msdacvx.solvers.prox import Handle, apply_prox

_RELAXATION = 1.7


@kernel
def split(
    prox: Handle,
    features: Indices,
    steps: Floats,
    basis: Floats,
    normal: Floats,
    state: Floats,
    feasible: Floats,
    iterations: int,
) -> None:
    """Minimise Ω(V) over the V orthogonal to the rows of ``basis`` with ⟨normal, V⟩ = ‖normal‖².

    On return ``feasible`` meets those constraints, and ``feasible - state`` is a multiplier.
    """
    width, size = state.shape
    row = np.empty(width)
    for iteration in range(iterations + 1):
        along, square = 0.0, 0.0
        for k in range(width):
            for j in range(size):
                along += normal[k, j] * state[k, j]
                square += normal[k, j] * normal[k, j]
        for k in range(width):
            for j in range(size):
                feasible[k, j] = state[k, j] + (1 - along / square) * normal[k, j]
        for i in range(len(basis)):
            for k in range(width):
                overlap = 0.0
                for j in range(size):
                    overlap += basis[i, j] * state[k, j]
                for j in range(size):
                    feasible[k, j] -= overlap * basis[i, j]
        if iteration == iterations:
            break
        for j in range(size):
            for k in range(width):
                row[k] = 2 * feasible[k, j] - state[k, j]
            apply_prox(prox, row, steps[j], features[j])
            for k in range(width):
                state[k, j] += _RELAXATION * (row[k] - feasible[k, j])
