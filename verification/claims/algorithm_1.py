"""Algorithm 1 converges if θ̃_j is recomputed just before block j.

Assumes a unit diagonal here, so that Lemma 1's error plays no part.
"""

from fractions import Fraction

import numpy as np

import msdacvx as mx
from verification.ledger import (
    CORRECTED,
    SEARCH,
    TYPO,
    Claim,
    Erratum,
    require,
    searched,
)

CLAIM = Claim(
    "2.4",
    "Algorithm 1",
    CORRECTED,
    (SEARCH,),
    "judged by `certify`",
    Erratum(
        TYPO,
        "Each sweep uses the θ̃ of the sweep before.",
        "θ̃_j is recomputed from the current θ just before block j.",
        "S = CS(3/4), p = 3, d̂ = (1,1,1), λ = 1/10. The iterates alternate in sign and grow "
        "without bound.",
        "The method. The pseudocode is badly indexed, and the authors' Fortran updates the "
        "residual after each block.",
    ),
)


def update(S, delta, lam, theta, j):
    target = delta[j] - S[j] @ theta + theta[j]
    return max(target - lam, 0) + min(target + lam, 0)


def right(S, delta, lam, theta):
    theta = theta.copy()
    for j in range(len(theta)):
        theta[j] = update(S, delta, lam, theta, j)
    return theta


def wrong(S, delta, lam, theta):
    return np.array([update(S, delta, lam, theta, j) for j in range(len(theta))])


def refute():
    S = np.where(np.eye(3, dtype=bool), Fraction(1), Fraction(3, 4))
    theta, sizes = np.full(3, Fraction(0)), []
    for _ in range(12):
        theta = wrong(S, [1, 1, 1], Fraction(1, 10), theta)
        sizes.append(abs(theta[0]))
    # A sweep maps t to soft(1 − 3t/2), whose size is at least 3|t|/2 − 11/10: past 11/5, it grows.
    require(sizes[-1] > Fraction(11, 5) and len(set(theta)) == 1, "the iterates stay small")


def check(sweep):
    generator = np.random.default_rng(0)
    for rho in np.linspace(0, 0.8, 17):
        S, delta, theta = (1 - rho) * np.eye(4) + rho, generator.uniform(0.5, 1, 4), np.zeros(4)
        for _ in range(200):
            theta = sweep(S, delta, 0.1, theta)
        require(
            mx.certify(mx.Problem.from_moments(S, delta), theta, 0.1).ok,
            f"no convergence at ρ = {rho:.2f}",
        )
    searched(17)
    return "certified after 200 sweeps on 17 problems"
