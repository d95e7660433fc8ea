"""The Newton system of the augmented Lagrangian: (Σ ⊗ I + D + A'σJA)·step = −gradient.

D is diagonal, and J is the Jacobian of the atoms' prox. A small system is factorised. A large one,
as a dense θ gives, is solved by conjugate gradients, and needs no block of Σ.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg, splu

from msdacvx._utils.jit import kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms.catalogue import RankOnes
from msdacvx.atoms.sums import AtomSum
from msdacvx.problem.factor import Factor

_MOST_UNKNOWNS = 1500  # A larger system is never factorised whole.
_FEW_UNKNOWNS = 400  # A smaller one always is.
_MOST_SCORES = 1500  # The largest n(K − 1) for which Woodbury's identity is used.
_LONGEST_SPIKE = 60  # A longer one would fill the sparse factors in.
_DENSE_SPIKE = 300
_CG_ACCURACY, _CG_STEPS = 1e-3, 500

Solve = Callable[[Floats], Floats]


class NewtonSystems:
    """Those of one working set. ``factor`` and ``omega`` are restricted to its rows."""

    def __init__(self, factor: Factor, omega: AtomSum) -> None:
        self.factor, self.omega, self.shape = factor, omega, omega.linear.shape
        (height, count), unknowns = factor.shape, omega.linear.size
        self._rows = np.arange(count)
        self._by_scores = (
            unknowns > _FEW_UNKNOWNS
            and count > 2 * height
            and height * self.shape[1] <= _MOST_SCORES
            and omega.is_separable
        )
        self.is_small = unknowns <= _MOST_UNKNOWNS and not self._by_scores

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray(self.factor.columns(self._rows).T)

    @cached_property
    def _gram(self) -> Floats:
        return self.factor.gram(self._rows, self._rows)

    def covariance_times(self, x: Floats) -> Floats:
        theta = x.reshape(self.shape)
        if self.is_small:
            return (self._gram @ theta).ravel()
        return self.factor.covariance_times(self._rows, theta.T[:, None])[:, 0].T.ravel()

    def solver(self, diagonal: Floats, curvature: list[RankOnes]) -> Solve:
        """A function that solves the system in which σJ is the sum of ``curvature``."""
        if self.is_small:
            return self._factorised(diagonal, curvature)
        if self._by_scores:
            return self._through_scores(diagonal, curvature)
        return self._iterative(diagonal, curvature)

    def _add(self, target: Floats, curvature: list[RankOnes]) -> None:
        A = self.omega.matrix
        for part in curvature:
            if len(part.values) > _DENSE_SPIKE * len(part.factors) and self.is_small:
                in_u = sparse.csr_array(part[:3], (len(part.factors), A.shape[0]))
                vectors = (in_u @ A).toarray()
                target += (vectors.T * part.factors) @ vectors  # BLAS is quicker on long vectors.
            else:
                _add_rank_ones(target, A.data, A.indices, A.indptr, *part)

    def _factorised(self, diagonal: Floats, curvature: list[RankOnes]) -> Solve:
        size, n_contrasts = len(diagonal), self.shape[1]
        for guard in (0, 1e-12, 1e-8, 1e-4):  # A larger ridge each time that rounding defeats us.
            system = np.zeros((size, size))
            for k in range(n_contrasts):
                system[k::n_contrasts, k::n_contrasts] = self._gram
            self._add(system, curvature)
            system.flat[:: size + 1] += diagonal + guard * system.diagonal()
            root, failed = lapack.dpotrf(system.T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                break
        return lambda right_side: lapack.dpotrs(root, right_side, lower=True)[0]

    def _through_scores(self, diagonal: Floats, curvature: list[RankOnes]) -> Solve:
        """The penalty gives each row its own block, and Σ has a low rank: Woodbury's identity."""
        columns, (count, width), height = self._columns, self.shape, self.factor.shape[0]
        blocks = np.eye(width) * diagonal.reshape(count, width, 1)
        self._add(blocks.reshape(-1, width), curvature)
        blocks *= 1 + 1e-14 * np.eye(width)  # Rounding must not leave a stiff block singular.
        inverses = np.ascontiguousarray(np.linalg.inv(blocks).transpose(1, 2, 0))
        system = np.eye(height * width)
        by_class = system.reshape(width, height, width, height)
        for a in range(width):
            scaled = columns * np.sqrt(np.abs(inverses[a, a]))[:, None]
            by_class[a, :, a] += scaled.T @ scaled
            for b in range(a + 1, width):
                rows = inverses[a, b].nonzero()[0]  # Many penalties couple few of a row's entries.
                by_class[a, :, b] += (columns[rows].T * inverses[a, b, rows]) @ columns[rows]
        root = lapack.dpotrf(system.T, lower=True, overwrite_a=True, clean=False)[0]

        def solve(right_side: Floats) -> Floats:
            first = np.einsum("abj,jb->aj", inverses, right_side.reshape(self.shape))
            scores = lapack.dpotrs(root, (first @ columns).ravel(), lower=True)[0]
            images = scores.reshape(width, height) @ columns.T
            return (first - np.einsum("abj,bj->aj", inverses, images)).T.ravel()

        return solve

    def _iterative(self, diagonal: Floats, curvature: list[RankOnes]) -> Solve:
        """The preconditioner has Σ's diagonal, and the sparse part of the penalty's curvature."""
        A, size = self.omega.matrix, len(diagonal)
        parts = [sparse.csr_array(part[:3], (len(part.factors), A.shape[0])) for part in curvature]
        vectors, factors = sparse.vstack(parts) @ A, np.concatenate([p.factors for p in curvature])
        is_long = np.diff(vectors.indptr) > _LONGEST_SPIKE
        short, long = vectors[~is_long], vectors[is_long & (factors != 0)]
        local = short.T @ sparse.diags_array(factors[~is_long]) @ short
        local += sparse.diags_array(diagonal)
        factors = factors[is_long & (factors != 0)]
        variances = sparse.diags_array(self.factor.variances.repeat(self.shape[1]))
        approximation = sparse.csc_array(local + variances)
        options = {"SymmetricMode": True}
        root = splu(approximation, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

        def times(x: Floats) -> Floats:
            return self.covariance_times(x) + local @ x + (factors * (long @ x)) @ long

        system = LinearOperator((size, size), times, dtype=float)
        inverse = LinearOperator((size, size), root.solve, dtype=float)
        return lambda side: cg(system, side, rtol=_CG_ACCURACY, maxiter=_CG_STEPS, M=inverse)[0]


@kernel
def _add_rank_ones(
    target: Floats,
    coefficients: Floats,
    columns: Indices,
    row_starts: Indices,
    values: Floats,
    entries: Indices,
    starts: Indices,
    factors: Floats,
) -> None:
    """Add Σ_i factors[i]·A'v_i·v_i'A. A narrow target holds a block-diagonal matrix."""
    image, used = np.zeros(len(target)), np.empty(len(target), np.intp)
    place, packed, width = np.full(len(target), -1), np.empty(len(target), np.intp), target.shape[1]
    for i in range(len(factors)):
        if factors[i] == 0:
            continue
        count = 0
        for b in range(starts[i], starts[i + 1]):
            for a in range(row_starts[entries[b]], row_starts[entries[b] + 1]):
                if place[columns[a]] < 0:
                    place[columns[a]], used[count], image[count] = count, columns[a], 0.0
                    packed[count] = columns[a] % width
                    count += 1
                image[place[columns[a]]] += values[b] * coefficients[a]
        for a in range(count):
            place[used[a]], scaled = -1, factors[i] * image[a]
            for b in range(count):
                target[used[a], packed[b]] += scaled * image[b]
