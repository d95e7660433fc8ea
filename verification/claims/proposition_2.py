"""Proposition 2: an entry of d̂ or S errs by ε with probability at most C·exp(−Cnε²/K).

The constants are unnamed. For equal classes and unit variances, Chernoff's bound for d̂ gives
2·exp(−nε²/(4K)), and that is tried for S too.
"""

import numpy as np

from verification.ledger import SIMULATED, Claim
from verification.trials import moment_errors, within_bound

CLAIM = Claim("A.2", "Proposition 2's tails", SIMULATED, "5,000 samples at each of three n")


def right(n, epsilon, K):
    return 2 * np.exp(-n * epsilon**2 / (4 * K))


def wrong(n, epsilon, K):
    return 2 * np.exp(-n * epsilon**2 / K)


def check(bound):
    ratios = []
    for n in (30, 120, 480):
        for errors in moment_errors(n, 5000, n):
            for epsilon in np.array([1, 2, 4, 6]) / np.sqrt(n):
                ratios.append(np.mean(errors >= epsilon) / bound(n, epsilon, 3))
    return within_bound(ratios)
