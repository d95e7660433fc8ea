"""The manual's table of Models 1-6, at p = 800: κ, φ, the Bayes error, and Theorem 1's limits.

Models 3 and 4 draw their coefficients at random, and the table is of `paper_model`'s default draw.
Each figure in docs/verifying-theory.md must be the one computed here, to its last digit.
"""

from functools import cache

import msdacvx as mx
from verification.data import ROOT
from verification.ledger import (
    SEARCH,
    SUPPORTED,
    Claim,
    require,
    searched,
)
from verification.sample_size import theorem_1_sample_size

CLAIM = Claim("4.1", "Constants of Models 1-6", SUPPORTED, (SEARCH,), "computed in floating point")

right = (ROOT / "docs" / "verifying-theory.md").read_text("utf-8")
wrong = right.replace("8.46", "8.30")  # Table 1's, from test sets.


@cache
def rows():
    models = [mx.theory.paper_model(number) for number in range(1, 7)]
    known = [mx.theory.constants(model) for model in models]
    figures = {
        "κ": [f"{c.kappa:.3f}" for c in known],
        "φ": [f"{c.phi:.2f}" for c in known],
        "Bayes error, %": [f"{100 * model.bayes_error():.2f}" for model in models],
        "Theorem 1's ceiling on λ, θmin/(8φ)": [f"{c.ceiling:.3f}" for c in known],
        "The n that the repaired Theorem 1 needs": [
            f"{theorem_1_sample_size(model):.0e}".replace("+0", "").replace("+", "")
            for model in models
        ],
    }
    return [f"| {name} | {' | '.join(cells)} |" for name, cells in figures.items()]


def check(page):
    for row in rows():
        require(row in page, f"the manual lacks the row {row}")
    searched(6)
    return f"{6 * len(rows())} figures are as the manual has them"
