"""Condition (C0), proved."""

from dataclasses import dataclass

import numpy as np

from msdacvx._verdict import Verdict
from msdacvx.theory.covariance import Autoregressive
from msdacvx.theory.population import Population, require_population


@dataclass(frozen=True, repr=False)
class C0Proof(Verdict):
    """``kappa`` is an interval that contains κ. If it contains 1, (C0) neither holds nor fails."""

    headlines = ("Proved", "Not proved")

    holds: bool
    fails: bool
    kappa: tuple[float, float]


def prove_c0(population: Population) -> C0Proof:
    """Enclose κ, taking ``population.theta`` and the entries of Σ (or its rho) as exact."""
    from flint import arb

    from msdacvx.proofs import balls
    from msdacvx.proofs.kappa import enclose_kappa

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
