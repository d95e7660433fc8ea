"""The solution on a fixed active set, and its derivative along the path.

Write row j of θ as η_j·u_j, with its length η_j and a unit vector u_j. On the active set the
optimality conditions say that (λI + Σ·diag(η))·u = δ. That gives u from η, and leaves one equation
for each row: ‖u_j‖ = 1. These are smooth even where an η_j passes through zero, and for two classes
η is linear in λ. Derivatives are taken as λ falls.
"""

from functools import cached_property

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem import Problem

_NEWTON_STEPS = 12


class Point:
    """Row lengths η (``norms``) on an active set. They give a solution when ``error`` is zero."""

    def __init__(
        self, problem: Problem, active: Indices, gram: Floats, lam: float, norms: Floats
    ) -> None:
        self.problem, self.active, self.gram = problem, active, gram
        self.lam, self.norms = lam, norms
        # In the units that give each feature unit variance, pivots do not depend on its own.
        units = np.sqrt(problem.squared_units[active])[:, None]
        system, delta = gram * norms + lam * np.eye(len(active)), problem.delta[active]
        self._inverse = np.linalg.inv(system / units * units.T) * units / units.T
        self.directions = self._inverse @ delta
        self.directions += self._inverse @ (delta - system @ self.directions)
        self.error = (lengths(self.directions) ** 2 - 1) / 2

    @classmethod
    def on(cls, problem: Problem, active: Indices, lam: float, norms: Floats) -> "Point":
        return cls(problem, active, problem.factor.gram(active, active), lam, norms)

    @property
    def rows(self) -> Floats:
        return self.norms[:, None] * self.directions

    @cached_property
    def _coupling(self) -> Floats:
        return self._inverse @ self.gram

    @cached_property
    def jacobian(self) -> Floats:
        """The Jacobian of ``-error`` with respect to η, which is positive semidefinite."""
        return self._coupling * (self.directions @ self.directions.T)

    def _solve(self, right: Floats) -> Floats:
        scale = np.sqrt(np.abs(np.diag(self.jacobian)))
        return np.linalg.solve(self.jacobian / np.outer(scale, scale), right / scale) / scale

    @cached_property
    def norm_rates(self) -> Floats:
        return self._solve(np.einsum("jk,jk->j", self.directions, self._inverse @ self.directions))

    @property
    def rounding(self) -> float:
        """The error to expect in a direction or a rate. They are differences, divided by λ."""
        return 1e-14 * self.problem.delta_size / self.lam if self.lam > 0 else 0.0

    @cached_property
    def row_rates(self) -> Floats:
        growth = self.norm_rates[:, None] * self.directions
        turning = self._inverse @ self.directions - self._coupling @ growth
        return growth + self.norms[:, None] * turning

    @cached_property
    def gradient_and_rate(self) -> tuple[Floats, Floats]:
        """δ − Σθ on every row, and its derivative as λ falls."""
        both, factor = np.hstack([self.rows, self.row_rates]), self.problem.factor
        products, rates = np.hsplit(factor.correlate(factor.project(self.active, both.T)).T, 2)
        return self.problem.delta - products, -rates

    def moved_to(self, lam: float) -> "Point | None":
        """Follow the tangent, and correct by Newton's method. None if that does not converge."""
        norms, previous = self.norms + (self.lam - lam) * self.norm_rates, np.inf
        for _ in range(_NEWTON_STEPS):
            try:
                point = Point(self.problem, self.active, self.gram, lam, norms)
                size = np.abs(point.error).max(initial=0)
                if size <= 1e-13 or previous / 4 < size <= max(1e-8, point.rounding):
                    return point
                if not size < min(previous, 0.3):
                    return None
                norms, previous = norms + point._solve(point.error), size  # noqa: SLF001
            except np.linalg.LinAlgError:
                return None
        return None
