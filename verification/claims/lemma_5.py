"""Lemma 5: A(ε) ∩ B(ε) fails with at most the sum of Proposition 2's tails over all entries.

It uses the constants tried for Proposition 2, at values of ε where the sum is below 1.
"""

import numpy as np

import msdacvx as mx
from verification.ledger import SIMULATED, Claim
from verification.trials import within_bound

CLAIM = Claim("A.2", "Lemma 5", SIMULATED, "1,000 samples")


def right(tail, epsilon, p, d, K):
    return p * d * tail(epsilon / d) + p * (K - 1) * tail(epsilon)


def wrong(tail, epsilon, p, d, K):
    return tail(epsilon / d) + tail(epsilon)


def check(bound):
    n, p, beta = 300, 100, np.zeros((3, 100))
    beta[1:, 0] = 1, -1
    population = mx.theory.Population.from_coefficients(beta, mx.theory.Autoregressive(p, 0.2))
    problems = (mx.Problem.from_data(*population.sample(n // 3, seed)) for seed in range(1000))
    deviations = np.array([mx.theory.sample_deviation(population, problem) for problem in problems])

    def tail(epsilon):
        return 2 * np.exp(-n * epsilon**2 / 12)

    return within_bound(
        [np.mean(deviations >= e) / bound(tail, e, p, 1, 3) for e in (0.51, 0.54, 0.57)]
    )
