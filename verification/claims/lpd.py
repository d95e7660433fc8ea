"""LPD (12) is the Dantzig selector of MSDA for K = 2.

MSDA's optimality conditions are LPD's constraint, so ‖LPD‖₁ ≤ ‖MSDA‖₁. The two are not equal:
S = [[1, 2], [2, 5]], d̂ = (2, 3) and λ = 1 give MSDA (1, 0) and LPD (0, 1/2).
"""

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import lasso
from verification.ledger import (
    EXACT,
    HOLDS,
    SEARCH,
    Claim,
    require,
    searched,
)
from verification.trials import two_class_paths

CLAIM = Claim(
    "2.3",
    "MSDA is feasible for LPD (12)",
    HOLDS,
    (
        EXACT,
        SEARCH,
    ),
    "one example; certified solves along paths",
)


def right(lpd_norm, msda_norm):
    return lpd_norm <= msda_norm * (1 + 1e-7)


def wrong(lpd_norm, msda_norm):
    return np.isclose(lpd_norm, msda_norm, rtol=1e-7)


def check(relation):
    S, delta, other = sp.Matrix([[1, 2], [2, 5]]), sp.Matrix([2, 3]), sp.Matrix([0, sp.S.Half])
    require(lasso(S, delta, 1) == sp.Matrix([1, 0]), "MSDA is not (1, 0)")
    require((S * other - delta).norm(sp.oo) <= 1, "(0, 1/2) is not feasible for LPD")
    ratios = []
    for points in two_class_paths().values():
        for _, _, problem, msda in points[::2]:
            lpd = mx.lpd(problem, msda.lam)
            require(lpd.certificate.ok and msda.certificate.ok, "a solution is not certified")
            require(
                relation(lpd.objective, np.abs(msda.theta).sum()), "the norms are not so related"
            )
            ratios.append(lpd.objective / np.abs(msda.theta).sum())
    searched(len(ratios))
    return f"‖LPD‖₁/‖MSDA‖₁ is {min(ratios):.3f} to {max(ratios):.3f} at {len(ratios)} λs"
