"""The atoms: convex functions f of a short vector u, each with its conjugate f*.

A term of a penalty is r·f(u), where the radius r is λ times the term's weight. Its multiplier y has
the shape of u, and at the optimum is a subgradient of r·f at u.

To add an atom, write its class here, and say in `reading` which cvxpy expression it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from msdacvx._utils.jit import inlined
from msdacvx._utils.thresholds import BALL_ROUNDING
from msdacvx._utils.types import Floats, Indices


class Limit(NamedTuple):
    """What an atom looks like from very near or very far: ``factor`` times another."""

    atom: "Atom"
    factor: float = 1.0


class ProxPoint(NamedTuple):
    """Multipliers, and the Jacobian of the prox that gave them.

    That has a block for each term: diag(diagonal) + c·spike·spike', for a factor c.
    """

    y: Floats
    diagonal: Floats
    spike: Floats


class RankOnes(NamedTuple):
    """The matrix Σ_i factors[i]·v_i·v_i'. The vectors v_i are laid out as a CSR matrix's rows."""

    values: Floats
    entries: Indices
    starts: Indices
    factors: Floats


@dataclass(frozen=True)
class Atom(ABC):
    """A convex function with f(0) = 0 and no negative value.

    `value` and `conjugate` are plain numpy, and are all that a duality gap uses. They take many
    terms at once: their arguments lie end to end, and ``starts`` says where each begins.
    """

    parameter: float = 1.0
    is_constraint: ClassVar[bool] = False  # Then f is 0 or infinite, and `value` is the violation.
    # Whether a zero entry of u can have a non-zero multiplier, beside entries that are not zero.
    holds_zeros: ClassVar[bool] = False

    @abstractmethod
    def value(self, u: Floats, starts: Indices) -> Floats: ...

    @abstractmethod
    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        """The conjugate of r·f at y, which may be infinite."""

    @staticmethod
    @abstractmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        """Overwrite y, at one term's entries, with the prox of step·(r·f)* there.

        Also fill in the Jacobian, and return its factor c. numba compiles this method.
        """

    @property
    def near_zero(self) -> Limit | None:
        """The limit of f(tu)/t as t falls to 0, which sets λ_max. None if that is 0."""
        return Limit(self)

    @property
    def far_away(self) -> Limit:
        """The limit of f(tu)/t as t grows, which sets the floor."""
        return Limit(self)

    @property
    def width(self) -> int:
        """Zeros may be left out of u without changing f, in runs of this many."""
        return 1

    def inner_radius(self, sizes: Indices) -> Floats | float:
        """The radius of a Euclidean ball of subgradients at 0, for arguments of these sizes."""
        return 0.0

    def more_curvature(self, point: Floats, starts: Indices, radii: Floats) -> Iterator[RankOnes]:
        """The parts of the prox's Jacobian at ``point`` that `dual_prox` has no room for."""
        return iter(())


def _one(u: Floats, starts: Indices) -> Floats:
    return np.add.reduceat(np.abs(u), starts)


def _two(u: Floats, starts: Indices) -> Floats:
    return np.sqrt(np.add.reduceat(u * u, starts))


def _largest(u: Floats, starts: Indices) -> Floats:
    return np.maximum.reduceat(np.abs(u), starts)


def _within(sizes: Floats, radii: Floats) -> Floats:
    """The indicator of a ball: 0 inside, and infinite outside."""
    return np.where(sizes <= radii * (1 + BALL_ROUNDING), 0, np.inf)


def _non_negative(y: Floats, starts: Indices) -> Floats:
    return np.where(np.minimum.reduceat(y, starts) >= 0, 0, np.inf)


@inlined
def _shrink_into_ball(at: ProxPoint, term: range, radius: float, share: float) -> float:
    """Multiply y by ``share``, or by less if that would leave it outside a Euclidean ball."""
    square = 0.0
    for i in term:
        square += at.y[i] * at.y[i]
    is_outside = share * share * square > radius * radius
    share = radius / np.sqrt(square) if is_outside else share
    for i in term:
        at.diagonal[i], at.spike[i], at.y[i] = share, at.y[i], share * at.y[i]
    return -share / square if is_outside else 0.0


