"""A problem with a conic penalty at one λ, and the units in which its θ is of order 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.cones.compiled import ConicPenalty
from msdacvx.problem import Problem


class Scale(NamedTuple):
    """Likely sizes, which scale Clarabel's problem and set what counts as rounding in θ."""

    size: float  # Of Zθ.
    units: Floats  # Of each row of θ.


class ConicProblem:
    """½‖Zθ‖² − ⟨δ, θ⟩ plus the cone program of a penalty at one λ."""

    def __init__(self, problem: Problem, penalty: ConicPenalty, lam: float) -> None:
        self.problem, self.penalty, self.lam = problem, penalty, lam
        self.program, self.delta = penalty.program(lam), problem.delta
        self.varies, self.deviations = _varies(problem), _deviations(problem)

    @cached_property
    def curvatures(self) -> Floats:
        """About the second derivative of the penalty in each row, with the ridge."""
        own = self.lam * self.penalty.growth.curvatures if self.lam else np.zeros(len(self.delta))
        return own + self.penalty.ridge

    @cached_property
    def scale(self) -> Scale:
        """The likely sizes before any θ is known."""
        size = _typical(lengths(self.delta) / np.sqrt(self.deviations**2 + self.curvatures)) or 1.0
        return Scale(size, self._units(size))

    def _units(self, size: float) -> Floats:
        """How far each row of θ can go before the loss or the penalty reaches ``size``²."""
        slopes = self.lam * self.penalty.growth.slopes if self.lam else 0
        return size / np.maximum(np.sqrt(self.deviations**2 + self.curvatures), slopes / size)

    @cached_property
    def typical_gain(self) -> float:
        """⟨δ_j, θ_j⟩ for the median row, moved until the loss or the penalty would stop it."""
        return _typical(lengths(self.delta) * self.scale.units)

    def scale_near(self, theta: Floats) -> Scale:
        scores = self.scores(theta)
        square = max(float(np.vdot(scores, scores)), abs(float(np.vdot(self.delta, theta))))
        if square == 0:
            return Scale(self.scale.size, np.maximum(self.scale.units, lengths(theta)))
        # The size has a lower limit: in smaller units the penalty's constants would swamp θ.
        constants = self.lam * self.penalty.constant_cost if self.lam else 0.0
        size = float(np.sqrt(max(square, 0.1 * min(constants, self.typical_gain))))
        return Scale(size, np.maximum(self._units(size), lengths(theta)))

    def scores(self, theta: Floats) -> Floats:
        """(Zθ)'"""
        support = np.flatnonzero(theta.any(axis=1))
        return self.problem.factor.project(support, theta[support].T)

    def gradient(self, scores: Floats) -> Floats:
        return self.delta - self.problem.factor.correlate(scores).T

    def objective(self, theta: Floats, scale: Scale) -> float:
        scores = self.scores(theta)
        loss = np.vdot(scores, scores) / 2 - np.vdot(self.delta, theta)
        return float(loss + self.penalty.value(theta, self.lam, scale.units))


def natural_units(problem: Problem) -> Floats:
    """The sizes that θ's rows would have with no penalty."""
    deviations = _deviations(problem)
    return (_typical(lengths(problem.delta) / deviations) or 1.0) / deviations


def _varies(problem: Problem) -> Floats:
    return (problem.factor.variances > 0) | problem.delta.any(axis=1)


def _deviations(problem: Problem) -> Floats:
    """A constant column has no scale of its own, so it gets the others'."""
    deviations, varies = np.sqrt(problem.squared_units), _varies(problem)
    return np.where(varies, deviations, _typical(deviations * varies) or 1.0)


def _typical(values: Floats) -> float:
    """The median of the positive values, or 0."""
    return float(np.quantile(values[values > 0], 0.5, method="lower")) if values.any() else 0.0
