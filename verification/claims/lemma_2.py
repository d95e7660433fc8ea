"""Lemma 2: Fisher's directions are eigenvectors of θ₀Πδ₀', which is (K−1)·Σ⁻¹Σ_b.

Σ_b is the unweighted one of (4), whatever the priors. The eigenvectors still need normalising.
"""

import sympy as sp

from verification.exact import centred, general, symmetric, vanishes
from verification.ledger import (
    HOLDS,
    SYMBOLIC,
    Claim,
    require,
)

CLAIM = Claim("A.1", "Lemma 2", HOLDS, (SYMBOLIC,), "p = 2 and K = 3 only")

right, wrong = sp.eye(3) - sp.ones(3) / 3, sp.eye(3)  # Π


def check(projection):
    means, precision, (a, b) = general("m", 2, 3), symmetric("w", 2), sp.symbols("a b")
    theta0 = precision * (means - means[:, 0] * sp.ones(1, 3))
    delta0 = means - means * sp.Matrix([a, b, 1 - a - b]) * sp.ones(1, 3)
    spread = centred(means.T)
    require(
        vanishes(theta0 * projection * delta0.T - precision * spread.T * spread),
        "the matrices differ",
    )
    return "θ₀Πδ₀' = (K−1)Σ⁻¹Σ_b for any priors"
