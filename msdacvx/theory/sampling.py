"""The chance that MSDA selects exactly the true features, by simulation.

Each trial draws a sample's problem, and looks for a λ at which its support is the true one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import UnboundedError, map_in_parallel, warn_unconverged
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.optimize.knots import unchecked_knots
from msdacvx.optimize.solve import solve_path
from msdacvx.penalties import GroupLasso, Penalty
from msdacvx.penalties.base import adapts
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.solvers.base import MAX_ITER
from msdacvx.solvers.floor import lambda_max
from msdacvx.solvers.path.driver import solve_lambdas
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.requests import checked_request
from msdacvx.theory.conditions import regression_on_support
from msdacvx.theory.oracle import check_oracle
from msdacvx.theory.population import Population, contrast_matrix, require_population

# The ratio of neighbouring λs in a scan. Without a prox, each solve takes several cone programs.
_STEP_WITH_PROX, _STEP_WITHOUT_PROX = 1.2, 2.0
_NARROWEST = 1.001  # Bisection ends at this ratio of λs.
_LOWEST = 1e-7  # A scan ends at this share of λ_max, at the latest.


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

    The time does not grow with n beyond p, unless the penalty adapts, ``moments`` is given or the
    population is not Gaussian.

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

    from msdacvx.moments import MomentEstimator  # This loads scikit-learn.

    require_population(population)
    counts = _class_sizes(population.priors, validate.count(n, "n", len(population.priors) + 1))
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
    moments: Callable[..., Problem] | None,
) -> Iterator[Problem]:
    """The problems of independent samples, without end. Only what a trial will read is drawn."""
    # ``adapt`` may look at anything in a problem, down to the single samples.
    needs_samples = moments is not None or (penalty is not None and adapts(penalty))
    needs_samples |= not population.is_gaussian  # `_draw` relies on the Wishart distribution.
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


def group_lasso_recovers(problem: Problem, support: Indices, lam: float | None) -> bool:
    """Whether the group lasso selects exactly the support at ``lam``, or for None at some λ.

    It does so when the oracle estimator has no zero row and meets Lemma 3's condition. Σ is
    therefore read only in the support's columns.
    """
    if lam is not None:
        try:
            return check_oracle(problem, support, lam).exact_support
        except UnboundedError:
            return False
    if len(support) == 0:
        return True
    oracle = restricted(problem, support)
    # A cheap first try: recovery is most likely just after the last true feature has entered.
    if len(support) <= problem.freedom and oracle.delta_size > 0:
        rough = solve_path(oracle, oracle.delta_size * np.geomspace(1, 1e-3, 40))
        full = next((point for point in rough if len(point.support) == len(support)), None)
        if full is not None and group_lasso_recovers(problem, support, full.lam):
            return True
    return any(
        kkt_ratio(least_point(kkt_ratio, low, high)) < 1
        for low, high, kkt_ratio in full_oracle_intervals(problem, support)
    )


def restricted(problem: Problem, features: Indices) -> Problem:
    return Problem(problem.factor.subset(features), problem.delta[features], problem.freedom)


def full_oracle_intervals(
    problem: Problem, support: Indices
) -> Iterator[tuple[float, float, Callable[[float], float]]]:
    """The intervals of log λ in which the group lasso's oracle estimator has no zero row.

    With each comes a function of log λ: the largest ‖gradient_j‖/λ outside the support. Where that
    ratio is below 1, no other feature enters.
    """
    path = unchecked_knots(restricted(problem, support), _LOWEST)

    def kkt_ratio(log_lam: float) -> float:
        gradient = problem.gradient(support, path.theta(lam := np.exp(log_lam)))
        return float(np.delete(lengths(gradient), support).max(initial=0) / lam)

    ends = np.append(path.lambdas[1:], max(path.end, 1e-6 * path.lambdas[-1]))
    for high, low, active in zip(path.lambdas, ends, path.supports, strict=True):
        if len(active) == len(support) and low < high * (1 - 1e-8):
            yield np.log(low) + 1e-9, np.log(high) - 1e-9, kkt_ratio


def least_point(
    function: Callable[[float], float], low: float, high: float, tol: float = 1e-5
) -> float:
    """Minimise on a grid, and then between the best point's neighbours.

    That suits the KKT ratio, which is convex in 1/λ for two classes and nearly convex for more.
    """
    grid = np.linspace(high, low, 12)
    values = [function(point) for point in grid]
    best = int(np.argmin(values))
    bounds = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
    found = minimize_scalar(function, bounds=bounds, options={"xatol": tol})
    return float(found.x if found.fun < values[best] else grid[best])


class SupportSearch:
    """Compares any penalty's solutions of the whole problem with a support.

    Only a certified solution counts as exact. ``uncertified`` says whether any other was met.
    """

    def __init__(self, penalty: BoundPenalty, support: Indices) -> None:
        self.penalty, self.support, self.uncertified = penalty, support, False
        self._true = frozenset(support.tolist())
        self._request = checked_request(penalty.problem, "auto", 1e-6, MAX_ITER)
        self._wrong: dict[float, frozenset[int] | None] = {}

    def wrong_at(self, lam: float) -> frozenset[int] | None:
        """The features that are missing or extra at λ. None if no solution is found there."""
        if lam not in self._wrong:
            result = solve_lambdas(self.penalty, np.array([lam]), self._request)
            self._wrong[lam] = None
            if len(result.lambdas):
                selected = result[0].support
                wrong = self._true.symmetric_difference(selected.tolist())
                certified = bool(result.certified.all())
                self.uncertified |= not certified
                self._wrong[lam] = wrong if wrong or certified else None
        return self._wrong[lam]

    def is_exact_at(self, lam: float) -> bool:
        return self.wrong_at(lam) == frozenset()

    def is_exact_somewhere(self) -> bool:
        """Try the likeliest λ, and then scan down from λ_max, bisecting between neighbours."""
        penalty, problem = self.penalty, self.penalty.problem
        if np.isinf(penalty.weights[self.support]).any():
            return False
        top = 1.01 * lambda_max(presolve(penalty))
        if not 0 < top < np.inf:  # λ_max gives no scale, so start far above δ's.
            top = 1e3 * problem.delta_size
        elif penalty.weights.all():  # θ is zero there, which saves a solve.
            self._wrong[top] = self._true
        noise = self._noise_level(top)
        step = _STEP_WITH_PROX if penalty.has_prox else _STEP_WITHOUT_PROX
        grid = (top * step ** -np.arange(np.log(_LOWEST) / -np.log(step))).tolist()
        likeliest = np.sqrt(top * max(noise, 1e-4 * top))
        if self.is_exact_at(min(grid, key=lambda lam: abs(np.log(lam / likeliest)))):
            return True
        for high, low in pairwise(grid):
            if self._is_exact_between(high, low):
                return True
            wrong = self.wrong_at(low)
            # A false feature that is in at a large λ may still leave, but not one that noise holds.
            if wrong is None or (low < noise / 2 and wrong - self._true):
                return False
        return False

    def _is_exact_between(self, high: float, low: float) -> bool:
        """Bisect, on the assumption that no feature enters or leaves twice between the two λs.

        A feature that is wrong at both ends is then wrong all the way between them.
        """
        if self.is_exact_at(low) or self.is_exact_at(high):
            return True
        above, below = self.wrong_at(high), self.wrong_at(low)
        if above is None or high < low * _NARROWEST:
            return False
        # Where ``low`` has no solution, only the extra features at ``high`` are taken to stay.
        if above - self._true if below is None else above & below:
            return False
        middle = float(np.sqrt(high) * np.sqrt(low))
        return self._is_exact_between(high, middle) or self._is_exact_between(middle, low)

    def _noise_level(self, top: float) -> float:
        """The λ below which sampling noise alone would bring in a false feature.

        That is λ_max for the gradient that an unpenalised fit on the support leaves. Shrinkage adds
        about κλ to that gradient, so for κ ≤ 1 a false feature is in below half of this level.
        """
        problem, support = self.penalty.problem, self.support
        hessian = problem.factor.gram(support, support) + self.penalty.ridge * np.eye(len(support))
        gradient = problem.gradient(support, np.linalg.lstsq(hessian, problem.delta[support])[0])
        gradient[support] = 0
        residual = replace(problem, delta=gradient)
        level = lambda_max(presolve(replace(self.penalty, problem=residual)))
        return level if level < np.inf else residual.delta_size
