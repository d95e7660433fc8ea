"""The null space of some columns of Z, in which a search for the floor looks for its rays."""

import numpy as np
from scipy.linalg import blas, lapack

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.rays import row_space
from msdacvx.problem import Problem

_MOST_RESCALING = 30  # Scaling a column by more would cost the rays digits that their check needs.


class NullSpace:
    """The floor's problem on some rows, in the units V·scale.

    For Clarabel, Z's columns have length 1. For the ``quick`` first-order methods, the penalty's
    ``weights`` are made nearly equal instead: the bound on δ − ΣΦ is slowest to settle on the rows
    of least weight.
    """

    def __init__(
        self, problem: Problem, features: Indices, deviations: Floats, weights: Floats, quick: bool
    ) -> None:
        relative, most = weights / deviations, _MOST_RESCALING**quick
        self.scale = (deviations * np.clip(relative / np.median(relative), 1 / most, most))[:, None]
        self.features, self.delta = features, problem.delta[features] / self.scale
        self.columns = problem.factor.compact_columns(features) / self.scale.T
        self.basis, root = _orthonormalise(self.columns, quick)
        self.gram = root.T @ root  # Σ in that basis.
        self.null_delta = self.project(self.project(self.delta))
        # A smaller part of δ in the null space is the projection's rounding.
        self.has_ray = np.linalg.norm(self.null_delta) > 1e-10 * np.linalg.norm(self.delta)

    def project(self, rows: Floats) -> Floats:
        return rows - self.basis @ (self.basis.T @ rows)

    def witness(self, removed: Floats) -> Floats:
        """The Φ whose ΣΦ is nearest to ``removed``."""
        return self.basis @ np.linalg.solve(self.gram, self.basis.T @ removed) / self.scale

    def as_ray(self, direction: Floats) -> Floats:
        """Project, and then cancel what the rounding of the basis has left of ZV."""
        ray = self.project(self.project(direction))
        return ray / self.scale - self.witness(self.columns.T @ (self.columns @ ray))


def _orthonormalise(columns: Floats, quick: bool) -> tuple[Floats, Floats]:
    """A basis B of a matrix's row space, and an R with columns'·columns = B·R'R·B'.

    ``quick`` factors the Gram matrix, if no pivot is near rounding. It can miss a tiny singular
    value; rays then fail their check.
    """
    if quick and len(columns) < columns.shape[1]:
        # Rows of even length span the same space, and a Kronecker factor's are far from even.
        sizes = lengths(columns)[:, None]
        sizes = np.maximum(sizes, 1e-4 * sizes.max(initial=0) or 1)
        even = columns / sizes
        gram = even @ even.T
        # Drop pivots that are rounding, and trust the rest only if they are far above it.
        root, order, rank, _ = lapack.dpstrf(gram, tol=1e-14 * gram.trace(), lower=True)
        root, order = np.tril(root[:, :rank]), order - 1
        if rank and root[rank - 1, -1] ** 2 > 1e-9 * gram.trace():
            inverse = lapack.dtrtri(root[:rank], lower=True)[0]
            return blas.dtrmm(1, inverse.T, even[order[:rank]].T, side=1), sizes[order] * root
    basis, values = row_space(columns)
    return basis, np.diagflat(values)
