"""What a solver is asked for, and what it hands back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Figures, SparseRows

MAX_ITER = 100_000


class Limits(NamedTuple):
    tol: float
    max_iter: int
    max_features: int
    # A scout may give up at the first difficulty. What it found is then only a hint, unchecked.
    scout: bool = False
    likely: Indices | None = None  # Features to try first. They change only the time taken.


class Trace(NamedTuple):
    """Checked solutions at the leading λs of a request, stored on the union of their supports."""

    lambdas: Floats
    features: Indices
    thetas: Floats  # (len(lambdas), len(features), K-1)
    figures: Figures
    stop_reason: str = "completed"
    ray: SparseRows | None = None

    def point(self, index: int) -> tuple[Indices, Floats]:
        """The sorted support of one solution, and its rows."""
        kept = np.flatnonzero(self.thetas[index].any(axis=1))
        kept = kept[np.argsort(self.features[kept])]
        return self.features[kept], self.thetas[index, kept]


def stack(points: Sequence[tuple[Indices, Floats]], width: int) -> tuple[Indices, Floats]:
    """Lay out (support, rows) pairs on the union of their supports."""
    features = np.unique(np.concatenate([np.empty(0, np.intp), *(part for part, _ in points)]))
    thetas = np.zeros((len(points), len(features), width))
    for theta, (support, rows) in zip(thetas, points, strict=True):
        theta[np.searchsorted(features, support)] = rows
    return features, thetas


def trace_of(
    lambdas: Floats,
    points: Sequence[tuple[SparseRows, Figures]],
    width: int,
    stop_reason: str,
    ray: SparseRows | None,
) -> Trace:
    """Gather solutions that were found and checked one at a time."""
    features, thetas = stack([theta[:2] for theta, _ in points], width)
    figures = Figures.join([figures for _, figures in points], width)
    return Trace(lambdas[: len(points)], features, thetas, figures, stop_reason, ray)


def concatenate(traces: Sequence[Trace]) -> Trace:
    """One trace after another, ending as the last one does."""
    points = [trace.point(i) for trace in traces for i in range(len(trace.lambdas))]
    return Trace(
        np.concatenate([trace.lambdas for trace in traces]),
        *stack(points, traces[0].thetas.shape[2]),
        Figures.join([trace.figures for trace in traces], traces[0].thetas.shape[2]),
        traces[-1].stop_reason,
        traces[-1].ray,
    )
