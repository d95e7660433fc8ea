"""A penalty known only by its cvxpy expression, compiled once to a cone program.

The program's leading variables are θ, row by row. Ω(θ) is its least objective over the others.
"""

from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import DOMAIN_ROUNDING, SMALLEST
from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.compiler import compile_program, verify_cvxpy
from msdacvx.cones.domain import DomainAndValue, addends
from msdacvx.cones.program import ConeProgram, Outcome

# Parts with more variables seldom pass whole, and may fill the factorisation in.
_LARGEST_PART = 300
_FEWEST_PARTS = 20  # With fewer there is nothing to save.


class Growth(NamedTuple):
    """Estimates for each row: Ω grows by about slope·t + curvature·t² if θ_j's entries are t."""

    slopes: Floats
    curvatures: Floats


class ConicPenalty:
    """λΩ(θ) + ridge/2·‖θ‖² on Ω's domain, which binds at λ = 0 too."""

    def __init__(self, theta: Any, expression: Any, constraints: list[Any], ridge: float) -> None:
        verify_cvxpy()
        self.shape, self.size, self.ridge = theta.shape, theta.size, ridge
        self._theta, self._expression, self._constraints = theta, expression, constraints
        self._parts = DomainAndValue(self._theta, self._expression, self._constraints)
        self._least: dict[bytes, float] = {}

    @property
    def is_constrained(self) -> bool:
        return bool(self._parts.domain)

    @property
    def is_explicit(self) -> bool:
        """Whether `value` needs no solver."""
        return self._parts.is_explicit

    @cached_property
    def omega(self) -> ConeProgram:
        return compile_program(self._theta, self._expression, self._constraints)

    @cached_property
    def _domain(self) -> ConeProgram:
        return compile_program(self._theta, 0, self._parts.domain)

    @cached_property
    def screen(self) -> "Screen | None":
        return Screen(self.omega) if Screen.suits(self.omega) else None

    def program(self, lam: float) -> ConeProgram:
        program = self.omega if lam else self._domain
        ridge = np.pad(np.full(self.size, self.ridge), (0, len(program.c) - self.size))
        P = sparse.csr_array(lam * program.P + sparse.diags_array(ridge))
        return replace(program, P=P, c=lam * program.c, constant=lam * program.constant)

    def value(self, theta: Floats, lam: float, units: Floats) -> float:
        """The whole term; infinite outside the domain. ``units`` are the rows' likely sizes."""
        units = np.maximum(within_size_of(theta, units)[:, None], np.abs(theta))
        if lam == 0 and not self.is_explicit:
            return least_objective(self.program(0), theta, units)
        explicit, rest = self._explicit_and_rest
        if not explicit.contains(theta, DOMAIN_ROUNDING * units):
            return np.inf
        omega = explicit.value(theta) if lam else 0.0
        if rest is not None:
            # The solver and the checker ask for the same value, and each time would be a solve.
            if (key := sha256(theta.tobytes() + units.tobytes()).digest()) not in self._least:
                self._least[key] = least_objective(rest, theta, units)
            omega += self._least[key]
        return lam * omega + self.ridge / 2 * float(np.vdot(theta, theta))

    @cached_property
    def _explicit_and_rest(self) -> tuple[DomainAndValue, ConeProgram | None]:
        """Split Ω into the terms that a formula evaluates, and a cone program for the others.

        A formula is more accurate than Clarabel, so it is used wherever it can be.
        """
        if self.is_explicit:
            return self._parts, None
        theta, zero = self._theta, cp.Constant(0)
        # Each is keyed by whether a formula evaluates it.
        terms: dict[bool, list[Any]] = {True: [], False: []}
        constraints: dict[bool, list[Any]] = {True: [], False: []}
        for term in addends(self._expression):
            terms[DomainAndValue(theta, term, []).is_explicit].append(term)
        for constraint in self._constraints:
            constraints[DomainAndValue(theta, zero, [constraint]).is_explicit].append(constraint)
        explicit = DomainAndValue(theta, sum(terms[True], zero), constraints[True])
        if not terms[True] and not constraints[True]:
            return explicit, self.omega
        return explicit, compile_program(theta, sum(terms[False]), constraints[False])

    def ray_cost(self, ray: Floats, lam: float, units: Floats) -> float:
        """The limit of value(tV)/t, or a bound on it from above."""
        # A ray has no size of its own, so rounding is measured against its length.
        program, ray_units = self.program(lam), units * (lengths(ray) / units).max()
        if program.is_homogeneous:
            return self.value(ray, lam, ray_units)
        cost = least_objective(program.recession(), ray, ray_units[:, None] + 0 * ray)
        # Rounding can give a finite cost where the true one is infinite, as for a square. The slope
        # of a chord far along the ray exposes that: by convexity it never exceeds the true cost.
        if self.is_explicit and cost < np.inf:
            step = 1e12 * (units / ray_units).max()
            near, far = (self.value(t * ray, lam, t * ray_units) for t in (step, 1e3 * step))
            cost = max(cost, (far - near) / (999 * step)) if far < np.inf else cost
        return cost

    @cached_property
    def growth(self) -> Growth:
        omega = replace(self.omega, b=0 * self.omega.b)
        sizes = omega.magnitudes(np.ones(self.size))
        costs = np.abs(omega.c) * sizes, omega.P.diagonal() * sizes**2
        by_entry = (omega.charged_to_leading(cost, sizes, self.size) for cost in costs)
        return Growth(*(cost.reshape(self.shape).sum(axis=1) for cost in by_entry))

    @cached_property
    def constant_cost(self) -> float:
        """The largest term of Ω's program at θ = 0, where only its constants have a size."""
        sizes = self.omega.magnitudes(np.full(self.size, SMALLEST))
        return float(self.omega.costs(sizes).max())


