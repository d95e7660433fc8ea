"""Lemma 9: on A(ε) ∩ B(ε) with ε < min{1/(2φ), λ/(1+φΔ)}, the oracle errs by at most 4φλ.

docs/theorems.md has a proof. The search puts λ at the least value allowed, where the errors weigh
most.
"""

from functools import cache

import numpy as np

from verification.claims import lemma_8
from verification.ledger import (
    GAP,
    HOLDS,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
)
from verification.trials import aligned_trials, boundary_trials, oracle_of, within_bound

CLAIM = Claim(
    "A.2",
    "Lemma 9",
    HOLDS,
    (
        PROOF,
        SEARCH,
    ),
    "[the proof](theorems.md#lemma-9); errors at the edge of A ∩ B",
    Erratum(
        GAP,
        "The proof rests on Lemma 8.",
        "It has [a direct proof](theorems.md#lemma-9).",
        "That of Lemma 8, to the step.",
        "The statement, as printed.",
        cause="lemma_6",
    ),
)


def right(epsilon, phi, Delta):
    """The least λ, and the bound over λ."""
    return epsilon * (1 + phi * Delta), 4 * phi


def wrong(epsilon, phi, Delta):
    return epsilon * (1 + phi * Delta), phi


MUTATIONS = [
    ("(1 + phi * Delta)", "1"),
    ("(1 + phi * Delta)", "phi * Delta"),
    ("4 * phi", "4"),
    ("4 * phi", "phi"),
]
refute = lemma_8.refute


@cache
def trials():
    found = [*aligned_trials(), *boundary_trials()[:500]]
    return [trial for trial in found if trial.epsilon * trial.constants.phi < 0.5]


def check(form):
    ratios = []
    for trial in trials():
        least, bound = form(trial.epsilon, trial.constants.phi, trial.constants.delta)
        error = np.abs(oracle_of(trial, 1.001 * least).theta - trial.population.theta).max()
        ratios.append(error / (1.001 * least * bound))
        require(ratios[-1] <= 1, f"a case exceeds the bound by {ratios[-1]:.3g}×")
    return within_bound(ratios)
