"""An augmented Lagrangian with semismooth Newton steps, for a sum of atoms on a working set.

Each term is replaced by its Moreau envelope, shifted by its multiplier. That rounds off the kinks,
so Newton's method applies, and the true solution is still the fixed point. A proximal term keeps
each Newton system definite. This is Rockafellar's (1976) proximal method of multipliers, with the
inner solver of Li, Sun and Toh (2018).

The envelopes' *stiffness* has no units. At a stiffness of 1, a term at its kink is as curved as the
loss. Each update of the multipliers cuts their error by about the stiffness, but a stiffer envelope
needs more Newton steps, so the stiffness grows as the solution nears.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms.catalogue import ProxPoint, RankOnes
from msdacvx.atoms.subgradients import project
from msdacvx.atoms.sums import AtomSum
from msdacvx.problem.factor import Factor
from msdacvx.solvers.newton.systems import NewtonSystems

_FIRST_STIFFNESS, _MOST_STIFFNESS = 300.0, 1e6
_PROXIMAL = 0.03  # The proximal term's curvature is this share of the loss's, over the stiffness.
_DAMPING = 0.3  # More gives shorter steps, which cross fewer kinks.
_INEXACTNESS = 10.0  # The multipliers are updated once the gradient is this near to their error.
_EASY_STEPS, _MOST_STEPS = 8, 25  # For one update. The stiffness then grows slowly, or falls.
_MOST_TRIALS = 30  # In one line search.


class Iterate(NamedTuple):
    theta: Floats
    multipliers: Floats
    is_solved: bool = False


class _Envelope(NamedTuple):
    """The atoms' envelopes at one θ. Their gradient in u is ``prox.y``."""

    point: Floats  # y + σu
    prox: ProxPoint
    factors: Floats


