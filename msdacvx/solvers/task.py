"""A problem and a row-norm penalty, with the unpenalised rows solved for in advance.

Unpenalised rows are a linear function of the others at the optimum. Eliminating them leaves a
problem of the same form with positive weights, and meets their equality constraints to rounding.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.optimality import check_optimality
from msdacvx.certificates.rays import ray_gain, ray_level
from msdacvx.penalties.base import RowNorm, lengths, penalty_levels
from msdacvx.problem import Problem
from msdacvx.problem.rank import spectrum
from msdacvx.solvers.prox import CompiledProx


class Task:
    """Solvers work on ``reduced`` and ``weights``, then `lift` what they find."""

    def __init__(self, problem: Problem, penalty: RowNorm, *, at_zero: bool = False) -> None:
        self.problem = self.reduced = problem
        self.penalty, self.ridge = penalty, penalty._fixed_ridge()
        self.stretch = penalty._stretch(problem.delta.shape[1])
        self.inner_radius = 1 / self.stretch  # The dual ball holds the Euclidean one of this size.
        self.weights = self.given_weights = penalty._row_weights(problem.n_features)
        if at_zero:
            self.weights = np.where(np.isinf(self.weights), np.inf, 0)
        # A ridge makes every row strictly convex, so none is an equality constraint.
        self.free = np.flatnonzero((self.weights == 0) & (self.ridge == 0))
        self.free_ray: SparseRows | None = None  # Unboundedness at every λ.
        if len(self.free):
            self._eliminate()

    def _eliminate(self) -> None:
        problem, free = self.problem, self.free
        self._basis, values, right, scale, _ = spectrum(problem, free)
        rank = len(values)
        target = problem.delta[free] / scale
        self._inverse = right / values.T / scale
        self._offset = right.T @ target / values
        stray = target - right @ (right.T @ target)
        if np.linalg.norm(stray) > 1e-9 * np.linalg.norm(target):
            stray -= right @ (right.T @ stray)
            ray = SparseRows(free, stray / scale, problem.n_features)
            self.free_ray = ray if ray_gain(problem, ray) > 0 else None
        delta = problem.delta - problem.factor.correlate((self._basis @ self._offset).T).T
        delta[lengths(delta) <= 1e-12 * lengths(problem.delta)] = 0
        delta[free] = 0
        self.weights = np.where(self.weights == 0, np.inf, self.weights)
        factor = problem.factor.without(self._basis) if self.usable else problem.factor
        self.reduced = replace(problem, factor=factor, delta=delta, freedom=problem.freedom - rank)

    @cached_property
    def prox(self) -> CompiledProx:
        return CompiledProx(self.penalty)

    @cached_property
    def curvature(self) -> Floats:
        """Σ_jj, with a stand-in where that is 0. Any positive value gives a valid step there."""
        return (
            self.problem.factor.variances + self.ridge if self.ridge else self.problem.squared_units
        )

    @cached_property
    def usable(self) -> int:
        """The number of penalised features that are neither excluded nor constant."""
        varies = self.problem.factor.variances > 0
        if not varies.all():
            varies |= self.problem.delta.any(axis=1)
        return int((varies & np.isfinite(self.weights)).sum())

    def scores(self, gradient: Floats, above: float = 0.0) -> Floats:
        """The λ below which each row of a gradient violates the condition for staying at zero.

        A score of at most ``above`` may be reported as 0.
        """
        if above == 0 or self.stretch == 1:  # The Euclidean norm is as cheap as any test.
            sizes = self.penalty._dual_norm(gradient)
        else:
            sizes = self.penalty._excess(gradient, penalty_levels(above, self.weights))
            beyond = np.flatnonzero(sizes)
            sizes[beyond] = self.penalty._dual_norm(gradient[beyond])
        if not self.weights.all():
            always = np.where(sizes > 0, np.inf, 0)
            return np.divide(sizes, self.weights, out=always, where=self.weights > 0)
        return sizes / self.weights

    @cached_property
    def entry_scores(self) -> Floats:
        return self.scores(self.reduced.delta)

    @cached_property
    def lambda_max(self) -> float:
        return float(self.entry_scores.max())

    def targets(self, features: Indices, accuracy: float) -> tuple[Floats, Floats]:
        """The weights to solve with, and the residual allowed on each row, over λ.

        The weights fall short of the true ones by more than that residual. So δ − Σθ ends
        strictly inside the dual ball, and θ is its own dual witness.
        """
        weights = self.weights[features]
        stretch = self.stretch
        margins = 0.4 * accuracy / stretch * np.minimum(weights, 1)
        return weights - margins, np.where(weights > 0, 0.7 * margins / stretch, 0.4 * accuracy)

    def lift(self, features: Indices, thetas: Floats) -> tuple[Indices, Floats]:
        """Add the unpenalised rows to a stack of solutions of the reduced problem."""
        if len(self.free) == 0:
            return features, thetas
        rows = self._inverse @ (self._offset - self._overlap(features) @ thetas)
        return np.concatenate([features, self.free]), np.concatenate([thetas, rows], axis=1)

    def lift_ray(self, ray: SparseRows) -> SparseRows:
        if len(self.free) == 0:
            return ray
        rows = np.vstack([ray.rows, -self._inverse @ (self._overlap(ray.support) @ ray.rows)])
        return SparseRows(np.concatenate([ray.support, self.free]), rows, ray.n_features)

    def _overlap(self, features: Indices) -> Floats:
        return self.problem.factor.correlate(self._basis.T, features)

    def ray_cost(self, ray: SparseRows) -> float:
        """Ω(V); infinite under a ridge."""
        sizes = self.penalty._norm(ray.rows)
        cost = self.given_weights[ray.support][sizes > 0] @ sizes[sizes > 0]
        return np.inf if self.ridge else float(cost)

    def ray_level(self, ray: SparseRows) -> float:
        """The λ below which a ray of the reduced problem proves unboundedness."""
        return ray_level(self.problem, self.lift_ray(ray), self.ray_cost(ray))

    def check(self, lambdas: Floats, features: Indices, thetas: Floats) -> Figures:
        """Judge lifted solutions against the original problem."""
        return check_optimality(self.problem, self.penalty, lambdas, features, thetas)


def strongest(scores: Floats, threshold: float, limit: int) -> Indices:
    """The positions of up to ``limit`` of the largest scores above ``threshold``, in order."""
    chosen = np.flatnonzero(scores > threshold)
    if len(chosen) > limit:
        chosen = np.sort(chosen[np.argpartition(scores[chosen], -limit)[-limit:]])
    return chosen
