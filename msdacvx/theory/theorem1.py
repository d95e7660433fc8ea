"""Theorem 1, repaired: a sufficient condition for exact recovery, with explicit constants.

The constants are those of the paper's Section 3, and of its conditions (C1)-(C4).
"""

from dataclasses import dataclass

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Verdict
from msdacvx.problem import Problem
from msdacvx.theory.conditions import check_c0, regression_on_support, solve_balanced
from msdacvx.theory.population import Population, require_population


@dataclass(frozen=True)
class Constants:
    """The constants of the paper's Section 3, from `constants`.

    D is the support, and ‖·‖∞ of a matrix is its largest sum of absolute values along a row.

    Attributes
    ----------
    d : int
        The size of D.
    phi : float
        φ, the larger of ‖Σ_DᶜD‖∞ and ‖Σ_DD⁻¹‖∞.
    delta : float
        Δ, the largest l1 norm of a class mean μ_k or a direction θ_k.
    eta : float
        η* = ‖Σ_DᶜD Σ_DD⁻¹‖∞.
    theta_min, theta_max : float
        The least and the greatest non-zero ``|θ_jk|``.
    kappa : float
        The κ of (C0).
    ceiling : float
        θmin/(8φ), above which Theorem 1 allows no λ.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> found = mx.theory.constants(population)
    >>> found.theta_min, found.phi, found.ceiling
    (2.0, 1.0, 0.25)
    """

    d: int
    phi: float
    delta: float
    eta: float
    theta_min: float
    theta_max: float
    kappa: float
    ceiling: float


def constants(population: Population) -> Constants:
    """Compute the constants of the paper's Section 3.

    Parameters
    ----------
    population : Population
        The true model.

    Returns
    -------
    Constants
        The d, φ, Δ, η*, θmin, θmax and κ that the theorems use.

    Raises
    ------
    ValueError
        If the class means are equal, so that there is no support.

    Examples
    --------
    >>> import msdacvx as mx
    >>> found = mx.theory.constants(mx.theory.paper_model(1, p=20))
    >>> found.d, found.theta_min
    (8, 1.6)
    """
    require_population(population)
    support, sizes = population.support, np.abs(population.theta)
    if len(support) == 0:
        raise ValueError("The class means are equal, so there is no support to define these on.")
    others, coefficients = regression_on_support(population)
    inverse = solve_balanced(population.covariance.block(support, support), np.eye(len(support)))
    cross = population.covariance.block(others, support)
    phi = max(_largest_row_sum(cross), _largest_row_sum(inverse))
    theta_min = float(sizes[sizes > 0].min())
    return Constants(
        d=len(support),
        phi=phi,
        delta=max(_largest_row_sum(population.means), _largest_row_sum(sizes.T)),
        eta=_largest_row_sum(coefficients),
        theta_min=theta_min,
        theta_max=float(sizes.max()),
        kappa=check_c0(population).kappa,
        ceiling=theta_min / (8 * phi),
    )


@dataclass(frozen=True)
class Regularity:
    """The quantities in (C1)-(C4). Those conditions are asymptotic, so there is no verdict.

    Attributes
    ----------
    prior_range : (float, float)
        The least and greatest K·π_k, which (C1) bounds.
    theta_ratio : float
        θmax/θmin, which (C1) bounds.
    complexity : float
        d²·log(pd)/n, which (C2) sends to 0.
    signal : float
        θmin over the root of that, which (C3) sends to infinity.
    separation : float
        The least Mahalanobis distance between two different classes, which (C4) keeps from 0.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> found = mx.theory.regularity(population, n=100)
    >>> found.prior_range, found.separation
    ((1.0, 1.0), 2.0)
    """

    prior_range: tuple[float, float]
    theta_ratio: float
    complexity: float
    signal: float
    separation: float


def regularity(population: Population, n: int) -> Regularity:
    """Compute the quantities in conditions (C1)-(C4).

    Parameters
    ----------
    population : Population
        The true model.
    n : int
        The total sample size.

    Returns
    -------
    Regularity
        With no verdict, since the conditions are asymptotic.

    Raises
    ------
    ValueError
        If the class means are equal, or ``n`` is not a positive integer.

    Examples
    --------
    >>> import msdacvx as mx
    >>> round(mx.theory.regularity(mx.theory.paper_model(1), n=300).complexity, 2)
    1.87
    """
    known, (size, p) = constants(population), population.means.shape
    complexity = float(known.d**2 * np.log(p * known.d) / validate.count(n, "n"))
    products = np.pad(population.theta.T @ population.delta, (1, 0))
    squares = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    return Regularity(
        prior_range=(size * float(population.priors.min()), size * float(population.priors.max())),
        theta_ratio=known.theta_max / known.theta_min,
        complexity=complexity,
        signal=known.theta_min / complexity**0.5 if complexity > 0 else np.inf,
        separation=float(np.sqrt(max(squares[np.triu_indices(size, 1)].min(), 0))),
    )


def _largest_row_sum(matrix: Floats) -> float:
    return float(np.abs(matrix).sum(axis=1).max(initial=0))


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
