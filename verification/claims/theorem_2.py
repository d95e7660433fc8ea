"""Theorem 2: the excess risk is at most a constant times λ^(1/3), and tends to 0.

Assumes the repaired Theorem 1, (C4), and that λ is not too small. The proof treats the plug-in
rule, while the method refits LDA on the projections, so both are measured. The constant is unnamed:
the check is that the excess over λ^(1/3) keeps falling as n grows with p = n/3.
"""

from functools import cache

import numpy as np

import msdacvx as mx
from verification.ledger import HYPOTHESIS, Claim, Erratum, require
from verification.trials import confounded, plug_in_rule

CLAIM = Claim(
    "3",
    "Theorem 2",
    HYPOTHESIS,
    "simulation only, with exact risks",
    Erratum(
        "Part 1 assumes only (C0) and (C1), and part 2 only that λ → 0.",
        "It inherits Theorem 1's further hypothesis, part 1 uses (C4), and part 2 needs "
        "Theorem 1's lower bound on λ. The proof is for the plug-in rule.",
        "By simulation: with p = n/3 and λ = 1/n the excess risk does not fall.",
    ),
)


def right(n):
    return 4 * np.sqrt(np.log(n) / n)


def wrong(n):
    return 1 / n


@cache
def excess_risks(schedule):
    """Rows are n = 120, 480, 1920; columns are the refitted and the plug-in rule."""
    table = []
    for n in (120, 480, 1920):
        population, risks = confounded(0.5, p=n // 3), []
        for seed in range(6):
            X, y = population.sample(n // 3, (n, seed))
            model = mx.MSDA(schedule(n)).fit(X, y)
            rules = (model.coef_, model.intercept_), plug_in_rule(X, y, model.solution_.theta)
            risks.append([population.error(*rule) for rule in rules])
        table.append(np.mean(risks, axis=0) - population.bayes_error())
    return np.array(table)


def refute():
    require((excess_risks(wrong)[-1] > 0.03).all(), "the risk converges after all")


def check(schedule):
    excess = excess_risks(schedule)
    scaled = excess / np.array([[schedule(n) ** (1 / 3)] for n in (120, 480, 1920)])
    figure = "excess {:.2%} refitted and {:.2%} plug-in at n = 1920".format(*excess[-1])
    require((np.diff(scaled, axis=0) < 0).all() and (excess > -1e-4).all(), figure)
    return figure
