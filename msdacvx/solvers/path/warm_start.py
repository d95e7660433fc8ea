"""Where to start at the next λ: on a polynomial through the last few solutions of the path."""

import numpy as np

from msdacvx._utils.types import Floats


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
