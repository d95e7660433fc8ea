"""Lemma 7: on A(ε) with φε < 1, S_DD⁻¹ errs by at most φq, and S_{D^c,D} S_DD⁻¹ by (1+η*)q.

With E = S − Σ, ‖S_DD⁻¹‖∞ ≤ φ/(1−φε) by the Neumann series. The first error is −S_DD⁻¹E_DDΣ_DD⁻¹,
and the second (E_{D^c,D} − Σ_{D^c,D} Σ_DD⁻¹ E_DD)·S_DD⁻¹.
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
    "Lemma 7",
    CORRECTED,
    (
        PROOF,
        SEARCH,
    ),
    "in its script; errors at the edge of A ∩ B",
    Erratum(
        FALSE,
        "The second bound is q.",
        "It is (1+η*)q. The first holds.",
        "Σ = [[1, 1/2], [1/2, 1]], D = {1}, ε = 1/10, S_11 = 91/100, S_21 = 59/100. The error "
        "is 27/182, and q = 1/9.",
        "Lemma 9 and the theorems: only this intermediate bound changes.",
    ),
)


def right(epsilon, phi, eta):
    q = phi * epsilon / (1 - phi * epsilon)
    return phi * q, (1 + eta) * q


def wrong(epsilon, phi, eta):
    return right(epsilon, phi, 0)


MUTATIONS = [
    (" / (1 - phi * epsilon)", ""),
    ("q = phi * ", "q = "),
    ("phi * q", "q"),
    ("(1 + eta)", "1"),
    ("(1 + eta)", "eta"),
]


def refute():
    error, case = Fraction(59, 91) - Fraction(1, 2), (Fraction(1, 10), 1, Fraction(1, 2))
    require(
        wrong(*case)[1] < error == Fraction(27, 182) < right(*case)[1], "the printed bound holds"
    )


def check(bound):
    ratios = []
    for trial in boundary_trials(1e-2, 0.95):
        (inner, cross), (true_inner, true_cross) = map(
            trial.blocks, (trial.S, trial.population.sigma)
        )
        inverse, true_inverse, c = np.linalg.inv(inner), np.linalg.inv(true_inner), trial.constants
        limits = bound(trial.epsilon, c.phi, c.eta)
        first = row_sum_norm(inverse - true_inverse) / limits[0]
        second = row_sum_norm(cross @ inverse - true_cross @ true_inverse) / limits[1]
        ratios.append(max(first, second))
    return within_bound(ratios)
