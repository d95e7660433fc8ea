"""The LDA model, classes that differ only in their means, and the paper's Models 1-6."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import orth, solve_triangular

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import map_in_parallel
from msdacvx._utils.types import Floats, Indices
from msdacvx._utils.validation import by_feature, columns_by_feature, labels_of
from msdacvx.problem.problem import ClassEncoding
from msdacvx.theory.covariance import Autoregressive, CompoundSymmetric, Covariance, DenseCovariance
from msdacvx.theory.noise import draw_noise

_N_SIMULATED, _BATCH = 100_000, 1000  # Samples for an error that has no formula.


class Population:
    """X | Y = k is N(means[k-1], sigma), for the classes k = 1, ..., K, or has other noise.

    A subclass may define its own `sample`, which is then used wherever the noise matters.

    Parameters
    ----------
    means : array of shape (K, p)
        One row for each class.
    sigma : array of shape (p, p), `Autoregressive` or `CompoundSymmetric`
        The common covariance, positive definite.
    priors : dict, Series or array of shape (K,), optional
        Equal by default. The classes' labels are 1 to K, or the index of a DataFrame of rows.
    tol : float, optional
        For means that were rounded: set to zero each entry of θ below this share of the largest,
        and move the means to match. 0 keeps every entry above 1e-9 of the largest. For a smaller
        one, use `from_coefficients`.
    noise : SciPy distribution or callable, optional
        A sample is its class's mean, plus a square root of Σ times p values of noise. These are
        independent under a distribution such as ``t(3)``, and share a random scale under
        ``multivariate_t(df=3)``. Either is standardised, so ``sigma`` remains the covariance.
        The draws of a function ``noise(generator, shape)``, with a row for each sample, are used
        as they are: if they are uncorrelated with the variance c, the covariance is c·sigma.

    Attributes
    ----------
    delta, theta : ndarray of shape (p, K-1)
        μ_k − μ_1, and the Bayes directions Σ⁻¹δ. An entry of θ that is below 1e-9 of the largest,
        in units of its feature's standard deviation, is rounding and is set to zero.

    Raises
    ------
    ValueError
        If the shapes disagree, Σ is not symmetric and positive definite, or the priors are not
        positive with the sum 1. Without ``tol``, if rounding seems to have added true features.
        If ``noise`` cannot be drawn from, or is a distribution with no finite variance.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population(means=[[0, 0], [2, 1]], sigma=[[1, 0.5], [0.5, 1]])
    >>> population.support.tolist(), round(population.bayes_error(), 4)
    ([0], 0.1587)
    """

    def __init__(
        self,
        means: Any,
        sigma: Any,
        priors: Any = None,
        *,
        tol: float | None = None,
        noise: Any = None,
    ) -> None:
        self.covariance, self.means, self.priors = _matched(means, "means", sigma, priors)
        self.noise = noise
        if noise is not None:  # A trial draw refuses bad noise here, and not deep in a study.
            draw_noise(noise, np.random.default_rng(0), (2, self.covariance.p))
        self.delta = (self.means[1:] - self.means[0]).T
        theta = self.covariance.solve(self.delta)
        sizes = np.abs(theta) * np.sqrt(self.covariance.variances)[:, None]
        shares = sizes / (sizes.max() or 1)
        self.theta = np.where(shares > 1e-9, theta, 0)
        if tol is None:
            _refuse_rounding(shares, self.means)
        elif (rounding := (shares > 1e-9) & (shares <= validate.non_negative(tol, "tol"))).any():
            self.theta[rounding] = 0
            self.delta = self.covariance.multiply(self.theta)
            self.means = np.vstack([self.means[0], self.means[0] + self.delta.T])

    @classmethod
    def from_coefficients(
        cls, beta: Any, sigma: Any, *, priors: Any = None, noise: Any = None
    ) -> "Population":
        """Build the population with μ_k = Σβ_k.

        Parameters
        ----------
        beta : array of shape (K, p)
            One row for each class.
        sigma : array of shape (p, p), `Autoregressive` or `CompoundSymmetric`
            The common covariance, positive definite.
        priors : dict, Series or array of shape (K,), optional
            Equal by default. The classes' labels are 1 to K, or the index of a DataFrame of rows.
        noise : SciPy distribution or callable, optional
            As in `Population`. Gaussian by default.

        Returns
        -------
        Population
            Its θ_k is β_k − β_1 with no linear solve, so its support is exact.

        Raises
        ------
        ValueError
            As in `Population`.

        Examples
        --------
        >>> import msdacvx as mx
        >>> mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]]).means[1]
        array([2., 1.])
        """
        covariance, beta, ordered = _matched(beta, "beta", sigma, priors)
        # Rescaling equal priors to sum to 1 would move their last bit, and so change seeded draws.
        priors = None if priors is None else ordered
        # A subclass's constructor need not take noise.
        options = {} if noise is None else {"noise": noise}
        population = cls(covariance.multiply(beta.T).T, covariance, priors, tol=0, **options)
        population.theta = (beta[1:] - beta[0]).T
        return population

    @property
    def support(self) -> Indices:
        """The sorted positions of θ's non-zero rows."""
        return np.flatnonzero(self.theta.any(axis=1))

    @property
    def sigma(self) -> Floats:
        """Σ as a p × p array, built on each access."""
        everything = np.arange(self.covariance.p)
        return self.covariance.block(everything, everything)

    @property
    def is_gaussian(self) -> bool:
        """False if ``noise`` was given, or a subclass has its own `sample`."""
        return self.noise is None and getattr(self.sample, "__func__", None) is Population.sample

    def sample(self, n_per_class: Any, seed: Any = None) -> tuple[Floats, Indices]:
        """Draw a fixed number of samples from each class.

        Parameters
        ----------
        n_per_class : int, or K of them
            One size for all the classes, or one for each.
        seed : int or numpy.random.Generator, optional
            None gives a new sample each time.

        Returns
        -------
        X : ndarray of shape (n, p)
            In class order.
        y : ndarray of shape (n,)
            Labels from 1 to K.

        Raises
        ------
        ValueError
            If the sizes are not whole numbers of at least 0, or there are not K of them.

        Examples
        --------
        >>> import msdacvx as mx
        >>> X, y = mx.theory.paper_model(3, p=10).sample([2, 1, 1, 1], seed=0)
        >>> X.shape, y.tolist()
        ((5, 10), [1, 1, 2, 3, 4])
        """
        size = len(self.means)
        counts = [n_per_class] * size if np.ndim(n_per_class) == 0 else list(n_per_class)
        if len(counts) != size:
            raise ValueError(f"n_per_class has {len(counts)} entries for {size} classes.")
        counts = [validate.count(number, "n_per_class", 0) for number in counts]
        noise = draw_noise(self.noise, validate.generator(seed), (sum(counts), self.covariance.p))
        X = self.covariance.correlate(noise)
        for block, mean in zip(np.split(X, np.cumsum(counts)[:-1]), self.means, strict=True):
            block += mean
        return X, np.repeat(np.arange(1, size + 1), counts)

    def bayes_rule(self) -> tuple[Floats, Floats]:
        """Give the best rule's scores, θ_k'(x − (μ_k + μ_1)/2) + log π_k.

        Returns
        -------
        slopes : ndarray of shape (K, p)
            The first row is zero.
        intercepts : ndarray of shape (K,)
            The scores are ``slopes @ x + intercepts``.

        Raises
        ------
        ValueError
            If the population is not Gaussian.
        """
        if not self.is_gaussian:
            raise ValueError(
                "This population is not Gaussian, so its Bayes rule is unknown and may not be "
                "linear. For the error of LDA with the true means and Σ, call "
                "population.refitted_error(population.theta)."
            )
        slopes = np.vstack([np.zeros(len(self.theta)), self.theta.T])
        midpoints = (self.means + self.means[0]) / 2
        return slopes, np.log(self.priors) - (slopes * midpoints).sum(axis=1)

    def bayes_error(self) -> float:
        """The least possible misclassification rate, as a fraction. For Gaussian classes only."""
        return self.error(*self.bayes_rule())

    def error(self, coef: Any, intercept: Any) -> float:
        """Compute the misclassification rate of the rule argmax(coef @ x + intercept).

        For Gaussian classes it comes from multivariate normal probabilities, with no test sample.
        Otherwise it is simulated, on the same 100,000 draws of `sample` at every call.

        Parameters
        ----------
        coef : array of shape (K, p)
            Such as a fitted classifier's ``coef_``. For two classes it may have the shape (1, p).
        intercept : array of shape (K,)
            Such as its ``intercept_``, which then has the shape (1,).

        Returns
        -------
        float
            A fraction, right to about 1e-5. If simulated, its standard error is at most 0.0016.

        Raises
        ------
        ValueError
            If the shapes do not fit the population, or an entry is not finite.

        Examples
        --------
        >>> import msdacvx as mx
        >>> round(mx.theory.Population([[-1], [1]], [[1]]).error(coef=[[1]], intercept=[0]), 4)
        0.1587
        """
        slopes = np.atleast_2d(validate.finite_array(coef, "coef"))
        intercepts = np.atleast_1d(validate.finite_array(intercept, "intercept"))
        if len(slopes) == len(intercepts) == 1:
            slopes, intercepts = np.vstack([0 * slopes, slopes]), np.append(0, intercepts)
        if slopes.shape != self.means.shape or intercepts.shape != self.priors.shape:
            raise ValueError(
                f"coef has shape {slopes.shape} and intercept {intercepts.shape}; this population "
                f"needs {self.means.shape} and {self.priors.shape}."
            )
        if not self.is_gaussian:
            return self._simulated_error(slopes, intercepts)
        accuracy = 0.0
        for k, (mean, prior) in enumerate(zip(self.means, self.priors, strict=True)):
            # Class k wins when every other score, less its own, is negative.
            gaps = slopes - slopes[k]
            centres, varies = gaps @ mean + intercepts - intercepts[k], gaps.any(axis=1)
            beaten = (centres > 0) | ((centres == 0) & (np.arange(len(gaps)) < k))
            if not (beaten & ~varies).any():
                covariance = gaps[varies] @ self.covariance.multiply(gaps[varies].T)
                accuracy += prior * _all_negative(centres[varies], covariance)
        return float(1 - accuracy)

    def _simulated_error(self, slopes: Floats, intercepts: Floats) -> float:
        def on_batch(generator: np.random.Generator) -> float:
            X, y = self.sample(generator.multinomial(_BATCH, self.priors), generator)
            return float(np.mean(1 + np.argmax(X @ slopes.T + intercepts, axis=1) != y))

        # Spawned streams share no draws with a training sample that has a small seed.
        batches = [(child,) for child in np.random.default_rng(0).spawn(_N_SIMULATED // _BATCH)]
        errors = map_in_parallel(on_batch, batches, total=len(batches), label="error", n_jobs=1)
        return float(np.mean(errors))

    def refitted_error(self, theta: Any) -> float:
        """Compute the misclassification rate of LDA on the projections Xθ.

        That is MSDA's rule, refitted with the population's own means, Σ and priors. It depends
        only on the span of θ's columns.

        Parameters
        ----------
        theta : array of shape (p, m) or (p,)
            Of any rank. If it is zero, the rule always chooses the likeliest class.

        Returns
        -------
        float
            The rule's `error`.

        Raises
        ------
        ValueError
            If θ has not one row for each feature, or an entry is not finite.

        Examples
        --------
        >>> import msdacvx as mx
        >>> population = mx.theory.Population([[0, 0], [2, 1]], [[1, 0], [0, 1]])
        >>> [round(population.refitted_error(theta), 4) for theta in ([0, 0], [1, 0], [2, 1])]
        [0.5, 0.1587, 0.1318]
        """
        theta, p = validate.finite_array(theta, "theta"), self.covariance.p
        if theta.ndim not in (1, 2) or len(theta) != p:
            raise ValueError(f"theta has shape {theta.shape}; it needs {p} rows, one per feature.")
        theta = theta[:, None] if theta.ndim == 1 else theta
        if not theta.any():
            return float(1 - self.priors.max())
        rows = np.flatnonzero(theta.any(axis=1))
        root = np.linalg.cholesky(self.covariance.block(rows, rows)).T
        columns = root @ theta[np.ix_(rows, theta.any(axis=0))]
        # The projections on this basis of θ's span are uncorrelated, with unit variances.
        spanning = solve_triangular(root, orth(columns / abs(columns).max(axis=0), rcond=1e-10))
        basis = np.zeros((p, spanning.shape[1]))
        basis[rows] = spanning
        centres = (self.means - self.means[0]) @ basis
        # Classes whose projected means differ only by rounding must tie exactly.
        first_alike = (abs(centres[:, None] - centres).max(axis=2) < 1e-9).argmax(axis=1)
        centres, slopes = centres[first_alike], (centres @ basis.T)[first_alike]
        offsets = (slopes * self.means[0]).sum(axis=1) + (centres**2).sum(axis=1) / 2
        return self.error(slopes, np.log(self.priors) - offsets)

    def __repr__(self) -> str:
        size, p = self.means.shape
        noise = "" if self.is_gaussian else ", not Gaussian"
        return f"Population(K={size}, p={p}, {len(self.support)} true features{noise})"


def require_population(population: Any) -> None:
    wanted = "a Population, such as Population(means, sigma) or paper_model(1)"
    validate.instance(population, Population, "population", wanted)


def contrast_matrix(n_classes: int, contrast: str) -> Floats:
    """The K × (K-1) matrix C with δ = (class means)' C."""
    return ClassEncoding(np.arange(n_classes), np.ones(n_classes, np.intp), 0, contrast).matrix


def _refuse_rounding(shares: Floats, means: Floats) -> None:
    """Refuse features whose θ is tiny and far below the rest, as when inputs were rounded.

    ``shares`` holds the size of each entry of θ relative to the largest.
    """
    rows = shares.max(axis=1)
    ordered = np.sort(rows[rows > 1e-9])[::-1]
    gaps = np.flatnonzero((ordered[:-1] > 50 * ordered[1:]) & (ordered[1:] < 5e-3))
    # Means that were drawn at random, and have all their digits, can give one tiny row by chance.
    if not np.array_equal(means, means.round(10)):
        gaps = gaps[gaps < len(ordered) - 2]
    if len(gaps):
        large, small = ordered[gaps[0] : gaps[0] + 2]
        raise ValueError(
            f"Some rows of θ = Σ⁻¹δ are at most {small:.0e} of the largest, as if the means or Σ "
            f"were rounded. With them there are {len(ordered)} true features, and without them "
            f"{gaps[0] + 1}. Pass tol={np.sqrt(large * small):.0e} to take them for zeros, or "
            "tol=0 to keep them; or use Population.from_coefficients."
        )


def _matched(rows: Any, name: str, sigma: Any, priors: Any) -> tuple[Covariance, Floats, Floats]:
    """Σ, a row for each class and the priors, checked, and lined up by any labels they have."""
    names, classes = validate.column_names(sigma), labels_of(rows)
    if not isinstance(sigma, Covariance):
        sigma = DenseCovariance(by_feature(sigma, names, "sigma"))
    rows, p = validate.finite_array(columns_by_feature(rows, names, name), name), sigma.p
    rows = rows[:, None] if rows.ndim == 1 and p == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != p or len(rows) < 2:
        raise ValueError(f"{name} has shape {rows.shape}; it needs (K, {p}), with K at least 2.")
    size = len(rows)
    if priors is None:
        return sigma, rows, np.full(size, 1 / size)
    return sigma, rows, validate.class_priors(priors, classes or range(1, size + 1))


def _all_negative(means: Floats, covariance: Floats) -> float:
    """The probability that every coordinate of a N(means, covariance) vector is negative."""
    from scipy.stats import multivariate_normal

    if len(means) == 0:
        return 1.0
    deviations = np.sqrt(np.diag(covariance))
    correlation = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    normal = multivariate_normal(cov=correlation, allow_singular=True, seed=0, abseps=1e-5)
    return float(normal.cdf(-means / deviations))


def paper_model(number: int, p: int = 800, seed: Any = 0, *, noise: Any = None) -> Population:
    """Build one of the paper's simulation models.

    Parameters
    ----------
    number : int
        From 1 to 6.
    p : int, default 800
        The number of features.
    seed : int, numpy.random.Generator or None, default 0
        Draws the u of Models 3 and 4.
    noise : SciPy distribution or callable, optional
        As in `Population`. Gaussian by default.

    Returns
    -------
    Population
        With equal priors.

    Raises
    ------
    ValueError
        If there is no such model, or ``p`` is less than its number of true features.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.theory.paper_model(1, p=50)
    Population(K=4, p=50, 8 true features)
    """
    covariance: Covariance
    validate.instance(number, Real, "number", "one of the paper's models, 1 to 6")
    if number == 1:
        beta, covariance = 1.6 * np.eye(4).repeat(2, axis=1), Autoregressive(p, 0.5)
    elif number == 2:
        beta, covariance = 2.5 * np.eye(6).repeat(2, axis=1), CompoundSymmetric(p, 0.5, blocks=5)
    elif number in (3, 4):
        beta = np.arange(1, 5)[:, None] + validate.generator(seed).uniform(-0.25, 0.25, (4, 4))
        covariance = CompoundSymmetric(p, 0.5 if number == 3 else 0.8)
    elif number in (5, 6):
        beta = 1.2 * np.array([[0] * 8, [1] * 8, [-1] * 4 + [1] * 4, [-1, 1] * 4])
        covariance = Autoregressive(p, 0.5 if number == 5 else 0.8)
    else:
        raise ValueError(f"The paper's models are numbered 1 to 6, not {number!r}.")
    validate.count(p, f"p for Model {number}", beta.shape[1])
    beta = np.pad(beta, ((0, 0), (0, p - beta.shape[1])))
    return Population.from_coefficients(beta, covariance, noise=noise)
