"""Derive maps between estimators from their optimality conditions, in any dimension.

MSDA's condition is Sθ = d̂ − λt, with t a subgradient of the norm at θ. Another method's condition
at scale·θ is then a combination of d̂ and t, and holds when both coefficients vanish.
"""

import sympy as sp

LAM, C0, SCALE, LEVEL = sp.symbols("lam c0 scale level", positive=True)
DELTA, SUBGRADIENT = sp.symbols("delta t")
S_THETA = DELTA - LAM * SUBGRADIENT


def match_coefficients(gradient: sp.Expr, *constraints: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The scale of θ and the penalty level at which ``gradient`` vanishes."""
    equations = [*sp.Poly(gradient, DELTA, SUBGRADIENT).coeffs(), *constraints]
    unknowns = [SCALE, LEVEL, *(s for s in gradient.free_symbols if s.name == "nu")]
    [solution] = sp.solve(equations, unknowns, dict=True)
    return solution[SCALE], solution[LEVEL]


def derive_road_map() -> tuple[sp.Expr, sp.Expr]:
    gradient = 2 * SCALE * S_THETA - sp.Symbol("nu") * DELTA + LEVEL * SUBGRADIENT
    return match_coefficients(gradient, SCALE * C0 - 1)
