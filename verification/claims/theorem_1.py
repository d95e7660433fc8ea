"""Theorem 1, repaired: on A(ε) ∩ B(ε), `check_theorem1` implies exact support and a sup error ≤ r.

Proof. Write e = d̂ − δ, E = S − Σ, and t̂ for the oracle's subgradient. On D,
S(θ̂ − θ) = e − Eθ − λt̂, so the sup error is at most r, and r < θmin keeps every row non-zero. Off D,
with B = Σ_·D Σ_DD⁻¹ and u = e − Eθ̂, Lemma 4 makes the gradient u − Bu_D + λBt̂. Each entry of u is
below ε(1 + θmax + r), and ‖t̂_j − t_j‖ ≤ 2√(K−1)·r/θmin. So Lemma 3 applies.
"""

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import vanishes
from verification.ledger import HYPOTHESIS, Claim, Erratum, require
from verification.trials import boundary_trials, within_bound

CLAIM = Claim(
    "3",
    "Theorem 1",
    HYPOTHESIS,
    "exact counterexample; written proof; seeded boundary search",
    Erratum(
        "The theorem does not tie ε to λ. Its proof takes any ε < min{1/(2φ), λ/(1+φΔ)}.",
        "Let r = φ(λ + ε(1+θmax))/(1−φε). On A ∩ B, if φε < 1, r < θmin and "
        "√(K−1)·[(1+η*)ε(1+θmax+r) + 2λη*r/θmin] < λ(1−κ), the support is exact and the sup "
        "error is at most r.",
        "S = Σ = [[1, 3/4], [3/4, 1]], μ_2 = −μ_1 = (1/2, 3/8), d̂ = (1, 3/4 + λ/3), ε = "
        "2λ/5. The inactive gradient is 13λ/12, however small λ is.",
    ),
)


def right(trial):
    """The least λ on a fine grid that the condition allows, and the bound there."""
    c = trial.constants
    if c.kappa < 1:
        least = (1 + c.eta) * trial.epsilon * (1 + c.theta_max) / (1 - c.kappa)
        for lam in least * 1.1 ** np.arange(12):
            if (found := mx.theory.check_theorem1(trial.population, lam, trial.epsilon)).holds:
                return lam, found.radius
    return None


def wrong(trial):
    c = trial.constants
    lam = 1.001 * trial.epsilon * (1 + c.phi * c.delta)
    return (lam, 4 * c.phi * lam) if c.kappa < 1 and lam < c.ceiling * (1 - c.kappa) else None


def refute():
    lam, rho = sp.Symbol("lam", positive=True), sp.Rational(3, 4)
    phi, Delta = max(rho, 1), max(sp.Rational(7, 8), 1)
    require(lam / 3 < 2 * lam / 5 < lam / (1 + phi * Delta), "ε is outside the proof's range")
    require(vanishes(rho + lam / 3 - rho * (1 - lam) - 13 * lam / 12), "the gradient is not 13λ/12")


def check(allowed):
    ratios = []
    for trial in boundary_trials(1e-5, 1e-2):
        if found := allowed(trial):
            solution = mx.solve(mx.Problem.from_moments(trial.S, trial.d_hat), found[0])
            require(
                solution.support.tolist() == trial.population.support.tolist(), "a wrong support"
            )
            ratios.append(np.abs(solution.theta - trial.population.theta).max() / found[1])
    require(len(ratios) > 500, "too few trials meet the condition")
    return f"exact support; {within_bound(ratios)}"