class Lagrangian:
    """½ tr(θ'(Σ + diag(ridges))θ) − ⟨δ, θ⟩ + λΩ(θ), with the rows outside ``rows`` held at zero.

    ``curvature`` is the diagonal of that matrix, or a positive stand-in.
    """

    def __init__(
        self, factor: Factor, omega: AtomSum, rows: Indices, ridges: Floats, curvature: Floats
    ) -> None:
        self.omega, self.entries = omega.on_rows(rows)
        self._systems, width = NewtonSystems(factor.subset(rows), self.omega), omega.linear.shape[1]
        self._ridges, self._curvature = ridges[rows].repeat(width), curvature[rows].repeat(width)
        A = self.omega.matrix
        entries = np.arange(A.shape[0]).repeat(np.diff(A.indptr))
        gives = np.bincount(entries, A.data**2 / self._curvature[A.indices], A.shape[0])
        # Each term's σ at a stiffness of 1 is the loss's curvature along its stiffest entry.
        gives = np.where(gives > 0, gives, np.inf)
        self._unit_steps = 1 / np.minimum.reduceat(gives, self.omega.starts[:-1])
        self._positions = np.arange(len(self.entries) + 1)

    def solve(
        self,
        delta: Floats,
        lam: float,
        start: Iterate,
        allowed: Floats,
        max_steps: int,
        on_drift: Callable[[Floats], None] = lambda _: None,
    ) -> Iterate:
        """Improve θ and its multipliers until each row's residual is within ``allowed``.

        ``on_drift`` is shown each long move of θ, which may be a ray.
        """
        omega, systems, shape, curvature = self.omega, self._systems, delta.shape, self._curvature
        x, y, count = start.theta.ravel(), start.multipliers, 0
        target, allowed = (delta - lam * omega.linear).ravel(), allowed.repeat(shape[1])
        self._radii, force = lam * omega.weights, np.abs(target).mean() or lam
        stiffness = _FIRST_STIFFNESS / max(1, _length(x, curvature, force))
        while count < max_steps:
            # Near the floor θ is long, and the loss is far flatter along it than Σ's diagonal is.
            # Near λ_max it is short, and so must be the distance over which its kinks are rounded.
            size = _length(x, curvature, force)
            stiffness = min(stiffness, _MOST_STIFFNESS / size)
            centre, self._steps = x, stiffness * self._unit_steps
            self._entry_steps = self._steps[omega.term_of]
            anchor = _PROXIMAL / (stiffness * max(1, size) ** 2) * curvature
            diagonal, width = self._ridges + anchor, force / (stiffness * curvature)
            slope = systems.covariance_times(x) + self._ridges * x - target
            envelope = self._envelope(y + self._entry_steps * omega.arguments(x))
            for inner in range(_MOST_STEPS + 1):
                gradient = slope + omega.transposed @ envelope.prox.y
                error = np.abs(gradient / allowed).max()
                # This bounds how far θ is from the kinks at which the multipliers put it.
                change = omega.magnitudes @ np.abs(envelope.prox.y - y)
                distance = (change / allowed).max() / stiffness
                if not error > max(0.5, _INEXACTNESS * distance / max(1, size) * (inner > 0)):
                    break
                if inner == _MOST_STEPS or count == max_steps:
                    break
                # Damping in inverse proportion to an entry's size keeps it from overshooting zero.
                damping = _DAMPING * np.abs(gradient).mean() / (np.abs(x) + width)
                step = systems.solver(diagonal + damping, self._jacobian(envelope))(-gradient)
                bend = systems.covariance_times(step) + diagonal * step
                length, envelope = self._line_search(envelope, step, slope, bend)
                x, slope, count = x + length * step, slope + length * bend, count + 1
            y, drift = envelope.prox.y, x - centre
            is_at_kinks = distance <= min(0.3, 30 * size)
            if is_at_kinks and error + np.abs(anchor * drift / allowed).max() <= 1:
                return Iterate(x.reshape(shape), y, True)
            if not np.isfinite(error):
                return start._replace(is_solved=False)
            if np.abs(curvature * drift).max() > 10 * force:
                on_drift(drift.reshape(shape))
            growth = 10 if inner < _EASY_STEPS else 2 if inner < _MOST_STEPS else 0.3
            stiffness, count = growth * stiffness, count + (inner == 0)
        return Iterate(x.reshape(shape), y)

    def _envelope(self, point: Floats) -> _Envelope:
        return _Envelope(point, *project(self.omega, point.copy(), self._radii, self._steps))

    def _jacobian(self, envelope: _Envelope) -> list[RankOnes]:
        """σJ, the envelopes' Hessian in u."""
        omega, (point, prox, factors), each = self.omega, envelope, self._positions[:-1]
        parts = [
            RankOnes(np.ones(len(each)), each, self._positions, self._entry_steps * prox.diagonal),
            RankOnes(prox.spike, each, omega.starts, self._steps * factors),
        ]
        for atom, terms, entries, starts in omega.blocks:
            for part in atom.more_curvature(point[entries], starts, self._radii[terms]):
                places = part.entries + entries.start
                factors = self._entry_steps[places[0]] * part.factors
                parts.append(part._replace(entries=places, factors=factors))
        return parts

    def _line_search(
        self, start: _Envelope, step: Floats, slope: Floats, bend: Floats
    ) -> tuple[float, _Envelope]:
        """A length at which the slope along ``step`` is small, or 1; and the envelopes there.

        ``slope`` is the quadratic part's gradient, and ``bend`` its change over the step. False
        position on the slope needs no objective, whose changes are lost in rounding much sooner.
        """
        moved, linear, curvature = self.omega.matrix @ step, slope @ step, bend @ step
        shift, initial = self._entry_steps * moved, linear + start.prox.y @ moved
        length, below, above = 1.0, (0.0, initial), None
        for _ in range(_MOST_TRIALS):
            tried, envelope = length, self._envelope(start.point + length * shift)
            now = linear + length * curvature + envelope.prox.y @ moved
            if not initial < 0 or (now <= -0.1 * initial and (not above or now >= 0.3 * initial)):
                break
            below, above = (below, (length, now)) if not now <= 0 else ((length, now), above)
            assert above is not None
            share = min(0.8, max(0.2, below[1] / (below[1] - above[1])))
            length = below[0] + share * (above[0] - below[0])
        return tried, envelope


def _length(x: Floats, curvature: Floats, force: float) -> float:
    """θ's typical entry, over the move that a typical gradient would cause in that entry alone."""
    return max(float(np.sqrt(np.mean((curvature * x) ** 2))) / force, 1e-6)
