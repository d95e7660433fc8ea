"""Condition (C0) of a population."""

from dataclasses import dataclass, field

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.penalties.base import lengths
from msdacvx.theory.population import Population


@dataclass(frozen=True, eq=False)
class C0Check:
    """``kappa`` is the largest of ``values``: ‖Σ_jD Σ_DD⁻¹ t_D‖ for each j in ``features``.

    The features are those outside the support D, closest to breaking (C0) first.
    """

    holds: bool
    kappa: float
    features: Indices = field(repr=False)
    values: Floats = field(repr=False)


def check_c0(population: Population) -> C0Check:
    """Whether κ < 1. A κ within 1e-12 of 1 could be either side of it, and does not pass."""
    rows = population.theta[population.support]
    others, coefficients = regression_on_support(population)
    values = lengths(coefficients @ (rows / lengths(rows)[:, None]))
    order = np.argsort(-values, kind="stable")
    kappa = float(values.max(initial=0))
    return C0Check(kappa < 1 - 1e-12, kappa, others[order], values[order])


def regression_on_support(population: Population) -> tuple[Indices, Floats]:
    """The features outside the support D, and their rows of Σ_·D Σ_DD⁻¹."""
    covariance, support = population.covariance, population.support
    others = np.delete(np.arange(covariance.p), support)
    inner, cross = covariance.block(support, support), covariance.block(support, others)
    return others, np.linalg.solve(inner, cross).T
