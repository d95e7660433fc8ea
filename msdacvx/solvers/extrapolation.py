"""Extrapolation: along a path, to start the next λ, and within one λ, to speed an iteration up.

Anderson acceleration (Anderson, 1965) is for an iteration whose residual vanishes at the solution.
The last few changes of the point and of its residual give a linear model of the residual. The point
moves, along those changes, to where the model's residual is orthogonal to some test vectors:

- If the residual is a subgradient of the objective, as after a sweep of coordinate descent, the
  test vectors are the changes of the point. The move then minimises a quadratic model of the
  objective. This is type I of Fang and Saad (2009).
- Otherwise they are the changes of the residual, and the move minimises its length: type II.
"""

from typing import NamedTuple

import numpy as np

from msdacvx._utils.jit import jitable, kernel
from msdacvx._utils.types import Floats, Indices


class WarmStart:
    """Remembers an array at each of the latest λs, and extrapolates it to the next.

    While features enter, a path has kinks and a line is best. Once none do, the path is analytic,
    and each further degree gains most of a digit. So the degree rises while the corrections shrink.
    """

    def __init__(self, max_degree: int = 1) -> None:
        self._max_degree = max_degree
        self.lambdas: list[float] = []  # Newest first, so they increase.
        self.values: list[Floats] = []

    def add(self, lam: float, value: Floats) -> None:
        """A λ that is not below the last one starts a new path."""
        kept = self._max_degree if self.lambdas and lam < self.lambdas[0] else 0
        self.lambdas, self.values = [lam, *self.lambdas[:kept]], [value, *self.values[:kept]]

    def at(self, lam: float) -> Floats:
        """The prediction at λ. More than twice the last step away, it is just the last value."""
        nodes = self.lambdas
        if len(nodes) < 2 or not 0 < nodes[0] - lam < 2 * (nodes[1] - nodes[0]) < np.inf:
            return self.values[0].copy()
        ratio = (nodes[0] - lam) / (nodes[1] - nodes[0])
        line = self.values[0] + ratio * (self.values[0] - self.values[1])
        if len(nodes) < 4:
            return line
        values = np.reshape(self.values, (len(nodes), -1))
        best, weights, last_size = None, _lagrange(nodes[:2], lam), np.inf
        for count in range(3, len(nodes) + 1):
            higher = _lagrange(nodes[:count], lam)
            size = float(np.linalg.norm((higher - np.append(weights, 0)) @ values[:count]))
            if not size < last_size:
                break
            if count > 3:  # The first correction has none to be compared with.
                best = higher
            weights, last_size = higher, size
        return line if best is None else (best @ values[: len(best)]).reshape(line.shape)


def _lagrange(nodes: list[float], at: float) -> Floats:
    """The weight of each node's value in the interpolating polynomial."""
    distances, gaps = at - np.array(nodes), np.subtract.outer(nodes, nodes)
    np.fill_diagonal(gaps, distances)
    return np.asarray((distances / gaps).prod(axis=1))


class History(NamedTuple):
    """Rings of the latest changes. The last row of each holds the previous iterate."""

    moves: Floats
    residual_changes: Floats
    model: Floats  # The linear system for the move, with its right side in the last column.
    counter: Indices  # One number: the changes seen so far, or -1 before the first iterate.


@jitable
def new_history(memory: int, point_size: int, residual_size: int) -> History:
    moves, changes = np.empty((memory + 1, point_size)), np.empty((memory + 1, residual_size))
    counter = np.empty(1, np.intp)
    counter[0] = -1
    return History(moves, changes, np.empty((memory, memory + 1)), counter)


@jitable
def accelerate(history: History, point: Floats, residual: Floats, is_subgradient: bool) -> None:
    """Improve the newest iterate, ``point``, in place.

    ``point`` may be longer than ``residual``. Its further entries hold anything that is affine in
    the iterate, such as the gradient, which then moves with it at no further cost.
    """
    moves, changes, model, counter = history
    memory, seen = len(model), counter[0]
    newest, count = max(seen, 0) % memory, min(seen + 1, memory)
    _record_change(moves, newest, point)
    _record_change(changes, newest, residual)
    counter[0] += 1
    if seen < 0:
        return
    tests, size = moves if is_subgradient else changes, len(residual)
    for a in range(count):
        column = row = right_side = 0.0
        for i in range(size):
            column += tests[a, i] * changes[newest, i]
            row += tests[newest, i] * changes[a, i]
            right_side += tests[a, i] * residual[i]
        model[a, newest], model[newest, a], model[a, memory] = column, row, right_side

    # The trapezoid rule estimates how the objective changed. If it rose, the last move crossed a
    # kink: go back to the iterate before, and forget the model.
    if is_subgradient and seen > 0 and not model[newest, memory] <= model[newest, newest] / 2:
        for i in range(len(point)):
            point[i] -= moves[newest, i]
        counter[0] = -1
        return
    system = np.empty((count, count + 1))
    if not _solve(model, system):
        counter[0] = 0
        return
    for a in range(count):
        amount = system[a, count]
        for i in range(len(point)):
            point[i] -= amount * moves[a, i]


accelerate_from_python = kernel(accelerate)


@jitable
def _record_change(ring: Floats, row: int, current: Floats) -> None:
    previous = len(ring) - 1
    for i in range(len(current)):
        ring[row, i] = current[i] - ring[previous, i]
        ring[previous, i] = current[i]


@jitable
def _solve(model: Floats, system: Floats) -> bool:
    """Gaussian elimination, with the solution in the last column. False if a pivot is unsafe."""
    count = len(system)
    for a in range(count):
        for b in range(count):
            system[a, b] = model[a, b]
        system[a, count] = model[a, -1]
    for a in range(count):
        if not system[a, a] > 1e-10 * abs(model[a, a]) + 1e-7 * abs(system[a, count]):
            return False
        inverse = 1 / system[a, a]
        for below in range(a + 1, count):
            ratio = system[below, a] * inverse
            for b in range(a + 1, count + 1):
                system[below, b] -= ratio * system[a, b]
    for a in range(count - 1, -1, -1):
        for later in range(a + 1, count):
            system[a, count] -= system[a, later] * system[later, count]
        system[a, count] /= system[a, a]
    return True
