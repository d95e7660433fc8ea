"""Showing, with no call to Clarabel, that independent parts of a penalty's program stay at zero.

A penalty that is a sum over rows has one such part for each row, and most rows are zero. With
b = 0, a part less ⟨g, θ⟩ is least at zero if c + A'z = g for some z in the dual cone. The z tried
is the one nearest to the multipliers for g = 0, which Clarabel leaves well inside the cone.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.program import ConeProgram

# Parts with more variables seldom pass whole, and may fill the factorisation in.
_LARGEST_PART = 300
_FEWEST_PARTS = 20  # With fewer there is nothing to save.


class Screen:
    def __init__(self, omega: ConeProgram) -> None:
        self.omega = omega
        self.centre = omega.solve(np.ones(len(omega.c)), np.abs(omega.c).max()).z
        gram = omega.A.T @ omega.A
        diagonal = gram.diagonal()
        ridge = sparse.diags_array(1e-14 * diagonal + (diagonal == 0))
        self.factors = splu(sparse.csc_array(gram + ridge))

    def __reduce__(self) -> tuple[type, tuple[ConeProgram]]:
        return Screen, (self.omega,)  # The factors cannot be pickled.

    @staticmethod
    def suits(omega: ConeProgram) -> bool:
        sizes = np.bincount(omega.components[0])
        separates = len(sizes) >= _FEWEST_PARTS and sizes.max() <= _LARGEST_PART
        return bool(separates and len(omega.b) and omega.c.any() and not omega.b.any())

    def undecided(self, lam: float, pull: Floats, theta: Floats) -> tuple[Indices, Indices, Floats]:
        """Masks of the variables and blocks that may not be at zero, and z for all the others."""
        omega, (variables, blocks) = self.omega, self.omega.components
        target = np.pad(pull, (0, len(omega.c) - len(pull))) - lam * omega.c
        z = lam * self.centre
        z = omega.cones.into_dual(z + omega.A @ self.factors.solve(target - omega.A.T @ z))
        missed = ~(np.abs(omega.A.T @ z - target) <= 1e-12 * (abs(omega.A).T @ np.abs(z)))
        missed[: len(theta)] |= theta != 0
        parts = np.unique(variables[missed])
        return np.isin(variables, parts), np.isin(blocks, parts), z
