"""The certificate for a penalty known only by its cvxpy expression.

It never calls the penalty's prox. Clarabel minimises Ω(V) − ⟨g/λ, V⟩ + μ‖V − θ‖²/2 for a tiny μ,
where g = δ − Σθ. That makes S = g − λμ(V − θ) a subgradient of λΩ at V, so that for every θ'

    P(θ') ≥ P(θ) − slack − ‖g − S‖·‖θ' − θ‖,     slack = λΩ(θ) − λΩ(V) − ⟨S, θ − V⟩.

When S is g to rounding, the slack is the duality gap with Φ = θ.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows, relative
from msdacvx.errors import SolverError, UnboundedError
from msdacvx.formulations import convex_expression, run_clarabel
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import lengths
from msdacvx.problem import Problem

_FEASIBLE = 1e-8  # The distance from S to g, over λ, that counts as rounding.


class ExpressionChecker:
    """Compiles once for a whole path."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem, self._penalty = problem, penalty
        self._argument = cp.Variable(problem.delta.shape)
        self._expression = convex_expression(penalty, self._argument)
        self.unit = float((lengths(problem.delta) / problem.squared_units).max()) or 1.0
        self._point = cp.Variable(problem.delta.size)
        self._pull, self._mu = cp.Parameter(problem.delta.size), cp.Parameter(nonneg=True)
        matrix = cp.reshape(self._point, problem.delta.shape, order="C")
        charge = self.in_units(matrix, self.unit)
        smooth = self._mu * cp.sum_squares(self._point) / 2 - self._pull @ self._point
        self._prox = cp.Problem(cp.Minimize(charge + smooth))

    def value(self, theta: Floats) -> float:
        """Ω(θ)."""
        self._argument.value = theta
        with np.errstate(all="ignore"):
            value = float(self._expression.value)
        return np.inf if np.isnan(value) else value

    @cached_property
    def is_homogeneous(self) -> bool:
        probe = self.unit * np.random.default_rng(0).standard_normal(self.problem.delta.shape)
        ratios = [self.value(t * probe) / t for t in (1e-12, 1e-4, 1, 1e4, 1e12)]
        return np.allclose(ratios, ratios[0], rtol=1e-9, atol=0)

    def in_units(self, variable: Any, unit: float) -> Any:
        """Ω(unit·variable)/unit. For a norm the unit cancels, which spares Clarabel its size."""
        unit = 1.0 if self.is_homogeneous else unit
        return convex_expression(self._penalty, unit * variable) / unit

    def growth(self, direction: Floats) -> float:
        """The limit of Ω(tV)/t: what a ray costs."""
        far = 1e12 * self.unit / (np.abs(direction).max() or 1)
        nearer, further = (self.value(t * direction) / t for t in (far, 1e3 * far))
        return np.inf if further > 1.001 * nearer > 0 else further

    def check(self, lam: float, theta: SparseRows, tol: float) -> tuple[Figures, Floats]:
        """The figures for one θ, and each row's distance from g to S, over λ."""
        problem, dense = self.problem, theta.dense()
        gradient, charge = problem.gradient(theta.support, theta.rows), lam * self.value(dense)
        scores = problem.factor.project(theta.support, theta.rows.T)
        objective = np.vdot(scores, scores) / 2 - np.vdot(problem.delta, dense) + charge
        residuals, slack = np.full(len(dense), np.inf), np.inf
        # A θ far from optimal sends V far away, and then only a larger μ can be solved for.
        for mu in np.array([1e-3 * tol, tol, 1e-3, 1]) / max(1, np.abs(dense).max() / self.unit):
            self._mu.value, self._pull.value = mu, (gradient / lam + mu * dense / self.unit).ravel()
            with suppress(SolverError, UnboundedError):
                run_clarabel(self._prox, (1e-10, 1e-9, 1e-8))
                point = self.unit * self._point.value.reshape(dense.shape)
                error = mu * (point - dense) / self.unit
                residuals = lengths(error)
                slack = (
                    charge
                    - lam * self.value(point)
                    - np.vdot(gradient - lam * error, dense - point)
                )
                break
        slack = 0.0 if slack <= 1e-12 * lam * self.unit else slack
        kkt, share = (
            residuals.max(),
            relative(np.array([slack]), np.array([abs(objective) + abs(charge)])),
        )
        has_gap = kkt <= _FEASIBLE
        figures = Figures(
            np.array([objective]),
            np.array([kkt]),
            np.array([slack if has_gap else np.inf]),
            share if has_gap else np.array([np.inf]),
            np.maximum(share, kkt),
            (scores @ scores.T)[None],
            np.array(["optimal" if has_gap else "subgradient"], dtype=object),
        )
        return figures, residuals