@inlined
def _split_at_level(
    at: ProxPoint, term: range, total: float, slope: float, keeps_excess: bool
) -> float:
    """Keep the part of y above a level, or the part below it.

    That level solves Σ(|y_i| − level)₊ = total + slope·level. Michelot's (1986) iteration finds it:
    each pass drops the entries below the last level.
    """
    level, count = 0.0, -1
    while True:
        above, remaining = 0.0, 0
        for i in term:
            if abs(at.y[i]) > level:
                above, remaining = above + abs(at.y[i]), remaining + 1
        if remaining in (count, 0):
            break
        level, count = max((above - total) / (remaining + slope), level), remaining
    for i in term:
        is_above, clipped = abs(at.y[i]) >= level, min(max(at.y[i], -level), level)
        at.diagonal[i], at.spike[i] = is_above == keeps_excess, is_above * np.sign(at.y[i])
        at.y[i] = at.y[i] - clipped if keeps_excess else clipped
    return (-1 if keeps_excess else 1) / (count + slope) if level > 0 else 0.0


@inlined
def _clip(at: ProxPoint, term: range, low: float, high: float, share: float) -> float:
    """Multiply y by ``share``, and bring each entry within an interval."""
    for i in term:
        at.diagonal[i] = share * (low < share * at.y[i] < high)
        at.y[i] = min(max(share * at.y[i], low), high)
    return 0.0


