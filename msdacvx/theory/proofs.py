"""`prove_c0` and `prove_support`: statements about a population, in ball arithmetic."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats, Indices, Verdict
from msdacvx.certificates import proofs
from msdacvx.certificates.proofs import ExactMoments, balls
from msdacvx.certificates.proofs.balls import Balls
from msdacvx.optimize.prove import enclose_minimiser, solve_closely
from msdacvx.problem import Problem
from msdacvx.solvers.proof_hints import eigenvalue_hints
from msdacvx.theory.conditions import VACUOUS
from msdacvx.theory.covariance import Autoregressive, CompoundSymmetric, Covariance
from msdacvx.theory.population import Population, require_population


@dataclass(frozen=True, repr=False)
class C0Proof(Verdict):
    """What `prove_c0` proved. It is true only when ``holds`` is.

    Attributes
    ----------
    holds, fails : bool
        Whether κ < 1 is proved, and whether κ ≥ 1 is. Where rounding hides which, both are false.
    kappa : (float, float)
        An interval that contains κ.
    reason : str
        Says so if the population has no false feature; otherwise empty.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> low, high = mx.theory.prove_c0(population).kappa
    >>> low <= 0.5 <= high, high - low < 1e-12
    (True, True)
    """

    headlines = ("Proved", "Refuted")

    holds: bool
    fails: bool
    kappa: tuple[float, float]
    reason: str = field(default="", repr=False)

    @property
    def decided(self) -> bool:
        """Whether either was proved."""
        return self.holds or self.fails

    def __repr__(self) -> str:
        return f"{super().__repr__()} {self.reason}".strip()


@dataclass(frozen=True, eq=False, repr=False)
class SupportProof(Verdict):
    """What `prove_support` proved. It is true only when ``ok`` is.

    Attributes
    ----------
    ok : bool
        Whether the minimiser is proved to be unique, with exactly the non-zero rows ``support``.
    support : ndarray of int
        Sorted positions. Unless ``ok``, they are only the solver's guess.
    statement : str
        The outcome in words.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population([[0, 0], [2, 1]], [[1, 0], [0, 1]])
    >>> mx.theory.prove_support(population, 1.5).statement
    'Proved: the minimiser is unique, and selects exactly these 1 features.'
    """

    headlines = ("Proved", "Not proved")

    ok: bool
    support: Indices
    statement: str = field(repr=False)

    @property
    def decided(self) -> bool:
        """The same as ``ok``, since a proof that fails refutes nothing."""
        return self.ok


def prove_c0(population: Population, contrast: str = "reference") -> C0Proof:
    """Prove or refute condition (C0), κ < 1, in ball arithmetic.

    Parameters
    ----------
    population : Population
        Its ``theta`` and the entries of Σ (or its rho) are taken as exact.
    contrast : {"reference", "symmetric"}, default "reference"
        As in `Problem.from_data`, with the first class as the reference.

    Returns
    -------
    C0Proof
        With an interval that contains κ.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.theory.prove_c0(mx.theory.paper_model(1, p=20)).holds
    True
    """
    require_population(population)
    covariance, support = population.covariance, population.support
    with balls.precision():
        theta = _in_contrast(balls.exact(population.theta[support]), contrast)
        columns = _exact_block(covariance, np.arange(covariance.p), support)
        kappa = proofs.enclose_kappa(columns[support], np.delete(columns, support, axis=0), theta)
        reason = VACUOUS if len(support) == covariance.p else ""
        return C0Proof(kappa < 1, kappa >= 1, balls.interval(kappa), reason)


def prove_support(population: Population, lam: float, contrast: str = "reference") -> SupportProof:
    """Prove which features the group lasso selects from a population's own Σ and δ.

    Parameters
    ----------
    population : Population
        The entries of Σ (or its rho) are taken as exact. Its ``means`` and ``theta`` agree only up
        to rounding, so the support is proved with each of them taken as exact.
    lam : float
        λ, at least 0.
    contrast : {"reference", "symmetric"}, default "reference"
        As in `Problem.from_data`, with the first class as the reference.

    Returns
    -------
    SupportProof
        One that is not ``ok``, as at a knot, refutes nothing; its ``statement`` gives the cause.

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population([[0, 0], [2, 1]], [[1, 0], [0, 1]])
    >>> mx.theory.prove_support(population, 0.5)
    Proved: SupportProof(ok=True, support=array([0, 1]))
    """
    require_population(population)
    lam, covariance = validate.non_negative(lam, "lam"), population.covariance
    block, true = partial(_exact_block, covariance), population.support
    with balls.precision():
        means, columns = balls.exact(population.means), block(np.arange(covariance.p), true)
        from_means = _in_contrast((means[1:] - means[0]).T, contrast)
        from_theta = _in_contrast(
            balls.product(columns, balls.exact(population.theta[true])), contrast
        )
        guess = _guess_minimiser(covariance, from_theta.astype(float), lam)
        support = guess.support
        if not _is_definite(covariance):
            return SupportProof(False, support, "Not decided: Σ is singular to within rounding.")
        for delta in (from_means, from_theta):
            exact = ExactMoments(block, delta, lam)
            box, in_doubt, cause = enclose_minimiser(exact, guess)
            if box is not None:
                in_doubt = proofs.unsettled_rows(exact, support, exact.gradient(support, box))
                cause = "left out, but not shown to lie strictly inside the boundary"
            if box is None or len(in_doubt):
                doubt = f"In doubt: {validate.describe_columns(in_doubt, None)} ({cause})."
                return SupportProof(False, support, f"Not decided. {doubt}")
    claim = f"the minimiser is unique, and selects exactly these {len(support)} features"
    return SupportProof(True, support, f"Proved: {claim}.")


def _in_contrast(differences: Balls, contrast: str) -> Balls:
    """Turn columns that compare each class with the first into those of ``contrast``."""
    if hasattr(contrast, "expression"):
        raise ValueError("A population's proofs take no penalty. They are for the group lasso.")
    validate.one_of(contrast, "contrast", ("reference", "symmetric"))
    contrasts = proofs.enclose_contrasts(differences.shape[1] + 1, contrast)
    return balls.product(differences, contrasts[1:])


def _exact_block(covariance: Covariance, rows: Indices, columns: Indices) -> Balls:
    if isinstance(covariance, Autoregressive):  # Its powers of rho are not doubles.
        rho = balls.exact(covariance.rho)
        powers = np.array([rho**lag for lag in range(covariance.p)])
        return powers[np.abs(np.subtract.outer(rows, columns))]
    return balls.exact(covariance.block(rows, columns))


def _is_definite(covariance: Covariance) -> bool:
    """Whether Σ is proved positive definite. A Cholesky factor in doubles does not prove it."""
    if isinstance(covariance, Autoregressive | CompoundSymmetric):  # The range of rho ensures it.
        return True
    everything, units = np.arange(covariance.p), balls.exact(np.sqrt(covariance.variances))
    scaled = _exact_block(covariance, everything, everything) / np.outer(units, units)
    return bool(proofs.least_eigenvalue(scaled, *eigenvalue_hints(scaled.astype(float))) > 0)


def _guess_minimiser(covariance: Covariance, delta: Floats, lam: float) -> SparseRows:
    """Solve in doubles on a growing set of features, so that no p × p matrix is formed."""
    theta, working = np.zeros(delta.shape), np.empty(0, dtype=np.intp)
    while True:
        pulls = lengths(delta - covariance.multiply(theta))
        pulls[working] = 0
        strongest = np.argsort(-pulls)[: len(working) + 20]
        if not (pulls > lam).any():
            break
        working = np.union1d(working, strongest[pulls[strongest] > lam])
        problem = Problem.from_moments(covariance.block(working, working), delta[working])
        path = solve_closely(problem, None, lam)
        if len(path.lambdas) == 0:  # Σ is singular in doubles, and the proof will fail.
            break
        theta[working] = path[0].theta
    return SparseRows.of(theta)
