"""The estimate depends on which class is class 1; with orthonormal contrasts it does not.

p = 1, S = 1, means (0, 3, 4) and λ = 4 give θ = (3/5, 4/5) with the first class as the reference,
and 0 with the second. With δ = MH, renaming the classes only rotates the rows of δ and θ.
"""

from itertools import permutations

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.ledger import (
    SEARCH,
    SUPPORTED,
    Claim,
    require,
    searched,
)

CLAIM = Claim(
    "+",
    "Symmetric contrasts remove the choice of class 1",
    SUPPORTED,
    (SEARCH,),
    "all 24 namings of a sample",
)

right, wrong = "symmetric", "reference"


def check(contrast):
    first, second = sp.Matrix([3, 4]), sp.Matrix([-3, 1])
    require(
        first * (1 - 4 / first.norm()) == first / 5 and second.norm() < 4, "the example is wrong"
    )
    X, y = mx.theory.paper_model(5, p=40).sample(20, 0)
    lengths = []
    for names in permutations(range(4)):
        problem = mx.Problem.from_data(X, np.array(names)[y - 1], contrast=contrast)
        lengths.append(np.linalg.norm(mx.solve(problem, 0.8).theta, axis=1))
    spread = np.ptp(lengths, axis=0).max()
    require(spread < 1e-7 < np.max(lengths), f"row norms vary by {spread:.1e}")
    searched(len(lengths))
    return f"row norms vary by {spread:.0e}"
