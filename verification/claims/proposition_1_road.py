"""Proposition 1, (15): MSDA(λ) = c0·ROAD(2λ/c0), with c0 = d̂'MSDA(λ).

Assumes K = 2 and a non-zero MSDA solution, which makes c0 = θ'Sθ + λ‖θ‖₁ positive.
"""

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import LABELS, SAMPLES, lasso, moments, vanishes
from verification.kkt import C0, LAM, derive_road_map
from verification.ledger import (
    CORRECTED,
    FALSE,
    SEARCH,
    SYMBOLIC,
    Claim,
    Erratum,
    require,
)
from verification.trials import agreement_along_paths

CLAIM = Claim(
    "2.3",
    "Proposition 1, (15): ROAD",
    CORRECTED,
    (
        SYMBOLIC,
        SEARCH,
    ),
    "from the KKT conditions; certified solves along paths",
    Erratum(
        FALSE,
        "MSDA(λ) = c0·ROAD(λ/|c0|).",
        "MSDA(λ) = c0·ROAD(2λ/c0), for a non-zero MSDA solution. ROAD's quadratic has no ½.",
        "Classes {(1,1), (−1,−1)} and {(4,1), (2,3)}, λ = 1. MSDA is (1, 1/2), and the printed "
        "side is (25/26, 29/52).",
        "Each direction of MSDA is one of ROAD. Only a factor of 2 in λ is wrong.",
    ),
)


def right(lam, c0):
    return 2 * lam / c0


def wrong(lam, c0):
    return lam / abs(c0)


def refute():
    S, delta = moments(SAMPLES, LABELS)
    msda = lasso(S, delta, 1)
    c0 = delta.dot(msda)
    printed, corrected = (c0 * lasso(2 * S, 0 * delta, f(1, c0), delta) for f in (wrong, right))
    require(msda == corrected == sp.Matrix([2, 1]) / 2, "the corrected side differs from MSDA")
    require(printed == sp.Matrix([50, 29]) / 52, "the printed side is not as stated")


def check(road_lam):
    scale, level = derive_road_map()
    require(
        vanishes(level - road_lam(LAM, C0)) and scale == 1 / C0,
        "the KKT conditions give another map",
    )

    def from_road(X, y, problem, msda):
        c0 = np.vdot(problem.delta, msda.theta)
        return c0 * mx.road(problem, road_lam(msda.lam, c0)).theta

    return agreement_along_paths(from_road)
