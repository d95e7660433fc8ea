"""(C4): the least Mahalanobis distance between classes k and k' is bounded away from 0."""

from itertools import combinations, combinations_with_replacement

import numpy as np

import msdacvx as mx
from verification.ledger import (
    CORRECTED,
    SEARCH,
    TYPO,
    Claim,
    Erratum,
    require,
    searched,
)

CLAIM = Claim(
    "3",
    "Condition (C4)",
    CORRECTED,
    (SEARCH,),
    "computed on Models 1-6",
    Erratum(
        TYPO,
        "The minimum runs over all k and k'.",
        "It runs over k ≠ k'.",
        "At k = k' the distance is 0, so no model meets the condition.",
        "What was plainly meant. The repaired theorems do not need the condition.",
    ),
)

right, wrong = combinations, combinations_with_replacement


def refute():
    require(min((a - b) ** 2 for a, b in wrong([0, 1], 2)) == 0, "the minimum is positive")


def check(pairs):
    least = []
    for number in range(1, 7):
        model = mx.theory.paper_model(number, p=20)
        thetas = model.bayes_rule()[0]
        least.append(min(np.sqrt((a - b) @ model.sigma @ (a - b)) for a, b in pairs(thetas, 2)))
        require(least[-1] > 0, f"Model {number} fails the condition")
        require(
            np.isclose(least[-1], mx.theory.regularity(model, 1).separation), "regularity disagrees"
        )
    searched(6)
    return f"the least distance is {min(least):.2f} to {max(least):.2f}"
