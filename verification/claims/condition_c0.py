"""Models 1-6 meet condition (C0), κ < 1, at p = 800. Models 3 and 4 are tried on ten draws of u."""

import msdacvx as mx
from verification.ledger import (
    EXACT,
    HOLDS,
    Claim,
    require,
)
from verification.trials import confounded

CLAIM = Claim("+", "Models 1-6 meet (C0)", HOLDS, (EXACT,), "κ enclosed in ball arithmetic")


def right(number):
    return [
        mx.theory.paper_model(number, seed=seed) for seed in range(10 if number in (3, 4) else 1)
    ]


def wrong(number):
    return [confounded(1 + 1e-12)]


def check(populations):
    bounds = []
    for number in range(1, 7):
        proofs = [mx.theory.prove_c0(population) for population in populations(number)]
        require(all(proof.holds for proof in proofs), f"(C0) is not proved for Model {number}")
        bounds.append(f"{max(proof.kappa[1] for proof in proofs):.4f}")
    return f"the largest κ is {' '.join(bounds)}"
