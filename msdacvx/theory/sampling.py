"""The chance that MSDA selects exactly the true features, by simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import UnboundedError
from msdacvx._utils.progress import progress
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.api.knots import unchecked_knots
from msdacvx.api.solve import solve_path
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.theory.conditions import regression_on_support
from msdacvx.theory.oracle import check_oracle
from msdacvx.theory.population import Population, require_population


@dataclass(frozen=True)
class RecoveryProbability:
    """What `recovery_probability` found.

    Attributes
    ----------
    estimate : float
        The share of the samples in which the support was exact.
    interval : (float, float)
        A 95% confidence interval for the probability (Clopper and Pearson's).
    n_trials : int
        The number of samples.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0], [0, 1]])
    >>> found = mx.theory.recovery_probability(population, n=1000, lam=1.0, n_trials=20)
    >>> found.estimate, round(found.interval[0], 2)
    (1.0, 0.83)
    """

    estimate: float
    interval: tuple[float, float]
    n_trials: int


def recovery_probability(
    population: Population, n: int, lam: float | None = None, seed: Any = 0, *, n_trials: int = 400
) -> RecoveryProbability:
    """Estimate the probability that the group lasso's support is exactly the true one.

    It is so when the oracle estimator has no zero row and meets Lemma 3's condition. That needs
    only the sample's δ, and its Σ in the support's columns. Those are drawn from their own
    distributions, so the time does not depend on n.

    Parameters
    ----------
    population : Population
        The true model.
    n : int
        The number of samples in all. The classes' sizes are fixed, in proportion to the priors.
    lam : float, optional
        By default each sample gets its best λ: it counts if any λ recovers the support.
    seed : int, numpy.random.Generator or None, default 0
        The same seed gives the same samples at every λ.
    n_trials : int, default 400
        The number of samples to draw.

    Returns
    -------
    RecoveryProbability
        With a 95% interval.

    Raises
    ------
    ValueError
        If n leaves a class empty, or is no more than K.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.paper_model(1, p=50)
    >>> mx.theory.recovery_probability(population, n=4000, n_trials=10).estimate
    1.0
    """
    from scipy.stats import binomtest

    require_population(population)
    counts = _class_sizes(population.priors, validate.count(n, "n", len(population.priors) + 1))
    lam = None if lam is None else validate.non_negative(lam, "lam")
    generator, support = validate.generator(seed), population.support
    regression, hits = regression_on_support(population), 0
    with progress(validate.count(n_trials, "n_trials"), "samples") as report:
        for trial in range(n_trials):
            problem = _draw(population, counts, *regression, generator)
            hits += (
                _any_recovers(problem, support) if lam is None else _recovers(problem, support, lam)
            )
            report(trial + 1)
    low, high = binomtest(hits, n_trials).proportion_ci()
    return RecoveryProbability(hits / n_trials, (float(low), float(high)), n_trials)


def _class_sizes(priors: Floats, n: int) -> Floats:
    """Share out n samples in proportion to the priors, by the method of largest remainders."""
    counts = np.floor(n * priors + 1e-9)
    counts[np.argsort(counts - n * priors, kind="stable")[: int(n - counts.sum())]] += 1
    if not counts.all():
        raise ValueError(f"With n = {n}, class {counts.argmin() + 1} would have no samples.")
    return counts


def _draw(
    population: Population,
    counts: Floats,
    others: Indices,
    coefficients: Floats,
    generator: np.random.Generator,
) -> Problem:
    """A problem whose δ, and whose Σ in the support's columns, are distributed as a sample's.

    An orthogonal transformation of the n−K centred samples leaves only d of them non-zero on the
    d true features. Those d rows are the triangular factor in Bartlett's decomposition of a Wishart
    matrix. Each other feature is its regression on the true ones (``coefficients``) plus Gaussian
    residuals, whose distribution the transformation does not change.
    """
    covariance, support = population.covariance, population.support
    size, freedom = len(support), int(counts.sum()) - len(counts)
    noise = covariance.draw(len(counts), generator) / np.sqrt(counts)[:, None]
    factor = covariance.draw(max(min(size, freedom), 1), generator)
    if 0 < size < freedom:
        triangle = np.triu(generator.standard_normal((size, size)), 1)
        triangle += np.diag(np.sqrt(generator.chisquare(float(freedom) - np.arange(size))))
        root = triangle @ np.linalg.cholesky(covariance.block(support, support)).T
        factor[:, others] += (root - factor[:, support]) @ coefficients.T
        factor[:, support] = root
    delta = population.delta + (noise[1:] - noise[0]).T
    return Problem(DenseFactor(factor / np.sqrt(float(freedom))), delta, len(factor))


def _recovers(problem: Problem, support: Indices, lam: float) -> bool:
    try:
        return check_oracle(problem, support, lam).exact_support
    except UnboundedError:
        return False


def _any_recovers(problem: Problem, support: Indices) -> bool:
    """Whether some λ selects exactly the support.

    The knots of the oracle estimator's path give the intervals of λ in which it has no zero row. In
    each, minimise the largest ‖gradient_j‖/λ outside the support: below 1, no other feature enters.
    """
    if len(support) == 0:
        return True
    oracle = Problem(problem.factor.subset(support), problem.delta[support], problem.freedom)
    # A cheap first try: recovery is most likely just after the last true feature has entered.
    if len(support) <= problem.freedom and oracle.delta_size > 0:
        rough = solve_path(oracle, oracle.delta_size * np.geomspace(1, 1e-3, 40))
        full = next((point for point in rough if len(point.support) == len(support)), None)
        if full is not None and _recovers(problem, support, full.lam):
            return True
    path = unchecked_knots(oracle, 1e-7)

    def kkt_ratio(log_lam: float) -> float:
        gradient = problem.gradient(support, path.theta(lam := np.exp(log_lam)))
        return float(np.delete(lengths(gradient), support).max(initial=0) / lam)

    ends = np.append(path.lambdas[1:], max(path.end, 1e-6 * path.lambdas[-1]))
    for high, low, active in zip(path.lambdas, ends, path.supports, strict=True):
        if len(active) == len(support) and low < high * (1 - 1e-8):
            grid = np.linspace(np.log(high) - 1e-9, np.log(low) + 1e-9, 12)
            # The ratio is convex in 1/λ for two classes, and nearly convex for more, so a local
            # search around the best grid point should find its minimum.
            best = int(np.argmin([kkt_ratio(point) for point in grid]))
            bounds = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
            if min(kkt_ratio(grid[best]), minimize_scalar(kkt_ratio, bounds=bounds).fun) < 1:
                return True
    return False
