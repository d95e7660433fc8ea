"""Enclose the minimiser and the optimal value."""

from typing import NamedTuple

import numpy as np
from flint import arb

from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.proofs import balls
from msdacvx.certificates.proofs.balls import Balls
from msdacvx.certificates.proofs.exact_problem import ExactProblem


class Hints(NamedTuple):
    """Guesses, for the variables x_j = units[j]·θ_j. Wrong ones only make the proof fail."""

    centre: Balls  # Near the minimiser on the support.
    units: Floats
    radius: float
    caps: Floats  # Limits on each row's curvature λw_j/‖θ_j‖.
    convexity: float  # Just below the Hessian's least eigenvalue,
    root: Floats  # and a factor: root @ root.T is about the Hessian less convexity·I.


def hessian(gram: Balls, theta: Balls, curvatures: Balls, units: Balls) -> Balls:
    """Σ ⊗ I plus curvatures[j]·(I − uu') on each row, with u = θ_j/‖θ_j‖, for the variables x."""
    size, n_contrasts = theta.shape
    result = np.zeros((size, n_contrasts, size, n_contrasts), dtype=gram.dtype)
    for k in range(n_contrasts):
        result[:, k, :, k] = gram / np.outer(units, units)
    for j, row in enumerate(theta):
        across = np.eye(n_contrasts) - np.outer(row, row) / (row * row).sum()
        result[j, :, j, :] += across * (curvatures[j] / (units[j] * units[j]))
    return result.reshape(size * n_contrasts, size * n_contrasts)


def slope(gram: Balls, delta: Balls, thresholds: Balls, theta: Balls) -> Balls:
    """The objective's gradient on rows that are not zero."""
    return balls.product(gram, theta) - delta + theta * (thresholds / balls.lengths(theta))[:, None]


def enclose_on_support(problem: ExactProblem, support: Indices, hints: Hints) -> Balls | None:
    """A box with no zero row that holds the only minimiser among θs that vanish elsewhere."""
    centre, units = balls.midpoints(hints.centre), balls.exact(hints.units)
    if not (hints.radius > 0 and (hints.units > 0).all()) or problem.excluded[support].any():
        return None
    box = centre + (arb(0, hints.radius) / units)[:, None]
    sizes, gram, thresholds = balls.lengths(box), problem.gram(support), problem.thresholds[support]
    if not all(size > 0 for size in sizes):
        return None

    # Less curvature only lowers the Hessian, as I − uu' is positive semidefinite.
    curvatures = np.array(
        [c.min(arb(cap)) for c, cap in zip(thresholds / sizes, hints.caps, strict=True)]
    )
    lower, root = hessian(gram, box, curvatures, units), balls.matrix(hints.root)
    lower[np.diag_indices(len(lower))] -= arb(hints.convexity)
    mismatch = balls.array(balls.matrix(lower) - root * root.transpose())
    convexity = hints.convexity - balls.length(mismatch)

    residual = balls.length(
        slope(gram, problem.delta(support), thresholds, centre) / units[:, None]
    )
    return box if residual < convexity * hints.radius else None


def unsettled_rows(problem: ExactProblem, support: Indices, gradient: Balls) -> Indices:
    """The rows outside the support whose gradient is not strictly inside its dual ball."""
    squares = (gradient * gradient).sum(axis=1)
    settled = (squares < problem.thresholds * problem.thresholds) | problem.excluded
    settled[support] = True
    return np.flatnonzero(~settled)


def dual_value(problem: ExactProblem, support: Indices, dual: Balls) -> arb:
    """D(Φ), a lower bound on the objective; −∞ unless Φ is shown to be feasible."""
    _, quadratic, gradient = problem.evaluate(support, dual)
    excess = (balls.lengths(gradient) - problem.thresholds)[~problem.excluded]
    if problem.ridge > 0:
        beyond = np.array([entry.max(0) for entry in excess], dtype=object)
        return -quadratic - balls.total(beyond * beyond) / (2 * problem.ridge)
    return -quadratic if all(entry <= 0 for entry in excess) else arb.neg_inf()


def meets_conditions(
    problem: ExactProblem, support: Indices, theta: Balls, gradient: Balls, allowed: float
) -> bool:
    """Whether each row of the gradient is within ``allowed`` of its subdifferential."""
    pull = problem.thresholds[support] / balls.lengths(theta) + problem.ridge
    doubtful = unsettled_rows(problem, support, gradient)
    inside = balls.lengths(gradient[support] - theta * pull[:, None])
    outside = balls.lengths(gradient[doubtful]) - problem.thresholds[doubtful]
    return all(distance <= allowed for distance in [*inside, *outside])
