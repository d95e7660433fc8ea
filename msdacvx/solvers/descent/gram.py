"""The block of Σ on a growing list of features."""

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.problem.factor import Factor


class GramBlock:
    """Entries are computed once, and only when they are first asked for."""

    def __init__(self, factor: Factor, ridge: float) -> None:
        self.factor, self.ridge = factor, ridge
        self.size = 0
        self._entries = np.empty((0, 0))

    def covering(self, features: Indices) -> Floats:
        """An array whose leading block is Σ + ridge·I on ``features``, which may only grow."""
        old, size = self.size, len(features)
        if old == 0 and size == self.factor.shape[1]:  # It cannot grow, so no copy is needed.
            self._entries, self.size = self.factor.gram(features, features), size
            self._entries[range(size), range(size)] += self.ridge
            return self._entries
        if size > len(self._entries):
            capacity = min(size + max(size // 2, 64), self.factor.shape[1])
            entries = np.empty((capacity, capacity))
            entries[:old, :old] = self._entries[:old, :old]
            self._entries = entries
        if size > old:
            block = self._entries[:size, :size]
            block[old:] = self.factor.gram(features[old:] if old else features, features)
            block[:old, old:] = block[old:, :old].T
            if self.ridge:
                block[range(old, size), range(old, size)] += self.ridge
            self.size = size
        return self._entries
