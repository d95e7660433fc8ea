"""Where to start at the next λ, from the polynomial through the last few solutions."""

import numpy as np

from msdacvx._types import Floats


def extrapolation_weights(lambdas: Floats, thetas: Floats, lam: float) -> Floats:
    """A weight for each of the leading solutions, which come newest first.

    While features enter, a path has kinks and a line is best. Once none do it is analytic, and each
    further degree gains most of a digit. So the degree rises while the corrections shrink.
    """
    if len(lambdas) < 2 or not 0 < lambdas[0] - lam < 2 * (lambdas[1] - lambdas[0]):
        return np.ones(1)
    best = weights = _lagrange(lambdas[:2], lam)
    previous = np.inf
    for count in range(3, len(lambdas) + 1):
        if not lambdas[count - 1] > lambdas[count - 2]:
            break
        higher = _lagrange(lambdas[:count], lam)
        correction = float(np.linalg.norm((higher - np.append(weights, 0)) @ thetas[:count]))
        if not correction < previous:
            break
        if count > 3:  # The first correction has none to be compared with.
            best = higher
        weights, previous = higher, correction
    return best


def _lagrange(nodes: Floats, at: float) -> Floats:
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, at - nodes)
    return np.asarray(((at - nodes) / gaps).prod(axis=1))
