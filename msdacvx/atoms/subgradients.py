"""The multipliers of an `AtomSum`: how a gradient is shared out among its terms.

θ is optimal exactly when δ − Σθ − λc = A'y, for a y whose part y_g is a subgradient of term g at θ.
That holds exactly when y_g is a fixed point of y_g ← prox(y_g + σ·u_g), for the prox of σ times the
term's conjugate, whatever the step σ > 0 is.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.jit import inlined, kernel
from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import LEAST_KKT_DIVISOR, SMALLEST
from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms.catalogue import Atom, ProxPoint
from msdacvx.atoms.sums import AtomSum

# A move of θ by its own length counts as this many times the gradient. A larger factor judges a
# row's direction more strictly, and needs more digits in entries that ought to be equal.
_STRICTNESS = 10.0
# `explain` stops if this many passes change the squared length of what is left by this share.
_PATIENCE, _STANDSTILL = 4, 1e-3
_LONGEST_STEP = 1e100  # For a term whose argument must be exactly zero.


def project(
    omega: AtomSum, point: Floats, radii: Floats, steps: Floats
) -> tuple[ProxPoint, Floats]:
    """The prox of every term's conjugate, in place, and the factors of its Jacobian."""
    arrays, factors = (point, np.empty(len(point)), np.zeros(len(point))), np.empty(len(radii))
    for atom, terms, _, _ in omega.blocks:
        run = terms.start, terms.stop, atom.parameter
        _kernels(type(atom))[0](run, omega.starts, radii, steps, arrays, factors)
    return ProxPoint(*arrays), factors


class Contact(NamedTuple):
    """Where the multipliers are to be subgradients: the terms' arguments, and their steps σ."""

    arguments: Floats
    steps: Floats

    @classmethod
    def at(
        cls, omega: AtomSum, lam: float, theta: Floats, gradient: Floats, terms: Floats
    ) -> "Contact":
        """Each step makes σ·u comparable with the gradient, in any units.

        So a tiny row that should be zero counts as much as a long one that points the wrong way.
        ``terms`` is the size that each row of the gradient would have with no cancellation.
        """
        least = np.maximum(lam * np.minimum(omega.slopes, 1), LEAST_KKT_DIVISOR * terms)
        softness = 1 / np.maximum(np.maximum(lengths(gradient), least), SMALLEST)
        sizes = omega.reach @ (lengths(theta) * softness) ** 2
        if omega.has_offset:
            typical = omega.reach @ softness**2 / np.maximum(omega.reach.sum(axis=1), SMALLEST)
            sizes += typical * np.add.reduceat(omega.offset**2, omega.starts[:-1])
        steps = _STRICTNESS / np.sqrt(sizes * omega.squared_norms + SMALLEST**2)
        return cls(omega.arguments(theta), np.minimum(steps, _LONGEST_STEP))


