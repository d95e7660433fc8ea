"""The chance that MSDA selects exactly the true features, by simulation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import map_in_parallel, warn_unconverged
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties import GroupLasso, Penalty
from msdacvx.penalties.base import adapts
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.problem.problem import ClassEncoding
from msdacvx.theory.conditions import regression_on_support
from msdacvx.theory.population import Population, require_population
from msdacvx.theory.support_search import SupportSearch, group_lasso_recovers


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
    population: Population,
    n: int,
    lam: float | None = None,
    seed: Any = 0,
    *,
    n_trials: int = 400,
    penalty: Penalty | None = None,
    contrast: str = "reference",
    moments: Callable[..., Problem] | None = None,
    n_jobs: int | None = None,
) -> RecoveryProbability:
    """Estimate the probability that MSDA's support is exactly the true one, by simulation.

    The time does not grow with n beyond p, unless the penalty adapts or ``moments`` is given.

    Parameters
    ----------
    population : Population
        The true model.
    n : int
        The number of samples in all. The classes' sizes are fixed, in proportion to the priors.
    lam : float, optional
        By default each sample gets its best λ: it counts if any λ recovers the support. For the
        plain group lasso that λ is sought between the knots of the oracle estimator's path. For
        another penalty it is sought by a scan and bisection, which can miss a narrow interval.
    seed : int, numpy.random.Generator or None, default 0
        The same seed gives the same samples at every λ.
    n_trials : int, default 400
        The number of samples to draw.
    penalty : Penalty, optional
        The group lasso by default. Its ``adapt`` runs on each sample. For a concave penalty, the
        support is that of the stationary point that `solve` finds.
    contrast : {"reference", "symmetric"}, default "reference"
        As in `Problem.from_data`, with the first class as the reference.
    moments : callable, optional
        A moment estimator, which is run on each sample. By default Σ is the pooled covariance.
    n_jobs : int, optional
        The number of joblib's processes; -1 uses every core. The result does not depend on it.

    Returns
    -------
    RecoveryProbability
        With a 95% interval. A sample with no solution counts as a failure. So does one whose
        solution is not certified, with a ``ConvergenceWarning``.

    Raises
    ------
    ValueError
        If n leaves a class empty, or is no more than K; or if the penalty does not suit the
        population.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.paper_model(1, p=50)
    >>> mx.theory.recovery_probability(population, n=4000, n_trials=10).estimate
    1.0
    >>> mx.theory.recovery_probability(population, 4000, n_trials=5, penalty=mx.GroupMCP()).estimate
    1.0
    """
    from scipy.stats import binomtest

    require_population(population)
    counts = _class_sizes(population.priors, validate.count(n, "n", len(population.priors) + 1))
    from msdacvx.moments import MomentEstimator  # This loads scikit-learn.

    lam = None if lam is None else validate.non_negative(lam, "lam")
    n_trials = validate.count(n_trials, "n_trials")
    validate.one_of(contrast, "contrast", ("reference", "symmetric"))
    if not isinstance(moments, MomentEstimator | None) and contrast != "reference":
        raise ValueError("A moment estimator of your own defines δ, so it must apply any contrast.")
    if penalty is not None:
        validate.instance(penalty, Penalty, "penalty", "an instance, such as GroupLasso()")
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, or None, not {n_jobs!r}.")
    if type(penalty) is GroupLasso and vars(penalty).keys() == {"weights"}:
        penalty = None if penalty.weights is None else penalty
    if moments is not None and penalty is None:
        penalty = GroupLasso()  # The whole problem is solved, with no shortcut through the oracle.
    # The samples are drawn here, in order, so that they do not depend on who solves them.
    problems = _sample_problems(
        population, counts, penalty, contrast, validate.generator(seed), moments
    )
    trials = ((next(problems), population.support, lam, penalty) for _ in range(n_trials))
    outcomes = map_in_parallel(_trial, trials, total=n_trials, label="samples", n_jobs=n_jobs)
    if in_doubt := outcomes.count(None):
        warn_unconverged(
            f"In {in_doubt} of {n_trials} samples a solution was not certified. They count as "
            "failures, except in the upper end of the interval."
        )
    hits = outcomes.count(True)
    low = binomtest(hits, n_trials).proportion_ci().low
    high = binomtest(hits + in_doubt, n_trials).proportion_ci().high
    return RecoveryProbability(hits / n_trials, (float(low), float(high)), n_trials)


def _trial(
    problem: Problem, support: Indices, lam: float | None, penalty: Penalty | None
) -> bool | None:
    """Whether the support is recovered. None for a failure that met an uncertified solution."""
    if penalty is None:
        return group_lasso_recovers(problem, support, lam)
    search = SupportSearch(bind(penalty, problem), support)
    if search.is_exact_somewhere() if lam is None else search.is_exact_at(lam):
        return True
    return None if search.uncertified else False


def _sample_problems(
    population: Population,
    counts: Floats,
    penalty: Penalty | None,
    contrast: str,
    generator: np.random.Generator,
    moments: Callable[..., Problem] | None = None,
) -> Iterator[Problem]:
    """The problems of independent samples, without end. Only what a trial will read is drawn."""
    # ``adapt`` may look at anything in a problem, down to the single samples.
    needs_samples = moments is not None or (penalty is not None and adapts(penalty))
    others, coefficients = regression_on_support(population)
    if penalty is not None:  # The whole problem will be solved, so all of Σ is needed.
        others, coefficients = others[:0], np.empty((0, population.covariance.p))
    from_reference = contrast_matrix(len(counts), contrast)[1:]
    while True:
        if needs_samples:
            from msdacvx.moments import MomentEstimator, estimate  # This loads scikit-learn.

            X, y = population.sample(counts.astype(int), generator)
            problem = Problem.from_data(X, y, contrast=contrast)
            if isinstance(moments, MomentEstimator):
                problem = moments.from_pooled(problem)
            elif moments is not None:
                problem = estimate(moments, problem, X, y, None)
            yield problem
        else:
            problem = _draw(population, counts, others, coefficients, generator)
            yield replace(problem, delta=problem.delta @ from_reference)


def contrast_matrix(n_classes: int, contrast: str) -> Floats:
    """The K × (K-1) matrix C with δ = (class means)' C."""
    return ClassEncoding(np.arange(n_classes), np.ones(n_classes, np.intp), 0, contrast).matrix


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
    """A problem whose δ, and whose Σ outside the columns ``others``, are distributed as a sample's.

    An orthogonal transformation of the n−K centred samples leaves only d of them non-zero on the
    d kept features. Those d rows are the triangular factor in Bartlett's decomposition of a Wishart
    matrix. Each other feature is its regression on the kept ones (``coefficients``) plus Gaussian
    residuals, whose distribution the transformation does not change.
    """
    covariance, kept = population.covariance, np.delete(np.arange(population.covariance.p), others)
    size, freedom = len(kept), int(counts.sum()) - len(counts)
    noise = covariance.draw(len(counts), generator) / np.sqrt(counts)[:, None]
    factor = covariance.draw(max(min(size, freedom), 1), generator)
    if 0 < size < freedom:
        triangle = np.triu(generator.standard_normal((size, size)), 1)
        triangle += np.diag(np.sqrt(generator.chisquare(float(freedom) - np.arange(size))))
        root = triangle @ np.linalg.cholesky(covariance.block(kept, kept)).T
        factor[:, others] += (root - factor[:, kept]) @ coefficients.T
        factor[:, kept] = root
    delta = population.delta + (noise[1:] - noise[0]).T
    # As in `Problem.from_moments`, p + 1 degrees of freedom mark a Σ of full rank.
    rank = len(factor) + (covariance.p == size < freedom)
    return Problem(DenseFactor(factor / np.sqrt(float(freedom))), delta, rank)
