"""The sample size at which the repaired Theorem 1 guarantees exact recovery."""

import numpy as np
from scipy.optimize import brentq

import msdacvx as mx
from verification.claims.lemma_5 import right as failure_bound


def theorem_1_sample_size(population, probability: float = 0.9) -> float:
    """For equal classes, at the λ that allows the largest ε."""
    c, (K, p) = mx.theory.constants(population), population.means.shape

    def largest_epsilon(lam: float) -> float:
        def room(log_epsilon: float) -> float:
            found = mx.theory.check_theorem1(population, lam, np.exp(log_epsilon))
            return max(min(found.margin, 1 - found.radius / c.theta_min), -1)

        return np.exp(brentq(room, -50, np.log(lam), xtol=1e-3)) if room(-50) > 0 else 0

    # Without noise, the condition holds up to this λ. The best is near half of it.
    top = c.theta_min / c.phi * min((1 - c.kappa) / (2 * np.sqrt(K - 1) * c.eta or 1e-300), 1)
    epsilon = max(largest_epsilon(share * top) for share in (0.4, 0.5, 0.6))
    variance = np.diag(population.sigma).max()

    def excess(log_m: float) -> float:
        return failure_bound(epsilon, p, c.d, K, np.exp(log_m), variance) - (1 - probability)

    return K * np.exp(brentq(excess, 0, 100))
