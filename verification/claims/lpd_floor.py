"""LPD is infeasible exactly below λ_floor: its constraint is MSDA's dual feasibility.

Feasibility is decided by Clarabel on the formulation, which knows nothing of the floor.
"""

import msdacvx as mx
from verification.ledger import (
    HOLDS,
    PROOF,
    SEARCH,
    Claim,
    require,
    searched,
)

CLAIM = Claim(
    "+",
    "LPD is infeasible exactly below λ_floor",
    HOLDS,
    (
        PROOF,
        SEARCH,
    ),
    "[by duality](certificates.md#the-floor); Clarabel on both sides of the floor",
)


def right(problem):
    return mx.lambda_floor(problem, rtol=1e-5).upper


def wrong(problem):
    return 1.05 * right(problem)


def is_feasible(problem, lam):
    try:
        mx.formulations.lpd(problem, lam).solve()
    except mx.InfeasibleError:
        return False
    return True


def check(floor):
    for seed in range(5):
        problem = mx.Problem.from_data(*mx.theory.paper_model(5, p=50).sample([8, 14, 0, 0], seed))
        lam = floor(problem)
        require(is_feasible(problem, 1.002 * lam), "infeasible above the floor")
        require(not is_feasible(problem, 0.998 * lam), "feasible below the floor")
    searched(5)
    return "5 samples: feasible at 1.002 λ_floor, not at 0.998"
