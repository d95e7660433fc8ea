"""Lemma 5, with constants: A(ε) ∩ B(ε) fails with probability at most γ(ε).

It is the union of Proposition 2's tails over the p·d entries of S and the p(K−1) of d̂, for
variances of at most v and classes of at least m samples. docs/theorems.md has the proof.
"""

from functools import cache

import numpy as np

from verification.claims import proposition_2
from verification.claims.proposition_2 import right as tails
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
    searched,
)

CLAIM = Claim(
    "A.2",
    "Lemma 5",
    HYPOTHESIS,
    (
        PROOF,
        SEARCH,
    ),
    "[the proof](theorems.md#the-probability); three designs",
    Erratum(
        MISSING,
        "The constants are generic, and nothing bounds the variances.",
        "The constants depend on the largest variance; see [the "
        "tails](theorems.md#the-probability).",
        "That of Proposition 2's tails.",
        "All of it, for bounded variances.",
        cause="proposition_2",
    ),
)


def right(epsilon, p, d, K, m, v):
    in_sigma, in_delta = tails(epsilon / d, K, m, v)[1], tails(epsilon, K, m, v)[0]
    return p * d * in_sigma + p * (K - 1) * in_delta


def wrong(epsilon, p, d, K, m, v):
    """Constants that do not depend on the variances."""
    return right(epsilon, p, d, K, m, 1)


MUTATIONS = [
    ("epsilon / d", "epsilon * d"),
    ("epsilon / d", "epsilon"),
    ("p * d * in_sigma", "0"),
    ("p * d * in_sigma", "d * in_sigma"),
    ("p * (K - 1) * in_delta", "0"),
    ("p * (K - 1)", "(K - 1)"),
    ("(K - 1) * in_delta", "in_delta"),
]


refute = proposition_2.refute


@cache
def deviations(p, d, K, m, v):
    """With Σ = vI, an entry of S is √(vS_jj/(n−K)) times a normal, given the column j of D."""
    generator, freedom, found = np.random.default_rng(0), K * (m - 1), []
    for _ in range(300):
        means = generator.normal(0, np.sqrt(v / m), (K, p))
        inside = generator.normal(0, np.sqrt(v), (freedom, d))
        block = inside.T @ inside / freedom
        cross = generator.standard_normal((p - d, d)) @ np.linalg.cholesky(v * block / freedom).T
        in_sigma = max(np.abs(block - v * np.eye(d)).max(), np.abs(cross).max(initial=0))
        found.append(max(d * in_sigma, np.abs(means[1:] - means[0]).max()))
    return np.array(found)


def check(bound):
    """At the median deviation the probability is a half, so no bound there may be less."""
    designs = [(3000, 3, 3, 400, 4), (3000, 1, 2, 200, 0.01), (40, 1, 400, 20, 0.01)]
    least = min(bound(np.median(deviations(*design)), *design) for design in designs)
    require(least >= 0.5, f"the bound on a probability of 1/2 is {least:.2g}")
    searched(sum(len(deviations(*design)) for design in designs))
    return f"where the probability is 1/2, the least bound is {least:.2g}"