def explain(
    omega: AtomSum,
    lam: float,
    gradient: Floats,
    multipliers: Floats,
    contact: Contact | None,
    accuracy: Floats,
    most_passes: int,
    ignored: Any = None,
    fixed: Any = None,
) -> Floats:
    """Improve the multipliers in place, and give the part of the gradient that they leave.

    This is block descent on the squared length of that part, plus each term's distance from being
    a subgradient. With no ``contact``, any multipliers with a finite conjugate will do. A term is
    visited again only if an entry that it covers is still out by more than its row's ``accuracy``.
    The rows in the mask ``ignored`` are held at zero, so they may have any gradient. The terms in
    the mask ``fixed`` keep their multipliers.
    """
    rest = gradient - lam * omega.linear - omega.combined(multipliers)
    counts = np.ones(rest.shape)
    if ignored is not None:
        rest[ignored] = counts[ignored] = 0
    u, steps = contact or (omega.offset, np.zeros(len(omega.weights)))
    A, At = omega.matrix, omega.transposed
    layout = omega.starts, omega.term_of, A.indptr, A.indices, A.data, At.indptr, At.indices
    is_free = np.ones(len(steps), bool) if fixed is None else ~fixed
    is_due, scratch = is_free.copy(), np.empty((3, omega.sizes.max(initial=0)))
    radii, accuracy = lam * omega.weights, accuracy.repeat(rest.shape[1])
    norms = omega.squared_norms, omega.uneven_norms
    given = radii, steps, *norms, u, counts.ravel(), accuracy, is_free
    state = multipliers, rest.ravel(), is_due, scratch

    def descend(passes: int) -> bool:
        """Whether the descent ends within so many passes."""
        before = np.inf
        for count in range(1, passes + 1):
            for atom, terms, _, _ in omega.blocks:
                sweep = _kernels(type(atom))[1]
                sweep(terms.start, terms.stop, atom.parameter, layout, given, state)
            if not is_due.any():
                return True
            if count % _PATIENCE == 0:
                if abs((size := float(np.vdot(rest, rest))) - before) < _STANDSTILL * size:
                    return True
                before = size
        return False

    if descend(min(most_passes, _PATIENCE)) or most_passes <= _PATIENCE:
        return rest
    # A multiplier slides very slowly round the edge of a Euclidean ball. So the other terms get the
    # first turn at each zero row that is still out, and that row's own norm takes the rest.
    if contact:
        waiting = np.flatnonzero(is_due & omega.is_row_length & (steps >= _LONGEST_STEP))
        radii[waiting] = 0
        descend(2 * _PATIENCE if len(waiting) else 0)
        radii[waiting], is_due[waiting] = lam * omega.weights[waiting], True
    descend(most_passes)
    return rest


@cache
def _kernels(atom: type[Atom]) -> tuple[Callable[..., None], Callable[..., None]]:
    """Two loops over a run of terms, each with this atom's prox compiled into it."""
    dual_prox = inlined(atom.dual_prox)

    def project_each(
        run: Any, starts: Indices, radii: Floats, steps: Floats, arrays: Any, factors: Floats
    ) -> None:
        (first, last, parameter), at = run, ProxPoint(*arrays)
        for g in range(first, last):
            term = range(starts[g], starts[g + 1])
            factors[g] = dual_prox(at, term, radii[g], steps[g], parameter)

    def sweep(first: int, last: int, parameter: float, layout: Any, given: Any, state: Any) -> None:
        starts, term_of, row_starts, columns, values, column_starts, rows = layout
        radii, steps, squared_norms, entry_norms, u, counts, accuracy, is_free = given
        y, rest, is_due, scratch = state
        at = ProxPoint(scratch[0], scratch[1], scratch[2])
        for g in range(first, last):
            if not is_due[g]:
                continue
            start, size, is_due[g] = starts[g], starts[g + 1] - starts[g], False
            # Under uneven weights one step length suits only the heaviest entry. So first try a
            # step for each, which is exact if it ends inside the term's ball.
            for attempt in range(0 if entry_norms[start] else 1, 2):
                is_zero = is_inside = True
                for i in range(size):
                    slope, entry = 0.0, start + i
                    for a in range(row_starts[entry], row_starts[entry + 1]):
                        slope += values[a] * rest[columns[a]]
                    curvature = squared_norms[g] if attempt else entry_norms[entry]
                    at.y[i] = y[entry] + slope / curvature + steps[g] * u[entry]
                    is_zero &= at.y[i] == 0 and y[entry] == 0
                if is_zero:
                    break
                dual_prox(at, range(size), radii[g], steps[g], parameter)
                for i in range(0 if attempt else size):
                    is_inside &= at.diagonal[i] == 1
                if is_inside:
                    break
            if is_zero:
                continue
            for i in range(size):
                change, y[start + i] = at.y[i] - y[start + i], at.y[i]
                for a in range(row_starts[start + i], row_starts[start + i + 1]):
                    column, move = columns[a], values[a] * change
                    rest[column] -= move * counts[column]
                    if min(abs(move), abs(rest[column])) > accuracy[column]:
                        for b in range(column_starts[column], column_starts[column + 1]):
                            is_due[term_of[rows[b]]] = is_free[term_of[rows[b]]]

    for loop in (project_each, sweep):
        loop.__qualname__ = f"{loop.__name__}_{atom.__name__}"  # numba names cached files by this.
    return kernel(project_each), kernel(sweep)