def within_size_of(theta: Floats, units: Floats) -> Floats:
    """The rows' likely sizes, lowered if all of θ is smaller, as a tight constraint can make it."""
    if not theta.any():
        return units
    sizes = lengths(theta)
    return np.minimum(units * min(1, (sizes / units).max()), sizes.max())


def least_objective(program: ConeProgram, theta: Floats, units: Floats) -> float:
    """A bound from above on a program's optimum at a given θ, from a point that is feasible."""
    size = theta.size
    magnitudes = program.magnitudes(np.where(units > 0, units, 1.0).ravel())
    x, fixed, own, kept = program.with_leading_fixed(theta.ravel())
    rows, allowed = kept[fixed.cones.block_of_row], program.row_magnitudes(magnitudes)
    allowed *= DOMAIN_ROUNDING
    if not (fixed.cones.violation(fixed.b) <= allowed)[~rows].all():
        return np.inf
    if len(own) == 0:
        return program.objective(x)
    fixed, allowed, sizes = fixed.select(own, kept), allowed[rows], magnitudes[size + own]
    scale = max((np.abs(fixed.c) * sizes).max(), (fixed.P.diagonal() * sizes**2).max()) or 1.0
    # Clarabel needs an interior point, and on the edge of the domain there is none: so the second
    # try widens the cones. The third narrows them, so that an inexact answer is still feasible.
    for give in (0.0, 0.5, -100):
        relaxed = replace(fixed, b=fixed.b + give * allowed * fixed.cones.interior())
        answer = relaxed.solve(sizes, scale)
        slack = fixed.b - fixed.A @ answer.x
        missed = np.abs(slack - answer.s) + fixed.cones.violation(answer.s)
        missed = np.minimum(missed, fixed.cones.block_maximum(fixed.cones.violation(slack)))
        if answer.outcome is Outcome.POINT and (missed <= allowed).all():
            x[size + own] = answer.x
            return program.objective(x) + float(np.abs(answer.z) @ missed)
    return np.inf


class Screen:
    """Shows, with no call to Clarabel, that independent parts of a program stay at zero.

    A penalty that is a sum over rows has one such part for each row, and most rows are zero. With
    b = 0, a part less ⟨g, θ⟩ is least at zero if c + A'z = g for some z in the dual cone. The z
    tried is the nearest to the multipliers for g = 0, which Clarabel leaves well inside the cone.
    """

    def __init__(self, omega: ConeProgram) -> None:
        self.omega = omega
        self.centre = omega.solve(np.ones(len(omega.c)), np.abs(omega.c).max()).z
        gram = omega.A.T @ omega.A
        diagonal = gram.diagonal()
        ridge = sparse.diags_array(1e-14 * diagonal + (diagonal == 0))
        self.factors = splu(sparse.csc_array(gram + ridge))

    def __reduce__(self) -> tuple[type, tuple[ConeProgram]]:
        return Screen, (self.omega,)  # The factors cannot be pickled.

    @staticmethod
    def suits(omega: ConeProgram) -> bool:
        sizes = np.bincount(omega.components[0])
        separates = len(sizes) >= _FEWEST_PARTS and sizes.max() <= _LARGEST_PART
        return bool(separates and len(omega.b) and omega.c.any() and not omega.b.any())

    def undecided(self, lam: float, pull: Floats, theta: Floats) -> tuple[Indices, Indices, Floats]:
        """Masks of the variables and blocks that may not be at zero, and z for all the others."""
        omega, (variables, blocks) = self.omega, self.omega.components
        target = np.pad(pull, (0, len(omega.c) - len(pull))) - lam * omega.c
        z = lam * self.centre
        z = omega.cones.into_dual(z + omega.A @ self.factors.solve(target - omega.A.T @ z))
        missed = ~(np.abs(omega.A.T @ z - target) <= 1e-12 * (abs(omega.A).T @ np.abs(z)))
        missed[: len(theta)] |= theta != 0
        parts = np.unique(variables[missed])
        return np.isin(variables, parts), np.isin(blocks, parts), z
