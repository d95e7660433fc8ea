"""Problems that a solver with a common bug solves in place of the right one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.testing.case import Case
from msdacvx.testing.judge import deviations_of


def _project_rows(points: Floats, limits: Floats) -> Floats:
    sizes = lengths(points)
    return points * np.divide(limits, sizes, out=np.ones(len(sizes)), where=sizes > limits)[:, None]


def _project_entries(points: Floats, limits: Floats) -> Floats:
    return np.clip(points, -limits[:, None], limits[:, None])


def _project_rows_of_maximum(points: Floats, limits: Floats) -> Floats:
    sizes = np.sort(np.abs(points))[:, ::-1]
    shifts = (sizes.cumsum(axis=1) - limits[:, None]) / np.arange(1, points.shape[1] + 1)
    return np.sign(points) * np.maximum(np.abs(points) - shifts.max(axis=1).clip(0)[:, None], 0)


class Neighbour(NamedTuple):
    """δ − Σθ must be a subgradient of the norm whose dual balls ``project`` maps onto."""

    sigma: Floats
    delta: Floats
    thresholds: Floats
    project: Callable[[Floats, Floats], Floats] = _project_rows

    def residual(self, theta: Floats) -> float:
        """The relative move of a proximal step from θ: 0 exactly at a solution."""
        gradient = self.delta - self.sigma @ theta
        curvature = np.diag(self.sigma).clip(1e-300)[:, None]
        move = gradient - self.project(gradient + curvature * theta, self.thresholds)
        return float(lengths(move).max() / max(lengths(self.delta).max(), 1e-300))


def neighbours(case: Case) -> Iterator[tuple[str, Neighbour]]:
    """Each with the sentence that names its bug. The more specific come first."""
    right = Neighbour(case.sigma, case.delta, case.lam * case.weights)
    yield from _of_weights(case, right)
    n_classes, variances = case.delta.shape[1] + 1, deviations_of(case) ** 2
    if case.X is not None:
        yield from _of_data(case, case.X, right)
    by_factor = {"√(K−1), the root of a group's size": (n_classes - 1) ** 0.5, "K−1": n_classes - 1}
    for name, factor in (by_factor | {"p": len(case.delta)}).items():
        yield f"λ is multiplied by {name}.", right._replace(thresholds=right.thresholds * factor)
        yield f"λ is divided by {name}.", right._replace(thresholds=right.thresholds / factor)
    yield "λ is squared.", right._replace(thresholds=case.lam**2 * case.weights)
    yield (
        "The threshold is λ where it must be λ/Σ_jj, as in the manuscript's printed rule (18).",
        right._replace(thresholds=right.thresholds * variances),
    )
    yield (
        "The features are standardised, so row j is penalised by λ times its standard deviation.",
        right._replace(thresholds=right.thresholds * np.sqrt(variances)),
    )
    yield (
        "The penalty is the l1 norm of the entries, not the group norm of the rows.",
        right._replace(project=_project_entries),
    )
    yield (
        "The penalty is each row's largest entry, not its Euclidean norm.",
        right._replace(project=_project_rows_of_maximum),
    )
    yield "δ has the wrong sign.", right._replace(delta=-case.delta)
    yield "θ's columns are in reverse order.", right._replace(delta=case.delta[:, ::-1])
    yield "Only the diagonal of Σ is used.", right._replace(sigma=np.diag(np.diag(case.sigma)))
    scale = np.sqrt(variances)
    yield (
        "Σ is replaced by the correlations.",
        right._replace(sigma=case.sigma / np.outer(scale, scale)),
    )
    yield (
        "Σ's diagonal is taken to be 1.",
        right._replace(sigma=case.sigma + np.diag(1 - np.diag(case.sigma))),
    )
    yield "Only one triangle of Σ is used.", right._replace(sigma=np.tril(case.sigma))
    means = np.vstack([np.zeros(len(case.delta)), case.delta.T])
    references = {"the last class": n_classes - 1, "the second class": 1}
    if case.y is not None:
        references["the first label that occurs"] = case.y[0] - 1
        references["the smallest class"] = np.bincount(case.y - 1).argmin()
    for name, k in references.items():
        yield (
            f"Another reference class is used: {name}, in place of the first sorted label.",
            right._replace(delta=(np.delete(means, k, axis=0) - means[k]).T),
        )


def _of_weights(case: Case, right: Neighbour) -> Iterator[tuple[str, Neighbour]]:
    weights, finite = case.weights, np.isfinite(case.weights)
    total = weights[finite].sum() or 1
    with np.errstate(divide="ignore"):
        inverse = 1 / weights
    variants = {
        "The weights are ignored.": np.ones(len(weights)),
        "A zero weight is taken for 1.": np.where(weights == 0, 1, weights),
        "A zero weight excludes its row, where it must leave it unpenalised.": np.where(
            weights == 0, np.inf, weights
        ),
        "An infinite weight is taken for 1.": np.where(finite, weights, 1),
        "An infinite weight is taken for 0.": np.where(finite, weights, 0),
        "The weights are normalised to a mean of 1.": weights * max(finite.sum(), 1) / total,
        "The weights are normalised to sum to p.": weights * len(weights) / total,
        "The weights are normalised to sum to 1.": weights / total,
        "The weights are normalised by the largest.": weights
        / (weights[finite].max(initial=0) or 1),
        "The weights are squared.": weights**2,
        "The square roots of the weights are used.": np.sqrt(weights),
        "λ is divided by the weights, where it must be multiplied.": inverse,
    }
    for cause, variant in variants.items():
        yield cause, right._replace(thresholds=case.lam * variant)


def _of_data(case: Case, X: Floats, right: Neighbour) -> Iterator[tuple[str, Neighbour]]:
    n, counts = len(X), np.bincount(case.y - 1)
    blocks = [X[case.y == k + 1] for k in range(len(counts))]
    means = np.array([block.mean(axis=0) for block in blocks])
    scatter = case.sigma * (n - len(counts))
    for name, divisor in (("n", n), ("n−1", n - 1), ("n−2", n - 2)):
        yield f"Σ is divided by {name}, not by n−K.", right._replace(sigma=scatter / divisor)
    yield "Σ is not divided by n−K.", right._replace(sigma=scatter)
    for name, factor in (("n", n), ("n−K", n - len(counts))):
        yield f"λ is multiplied by {name}.", right._replace(thresholds=right.thresholds * factor)
        yield f"λ is divided by {name}.", right._replace(thresholds=right.thresholds / factor)
    total = (X - X.mean(axis=0)).T @ (X - X.mean(axis=0))
    for divisor in (n, n - 1, n - len(counts)):
        yield (
            "Σ is the total covariance, not that within the classes.",
            right._replace(sigma=total / divisor),
        )
    own = [np.atleast_2d(np.cov(block.T)) for block in blocks if len(block) > 1]
    yield (
        "Σ is a plain average of the classes' covariances, not the pooled one.",
        right._replace(sigma=np.mean(own, axis=0)),
    )
    yield (
        "δ is measured from the overall mean, not from the reference class.",
        right._replace(delta=(means[1:] - X.mean(axis=0)).T),
    )
    yield "The reference class's mean is not subtracted in δ.", right._replace(delta=means[1:].T)
