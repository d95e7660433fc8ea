"""The screening statistic of Section 4.2 is the one-way ANOVA F, with G read as K."""

import numpy as np
from scipy.stats import f_oneway

import msdacvx as mx
from verification.ledger import (
    SEARCH,
    SUPPORTED,
    Claim,
    require,
    searched,
)

CLAIM = Claim("4.2", "F statistic", SUPPORTED, (SEARCH,), "compared with scipy")


def right(between, within, n, K):
    return between / (K - 1) / (within / (n - K))


def wrong(between, within, n, K):
    return between / K / (within / (n - K))


def check(statistic):
    X, y = mx.theory.paper_model(1, p=200).sample([5, 9, 14, 3], 0)
    classes = [X[y == label] for label in np.unique(y)]
    between = sum(len(part) * (part.mean(axis=0) - X.mean(axis=0)) ** 2 for part in classes)
    within = sum(len(part) * part.var(axis=0) for part in classes)
    error = np.abs(statistic(between, within, len(y), 4) / f_oneway(*classes).statistic - 1).max()
    require(error < 1e-10, f"differs from scipy by {error:.1e}")
    searched(200)
    return f"200 features agree to {error:.0e}"
