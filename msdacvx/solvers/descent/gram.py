"""The block of Σ on a growing list of features."""

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.factor import SparseFactor
from msdacvx.solvers.descent import products
from msdacvx.solvers.path.presolve import Presolved


class GramBlock:
    """Σ + ridge·I on ``features``. Entries are computed once, when they are first asked for.

    It does not depend on δ or on the weights, so problems that differ only in those can share one.
    """

    def __init__(self, presolved: Presolved) -> None:
        self.factor, self.ridge = presolved.problem.factor, presolved.penalty.ridge
        self.features = np.empty(0, np.intp)
        self._curvature = presolved.curvature
        self._entries, self._n_computed = np.empty((0, 0)), 0
        self._products: products.Products | None = None

    def add(self, new: Indices) -> None:
        if len(new):
            self.features, self._products = np.concatenate([self.features, new]), None

    def entries(self) -> Floats:
        """An array whose leading block holds the entries. The rest is room to grow in."""
        features, old, size = self.features, self._n_computed, len(self.features)
        if size == old:
            return self._entries
        if old == 0 and size == self.factor.shape[1]:  # It cannot grow, so no copy is needed.
            self._entries = np.ascontiguousarray(self.factor.gram(features, features))
        else:
            if size > len(self._entries):
                capacity = min(size + max(size // 2, 64), self.factor.shape[1])
                computed, self._entries = self._entries[:old, :old], np.zeros((capacity, capacity))
                self._entries[:old, :old] = computed
            block = self._entries[:size, :size]
            block[old:] = self.factor.gram(features[old:] if old else features, features)
            block[:old, old:] = block[old:, :old].T
        if self.ridge:
            self._entries[range(old, size), range(old, size)] += self.ridge
        self._n_computed = size
        return self._entries

    def for_large_sweeps(self) -> products.Products:
        if self._products is None:
            factor, ridge, features = self.factor, self.ridge, self.features
            curvature = self._curvature[features]
            if not isinstance(factor, SparseFactor):
                gram = self.entries()
                self._products = products.DenseBlock(factor, ridge, features, curvature, gram)
            elif products.is_swept_by_columns(factor, features):
                self._products = products.SparseColumns(factor, ridge, features)
            else:
                self._products = products.SparseBlock(factor, ridge, features, curvature)
        return self._products

    def release_products(self) -> None:
        self._products = None
