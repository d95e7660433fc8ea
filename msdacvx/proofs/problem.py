"""The problem that X and y define, with every rounding error enclosed."""

from typing import Any

import numpy as np
from flint import arb

from msdacvx._types import Floats, Indices
from msdacvx.problem import Design
from msdacvx.proofs import balls
from msdacvx.proofs.balls import Balls


class ExactProblem:
    """Takes the numbers in X, λ, the weights, the ridge and the design's scale as exact."""

    def __init__(
        self, X: Any, codes: Indices, design: Design, lam: float, weights: Floats, ridge: float
    ) -> None:
        self.X, self.codes, self.ridge = X, codes, arb(ridge)
        self._whole = balls.matrix(X)
        self.scale = balls.exact(np.ones(X.shape[1]) if design.scale is None else design.scale)
        self.excluded = np.isinf(weights)
        self.levels = arb(lam) * balls.exact(np.where(self.excluded, 0, weights))
        self.counts = balls.exact(np.bincount(codes))[:, None]
        self.freedom = len(codes) - len(self.counts)
        self._mixing = (_contrasts(design, len(self.counts)) / self.counts)[codes]  # δ = X'·this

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
        gram = balls.product(centred.T, centred) / self.freedom
        gram[np.diag_indices(len(features))] += self.ridge
        return gram

    def evaluate(self, features: Indices, theta: Balls) -> tuple[arb, arb, Balls]:
        """P(θ), ½tr(θ'Σθ) and all p rows of δ − Σθ, for the θ with these rows at ``features``."""
        projected = balls.product(self.columns(features), theta)
        scores = self.centre(projected)
        # Centred scores sum to zero in each class, so X' serves for the centred X'.
        pull = balls.matrix((self._mixing - scores / self.freedom).T)
        gradient = balls.array(pull * self._whole).T * self.scale[:, None]
        quadratic = balls.total(scores * scores) / (2 * self.freedom)
        charge = self.charge(features, theta) + self.ridge / 2 * balls.total(theta * theta)
        return quadratic - balls.total(self._mixing * projected) + charge, quadratic, gradient

    def charge(self, features: Indices, theta: Balls) -> arb:
        """λΩ(θ)."""
        if self.excluded[features].any():
            return arb.pos_inf()
        return balls.total(self.levels[features] * balls.lengths(theta))


def _contrasts(design: Design, size: int) -> Balls:
    contrasts = balls.exact(np.zeros((size, size - 1)))
    for k in range(size - 1):
        if design.contrast == "symmetric":  # Helmert's.
            unit = arb((k + 1) * (k + 2)).rsqrt()
            contrasts[: k + 1, k], contrasts[k + 1, k] = unit, -(k + 1) * unit
        else:
            contrasts[design.reference, k] = arb(-1)
            contrasts[k + (k >= design.reference), k] = arb(1)
    return contrasts
