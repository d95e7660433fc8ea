"""The trusted base of `prove`: checks in ball arithmetic, by verification/derivations.md.

A ball comparison is true only if it is true for every point of both balls, so each test here is
written such that "true" is what grants the claim. Hints arrive from outside and may be anything.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mat

from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.proofs import balls
from msdacvx.certificates.proofs.balls import Balls
from msdacvx.problem import ClassEncoding

_rational = np.frompyfunc(lambda value: fmpq(*value.as_integer_ratio()), 1, 1)


class ExactProblem:
    """Takes the numbers in X, λ, the weights, the ridge and the encoding's scale as exact."""

    def __init__(
        self,
        X: Any,
        codes: Indices,
        encoding: ClassEncoding,
        lam: float,
        weights: Floats,
        ridge: float,
    ) -> None:
        self.X, self.codes, self.ridge = X, codes, arb(ridge)
        self._whole = balls.matrix(X)
        self.scale = balls.exact(np.ones(X.shape[1]) if encoding.scale is None else encoding.scale)
        self.excluded = np.isinf(weights)
        self.thresholds = arb(lam) * balls.exact(np.where(self.excluded, 0, weights))
        self.counts = balls.exact(np.bincount(codes))[:, None]
        self.degrees_of_freedom = len(codes) - len(self.counts)
        contrasts = enclose_contrasts(len(self.counts), encoding.contrast, encoding.reference)
        self._mixing = (contrasts / self.counts)[codes]  # δ = X'·this

    def columns(self, features: Indices) -> Balls:
        return balls.exact(self.X[:, features]) * self.scale[features]

    def delta(self, features: Indices) -> Balls:
        return balls.product(self.columns(features).T, self._mixing)

    def centre(self, samples: Balls) -> Balls:
        """Subtract each class's mean from its rows."""
        sums = [samples[self.codes == k].sum(axis=0) for k in range(len(self.counts))]
        return samples - (np.array(sums) / self.counts)[self.codes]

    def gram(self, features: Indices) -> Balls:
        """The block of Σ + ridge·I."""
        centred = self.centre(self.columns(features))
        gram = balls.product(centred.T, centred) / self.degrees_of_freedom
        gram[np.diag_indices(len(features))] += self.ridge
        return gram

    def evaluate(self, features: Indices, theta: Balls) -> tuple[arb, arb, Balls]:
        """P(θ), ½tr(θ'Σθ) and all p rows of δ − Σθ, for the θ with these rows at ``features``."""
        projected = balls.product(self.columns(features), theta)
        scores = self.centre(projected)
        # Centred scores sum to zero in each class, so X' serves for the centred X'.
        pull = balls.matrix((self._mixing - scores / self.degrees_of_freedom).T)
        gradient = balls.array(pull * self._whole).T * self.scale[:, None]
        quadratic = balls.total(scores * scores) / (2 * self.degrees_of_freedom)
        penalty = self.penalty_value(features, theta) + self.ridge / 2 * balls.total(theta * theta)
        return quadratic - balls.total(self._mixing * projected) + penalty, quadratic, gradient

    def penalty_value(self, features: Indices, theta: Balls) -> arb:
        """λΩ(θ)."""
        if self.excluded[features].any():
            return arb.pos_inf()
        return balls.total(self.thresholds[features] * balls.lengths(theta))


class ExactMoments:
    """The group lasso's problem for a δ and a Σ in balls. ``block(rows, columns)`` gives Σ."""

    def __init__(
        self, block: Callable[[Indices, Indices], Balls], delta: Balls, lam: float
    ) -> None:
        self._block, self._delta = block, delta
        self.thresholds = balls.exact(np.full(len(delta), lam))
        self.excluded = np.zeros(len(delta), dtype=bool)

    def delta(self, features: Indices) -> Balls:
        return self._delta[features]

    def gram(self, features: Indices) -> Balls:
        return self._block(features, features)

    def gradient(self, features: Indices, theta: Balls) -> Balls:
        """All p rows of δ − Σθ, for the θ with these rows at ``features``."""
        columns = self._block(np.arange(len(self._delta)), features)
        return self._delta - balls.product(columns, theta)


Exact = ExactProblem | ExactMoments


def enclose_contrasts(size: int, contrast: str, reference: int = 0) -> Balls:
    """The K × (K-1) matrix C with δ = (class means)' C."""
    contrasts = balls.exact(np.zeros((size, size - 1)))
    for k in range(size - 1):
        if contrast == "symmetric":  # Helmert's.
            unit = arb((k + 1) * (k + 2)).rsqrt()
            contrasts[: k + 1, k], contrasts[k + 1, k] = unit, -(k + 1) * unit
        else:
            contrasts[reference, k] = arb(-1)
            contrasts[k + (k >= reference), k] = arb(1)
    return contrasts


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


def least_eigenvalue(matrix: Balls, guess: float, root: Floats) -> arb:
    """A lower bound, which is near ``guess`` if root @ root.T is near matrix − guess·I."""
    shifted, factor = matrix.copy(), balls.matrix(root)
    shifted[np.diag_indices(len(matrix))] -= arb(guess)
    return guess - balls.length(balls.array(balls.matrix(shifted) - factor * factor.transpose()))


def enclose_on_support(problem: Exact, support: Indices, hints: Hints) -> Balls | None:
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
    lower = hessian(gram, box, curvatures, units)
    convexity = least_eigenvalue(lower, hints.convexity, hints.root)

    residual = balls.length(
        slope(gram, problem.delta(support), thresholds, centre) / units[:, None]
    )
    return box if residual < convexity * hints.radius else None


def unsettled_rows(problem: Exact, support: Indices, gradient: Balls) -> Indices:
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


def _matrix(entries: Balls) -> fmpq_mat:
    return fmpq_mat(*entries.shape, entries.ravel().tolist())


def exact_ray(
    problem: ExactProblem, support: Indices, guess: Floats, samples: Indices, pivots: Indices
) -> Balls | None:
    """Keep the guess except at ``pivots``, which are solved for from the rows ``samples``.

    ZV = 0 says that XV is constant in each class. That is verified in rational arithmetic.
    """
    X, ray = _rational(problem.X[:, support]), _rational(guess)
    differences = X - X[np.unique(problem.codes, return_index=True)[1]][problem.codes]
    if len(pivots):
        ray[pivots] = fmpq(0)
        target = -_matrix(differences[samples]) * _matrix(ray)
        try:
            solved = _matrix(differences[np.ix_(samples, pivots)]).solve(target)
        except ZeroDivisionError:
            return None
        ray[pivots] = np.fromiter(solved.entries(), object).reshape(len(pivots), -1)
    if any(entry != 0 for entry in (_matrix(differences) * _matrix(ray)).entries()):
        return None
    return balls.exact(ray)


def rate_of_fall(problem: ExactProblem, support: Indices, ray: Balls) -> arb:
    """⟨δ, V⟩ − λΩ(V). If it is positive and there is no ridge, the objective is unbounded."""
    return balls.total(problem.delta(support) * ray) - problem.penalty_value(support, ray)


def enclose_kappa(inner: Balls, cross: Balls, theta: Balls) -> arb:
    """From Σ_DD, Σ_{D^c,D} and the non-zero rows θ_D. NaN if Σ_DD may be singular."""
    subgradient = balls.matrix(theta / balls.lengths(theta)[:, None])
    images = balls.matrix(cross) * balls.matrix(inner).solve(subgradient, nonstop=True)
    return reduce(arb.max, balls.lengths(balls.array(images)), arb(0))