class Norm1(Atom):
    """‖u‖₁. A term with one entry is an absolute value."""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _one(u, starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _within(_largest(y, starts), radii)

    def inner_radius(self, sizes: Indices) -> float:
        return 1.0

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _clip(at, term, -radius, radius, 1.0)


class Norm2(Atom):
    """‖u‖₂"""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _two(u, starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _within(_two(y, starts), radii)

    def inner_radius(self, sizes: Indices) -> float:
        return 1.0

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _shrink_into_ball(at, term, radius, 1.0)


class NormInf(Atom):
    """‖u‖∞"""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _largest(u, starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _within(_one(y, starts), radii)

    def inner_radius(self, sizes: Indices) -> Floats:
        return 1 / np.sqrt(sizes)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _split_at_level(at, term, radius, 0.0, True)


class Hinge(Atom):
    """max(0, u_1, u_2, …). A term with one entry is cvxpy's ``pos``."""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _largest(np.maximum(u, 0), starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _within(_one(y, starts), radii) + _non_negative(y, starts)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        _clip(at, term, 0.0, np.inf, 1.0)
        factor = _split_at_level(at, term, radius, 0.0, True)
        for i in term:
            at.diagonal[i] = at.y[i] > 0
        return factor


class PositiveNorm2(Atom):
    """‖max(u, 0)‖₂, as in the cooperative lasso."""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _two(np.maximum(u, 0), starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _within(_two(y, starts), radii) + _non_negative(y, starts)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        _clip(at, term, 0.0, np.inf, 1.0)
        factor = _shrink_into_ball(at, term, radius, 1.0)
        for i in term:
            at.diagonal[i] *= at.y[i] > 0
        return factor


class Huber(Atom):
    """‖u‖₂² up to the length ``parameter``, and linear in the length beyond it, as in cvxpy."""

    def value(self, u: Floats, starts: Indices) -> Floats:
        size = _two(u, starts)
        inner = np.minimum(size, self.parameter)
        return inner * (2 * size - inner)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        size = _two(y, starts)
        return size**2 / (4 * radii) + _within(size, 2 * self.parameter * radii)

    @property
    def near_zero(self) -> None:
        return None

    @property
    def far_away(self) -> Limit:
        return Limit(Norm2(), 2 * self.parameter)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        share = 2 * radius / (2 * radius + step)
        return _shrink_into_ball(at, term, 2 * parameter * radius, share)


class Squared(Atom):
    """The square of a norm or a hinge. It is flat at 0, and allows no ray along which it grows."""

    @property
    def near_zero(self) -> None:
        return None

    @property
    def far_away(self) -> Limit:
        return Limit(Zero())


class SquaredNorm1(Squared):
    """‖u‖₁², as in the exclusive lasso."""

    holds_zeros = True

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _one(u, starts) ** 2

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _largest(y, starts) ** 2 / (4 * radii)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _split_at_level(at, term, 0.0, step / (2 * radius), False)


class SquaredNorm2(Squared):
    """‖u‖₂², the sum of squares."""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _two(u, starts) ** 2

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _two(y, starts) ** 2 / (4 * radii)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _clip(at, term, -np.inf, np.inf, 2 * radius / (2 * radius + step))


class SquaredNormInf(Squared):
    """‖u‖∞²"""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _largest(u, starts) ** 2

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _one(y, starts) ** 2 / (4 * radii)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _split_at_level(at, term, 0.0, 2 * radius / step, True)


class SquaredHinge(Squared):
    """Σ_i max(0, u_i)²"""

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _two(np.maximum(u, 0), starts) ** 2

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _two(y, starts) ** 2 / (4 * radii) + _non_negative(y, starts)

    @property
    def far_away(self) -> Limit:
        return Limit(NonPositive())

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _clip(at, term, 0.0, np.inf, 2 * radius / (2 * radius + step))


class Zero(Atom):
    """The constraint u = 0."""

    is_constraint = True

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _largest(u, starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return np.zeros(len(starts))

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _clip(at, term, -np.inf, np.inf, 1.0)


class NonPositive(Atom):
    """The constraint u ≤ 0."""

    is_constraint = True

    def value(self, u: Floats, starts: Indices) -> Floats:
        return _largest(np.maximum(u, 0), starts)

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        return _non_negative(y, starts)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        return _clip(at, term, 0.0, np.inf, 1.0)


class Nuclear(Atom):
    """The sum of the singular values of a matrix with ``parameter`` columns, listed row by row."""

    @property
    def width(self) -> int:
        return int(self.parameter)

    def _matrices(self, u: Floats, starts: Indices) -> list[Floats]:
        return [part.reshape(-1, self.width) for part in np.split(u, starts[1:])]

    def value(self, u: Floats, starts: Indices) -> Floats:
        return np.array([np.linalg.norm(each, "nuc") for each in self._matrices(u, starts)])

    def conjugate(self, y: Floats, starts: Indices, radii: Floats) -> Floats:
        largest = [np.linalg.norm(each, 2) for each in self._matrices(y, starts)]
        return _within(np.array(largest), radii)

    @staticmethod
    def dual_prox(
        at: ProxPoint, term: range, radius: float, step: float, parameter: float
    ) -> float:
        y = at.y[term.start : term.stop]
        matrix = y.reshape(-1, int(parameter))
        left, values, right = np.linalg.svd(matrix, False)
        if values[0] > radius:
            y[:] = ((left * np.minimum(values, radius)) @ right).ravel()
        at.diagonal[term.start : term.stop] = 1.0
        return 0.0

    def more_curvature(self, point: Floats, starts: Indices, radii: Floats) -> Iterator[RankOnes]:
        for matrix, start, radius in zip(self._matrices(point, starts), starts, radii, strict=True):
            yield from _clipping_jacobian(matrix, start + np.arange(matrix.size), radius)


def _clipping_jacobian(matrix: Floats, entries: Indices, radius: float) -> Iterator[RankOnes]:
    """The Jacobian of clipping a matrix's singular values at ``radius``, less the identity.

    Each row's part along a right singular vector shrinks as that singular value does. Within the
    span of the singular vectors, the symmetric and the skew part of a move have their own rates
    (Lewis and Sendov, 2001).
    """
    if len(matrix) < matrix.shape[1]:
        matrix, entries = matrix.T, entries.reshape(matrix.shape).T.ravel()
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    values = np.maximum(values, 1e-100 * radius)
    clipped, (height, width), rank = np.minimum(values, radius), matrix.shape, len(values)
    shares, gaps = clipped / values, values[:, None] - values
    is_tied = np.abs(gaps) <= 1e-12 * values[0]
    even = np.where(is_tied, values < radius, (clipped[:, None] - clipped) / (gaps + is_tied))
    odd = (clipped[:, None] + clipped) / (values[:, None] + values)
    coupling = np.diag(((even + odd) / 2 - shares).ravel())
    pairs = np.arange(rank**2)
    coupling[pairs, pairs.reshape(rank, rank).T.ravel()] += ((even - odd) / 2).ravel()
    rates, mixtures = np.linalg.eigh(coupling)
    across = (left @ mixtures.T.reshape(-1, rank, rank) @ right).ravel()
    starts = matrix.size * np.arange(rank**2 + 1)
    yield RankOnes(across, np.tile(entries, rank**2), starts, rates)
    by_row = entries.reshape(height, 1, width).repeat(rank, axis=1).ravel()
    starts = width * np.arange(height * rank + 1)
    yield RankOnes(np.tile(right.ravel(), height), by_row, starts, np.tile(shares - 1, height))
