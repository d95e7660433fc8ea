"""`AtomSum`: the penalty Ω(θ) = ⟨c, θ⟩ + c₀ + Σ_g w_g f_g(u_g), where u = Aθ + b.

θ is flattened row by row. Each term g has an atom f_g, a weight w_g > 0, and a run of u's entries.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import DOMAIN_ROUNDING
from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms.catalogue import Atom, Limit, Norm2, Squared


class Terms(NamedTuple):
    """Terms that share an atom. Their arguments lie end to end in ``matrix @ θ + offset``."""

    atom: Atom
    matrix: sparse.csr_array
    offset: Floats
    sizes: Indices  # The length of each term's argument.
    weights: Floats


class Block(NamedTuple):
    """Where the terms of one atom are, among all the terms and among the entries of u."""

    atom: Atom
    terms: slice
    entries: slice
    starts: Indices  # Of each term, within ``entries``.


@dataclass(frozen=True, eq=False)
class AtomSum:
    linear: Floats  # c, shaped like θ.
    constant: float  # c₀
    matrix: sparse.csr_array  # A
    offset: Floats  # b
    starts: Indices  # Term g has the entries from starts[g] up to starts[g + 1].
    weights: Floats
    atoms: tuple[Atom, ...]
    bounds: Indices  # atoms[i] has the terms from bounds[i] up to bounds[i + 1].

    @classmethod
    def of(cls, terms: Iterable[Terms], linear: Floats, constant: float = 0.0) -> "AtomSum":
        """Gather terms by their atoms. Those whose weight is 0 are left out."""
        by_atom: dict[Atom, list[Terms]] = {}
        for each in terms:
            by_atom.setdefault(each.atom, []).append(each)
        ordered = [each for group in by_atom.values() for each in group]
        nothing = sparse.csr_array((0, linear.size))
        matrix = sparse.vstack([nothing, *(each.matrix for each in ordered)], format="csr")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        offset = np.concatenate([[], *(each.offset for each in ordered)])
        weights = np.concatenate([[], *(each.weights for each in ordered)])
        starts = np.concatenate([[0], *(each.sizes for each in ordered)]).cumsum()
        counts = [sum(len(each.sizes) for each in group) for group in by_atom.values()]
        bounds = np.cumsum([0, *counts])
        whole = cls(linear, constant, matrix, offset, starts, weights, tuple(by_atom), bounds)
        kept = np.flatnonzero(weights[whole.term_of] > 0)
        return whole._with_entries(kept, matrix[kept], linear)

    @classmethod
    def of_rows(cls, shares: dict[Atom, float], shape: tuple[int, ...]) -> "AtomSum":
        """The same weighted sum of atoms of each row of θ."""
        size, sizes = shape[0] * shape[1], np.full(shape[0], shape[1])
        identity, ones = sparse.eye_array(size, format="csr"), np.ones(shape[0])
        terms = (Terms(f, identity, np.zeros(size), sizes, w * ones) for f, w in shares.items())
        return cls.of(terms, np.zeros(shape))

    # The layout.

    @cached_property
    def blocks(self) -> list[Block]:
        starts, ends = self.starts, zip(self.bounds[:-1], self.bounds[1:], strict=True)
        return [
            Block(atom, slice(i, j), slice(starts[i], starts[j]), starts[i:j] - starts[i])
            for atom, (i, j) in zip(self.atoms, ends, strict=True)
            if i < j
        ]

    @cached_property
    def sizes(self) -> Indices:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def term_of(self) -> Indices:
        """The term that each entry of u belongs to."""
        return np.arange(len(self.weights)).repeat(self.sizes)

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        """|A|', which carries the sizes of errors in the multipliers to the entries of θ."""
        return abs(self.transposed)

    def _terms_where(self, test: Callable[[Atom], bool]) -> Any:
        return np.repeat([test(atom) for atom in self.atoms], np.diff(self.bounds)) > 0

    @cached_property
    def is_constraint(self) -> Any:
        return self._terms_where(lambda atom: atom.is_constraint)

    @cached_property
    def holds_zeros(self) -> Any:
        return self._terms_where(lambda atom: atom.holds_zeros)

    @cached_property
    def is_row_length(self) -> Any:
        """A mask of the terms that are Euclidean norms, and involve one row of θ."""
        return self._terms_where(lambda atom: atom == Norm2()) & (np.diff(self.reach.indptr) == 1)

    def _summed_by_term(self, matrix: sparse.csr_array) -> sparse.csr_array:
        parts = matrix.data.copy(), matrix.indices.copy(), matrix.indptr[self.starts]
        summed = sparse.csr_array(parts, shape=(len(self.weights), matrix.shape[1]))
        summed.sum_duplicates()
        return summed

    @cached_property
    def reach(self) -> sparse.csr_array:
        """For each term and each row of θ, the sum of the squares of the entries of A between."""
        A, (p, n_contrasts) = self.matrix, self.linear.shape
        by_row = A.data**2, A.indices // n_contrasts, A.indptr
        return self._summed_by_term(sparse.csr_array(by_row, shape=(A.shape[0], p)))

    @cached_property
    def squared_norms(self) -> Floats:
        """A bound on ‖A_g‖₂² for each term: its largest row sum times its largest column sum."""
        if len(self.weights) == 0:
            return self.weights
        sizes = abs(self.matrix)
        by_row = np.maximum.reduceat(sizes @ np.ones(self.linear.size), self.starts[:-1])
        squares = by_row * self._summed_by_term(sizes).max(axis=1).toarray()
        return np.where(squares > 0, squares, 1.0)

    @cached_property
    def uneven_norms(self) -> Floats:
        """‖A_i‖² for each entry of a term that scales entries of θ by unequal weights; else 0."""
        A, firsts = self.matrix, self.starts[:-1]
        squares = (A * A) @ np.ones(A.shape[1]) * (np.diff(A.indptr) == 1)
        is_once = np.diff(self._summed_by_term(A).indptr) == self.sizes
        least = np.minimum.reduceat(squares, firsts) if len(firsts) else squares
        is_uneven = is_once & (least > 0) & (least < 0.9 * self.squared_norms)
        # `dual_prox` does not say if a matrix is inside.
        is_uneven &= self._terms_where(lambda atom: atom.width == 1)
        return squares * is_uneven[self.term_of]

    @cached_property
    def slopes(self) -> Floats:
        """About the size of Ω's gradient in each row, if θ's entries are near 1."""
        weights = np.where(self.is_constraint, 0, self.weights)
        return weights @ self.reach.sqrt() / np.sqrt(self.linear.shape[1]) + lengths(self.linear)

    @cached_property
    def is_separable(self) -> bool:
        """Whether no term involves two rows of θ."""
        return bool((np.diff(self.reach.indptr) <= 1).all())

    @cached_property
    def has_squares(self) -> bool:
        return any(isinstance(block.atom, Squared) for block in self.blocks)

    @cached_property
    def has_offset(self) -> bool:
        return bool(self.offset.any())

    @cached_property
    def inner_radii(self) -> Floats:
        """Any gradient whose rows are this short is a subgradient at 0 of the terms with no offset.

        Only terms that scale entries of θ, each once, are counted. Each takes a share of the
        gradient in proportion to its own radius, which is less if it spans several rows.
        """
        A, counts = self.matrix, np.diff(self.matrix.indptr)
        radii = np.zeros(len(self.weights))
        for atom, terms, _, _ in self.blocks:
            radii[terms] = self.weights[terms] * atom.inner_radius(self.sizes[terms])
        radii[self.term_of[(counts != 1) | (self.offset != 0)]] = 0
        radii /= np.sqrt(np.maximum(np.diff(self.reach.indptr), 1))
        by_entry = np.bincount(
            A.indices, abs(A.data) * radii[self.term_of].repeat(counts), A.shape[1]
        )
        repeats = np.diff(self._summed_by_term(A).indptr) < self.sizes
        if (radii[repeats] > 0).any():
            by_entry[:] = 0
        return by_entry.reshape(self.linear.shape).min(axis=1)

    # Values.

    def arguments(self, theta: Floats) -> Floats:
        """u = Aθ + b"""
        return self.matrix @ theta.ravel() + self.offset

    def combined(self, multipliers: Floats) -> Floats:
        """A'y, shaped like θ."""
        return (self.transposed @ multipliers).reshape(self.linear.shape)

    def term_values(self, u: Floats) -> Floats:
        """Each f_g(u_g), without its weight. A constraint gives its violation."""
        values = [atom.value(u[entries], starts) for atom, _, entries, starts in self.blocks]
        return np.concatenate([[], *values])

    def value(self, theta: Floats, units: Floats | float = 0.0) -> float:
        """Ω(θ). A constraint may be missed by a small share of θ's rows, or of their ``units``."""
        values = self.term_values(self.arguments(theta))
        if self.is_constraint.any():
            units = np.minimum(units, 1e100)
            sizes = np.sqrt(self.reach @ np.maximum(lengths(theta), units) ** 2)
            if not (values <= DOMAIN_ROUNDING * sizes)[self.is_constraint].all():
                return np.inf
            values[self.is_constraint] = 0
        return float(self.weights @ values + np.vdot(self.linear, theta) + self.constant)

    def conjugate(self, multipliers: Floats, lam: float) -> float:
        """The h with λΩ(θ) ≥ ⟨λc + A'y, θ⟩ − h for every θ. It may be infinite."""
        total = -lam * self.constant - float(multipliers @ self.offset)
        for atom, terms, entries, starts in self.blocks:
            total += atom.conjugate(multipliers[entries], starts, lam * self.weights[terms]).sum()
        return total

    # Related penalties.

    def on_rows(self, rows: Indices) -> tuple["AtomSum", Indices]:
        """Ω with θ's other rows at zero, up to a constant; and the entries of u that it has."""
        n_contrasts = self.linear.shape[1]
        part = self.transposed[(rows[:, None] * n_contrasts + np.arange(n_contrasts)).ravel()]
        is_kept = np.zeros(len(self.offset), bool)
        is_kept[part.indices] = True
        if self.has_offset:
            is_used = np.logical_or.reduceat(is_kept, self.starts[:-1])
            is_kept |= (self.offset != 0) & is_used[self.term_of]
        for atom, _, entries, _ in self.blocks:
            if (width := atom.width) > 1:
                is_kept[entries] = is_kept[entries].reshape(-1, width).any(axis=1).repeat(width)
        kept = is_kept.nonzero()[0]
        places = kept.searchsorted(part.indices).astype(part.indptr.dtype)
        renumbered = part.data, places, part.indptr
        transposed = sparse.csr_array(renumbered, shape=(part.shape[0], len(kept)))
        result = self._with_entries(kept, transposed.T.tocsr(), self.linear[rows])
        vars(result)["transposed"] = transposed
        return result, kept

    def with_row_weights(self, weights: Floats) -> "AtomSum":
        """A separable Ω, with each row's terms multiplied by its weight."""
        rows = self.reach.indices[self.reach.indptr[:-1]]
        linear = weights[:, None] * self.linear
        return replace(self, linear=linear, weights=weights[rows] * self.weights)

    def _with_entries(self, kept: Indices, matrix: sparse.csr_array, linear: Floats) -> "AtomSum":
        terms, starts = np.unique(self.term_of[kept], return_index=True)
        return replace(
            self,
            linear=linear,
            matrix=matrix,
            offset=self.offset[kept],
            starts=np.append(starts, len(kept)),
            weights=self.weights[terms],
            bounds=terms.searchsorted(self.bounds),
        )

    def _in_limit(self, limits: Iterable[Limit | None], kept: Any) -> "AtomSum":
        """The terms in the mask ``kept``, with no offset, and each block's atom at its limit."""
        parts = []
        for (_, terms, entries, _), limit in zip(self.blocks, limits, strict=True):
            if limit is not None:
                A, weights = self.matrix[entries], limit.factor * (self.weights * kept)[terms]
                parts.append(Terms(limit.atom, A, np.zeros(A.shape[0]), self.sizes[terms], weights))
        return AtomSum.of(parts, self.linear)

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether Ω(tθ) = tΩ(θ) for every t > 0, but for the constant."""
        unchanged = (block.atom.near_zero == Limit(block.atom) for block in self.blocks)
        return not self.has_offset and all(unchanged)

    @cached_property
    def far_away(self) -> "AtomSum":
        """The limit of Ω(tV)/t as t grows: Ω's recession function."""
        if self.is_homogeneous and not self.constant:
            return self
        return self._in_limit((block.atom.far_away for block in self.blocks), True)

    @cached_property
    def near_zero(self) -> "AtomSum | None":
        """Ω's slope at 0 along V. None if a term with an offset has a slope or a kink there."""
        if self.is_homogeneous and not self.constant:
            return self
        has_offset = np.bincount(self.term_of, self.offset != 0, len(self.weights)) > 0
        # An atom that is 0 at an offset with no zero entry is 0 all around it, as a loose bound is.
        is_flat = np.bincount(self.term_of, self.offset == 0, len(self.weights)) == 0
        is_flat &= self.term_values(self.offset) == 0
        is_flat &= self._terms_where(lambda atom: atom.width == 1)
        if (has_offset & ~is_flat).any():
            return None
        return self._in_limit((block.atom.near_zero for block in self.blocks), ~has_offset)
