"""Douglas-Rachford iterations for the floor. Arrays hold V', one column for each row of V."""

from msdacvx._jit import helper, kernel
from msdacvx._types import Floats, Indices
from msdacvx.penalties.compiled_prox import Handle, apply_prox
from msdacvx.solvers.settings import settings

_RELAXATION = settings.splitting_relaxation


@kernel
def split(
    prox: Handle,
    features: Indices,
    steps: Floats,
    basis: Floats,
    normal: Floats,
    state: Floats,
    feasible: Floats,
    row: Floats,
    iterations: int,
) -> None:
    """Minimise Ω(V) over the V orthogonal to the rows of ``basis`` with ⟨normal, V⟩ = ‖normal‖².

    On return ``feasible`` meets those constraints, and ``feasible - state`` is a multiplier.
    Rows of zeros must pad ``basis`` to a multiple of four. ``row`` is room for one row.
    """
    n_contrasts, size = state.shape
    for iteration in range(iterations + 1):
        along, square = 0.0, 0.0
        for k in range(n_contrasts):
            for j in range(size):
                along += normal[k, j] * state[k, j]
                square += normal[k, j] * normal[k, j]
        for k in range(n_contrasts):
            for j in range(size):
                feasible[k, j] = state[k, j] + (1 - along / square) * normal[k, j]
        _remove_overlaps(basis, state, feasible)
        if iteration == iterations:
            break
        for j in range(size):
            for k in range(n_contrasts):
                row[k] = 2 * feasible[k, j] - state[k, j]
            apply_prox(prox, row, steps[j], features[j])
            for k in range(n_contrasts):
                state[k, j] += _RELAXATION * (row[k] - feasible[k, j])


@helper
def _remove_overlaps(basis: Floats, state: Floats, out: Floats) -> None:
    """out -= state @ basis.T @ basis, taking four rows of ``basis`` at a time."""
    for i in range(0, len(basis), 4):
        for k in range(len(state)):
            a, b, c, d = 0.0, 0.0, 0.0, 0.0
            for j in range(state.shape[1]):
                a += basis[i, j] * state[k, j]
                b += basis[i + 1, j] * state[k, j]
                c += basis[i + 2, j] * state[k, j]
                d += basis[i + 3, j] * state[k, j]
            for j in range(state.shape[1]):
                out[k, j] -= (
                    a * basis[i, j]
                    + b * basis[i + 1, j]
                    + c * basis[i + 2, j]
                    + d * basis[i + 3, j]
                )
