"""Presolve: eliminate the unpenalised rows. Postsolve: put them back.

At the optimum they are a linear function of the other rows. Eliminating them leaves a problem of
the same form with positive weights, and meets their equality constraints to rounding.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import SMALL_SUBGRADIENT
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import ray_gain, ray_lambda
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.problem.rank import spectrum
from msdacvx.solvers.settings import settings


class Elimination(NamedTuple):
    """θ[rows] = inverse @ (offset − basis'Zθ), where θ is zero at ``rows``."""

    rows: Indices
    basis: Floats
    inverse: Floats
    offset: Floats


@dataclass(frozen=True, eq=False)
class Presolved:
    """Solvers work on ``problem`` and ``penalty``. Checkers judge against ``original``."""

    original: BoundPenalty
    problem: Problem
    penalty: BoundPenalty
    elimination: Elimination | None = None
    ray: SparseRows | None = None  # If there is one, no λ has a solution.

    @property
    def n_eliminated(self) -> int:
        return 0 if self.elimination is None else len(self.elimination.rows)

    @cached_property
    def curvature(self) -> Floats:
        """Σ_jj + ridge, for step sizes. Where it is 0, any positive stand-in gives a valid step."""
        variances, ridge = self.problem.factor.variances, self.penalty.ridge
        if ridge:
            return variances + ridge
        units = self.original.problem.squared_units
        return units if self.elimination is None else np.where(variances > 0, variances, units)

    @cached_property
    def n_usable(self) -> int:
        """The number of penalised features that are neither excluded nor constant."""
        problem = self.original.problem
        varies = problem.factor.variances > 0
        if not varies.all():
            varies |= problem.delta.any(axis=1)
        return int((varies & np.isfinite(self.penalty.weights)).sum())

    @property
    def is_wide(self) -> bool:
        return self.n_usable + self.n_eliminated >= self.original.problem.freedom

    @property
    def has_few_samples(self) -> bool:
        """Whether the data are wide, though another estimate than the pooled Σ may be definite."""
        summary = self.original.problem.summary
        if summary is None or summary.encoding.covariance == "pooled":
            return self.is_wide
        counts = summary.encoding.counts
        return bool(self.n_usable + self.n_eliminated >= counts.sum() - len(counts))

    @cached_property
    def entry_lambdas(self) -> Floats:
        """For each row, the λ below which it would leave θ = 0."""
        return self.penalty.dual_norms(self.problem.delta)

    @cached_property
    def first_entry(self) -> float:
        return float(self.entry_lambdas.max())

    def targets(self, features: Indices, accuracy: float) -> tuple[Floats, Floats]:
        """The weights to solve with, and the residual allowed on each row, over λ.

        The weights fall short of the true ones by more than that residual. So δ − Σθ ends
        strictly inside the dual ball, and θ is its own dual witness.
        """
        weights, constant = self.penalty.weights[features], self.penalty.equivalence_constant
        margin, unit = settings.weight_margin * accuracy, self.penalty.weight_unit
        margins = margin / constant * np.minimum(weights, unit)
        allowed = np.where(weights > 0, settings.residual_share / constant * margins, margin * unit)
        if not self.penalty.is_built_in:  # A user's prox may hold a tiny factor of its own.
            allowed *= min(1, SMALL_SUBGRADIENT * self.penalty.inner_radius or 1)
        return weights - margins, allowed

    def postsolve(self, features: Indices, thetas: Floats) -> tuple[Indices, Floats]:
        """Add the unpenalised rows to a stack of solutions."""
        if self.elimination is None:
            return features, thetas
        free, basis, inverse, offset = self.elimination
        overlap = self.original.problem.factor.correlate(basis.T, features)
        rows = inverse @ (offset - overlap @ thetas)
        return np.concatenate([features, free]), np.concatenate([thetas, rows], axis=1)

    def postsolve_ray(self, ray: SparseRows) -> SparseRows:
        if self.elimination is None:
            return ray
        free, basis, inverse, _ = self.elimination
        overlap = self.original.problem.factor.correlate(basis.T, ray.support)
        rows = np.vstack([ray.rows, -inverse @ (overlap @ ray.rows)])
        return SparseRows(np.concatenate([ray.support, free]), rows, ray.n_features)

    def unbounded_below(self, ray: SparseRows) -> float:
        """The λ below which a ray of the presolved problem proves unboundedness."""
        cost = self.penalty.ray_cost(ray)
        return ray_lambda(self.original.problem, self.postsolve_ray(ray), cost)


def unreduced(penalty: BoundPenalty) -> Presolved:
    return Presolved(penalty, penalty.problem, penalty)


def presolve(penalty: BoundPenalty) -> Presolved:
    problem, weights = penalty.problem, penalty.weights
    # A ridge makes every row strictly convex, so none is an equality constraint.
    if penalty.ridge or weights.all():
        return unreduced(penalty)
    free = np.flatnonzero(weights == 0)
    found = spectrum(problem, free)
    offset, target = found.scores_for(problem.delta[free]), problem.delta[free] / found.scale
    ray, stray = None, found.null_part(target)
    if np.linalg.norm(stray) > 1e-9 * np.linalg.norm(target):
        ray = SparseRows(free, stray / found.scale, problem.n_features)
        ray = ray if ray_gain(problem, ray) > 0 else None
    delta = problem.delta - problem.factor.correlate((found.left @ offset).T).T
    delta[lengths(delta) <= 1e-12 * lengths(problem.delta)] = 0  # Only rounding is left.
    delta[free] = 0
    weights = np.where(weights == 0, np.inf, weights)
    factor = problem.factor.without(found.left) if np.isfinite(weights).any() else problem.factor
    reduced = replace(problem, factor=factor, delta=delta, freedom=problem.freedom - len(offset))
    elimination = Elimination(free, found.left, found.right / found.values.T / found.scale, offset)
    return Presolved(penalty, reduced, penalty.with_weights(weights), elimination, ray)
