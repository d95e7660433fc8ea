"""Proposition 3: the K−1 solutions of (4) are the eigenvectors of Σ⁻¹Σ_b with positive eigenvalues.

Assumes that Σ_b has rank K−1.
"""

import numpy as np
import sympy as sp

from verification.exact import centred
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    SEARCH,
    Claim,
    Erratum,
    require,
)
from verification.trials import within_bound

CLAIM = Claim(
    "A.2",
    "Proposition 3",
    HYPOTHESIS,
    (SEARCH,),
    "for better directions",
    Erratum(
        MISSING,
        "No condition is put on Σ_b.",
        "Σ_b must have rank K−1.",
        "Σ = I and means (−1,0), (0,0), (1,0). (4) asks for two directions, and only one "
        "eigenvalue is positive.",
        "The directions with positive eigenvalues, which are all that classify.",
    ),
)


def right(sigma, between):
    return np.linalg.solve(sigma, between)


def wrong(sigma, between):
    return between


def refute():
    means = sp.Matrix([[-1, 0], [0, 0], [1, 0]])
    require((centred(means).T * centred(means) / 2).eigenvals() == {0: 1, 1: 1}, "the rank is full")


def check(matrix):
    generator, ratios = np.random.default_rng(0), []
    for _ in range(100):
        sigma, between = (
            np.cov(generator.standard_normal((5, 20))),
            np.cov(generator.standard_normal((5, 4))),
        )
        values, vectors = np.linalg.eig(matrix(sigma, between))
        directions = vectors[:, np.argsort(-values.real)[:3]].real
        directions /= np.sqrt(np.diag(directions.T @ sigma @ directions))
        require(np.allclose(directions.T @ sigma @ directions, np.eye(3)), "the constraints fail")
        for k, best in enumerate(directions.T):
            rivals = best[:, None] + np.geomspace(1e-3, 10, 200) * generator.standard_normal(
                (5, 200)
            )
            rivals -= directions[:, :k] @ (directions[:, :k].T @ sigma @ rivals)
            gains = (rivals * (between @ rivals)).sum(axis=0) / (rivals * (sigma @ rivals)).sum(
                axis=0
            )
            ratios.append(gains.max() / (best @ between @ best))
    return within_bound(ratios)
