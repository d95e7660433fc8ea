"""The sample size for exact recovery by the group lasso, from a normal approximation.

A feature j is selected exactly when its gradient g_j, in the oracle problem without j, is longer
than λ. Each g_j is taken to be normal, and independent of the others.
verification/derivations.md derives its mean and covariance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri, ndtri_exp

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.optimize.solve import solve
from msdacvx.problem import Problem
from msdacvx.problem.factor import DenseFactor
from msdacvx.theory.population import Population, contrast_matrix, require_population
from msdacvx.theory.sampling import (
    full_oracle_intervals,
    least_point,
    recovery_probability,
    restricted,
)

_MOST_SAMPLES = 1e15
_SEED = 1  # Not `recovery_probability`'s default, so that a user's own check draws new samples.


@dataclass(frozen=True, repr=False)
class SampleSize:
    """What `sample_size` found. It is an approximation, and no guarantee.

    Attributes
    ----------
    n : int
        The number of samples in all, shared among the classes in proportion to the priors.
    lam : float
        The λ to use with that many samples.
    limiting_feature : int
        The position of the feature that is likeliest to be wrongly left out or let in.
    probability : float
        The probability of exact recovery that was asked for.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population([[0, 0, 0], [2, 1, 0]], mx.theory.Autoregressive(3, 0))
    >>> mx.theory.sample_size(population).statement[:26]
    'By a normal approximation,'
    """

    n: int
    lam: float
    limiting_feature: int
    probability: float

    @property
    def statement(self) -> str:
        """The result in words."""
        return (
            f"By a normal approximation, checked by simulation, about {self.n:,} samples give "
            f"exactly the true features with probability {self.probability:g}, at "
            f"λ = {self.lam:.4g}. Feature {self.limiting_feature} is the likeliest to be wrong."
        )

    def __repr__(self) -> str:
        return f"SampleSize({self.statement})"


def sample_size(
    population: Population, probability: float = 0.9, *, contrast: str = "reference"
) -> SampleSize:
    """Approximate the least n at which the group lasso selects exactly the true features.

    The probability is that at one λ, the best for the population. A normal approximation gives n,
    which is then raised for as long as 400 simulated samples show that it falls short.

    Parameters
    ----------
    population : Population
        The true model, which must be Gaussian.
    probability : float, default 0.9
        The probability of exact recovery to reach, strictly between 0 and 1.
    contrast : {"reference", "symmetric"}, default "reference"
        As in `Problem.from_data`, with the first class as the reference.

    Returns
    -------
    SampleSize
        With n, its λ, and the feature that limits recovery.

    Raises
    ------
    ValueError
        If the population is not Gaussian; if the class means are equal; if no λ gives the true
        support even with the population's own Σ and δ; or if over 1e15 samples would be needed.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population([[0, 0, 0], [2, 1, 0]], mx.theory.Autoregressive(3, 0))
    >>> found = mx.theory.sample_size(population)
    >>> found.n, found.limiting_feature
    (81, 1)
    """
    require_population(population)
    if not population.is_gaussian:
        raise ValueError(
            "This population is not Gaussian, and sample_size's formula holds only for Gaussian "
            "classes. Try several n in recovery_probability, which draws from the population."
        )
    probability = validate.fraction(probability, "probability")
    validate.one_of(contrast, "contrast", ("reference", "symmetric"))
    if len(population.support) == 0:
        raise ValueError("The class means are equal, so there are no true features to recover.")
    model = _NormalApproximation(population, contrast)

    def log_size(log_lam: float) -> float:
        return math.log(model.size_for(probability, math.exp(log_lam)))

    candidates = [least_point(log_size, *ends, tol=5e-3) for ends in model.exact_intervals()]
    lam = math.exp(min(candidates, key=log_size))
    size = model.size_for(probability, lam)
    while (n := math.ceil(size)) < _MOST_SAMPLES:
        simulated = recovery_probability(population, n, lam, _SEED, contrast=contrast)
        if simulated.interval[1] >= probability:
            break
        size = n * (1.05 + probability - simulated.estimate)  # A longer step for a wider miss.
    else:
        raise ValueError(
            f"More than {_MOST_SAMPLES:.0e} samples would be needed: even with the population's "
            "own Σ and δ, the true support is only just selected."
        )
    limiting = model.log_chances(model.gradients(lam), lam, n).argmin()
    return SampleSize(n, lam, int(limiting), probability)


class _Gradients(NamedTuple):
    """Each g_j has the mean mean[j], and the covariance from_means[j]/n + from_sigma[j]/(n−K)."""

    mean: Floats
    from_means: Floats
    from_sigma: Floats


class _NormalApproximation:
    """The chance that each feature is rightly selected or left out, at any λ and n."""

    def __init__(self, population: Population, contrast: str) -> None:
        covariance, self.priors = population.covariance, population.priors
        self.support, everything = population.support, np.arange(covariance.p)
        self.others = np.delete(everything, self.support)
        matrix = contrast_matrix(len(self.priors), contrast)
        self.contrast_covariance = matrix.T @ (matrix / self.priors[:, None])
        self.variances = covariance.variances
        # This factor has only d rows, and gives the population's Σ in the support's columns.
        rows = covariance.block(self.support, everything)
        factor = solve_triangular(np.linalg.cholesky(rows[:, self.support]), rows, lower=True)
        self.problem = Problem(DenseFactor(factor), population.delta @ matrix[1:], len(factor) + 1)

    def exact_intervals(self) -> list[tuple[float, float]]:
        """The intervals of log λ in which the population's own problem has the true support."""
        intervals, least, limit = [], np.inf, 1 - 1e-9
        for low, high, kkt_ratio in full_oracle_intervals(self.problem, self.support):
            best = least_point(kkt_ratio, low, high)
            least = min(least, kkt_ratio(best))
            if kkt_ratio(best) < limit:
                low, high = (
                    brentq(lambda x, ratio=kkt_ratio: ratio(x) - limit, end, best)
                    if kkt_ratio(end) > limit
                    else end
                    for end in (low, high)
                )
                intervals.append((low, high))
        if least == np.inf:
            raise ValueError(
                "No practical sample size suffices: some true feature is so weak that it enters "
                "only below 1e-7 of λ_max. If its θ is rounding error, see Population's tol."
            )
        if not intervals:
            raise ValueError(
                "No sample size makes recovery reliable: even with the population's own Σ and δ, "
                "no λ gives exactly the true features with room to spare. Wherever all of them are "
                f"selected, a false feature's gradient is at least {least:.4g}·λ. See check_c0, or "
                "try another penalty in recovery_probability."
            )
        return intervals

    def size_for(self, probability: float, lam: float) -> float:
        """The n, not rounded, that reaches the probability at λ. At most `_MOST_SAMPLES`."""
        gradients = self.gradients(lam)

        # On the probit scale the probability is nearly linear in √n, so the root is found quickly.
        def excess(root_n: float) -> float:
            log_chance = self.log_chances(gradients, lam, root_n**2).sum()
            return float(ndtri_exp(min(log_chance, -1e-300)) - ndtri(probability))

        # Each class needs a sample, and the oracle estimator needs an invertible Σ.
        fewest = max(len(self.priors) + len(self.support), 1 / self.priors.min())
        low = high = math.sqrt(fewest)
        while excess(high) < 0:
            if high**2 >= _MOST_SAMPLES:
                return _MOST_SAMPLES
            low, high = high, 10 * high
        return fewest if low == high else brentq(excess, low, high, rtol=1e-5) ** 2

    def log_chances(self, gradients: _Gradients, lam: float, n: float) -> Floats:
        """For each feature, the log of the probability that it is on the right side of λ."""
        covariances = gradients.from_means / n + gradients.from_sigma / (n - len(self.priors))
        scores = _normal_scores(gradients.mean / lam, covariances / lam**2)
        scores[self.support] *= -1
        return log_ndtr(scores)

    def gradients(self, lam: float) -> _Gradients:
        """Every feature's gradient in the oracle problem without that feature: d + 1 solves."""
        groups = [*self.support[:, None], self.others]
        parts = [self._gradients_of(features, lam) for features in groups]
        order = np.argsort(np.concatenate(groups))
        return _Gradients(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))

    def _gradients_of(self, features: Indices, lam: float) -> _Gradients:
        problem, q = self.problem, self.problem.delta.shape[1]
        active = np.setdiff1d(self.support, features)
        theta = solve(restricted(problem, active), lam).theta if len(active) else np.empty((0, q))
        active, theta = active[theta.any(axis=1)], theta[theta.any(axis=1)]
        size, sigma = len(active), problem.factor.gram(active, active)
        cross, fitted = problem.factor.gram(features, active), sigma @ theta
        regression = np.linalg.solve(sigma, cross.T).T
        residual_variances = self.variances[features] - (regression * cross).sum(axis=1)

        # Noise in the active rows' equations turns their directions t, and g_j holds λ·G_j·t.
        curvature = block_diag(
            np.empty((0, 0)),
            *(
                lam / norm * (np.eye(q) - np.outer(row, row) / norm**2)
                for row, norm in zip(theta, lengths(theta), strict=True)
            ),
        )
        turning = np.linalg.solve(np.kron(sigma, np.eye(q)) + curvature, curvature).T
        response = np.tensordot(regression, turning.reshape(size, q, size * q), 1)

        def covariances(per_feature: Floats, transposed: Floats | float = 0.0) -> Floats:
            turned = response @ (np.kron(sigma, per_feature) + transposed)
            own = residual_variances[:, None, None] * per_feature
            return own + turned @ response.transpose(0, 2, 1)

        # A Wishart matrix has Cov(S_ia, S_lb) = (Σ_il·Σ_ab + Σ_ib·Σ_al)/N. This is the second term.
        transposed = np.einsum("im,lk->iklm", fitted, fitted).reshape(size * q, size * q)
        return _Gradients(
            problem.delta[features] - cross @ theta,
            covariances(self.contrast_covariance),
            covariances(theta.T @ fitted, transposed),
        )


