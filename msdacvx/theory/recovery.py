"""Theorem 1, repaired: a sufficient condition for exact recovery, with explicit constants."""

from dataclasses import dataclass

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Verdict
from msdacvx.problem import Problem
from msdacvx.theory.population import Population, require_population
from msdacvx.theory.theorem_constants import constants


@dataclass(frozen=True, repr=False)
class Theorem1Check(Verdict):
    """What `check_theorem1` found. It is true only when ``holds`` is.

    Attributes
    ----------
    holds : bool
        If so, MSDA has exactly the true support. The condition is sufficient only: a failure says
        nothing about the estimate.
    epsilon : float
        The ε that was given.
    radius : float
        When the condition holds, a bound on the error of each entry of θ.
    margin : float
        The room left in the inequality on the inactive features, over λ.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> mx.theory.check_theorem1(population, lam=0.25, epsilon=0.0)
    Holds: Theorem1Check(holds=True, epsilon=0.0, radius=0.25, margin=0.375)
    """

    holds: bool
    epsilon: float
    radius: float
    margin: float


def sample_deviation(population: Population, problem: Problem) -> float:
    """Measure how far a sample's Σ and δ are from the population's.

    Parameters
    ----------
    population : Population
        The true model.
    problem : Problem
        Of a sample from it, with the first class as the reference.

    Returns
    -------
    float
        The ε above which the events A(ε) and B(ε) both hold: the larger of δ's greatest error, and
        d times Σ's greatest error in the support's columns.

    Raises
    ------
    ValueError
        If the problem has another shape, reference class or contrast.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> problem = mx.Problem.from_moments(population.sigma, population.delta + 0.1)
    >>> round(mx.theory.sample_deviation(population, problem), 6)
    0.1
    """
    require_population(population)
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    encoding = problem.summary.encoding if problem.summary else None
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
    """Test the repaired Theorem 1's sufficient condition for exact recovery.

    With r = φ(λ + ε(1+θmax)) / (1 − φε), it requires φε < 1, r < θmin and
    √(K−1)·[(1+η*)ε(1+θmax+r) + 2λη*r/θmin] < λ(1−κ).

    Parameters
    ----------
    population : Population
        The true model.
    lam : float
        λ, at least 0.
    epsilon : float
        The size ε of the errors in Σ and δ; `sample_deviation` gives it for a sample.

    Returns
    -------
    Theorem1Check
        With r as its ``radius``.

    Raises
    ------
    ValueError
        If the class means are equal, so that there is no support.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> [mx.theory.check_theorem1(population, 0.25, epsilon).holds for epsilon in (0.01, 0.1)]
    [True, False]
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
