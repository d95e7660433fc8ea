"""A penalty's cone program with only some rows of θ free, and the others held at zero."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.program import ConeProgram


class Restriction(NamedTuple):
    """A cone program on some rows of θ, less the variables and cones that do not affect them."""

    program: ConeProgram
    magnitudes: Floats
    features: Indices
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, whole: ConeProgram, features: Indices, units: Floats, n_contrasts: int
    ) -> "Restriction":
        size = len(units) * n_contrasts
        entries = (features[:, None] * n_contrasts + np.arange(n_contrasts)).ravel()
        variables = np.concatenate([entries, np.arange(size, len(whole.c))])
        program = whole.select(variables)
        labels, blocks = program.components
        touched = np.unique(labels[: len(entries)])
        kept = np.flatnonzero(np.isin(labels, touched))
        program = program.select(kept, np.isin(blocks, touched))
        magnitudes = whole.magnitudes(units.repeat(n_contrasts))[variables[kept]]
        return cls(program, magnitudes, features, (len(units), n_contrasts))

    def theta(self, x: Floats) -> Floats:
        theta, count = np.zeros(self.shape), len(self.features)
        theta[self.features] = x[: count * self.shape[1]].reshape(count, -1)
        return theta

    def on_each_column(self, matrix: Any) -> Any:
        return sparse.kron(matrix, sparse.eye_array(self.shape[1]), format="csr")