def _normal_scores(means: Floats, covariances: Floats) -> Floats:
    """For each normal vector g, the z with P(‖g‖ < 1) ≈ Φ(z).

    This is the saddlepoint approximation to a quadratic form (Kuonen, 1999). In its covariance's
    eigenvectors, ‖g‖² has the cumulant generating function K(s) = Σ s·m²/(1 − a) − ½·log(1 − a),
    with a = 2s·variance. The saddlepoint solves K'(s) = 1.
    """
    variances, vectors = np.linalg.eigh(covariances)
    squares = np.einsum("jk,jkl->lj", means, vectors) ** 2
    variances = np.maximum(variances.T, 1e-300)
    pole = 1 / (2 * variances[-1])
    # Bisect on log(1 − s/pole), which runs over the whole line while s stays below K's pole.
    position, step = np.zeros(len(means)), 16.0
    for _ in range(45):
        inverse = 1 / (1 + 2 * pole * np.expm1(position) * variances)
        slope = ((variances + squares * inverse) * inverse).sum(axis=0)
        position, step = position + np.where(slope > 1, step, -step), step / 2
    s = -pole * np.expm1(position)
    # The formula is 0/0 at s = 0, so step a ten-thousandth of a standard deviation away.
    deviation = np.sqrt((2 * variances**2 + 4 * variances * squares).sum(axis=0))
    s = np.copysign(np.maximum(np.abs(s), 1e-4 / deviation), s)
    a = 2 * s * variances
    deviance = a / (1 - a) + np.log1p(-a) + 2 * s * squares * a / (1 - a) ** 2
    curvature = 2 * variances**2 / (1 - a) ** 2 + 4 * variances * squares / (1 - a) ** 3
    w, v = np.sign(s) * np.sqrt(deviance.sum(axis=0)), s * np.sqrt(curvature.sum(axis=0))
    return w + np.log(v / w) / w
