"""Theorem 1, repaired: a sufficient condition for exact recovery, with explicit constants."""

from dataclasses import dataclass

import numpy as np

from msdacvx import _validation as validate
from msdacvx._verdict import Verdict
from msdacvx.problem import Problem
from msdacvx.theory.conditions import constants
from msdacvx.theory.population import Population, require_population


@dataclass(frozen=True, repr=False)
class Theorem1Check(Verdict):
    """When it ``holds``, MSDA has exactly the true support and a sup error of at most ``radius``.

    ``margin`` is the room left in the inequality on the inactive features, over λ. The condition
    is sufficient only: a failure says nothing about the estimate.
    """

    holds: bool
    epsilon: float
    radius: float
    margin: float


def sample_deviation(population: Population, problem: Problem) -> float:
    """The ε above which the events A(ε) and B(ε) both hold for a sample from the population."""
    require_population(population)
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    encoding = problem.design
    plain = encoding is None or (encoding.contrast, encoding.reference) == ("reference", 0)
    if problem.delta.shape != population.delta.shape or not plain:
        raise ValueError(
            "The problem must have the population's features and classes, with the first class "
            "as the reference."
        )
    support, everything = population.support, np.arange(problem.n_features)
    errors = problem.factor.gram(everything, support) - population.covariance.block(
        everything, support
    )
    in_sigma = len(support) * np.abs(errors).max(initial=0)
    return float(max(in_sigma, np.abs(problem.delta - population.delta).max()))


def check_theorem1(population: Population, lam: float, epsilon: float) -> Theorem1Check:
    """Test λ against errors of size ``epsilon``; `sample_deviation` gives that for a sample.

    With r = φ(λ + ε(1+θmax)) / (1 − φε), it requires φε < 1, r < θmin and
    √(K−1)·[(1+η*)ε(1+θmax+r) + 2λη*r/θmin] < λ(1−κ).
    """
    lam, epsilon = validate.non_negative(lam, "lam"), validate.non_negative(epsilon, "epsilon")
    c = constants(population)
    if c.phi * epsilon >= 1 or lam == 0:
        return Theorem1Check(False, epsilon, np.inf, -np.inf)
    radius = c.phi * (lam + epsilon * (1 + c.theta_max)) / (1 - c.phi * epsilon)
    noise = (1 + c.eta) * epsilon * (1 + c.theta_max + radius)
    turning = 2 * lam * c.eta * radius / c.theta_min
    margin = 1 - c.kappa - population.theta.shape[1] ** 0.5 * (noise + turning) / lam
    return Theorem1Check(radius < c.theta_min and margin > 0, epsilon, radius, margin)
