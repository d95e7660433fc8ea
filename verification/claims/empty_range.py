"""At the paper's sample sizes, no λ that Theorem 1 allows has a solution.

The theorem needs λ < θmin/(8φ), and a solution needs λ ≥ λ_floor. docs/verifying-theory.md has the
figures.
"""

import msdacvx as mx
from verification.data import ROOT
from verification.ledger import (
    SEARCH,
    SUPPORTED,
    Claim,
    require,
    searched,
)

CLAIM = Claim(
    "+",
    "Theorem 1's range of λ is empty at n = 75K",
    SUPPORTED,
    (SEARCH,),
    "a ray for one sample of each model",
)

right, wrong = 75, 250  # Samples in each class; at 250, n > p and there is no floor.


def check(per_class):
    floors = []
    for number in range(1, 7):
        model = mx.theory.paper_model(number)
        floor = mx.lambda_floor(mx.Problem.from_data(*model.sample(per_class, number)), rtol=1e-3)
        require(floor.lower > mx.theory.constants(model).ceiling, f"Model {number} has such a λ")
        floors.append(f"{floor.lower:.2f}")
    row = f"| λ_floor, in one sample of n = 75K | {' | '.join(floors)} |"
    require(
        row in (ROOT / "docs" / "verifying-theory.md").read_text("utf-8"), f"the manual lacks {row}"
    )
    searched(6)
    return f"λ_floor {' '.join(floors)}"
