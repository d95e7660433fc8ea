"""Lemma 8: on A(ε) ∩ B(ε) with φε < 1, S_DD⁻¹d̂_D errs by (d+Δ)q in l1 and (1+Δ/d)q entry-wise.

The error is S_DD⁻¹(e − Eθ), where e = d̂ − δ and E = S − Σ. Each entry of e − Eθ is within
ε(1 + Δ/d), and the symmetric S_DD⁻¹ has the norm φ/(1−φε) at most, by rows and by columns.
"""

from fractions import Fraction

import numpy as np

from verification.ledger import (
    CORRECTED,
    FALSE,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
)
from verification.trials import (
    boundary_trials,
    row_sum_norm,
    within_bound,
)

CLAIM = Claim(
    "A.2",
    "Lemma 8",
    CORRECTED,
    (
        PROOF,
        SEARCH,
    ),
    "in its script; errors at the edge of A ∩ B",
    Erratum(
        FALSE,
        "The l1 error is at most (1+φΔ)q.",
        "The l1 error is at most (d+Δ)q, and the sup error at most (1+Δ/d)q.",
        "S = Σ = I_3, μ_1 = 0, μ_2 = (1/4, 1/4, 0), ε = 1/10, and d̂ off by (9/100, 9/100, 0). "
        "The error is 9/50, and the bound 1/6.",
        "Lemma 9 and the theorems: only this intermediate bound changes.",
        cause="lemma_6",
    ),
)


def right(q, d, phi, Delta):
    return (d + Delta) * q, (1 + Delta / d) * q


def wrong(q, d, phi, Delta):
    return (1 + phi * Delta) * q, np.inf


MUTATIONS = [
    ("(d + Delta)", "(1 + Delta)"),
    ("(d + Delta)", "d"),
    ("(1 + Delta / d)", "1"),
    ("(1 + Delta / d)", "Delta / d"),
]


def refute():
    case = Fraction(1, 9), 2, 1, Fraction(1, 2)
    require(
        Fraction(1, 6) == wrong(*case)[0] < 2 * Fraction(9, 100) < right(*case)[0],
        "the printed bound holds",
    )


def check(bound):
    ratios = []
    for trial in boundary_trials(1e-2, 0.95):
        c = trial.constants
        errors = (
            np.linalg.solve(trial.blocks(trial.S)[0], trial.d_hat[: c.d])
            - trial.population.theta[: c.d]
        )
        in_l1, in_each = bound(trial.q, c.d, c.phi, c.delta)
        ratios.append(max(row_sum_norm(errors.T) / in_l1, np.abs(errors).max() / in_each))
    return within_bound(ratios)
