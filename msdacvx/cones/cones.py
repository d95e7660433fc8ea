"""Products of the cones that Clarabel knows, with tests of membership that need no solver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import clarabel
import numpy as np

from msdacvx._utils.types import Floats, Indices


class Kind(Enum):
    ZERO = auto()
    NONNEGATIVE = auto()
    SECOND_ORDER = auto()
    SEMIDEFINITE = auto()  # The upper triangle by columns, with √2 on entries off the diagonal.
    EXPONENTIAL = auto()
    POWER = auto()


class Cone(NamedTuple):
    kind: Kind
    size: int = 1
    exponents: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Cones:
    """Consecutive blocks of rows. Block i lies in ``distinct[labels[i]]``."""

    distinct: tuple[Cone, ...]
    labels: Indices

    @classmethod
    def of(cls, runs: Sequence[tuple[Cone, int]]) -> "Cones":
        """From (cone, number of blocks) pairs."""
        distinct = {cone: i for i, cone in enumerate(dict.fromkeys(cone for cone, _ in runs))}
        labels = np.array([distinct[cone] for cone, _ in runs], dtype=np.intp)
        return cls(tuple(distinct), labels.repeat([count for _, count in runs]))

    @classmethod
    def from_cvxpy(cls, dims: Any) -> "Cones":
        """`compiler.verify_cvxpy` checks that this is cvxpy's order."""

        def runs(values: Sequence[Any]) -> list[tuple[Any, int]]:
            return [(value, len(list(run))) for value, run in groupby(values)]

        exponents = [(a, 1 - a) for a in dims.p3d] + [tuple(a) for a in getattr(dims, "pnd", [])]
        return cls.of(
            [
                (Cone(Kind.ZERO), dims.zero),
                (Cone(Kind.NONNEGATIVE), dims.nonneg),
                *((Cone(Kind.SECOND_ORDER, size), count) for size, count in runs(dims.soc)),
                *((Cone(Kind.SEMIDEFINITE, m * (m + 1) // 2), k) for m, k in runs(dims.psd)),
                (Cone(Kind.EXPONENTIAL, 3), dims.exp),
                *((Cone(Kind.POWER, len(a) + 1, a), count) for a, count in runs(exponents)),
            ]
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __add__(self, other: "Cones") -> "Cones":
        labels = np.concatenate([self.labels, other.labels + len(self.distinct)])
        return Cones(self.distinct + other.distinct, labels)

    def select(self, blocks: Indices) -> "Cones":
        return Cones(self.distinct, self.labels[blocks])

    @cached_property
    def sizes(self) -> Indices:
        return np.array([cone.size for cone in self.distinct], dtype=np.intp)[self.labels]

    @cached_property
    def starts(self) -> Indices:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def block_of_row(self) -> Indices:
        return np.arange(len(self)).repeat(self.sizes)

    def block_maximum(self, values: Floats) -> Floats:
        """For each row, the largest of ``values`` in its block."""
        if len(self) == 0:
            return values
        return np.maximum.reduceat(values, self.starts)[self.block_of_row]

    def for_clarabel(self) -> list[Any]:
        cones: list[Any] = []
        edges = np.flatnonzero(np.diff(self.labels, prepend=-1, append=-1))
        for label, count in zip(self.labels[edges[:-1]], np.diff(edges).tolist(), strict=True):
            cones += _for_clarabel(self.distinct[label], count)
        return cones

    def into_dual(self, z: Floats) -> Floats:
        """A point of the dual cone: z itself if it is one, and otherwise one near it."""
        z = z.copy()
        for cone, rows in self.groups():
            z[rows] = _into_dual(cone, z[rows])
        return z

    def first_rows(self, kind: Kind) -> Indices:
        of_kind = np.array([cone.kind is kind for cone in self.distinct], dtype=bool)
        return self.starts[of_kind[self.labels]]

    @property
    def is_symmetric(self) -> bool:
        """Whether there is no power or exponential cone."""
        return not any(len(self.first_rows(kind)) for kind in (Kind.POWER, Kind.EXPONENTIAL))

    @property
    def is_polishable(self) -> bool:
        """Whether every curved cone is of second order, so that `polish` can treat them all."""
        return self.is_symmetric and len(self.first_rows(Kind.SEMIDEFINITE)) == 0

    def violation(self, s: Floats) -> Floats:
        """By how much each row would have to move for s to lie in the cone."""
        violation = np.abs(s)
        for cone, rows in self.groups():
            if cone.kind is not Kind.ZERO:
                mapped = _as_dual(cone, s[rows])
                violation[rows] = np.abs(_into_dual(cone, mapped) - mapped)
        return violation

    def interior(self) -> Floats:
        """A point of order 1 inside each cone."""
        point = np.zeros(self.sizes.sum())
        for cone, rows in self.groups():
            point[rows] = _interior(cone)
        return point

    def groups(self) -> Iterator[tuple[Cone, Indices]]:
        """Each distinct cone, with the rows of its blocks."""
        for label in np.unique(self.labels):
            cone = self.distinct[label]
            yield cone, self.starts[self.labels == label, None] + np.arange(cone.size)


def _side(cone: Cone) -> int:
    return int((2 * cone.size) ** 0.5)


def _for_clarabel(cone: Cone, count: int) -> list[Any]:
    match cone.kind:
        case Kind.ZERO:
            return [clarabel.ZeroConeT(count)]
        case Kind.NONNEGATIVE:
            return [clarabel.NonnegativeConeT(count)]
        case Kind.SECOND_ORDER:
            return [clarabel.SecondOrderConeT(cone.size)] * count
        case Kind.SEMIDEFINITE:
            return [clarabel.PSDTriangleConeT(_side(cone))] * count
        case Kind.EXPONENTIAL:
            return [clarabel.ExponentialConeT()] * count
    if cone.size == 3:
        return [clarabel.PowerConeT(cone.exponents[0])] * count
    return [clarabel.GenPowerConeT(list(cone.exponents), 1)] * count


def _interior(cone: Cone) -> Floats:
    match cone.kind:
        case Kind.ZERO:
            return np.zeros(1)
        case Kind.SEMIDEFINITE:
            return np.eye(_side(cone))[_triangle(_side(cone))[:2]]
        case Kind.EXPONENTIAL:
            return np.array([-1.0, 1.0, 1.0])
        case Kind.POWER:
            return np.append(np.ones(cone.size - 1), 0)
    return np.append(1.0, np.zeros(cone.size - 1))


def _as_dual(cone: Cone, blocks: Floats) -> Floats:
    """The linear map that takes a cone onto its dual."""
    if cone.kind is Kind.EXPONENTIAL:
        return blocks[:, [1, 0, 2]] * [-1, -1, 1 / np.e]
    return blocks * [*cone.exponents, 1] if cone.kind is Kind.POWER else blocks


def _into_dual(cone: Cone, blocks: Floats) -> Floats:
    """Move each block into the dual cone. This is not always the nearest point.

    Where it can, it keeps the multiplier of the bound t in f(x) ≤ t, which t's cost determines.
    """
    match cone.kind:
        case Kind.ZERO:
            return blocks
        case Kind.NONNEGATIVE:
            return np.maximum(blocks, 0)
        case Kind.SECOND_ORDER:
            height = np.maximum(blocks[:, :1], 0)
            return np.hstack([height, _shortened(blocks[:, 1:], height)])
        case Kind.SEMIDEFINITE:
            return _clip_eigenvalues(blocks, _side(cone))
        case Kind.EXPONENTIAL:  # The closure of u < 0, w > 0 and v ≥ u − u·log(−u/w).
            u, v, w = blocks.T
            inside = (u < 0) & (w > 0)
            u, w = np.where(inside, u, 0), np.maximum(w, 0)
            logs = np.log(np.where(inside, -u, 1)) - np.log(np.where(inside, w, 1))
            return np.column_stack([u, np.maximum(v, u - u * logs), w])
    factors, exponents = np.maximum(blocks[:, :-1], 0), np.array(cone.exponents)
    height = np.prod((factors / exponents) ** exponents, axis=1, keepdims=True)
    return np.hstack([factors, _shortened(blocks[:, -1:], height)])


def _shortened(vectors: Floats, limits: Floats) -> Floats:
    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors * np.divide(limits, sizes, out=np.ones_like(sizes), where=sizes > limits)


def _triangle(side: int) -> tuple[Indices, Indices, Floats]:
    """The row, column and weight of each entry of a semidefinite block."""
    rows, columns = np.tril_indices(side)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def as_matrices(blocks: Floats, side: int) -> Floats:
    """The symmetric matrices that semidefinite blocks stand for."""
    rows, columns, weights = _triangle(side)
    matrices = np.zeros((len(blocks), side, side))
    matrices[:, rows, columns] = matrices[:, columns, rows] = blocks / weights
    return matrices


def _clip_eigenvalues(blocks: Floats, side: int) -> Floats:
    rows, columns, weights = _triangle(side)
    values, vectors = np.linalg.eigh(as_matrices(blocks, side))
    excess = (vectors * np.minimum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
    return blocks - excess[:, rows, columns] * weights
