"""Prove or refute condition (C0) in ball arithmetic, which bounds every rounding error."""

from dataclasses import dataclass

import numpy as np

from msdacvx._utils.types import Verdict
from msdacvx.theory.covariance import Autoregressive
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

    Examples
    --------
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> low, high = mx.theory.prove_c0(population).kappa
    >>> low <= 0.5 <= high, high - low < 1e-12
    (True, True)
    """

    headlines = ("Proved", "Not proved")

    holds: bool
    fails: bool
    kappa: tuple[float, float]


def prove_c0(population: Population) -> C0Proof:
    """Prove or refute condition (C0), κ < 1, in ball arithmetic.

    Parameters
    ----------
    population : Population
        Its ``theta`` and the entries of Σ (or its rho) are taken as exact.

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
    from flint import arb

    from msdacvx.certificates.proofs import balls, enclose_kappa

    require_population(population)
    covariance, support = population.covariance, population.support
    everything = np.arange(covariance.p)
    with balls.precision():
        if isinstance(covariance, Autoregressive):  # Its powers of rho are not doubles.
            powers = np.array([arb(float(covariance.rho)) ** lag for lag in range(covariance.p)])
            columns = powers[np.abs(np.subtract.outer(everything, support))]
        else:
            columns = balls.exact(covariance.block(everything, support))
        theta = balls.exact(population.theta[support])
        kappa = enclose_kappa(columns[support], np.delete(columns, support, axis=0), theta)
        return C0Proof(kappa < 1, kappa >= 1, balls.interval(kappa))
