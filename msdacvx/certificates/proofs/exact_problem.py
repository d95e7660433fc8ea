"""The problem that X and y define, with every rounding error enclosed."""

from typing import Any

import numpy as np
from flint import arb

from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.proofs import balls
from msdacvx.certificates.proofs.balls import Balls
from msdacvx.problem import ClassEncoding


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
        self._mixing = (_contrasts(encoding, len(self.counts)) / self.counts)[codes]  # δ = X'·this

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


def _contrasts(encoding: ClassEncoding, size: int) -> Balls:
    contrasts = balls.exact(np.zeros((size, size - 1)))
    for k in range(size - 1):
        if encoding.contrast == "symmetric":  # Helmert's.
            unit = arb((k + 1) * (k + 2)).rsqrt()
            contrasts[: k + 1, k], contrasts[k + 1, k] = unit, -(k + 1) * unit
        else:
            contrasts[encoding.reference, k] = arb(-1)
            contrasts[k + (k >= encoding.reference), k] = arb(1)
    return contrasts
