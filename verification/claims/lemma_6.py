"""Lemma 6: on A(ε) ∩ B(ε), S's blocks and d̂'s entries err by under ε, and d̂_D by dε in l1.

A row of either block has d entries, each within ε/d, and d̂_D has d entries, each within ε.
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
    "Lemma 6",
    CORRECTED,
    (
        PROOF,
        SEARCH,
    ),
    "in its script; errors at the edge of A ∩ B",
    Erratum(
        FALSE,
        "The fourth bound is ε.",
        "It is dε: a factor of d was dropped. The first three hold.",
        "d = 2, ε = 1/10, and both errors 9/100.",
        "Lemma 9 and the theorems: only this intermediate bound changes.",
    ),
)


def right(d, epsilon):
    return d * epsilon


def wrong(d, epsilon):
    return epsilon


MUTATIONS = [("d * epsilon", "epsilon"), ("d * epsilon", "d * epsilon**2")]


def refute():
    error, epsilon = Fraction(9, 100), Fraction(1, 10)
    require(
        error < epsilon and wrong(2, epsilon) < 2 * error < right(2, epsilon),
        "the printed bound holds",
    )


def check(bound):
    ratios = []
    for trial in boundary_trials():
        errors, d = np.abs(trial.d_hat - trial.population.delta), trial.constants.d
        first_three = [
            *map(row_sum_norm, trial.blocks(trial.S - trial.population.sigma)),
            errors.max(),
        ]
        ratios.append(
            max(
                max(first_three) / trial.epsilon,
                row_sum_norm(errors[:d].T) / bound(d, trial.epsilon),
            )
        )
    return within_bound(ratios)
