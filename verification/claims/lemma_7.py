"""Lemma 7: on A(ε) with φε < 1, S_DD⁻¹ errs by at most φq, and S_{D^c,D} S_DD⁻¹ by (1+η*)q.

The second error is (E_{D^c,D} − Σ_{D^c,D} Σ_DD⁻¹ E_DD)·S_DD⁻¹, where E = S − Σ.
"""

from fractions import Fraction

import numpy as np

from verification.ledger import CORRECTED, Claim, Erratum, require
from verification.trials import (
    boundary_trials,
    row_sum_norm,
    within_bound,
)

CLAIM = Claim(
    "A.2",
    "Lemma 7",
    CORRECTED,
    "exact counterexample; seeded boundary search",
    Erratum(
        "The second bound is q.",
        "It is (1+η*)q. The first holds.",
        "Σ = [[1, 1/2], [1/2, 1]], D = {1}, ε = 1/10, S_11 = 91/100, S_21 = 59/100. The error"
        " is 27/182, and q = 1/9.",
    ),
)


def right(q, eta):
    return (1 + eta) * q


def wrong(q, eta):
    return q


def refute():
    error, q, eta = (
        Fraction(59, 91) - Fraction(1, 2),
        Fraction(1, 10) / Fraction(9, 10),
        Fraction(1, 2),
    )
    require(wrong(q, eta) < error == Fraction(27, 182) < right(q, eta), "the printed bound holds")


def check(bound):
    ratios = []
    for trial in boundary_trials(1e-2, 0.95):
        (inner, cross), (true_inner, true_cross) = map(
            trial.blocks, (trial.S, trial.population.sigma)
        )
        inverse, true_inverse, c = np.linalg.inv(inner), np.linalg.inv(true_inner), trial.constants
        first = row_sum_norm(inverse - true_inverse) / (c.phi * trial.q)
        second = row_sum_norm(cross @ inverse - true_cross @ true_inverse) / bound(trial.q, c.eta)
        ratios.append(max(first, second))
    return within_bound(ratios)
