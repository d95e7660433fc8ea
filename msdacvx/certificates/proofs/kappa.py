"""An enclosure of the κ in condition (C0)."""

from functools import reduce

from flint import arb

from msdacvx.certificates.proofs import balls
from msdacvx.certificates.proofs.balls import Balls


def enclose_kappa(inner: Balls, cross: Balls, theta: Balls) -> arb:
    """From Σ_DD, Σ_{D^c,D} and the non-zero rows θ_D. NaN if Σ_DD may be singular."""
    subgradient = balls.matrix(theta / balls.lengths(theta)[:, None])
    images = balls.matrix(cross) * balls.matrix(inner).solve(subgradient, nonstop=True)
    return reduce(arb.max, balls.lengths(balls.array(images)), arb(0))
