"""LPD for two classes: minimise ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ, by HiGHS's simplex method."""

from typing import Any

import numpy as np
from scipy import sparse

from msdacvx._utils.types import Floats
from msdacvx.cones.backends import call_highs
from msdacvx.solvers.related.dantzig import DantzigProgram

_ACCURACY = 1e-10  # The finest that HiGHS accepts.
_LARGEST = 1e15  # HiGHS reads much larger costs and bounds as infinite.
_NONNEGATIVE, _FREE = np.array([[0], [np.inf]]), np.array([[-np.inf], [np.inf]])  # As bounds.


class LinearProgram(DantzigProgram):
    """The linear program. θ, δ and the dual point are flat."""

    def solve_on_features(self, guess: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """Solve on the features, in units that give Σ a unit diagonal and θ a size near 1."""
        Z, norms, delta = self.restricted()
        lower, upper = (delta - self.lam + margin) / norms, (delta + self.lam - margin) / norms
        needs = np.maximum(lower, -upper)
        size = needs.max()
        # HiGHS's tolerance on costs is absolute, so those that matter must be near 1.
        weights = np.abs(guess[self.features]) if guess.any() else needs == size
        unit = norms @ weights / weights.sum()
        costs = np.minimum(unit / norms, _LARGEST)
        bounds = np.clip(np.array([lower, upper]) / size, -_LARGEST, _LARGEST)
        if not (np.isfinite(bounds).all() and np.isfinite(costs).all()):
            return None

        # The variables are θ's positive and negative parts, Σθ, and the scores Zθ.
        rank, count = Z.shape
        identity, block = sparse.eye_array, sparse.csc_array(Z)
        equations = sparse.block_array(
            [[None, None, identity(count), -block.T], [-block, block, None, identity(rank)]]
        )
        limits = np.hstack([np.tile(_NONNEGATIVE, 2 * count), bounds, np.tile(_FREE, rank)])
        costs = np.concatenate([costs, costs, np.zeros(count + rank)])
        if (vertex := _run_highs(costs, equations, np.zeros(count + rank), limits)) is None:
            return None
        positive, negative, fitted = vertex[0][: 3 * count].reshape(3, count)
        theta, dual = np.zeros((2, len(self.delta)))
        theta[self.features] = (positive - negative) * size / norms
        tight = (fitted <= bounds[0]) | (fitted >= bounds[1])
        # The multiplier of a constraint that is not tight is only rounding.
        dual[self.features] = tight * -vertex[1][:count] / unit / norms
        return theta, dual

    def steepest_null_direction(self, Z: Floats, norms: Floats, delta: Floats) -> Floats | None:
        gains = np.array([delta - self.lam, -delta - self.lam]) / norms
        gains = np.maximum(gains / gains.max(), -_LARGEST)
        if not np.isfinite(gains).all():
            return None
        # The variables are V's positive and negative parts, and the slack in ‖V‖₁ ≤ 1.
        costs = np.append(-gains, 0)
        equations = np.vstack([np.hstack([Z, -Z, np.zeros((len(Z), 1))]), np.ones(len(costs))])
        totals, limits = np.append(np.zeros(len(Z)), 1), np.tile(_NONNEGATIVE, len(costs))
        if (vertex := _run_highs(costs, equations, totals, limits)) is None:
            return None
        positive, negative = vertex[0][:-1].reshape(gains.shape)
        return np.asarray(positive - negative)

    def polish(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats]:
        """Solve the vertex's equations again, aiming inside each bound by its rounding."""
        columns, lam, theta, dual = self.columns, self.lam, theta.copy(), dual.copy()
        support = np.flatnonzero(theta)
        tight = np.flatnonzero(dual) if lam else self.features
        across, down = columns.norms[support], columns.norms[tight]
        block = (columns.matrix[:, tight] / down).T @ (columns.matrix[:, support] / across)
        inverse, sides, signs = np.linalg.pinv(block), np.sign(dual[tight]), np.sign(theta[support])
        for _ in range(2):
            fitted, error = columns.gram_times(theta)
            room = np.minimum(margin + 1.5 * error[tight], lam)
            target = (self.delta[tight] - lam * sides) + room * sides
            theta[support] += inverse @ ((target - fitted[tight]) / down) / across
            prices, error = columns.gram_times(dual)
            target = signs * np.maximum(1 - 1.5 * error[support], 0)
            dual[tight] += inverse.T @ ((target - prices[support]) / across) / down
        return theta, dual


def _run_highs(costs: Floats, A: Any, b: Floats, bounds: Floats) -> tuple[Floats, Floats] | None:
    """`call_highs`, at the finest accuracy that reaches an optimum."""
    for accuracy in _ACCURACY, 1e-7:
        options = {
            "presolve": "off",  # The blocks are dense, so there is nothing to remove.
            "simplex_scale_strategy": 0,  # They are scaled already.
            "primal_feasibility_tolerance": accuracy,
            "dual_feasibility_tolerance": accuracy,
            "simplex_iteration_limit": 100 * len(costs),
        }
        if (vertex := call_highs(costs, A, b, bounds, options)) is not None:
            return vertex
    return None
