"""Neighbours of a case: the problems that a solver with a common bug solves in its place.

A solver that divides the covariance by n, for example, solves the case with a slightly smaller Σ.
Each neighbour comes with the sentence that names its bug.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties import GroupLasso, GroupLinf, SparseGroupLasso
from msdacvx.testing.case import Case, deviations_of, thresholds_of


class Neighbour(NamedTuple):
    """Minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + Σ_j thresholds_j·‖θ_j‖, for some norm of a row.

    The norm is given by its ``prox``. Residuals are measured in ``units``, the features' standard
    deviations. ``as_solved`` undoes any change to θ's layout on its way back from the solver.
    """

    sigma: Floats
    delta: Floats
    thresholds: Floats
    units: Floats
    prox: Callable[[Floats, float], Floats] = GroupLasso().prox
    as_solved: Callable[[Floats], Floats] = np.asarray

    def residual(self, theta: Floats) -> float:
        """The relative move of a proximal step from θ: 0 exactly at a solution."""
        theta = self.as_solved(theta)
        scaled = np.diag(self.sigma)[:, None] * theta
        points = scaled + self.delta - self.sigma @ theta
        move = np.array(list(map(self.prox, points, self.thresholds))) - scaled
        return float((lengths(move) / self.units).max() / (lengths(self.delta) / self.units).max())


Bugs = Iterator[tuple[str, Neighbour]]


def _read_by_rows(stored: Floats) -> Floats:
    """What row-major code sees in a column-major matrix, or in each one of a stack."""
    return stored.swapaxes(-1, -2).reshape(stored.shape)


def _read_by_columns(stored: Floats) -> Floats:
    """The inverse of `_read_by_rows`."""
    return stored.reshape(stored.swapaxes(-1, -2).shape).swapaxes(-1, -2)


# Each misreading, under the order that the matrix is stored in and the order that it is read in.
MISREADINGS = {
    ("column-major", "row-major"): _read_by_rows,
    ("row-major", "column-major"): _read_by_columns,
}


def right_problem(case: Case) -> Neighbour:
    return Neighbour(case.sigma, case.delta, case.lam * case.weights, deviations_of(case))


def neighbours(case: Case, sizes: dict[str, float]) -> Bugs:
    """Yield each bug's description and its problem. The more specific bugs come first.

    ``sizes`` holds an estimate for some of `bugs_with_a_size`.
    """
    right = right_problem(case)
    yield from _of_weights(case, right)
    n_classes, deviations = case.delta.shape[1] + 1, deviations_of(case)
    if case.X is not None:
        yield from _of_data(case, case.X, right)
    by_factor = {"√(K−1), the root of a group's size": (n_classes - 1) ** 0.5, "K−1": n_classes - 1}
    yield from _of_lambda(right, by_factor | {"p": len(case.delta)})
    yield "λ is squared.", right._replace(thresholds=case.lam**2 * case.weights)
    cause = "The threshold is λ where it must be λ/Σ_jj, as in the manuscript's printed rule (18)."
    yield cause, right._replace(thresholds=right.thresholds * deviations**2)
    yield (
        "The features are standardised, so row j is penalised by λ times its standard deviation.",
        right._replace(thresholds=right.thresholds * deviations),
    )
    for norm, penalty in {
        "the l1 norm of the entries, not the group norm of the rows": SparseGroupLasso(1),
        "each row's largest entry, not its Euclidean norm": GroupLinf(),
    }.items():
        yield f"The penalty is {norm}.", right._replace(prox=penalty.prox)
    yield "δ or θ has the wrong sign.", right._replace(delta=-case.delta)
    yield "θ's columns are in reverse order.", right._replace(delta=case.delta[:, ::-1])
    for (stored, read), misread in MISREADINGS.items():
        cause, mixed = f"δ is {stored}, but is read as {read}", misread(case.delta)
        yield f"{cause}.", right._replace(delta=mixed)
        yield f"{cause}, and θ is written so.", right._replace(delta=mixed, as_solved=misread)
    for cause, sigma in {
        "Only the diagonal of Σ is used.": np.diag(np.diag(case.sigma)),
        "Σ is replaced by the correlations.": case.sigma / np.outer(deviations, deviations),
        "Σ's diagonal is taken to be 1.": case.sigma + np.diag(1 - np.diag(case.sigma)),
        "Only one triangle of Σ is used.": np.tril(case.sigma),
    }.items():
        yield cause, right._replace(sigma=sigma)
    for text, (part, change) in bugs_with_a_size(case).items():
        if (size := sizes.get(text)) is not None:
            neighbour = right._replace(**{part: getattr(right, part) + size * change})
            yield text.format(size=size, factor=1 + size), neighbour


def bugs_with_a_size(case: Case) -> dict[str, tuple[str, Floats]]:
    """Bugs that add an unknown multiple of some change to one field of a `Neighbour`.

    Each description maps to the field's name and the change. In a description, ``size`` is the
    multiple, and ``factor`` is 1 + size.
    """
    identity, variances = np.eye(len(case.sigma)), np.diag(case.sigma)
    ridges = {
        "is added to Σ": identity,
        "times its diagonal is added to Σ": variances * identity,
        "times the mean variance is added to Σ": variances.mean() * identity,
        "times λ is added to Σ, as in an elastic net": case.lam * identity,
    }
    return {
        "λ is multiplied by {factor:.4g}.": ("thresholds", thresholds_of(case)),
        "Σ is multiplied by {factor:.4g}, or θ is divided by that.": ("sigma", case.sigma),
        "δ is multiplied by {factor:.4g}.": ("delta", case.delta),
    } | {f"A hidden ridge of {{size:.3g}} {how}.": ("sigma", add) for how, add in ridges.items()}


def _of_lambda(right: Neighbour, factors: dict[str, float]) -> Bugs:
    for name, factor in factors.items():
        yield f"λ is multiplied by {name}.", right._replace(thresholds=right.thresholds * factor)
        yield f"λ is divided by {name}.", right._replace(thresholds=right.thresholds / factor)


def _of_weights(case: Case, right: Neighbour) -> Bugs:
    weights, finite = case.weights, np.isfinite(case.weights)
    total, largest = weights[finite].sum() or 1, weights[finite].max(initial=0) or 1
    without_zeros = np.where(weights == 0, np.inf, weights)
    with np.errstate(divide="ignore"):
        inverse = 1 / weights
    variants = {
        "The weights are ignored.": np.ones(len(weights)),
        "A zero weight is taken for 1.": np.where(weights == 0, 1, weights),
        "A zero weight excludes its row, where it must leave it unpenalised.": without_zeros,
        "An infinite weight is taken for 1.": np.where(finite, weights, 1),
        "An infinite weight is taken for 0.": np.where(finite, weights, 0),
        "The weights are normalised to a mean of 1.": weights * max(finite.sum(), 1) / total,
        "The weights are normalised to sum to p.": weights * len(weights) / total,
        "The weights are normalised to sum to 1.": weights / total,
        "The weights are normalised by the largest.": weights / largest,
        "The weights are squared.": weights**2,
        "The square roots of the weights are used.": np.sqrt(weights),
        "λ is divided by the weights, where it must be multiplied.": inverse,
    }
    for cause, variant in variants.items():
        yield cause, right._replace(thresholds=case.lam * variant)


def _of_data(case: Case, X: Floats, right: Neighbour) -> Bugs:
    n, counts = len(X), np.bincount(case.y - 1)
    blocks = [X[case.y == k + 1] for k in range(len(counts))]
    means = np.array([block.mean(axis=0) for block in blocks])
    scatter = case.sigma * (n - len(counts))
    for name, divisor in (("n", n), ("n−1", n - 1), ("n−2", n - 2)):
        yield f"Σ is divided by {name}, not by n−K.", right._replace(sigma=scatter / divisor)
    yield "Σ is not divided by n−K.", right._replace(sigma=scatter)
    yield from _of_lambda(right, {"n": n, "n−K": n - len(counts)})
    total = (X - X.mean(axis=0)).T @ (X - X.mean(axis=0))
    for name, divisor in (("n", n), ("n−1", n - 1), ("n−K", n - len(counts))):
        cause = f"Σ is the total covariance with the divisor {name}, not that within the classes."
        yield cause, right._replace(sigma=total / divisor)
    own = [np.atleast_2d(np.cov(block.T)) for block in blocks if len(block) > 1]
    cause = "Σ is a plain average of the classes' covariances, not the pooled one."
    yield cause, right._replace(sigma=np.mean(own, axis=0))
    cause = "δ is measured from the overall mean, not from the reference class."
    yield cause, right._replace(delta=(means[1:] - X.mean(axis=0)).T)
    yield "The reference class's mean is not subtracted in δ.", right._replace(delta=means[1:].T)
    for name, k in {
        "the last class": len(counts) - 1,
        "the second class": 1,
        "the first label that occurs": case.y[0] - 1,
        "the smallest class": counts.argmin(),
    }.items():
        cause = f"Another reference class is used: {name}, in place of the first sorted label."
        yield cause, right._replace(delta=(np.delete(means, k, axis=0) - means[k]).T)
