"""LDA in K-1 dimensions at each λ of a path: too many tiny problems for numpy to be quick at."""

import numpy as np

from msdacvx._jit import kernel
from msdacvx._types import Floats, Indices

_ROUNDING = 1e-13  # As a share of the projections' total variance.


@kernel
def fit_scores(centres: Floats, within: Floats, slopes: Floats, intercepts: Floats) -> None:
    """Set each slopes[i] to within[i]⁻¹·centres[i]', and subtract the constant terms.

    A ridge at the level of rounding copes with lost rank. A direction with no variance at all then
    gets no weight, and one with variance only between the classes a decisive weight.
    """
    count, classes, width = centres.shape
    system = np.empty((width, width + classes))
    for i in range(count):
        total = 0.0
        for a in range(width):
            total += within[i, a, a]
            for b in range(width):
                system[a, b] = within[i, a, b]
            for k in range(classes):
                total += centres[i, k, a] * centres[i, k, a]
                system[a, width + k] = centres[i, k, a]
        ridge = _ROUNDING * total if total > 0 else 1.0
        for a in range(width):  # Gauss-Jordan elimination; only rounding can make a pivot negative.
            pivot = max(system[a, a], 0.0) + ridge
            for b in range(a + 1, width + classes):
                system[a, b] /= pivot
                for other in range(width):
                    if other != a:
                        system[other, b] -= system[other, a] * system[a, b]
        for a in range(width):
            for k in range(classes):
                slopes[i, a, k] = system[a, width + k]
                intercepts[i, k] -= centres[i, k, a] * slopes[i, a, k] / 2


@kernel
def best_classes(projected: Floats, slopes: Floats, intercepts: Floats, winners: Indices) -> None:
    """Fill ``winners`` (L, n), which starts at zero, from projections of shape (K-1, L, n)."""
    width, count, n = projected.shape
    scores, best = np.empty(n), np.empty(n)
    for i in range(count):
        for k in range(width + 1):
            for j in range(n):
                scores[j] = intercepts[i, k]
            for a in range(width):
                slope = slopes[i, a, k]
                for j in range(n):
                    scores[j] += slope * projected[a, i, j]
            for j in range(n):
                better = k == 0 or scores[j] > best[j]
                winners[i, j] = k if better else winners[i, j]
                best[j] = scores[j] if better else best[j]
