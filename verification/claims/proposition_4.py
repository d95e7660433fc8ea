"""Proposition 4: if ABx = cx with c ≠ 0 and x ≠ 0, then y = Bx is non-zero and BAy = cy."""

import sympy as sp

from verification.exact import general, vanishes
from verification.ledger import (
    HOLDS,
    SYMBOLIC,
    Claim,
    require,
)

CLAIM = Claim("A.2", "Proposition 4", HOLDS, (SYMBOLIC,), "3 × 3 only")


def right(A, B, x):
    return B * x


def wrong(A, B, x):
    return A * x


def check(image):
    A, B, x, c = general("a", 3, 3), general("b", 3, 3), general("x", 3), sp.Symbol("c")
    y, residual = image(A, B, x), A * B * x - c * x
    require(vanishes(B * A * y - c * y - B * residual), "y is not an eigenvector")
    require(vanishes(A * y - c * x - residual), "y could be zero")
    return "BAy − cy = B(ABx − cx), and Ay = cx ≠ 0"
