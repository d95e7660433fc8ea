"""Compare a saved classifier, entry by entry, with the one that θ and the data give.

Comparing only the training samples' scores would miss a change in a direction that those samples do
not span. Each entry may differ by a small fraction of its own row, plus a first-order bound on the
rounding error of summing the samples in another order. So no tolerance depends on a feature's
units.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import (
    CENTRE_ROUNDING,
    ORTHOGONALITY_ROUNDING,
    PRIOR_ROUNDING,
    RULE_ROUNDING,
    SUM_ROUNDING,
    TIED_EIGENVALUES,
)
from msdacvx._utils.types import Floats
from msdacvx.problem import Problem
from msdacvx.problem.rule import RANK_CUT, LinearRule, Projections, with_rounding_ridge


class RuleCheck:
    """The classifier that θ gives, with bounds on its rounding errors.

    It covers θ's non-zero rows, in the problem's units, that is, after any standardising.
    """

    def __init__(
        self, problem: Problem, theta: SparseRows, within: Floats, ridge: float | None
    ) -> None:
        assert problem.summary is not None
        scale = problem.summary.encoding.scale
        scale = np.ones(problem.n_features) if scale is None else scale
        seen = scale[theta.support] > 0
        features, self.theta = theta.support[seen], theta.rows[seen]
        projections = Projections.of(problem, features, self.theta[None], within)
        assert projections is not None
        projections = projections if ridge is None else projections.with_ridge(ridge)
        self.problem, self.projections, self.scale = problem, projections, scale[features]
        pooled = problem.summary.pooled_factor or problem.factor  # The rule uses it, whatever Σ is.
        self.pooled, self.ridge = pooled, ridge
        deviations = np.sqrt(np.maximum(problem.factor.variances, pooled.variances))
        self.spreads = deviations + np.ptp(problem.summary.means, axis=0)
        # The relative error of a sum, and the absolute error of the centre.
        self.error = SUM_ROUNDING * np.sqrt(problem.factor.shape[0] + len(features))
        self.drift = 4 * np.spacing(np.abs(projections.origin))
        # Upper bounds on the spread of Xθ: within the classes (inner), and overall (outer).
        self.inner = deviations[features] @ np.abs(self.theta)
        self.outer = self.spreads[features] @ np.abs(self.theta)

    @property
    def objective_noise(self) -> float:
        """A bound on the rounding error in the objective."""
        return float(self.error * (self.outer.sum() + self.inner @ self.outer))

    def gradient_noise(self, lam: float) -> float:
        """A bound on the rounding error in δ − Σθ, on the scale of the KKT residual."""
        unit = lam or self.problem.delta_size or 1
        return float(self.error * self.spreads.max() * (1 + self.outer.sum()) / unit)

    def faults(self, saved: LinearRule, priors: Floats) -> Iterator[str]:
        if not ((priors > 0).all() and abs(priors.sum() - 1) <= PRIOR_ROUNDING):
            yield "The saved priors are not positive numbers that sum to 1."
            return
        rule = self.projections.rule(0, priors)
        if np.array_equal(rule.features, saved.features):
            wrong = [name for name, right in self._compare(saved, rule, priors) if not right]
        else:
            wrong = ["features"]
        if wrong:
            yield (
                "The saved classifier is not the one that θ and these data give: "
                f"it differs in its {' and '.join(wrong)}."
            )

    def _compare(
        self, saved: LinearRule, rule: LinearRule, priors: Floats
    ) -> Iterator[tuple[str, bool]]:
        """Yield each part's name, and whether the saved part is right to within rounding."""
        projections, theta, scale = self.projections, self.theta, self.scale[:, None]
        allowed = self.drift + CENTRE_ROUNDING * self.spreads[rule.features]
        yield "centre", _within((saved.centre - rule.centre) * self.scale, allowed)

        # The slopes are θA⁻¹C', for the projections' covariance A and class means C.
        weights, centres = projections.rules(priors)[0][0], projections.means @ theta
        inverse = np.linalg.pinv(
            with_rounding_ridge(projections.within[0], centres), 0, hermitian=True
        )
        gain, sizes = np.abs(theta @ inverse), np.abs(weights)
        # A bound on the rounding error in C' − AW, for the weights W = A⁻¹C'.
        pushes = self.error * (
            self.outer[:, None] * (1 + self.inner @ sizes)
            + np.outer(self.inner, self.outer @ sizes)
        )
        slopes, change = rule.slopes / scale, (saved.slopes - rule.slopes) / scale
        allowed = gain @ pushes + self.error * np.abs(theta) @ sizes
        allowed = (allowed + RULE_ROUNDING * np.abs(slopes)).max(axis=1, keepdims=True)
        # Rounding the centre moves every class's slopes alike, which changes no prediction.
        shift, moved = change.mean(axis=1, keepdims=True), self.drift @ np.abs(theta)
        alike = _within(shift, allowed + gain @ moved[:, None])
        # However poorly A determines them, the slopes are combinations of θ's columns.
        units = np.abs(theta).max(axis=1, keepdims=True)
        basis, rows = np.linalg.qr(theta / units)[0], change / units
        slack = self.error * len(theta) * sizes.sum()
        spanned = _within(rows - basis @ (basis.T @ rows), slack)
        yield "slopes", alike and spanned and _within(change - shift, allowed)

        allowed = RULE_ROUNDING * (1 + np.abs(rule.intercepts)) + (sizes * pushes).sum(axis=0)
        allowed += self.drift @ (np.abs(slopes) + gain @ moved[:, None])
        yield "intercepts", _within(saved.intercepts - rule.intercepts, allowed)
        yield "directions", self._are_fishers(saved.directions / scale)

    def _are_fishers(self, directions: Floats) -> bool:
        """Whether these are Fisher's discriminant directions.

        Among equal eigenvalues any orthogonal choice is right, so the definition is tested. Each
        direction must lie in its eigenspace, have unit variance within the classes, have a positive
        largest entry, and be orthogonal to the others.
        """
        values, vectors = self.projections.eigenpairs(0)
        noise, ranks = self.error * self.outer.sum(), np.arange(len(values))
        room = np.where(ranks < len(self.theta), values - RANK_CUT * values[0], -np.inf)
        used = directions.any(axis=0)
        if (room[used] < -noise).any() or (room[~used] > noise).any():
            return False
        axes, mixtures = self.theta @ vectors, []
        units = np.abs(self.theta).max(axis=1, keepdims=True)
        for k in np.flatnonzero(used):
            direction, gaps = directions[:, k], np.abs(values - values[k])
            tied = used & (gaps <= TIED_EIGENVALUES * noise)
            mixture = np.zeros(len(values))
            mixture[tied] = np.linalg.lstsq(axes[:, tied] / units, direction / units[:, 0])[0]
            length, vector = np.linalg.norm(mixture), vectors @ mixture
            leaks = np.where(tied, 0, noise / np.maximum(gaps, noise or 1))
            allowed = length * (np.abs(axes) @ leaks + self.error * units[:, 0])
            allowed += RULE_ROUNDING * np.abs(direction)
            if not (length > 0 and _within(direction - axes @ mixture, allowed)):
                return False
            # A feature that is constant within the classes can leave a direction almost no variance
            # to be scaled by. Only the saved direction's own scores then show its scale reliably.
            variance, error = self._variance(direction), self.error * self.outer @ np.abs(vector)
            blur = 2 * error * (self.inner @ np.abs(vector) + error)
            # A direction with no variance keeps its eigenvector's length, as far as that is known.
            unscaled = variance <= blur and abs(length - 1) <= RULE_ROUNDING + leaks.sum()
            if not (unscaled or abs(variance - 1) <= RULE_ROUNDING + blur):
                return False
            if direction.max() + direction.min() < -2 * allowed.max():
                return False
            mixtures.append(mixture / length)
        chosen = np.reshape(mixtures, (len(mixtures), len(values)))
        return _within(chosen @ chosen.T - np.eye(len(chosen)), ORTHOGONALITY_ROUNDING)

    def _variance(self, direction: Floats) -> float:
        """Of the samples' scores along one direction, within the classes, as the rule has it."""
        scores = self.pooled.project(self.projections.features, direction[None])
        along = replace(self.projections, thetas=direction[None, :, None], within=scores @ scores.T)
        return (along if self.ridge is None else along.with_ridge(self.ridge)).within.item()


def _within(differences: Floats, allowed: Floats | float) -> bool:
    return bool((np.abs(differences) <= allowed).all())
