"""Lemma 4: Σ_{D^c,D} Σ_DD⁻¹ δ_D = δ_{D^c}.

Assumes θ = Σ⁻¹δ is zero off D. The statement is true, though its printed proof drops an inverse.
"""

from verification.exact import general, symmetric, vanishes
from verification.ledger import (
    HOLDS,
    SYMBOLIC,
    Claim,
    require,
)

CLAIM = Claim("A.2", "Lemma 4", HOLDS, (SYMBOLIC,), "p = 4 and d = 2 only")


def right(cross, inner):
    return cross * inner.inv()


def wrong(cross, inner):
    return cross * inner


def check(regression):
    sigma = symmetric("s", 4)
    delta = sigma[:, :2] * general("t", 2)
    require(
        vanishes(regression(sigma[2:, :2], sigma[:2, :2]) * delta[:2, :] - delta[2:, :]),
        "the sides differ",
    )
    return "both sides equal Σ_{D^c,D} θ_D"
