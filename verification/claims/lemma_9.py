"""Lemma 9: on A(ε) ∩ B(ε) with ε < min{1/(2φ), λ/(1+φΔ)}, the oracle errs by at most 4φλ.

The search puts λ at the least value allowed, where the errors weigh most.
"""

import numpy as np

import msdacvx as mx
from verification.ledger import HOLDS, Claim
from verification.trials import boundary_trials, within_bound

CLAIM = Claim("A.2", "Lemma 9", HOLDS, "seeded boundary search")

right, wrong = 4, 1  # The constant.


def check(constant):
    ratios = []
    for trial in boundary_trials():
        c = trial.constants
        lam = 1.001 * trial.epsilon * (1 + c.phi * c.delta)
        oracle = mx.solve(
            mx.Problem.from_moments(trial.blocks(trial.S)[0], trial.d_hat[: c.d]), lam
        )
        ratios.append(
            np.abs(oracle.theta - trial.population.theta[: c.d]).max() / (constant * c.phi * lam)
        )
    return within_bound(ratios)
