"""The exact path of the group lasso, followed down from λ_max from one active set to the next.

For two classes this is the lasso's homotopy (Osborne, Presnell and Turlach, 2000), or LARS. For
more it is a predictor-corrector method, which locates each event by Newton's method in λ.

Write row j of θ as η_j·u_j, with its length η_j and a unit vector u_j. On the active set the
optimality conditions say that (λI + Σ·diag(η))·u = δ. That gives u from η, and leaves one equation
for each row: ‖u_j‖ = 1. These are smooth even where an η_j passes through zero, and for two classes
η is linear in λ. Derivatives are taken as λ falls.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msdacvx._utils.errors import SolverError
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem import Problem

_NEWTON_STEPS = 12
# An event is a row entering or leaving the support. A row's slack is its distance from its event.
_RESOLUTION = 1e-11  # Events within this share of λ count as simultaneous.
_FLAT = 1e-9  # A slack that changes more slowly counts as constant, as a duplicate column's is.
_LAMBDA_STEP, _THETA_STEP = 0.8, 0.3  # On a curved path, a step changes each by at most this share.
_FLOOR_DISTANCE = 1e-6  # If θ grows without bound, the path ends this share of λ above the floor.


class Point:
    """Row lengths η (``norms``) on an active set. They give a solution when ``error`` is zero."""

    def __init__(
        self, problem: Problem, active: Indices, gram: Floats, lam: float, norms: Floats
    ) -> None:
        self.problem, self.active, self.gram = problem, active, gram
        self.lam, self.norms = lam, norms
        # In the units that give each feature unit variance, pivots do not depend on its own.
        units = np.sqrt(problem.squared_units[active])[:, None]
        system, delta = gram * norms + lam * np.eye(len(active)), problem.delta[active]
        self._inverse = np.linalg.inv(system / units * units.T) * units / units.T
        self.directions = self._inverse @ delta
        self.directions += self._inverse @ (delta - system @ self.directions)
        self.error = (lengths(self.directions) ** 2 - 1) / 2

    @classmethod
    def on(cls, problem: Problem, active: Indices, lam: float, norms: Floats) -> "Point":
        return cls(problem, active, problem.factor.gram(active, active), lam, norms)

    @property
    def rows(self) -> Floats:
        return self.norms[:, None] * self.directions

    @cached_property
    def _coupling(self) -> Floats:
        return self._inverse @ self.gram

    @cached_property
    def jacobian(self) -> Floats:
        """The Jacobian of ``-error`` with respect to η, which is positive semidefinite."""
        return self._coupling * (self.directions @ self.directions.T)

    def _solve(self, right: Floats) -> Floats:
        scale = np.sqrt(np.abs(np.diag(self.jacobian)))
        return np.linalg.solve(self.jacobian / np.outer(scale, scale), right / scale) / scale

    @cached_property
    def norm_rates(self) -> Floats:
        return self._solve(np.einsum("jk,jk->j", self.directions, self._inverse @ self.directions))

    @property
    def rounding(self) -> float:
        """The error to expect in a direction or a rate. They are differences, divided by λ."""
        return 1e-14 * self.problem.delta_size / self.lam if self.lam > 0 else 0.0

    @cached_property
    def row_rates(self) -> Floats:
        growth = self.norm_rates[:, None] * self.directions
        turning = self._inverse @ self.directions - self._coupling @ growth
        return growth + self.norms[:, None] * turning

    @cached_property
    def gradient_and_rate(self) -> tuple[Floats, Floats]:
        """δ − Σθ on every row, and its derivative as λ falls."""
        both, factor = np.hstack([self.rows, self.row_rates]), self.problem.factor
        products, rates = np.hsplit(factor.correlate(factor.project(self.active, both.T)).T, 2)
        return self.problem.delta - products, -rates

    def moved_to(self, lam: float) -> "Point | None":
        """Follow the tangent, and correct by Newton's method. None if that does not converge."""
        norms, previous = self.norms + (self.lam - lam) * self.norm_rates, np.inf
        for _ in range(_NEWTON_STEPS):
            try:
                point = Point(self.problem, self.active, self.gram, lam, norms)
                size = np.abs(point.error).max(initial=0)
                if size <= 1e-13 or previous / 4 < size <= max(1e-8, point.rounding):
                    return point
                if not size < min(previous, 0.3):
                    return None
                norms, previous = norms + point._solve(point.error), size  # noqa: SLF001
            except np.linalg.LinAlgError:
                return None
        return None


class Step(NamedTuple):
    """A point of the path, with the active set that holds just below its λ."""

    lam: float
    active: Indices
    norms: Floats
    is_knot: bool


class ReachedFloor(Exception):  # noqa: N818
    """The path has met the floor. The argument is the last λ that has a solution."""


def follow(problem: Problem, lowest: float) -> Iterator[Step]:
    """Steps from λ_max to just above ``lowest``. It raises `ReachedFloor` if that comes first."""
    point = Point.on(problem, np.empty(0, np.intp), problem.delta_size, np.empty(0))
    forced, n_repeats = None, 0
    while point.lam > lowest * (1 + _RESOLUTION):
        before, point = set(point.active.tolist()), _pivot(point, forced)
        yield Step(point.lam, point.active, point.norms, before != set(point.active.tolist()))
        lam, (point, forced) = point.lam, _advance(point, lowest)
        n_repeats = n_repeats + 1 if point.lam > lam * (1 - 100 * _RESOLUTION) else 0
        if n_repeats > 50 + 2 * len(point.active):
            raise SolverError(
                f"Rounding hides which rows enter and leave near λ = {lam:.9g}. Stop above that, "
                "with min_ratio."
            )


def _slacks(point: Point) -> tuple[Floats, Floats]:
    """How far each row is from its event, in the units of λ, and the rate of that."""
    gradient, rate = point.gradient_and_rate
    sizes = lengths(gradient)
    slacks = point.lam - sizes
    rates = -1 - np.einsum("jk,jk->j", gradient, rate) / np.where(sizes > 0, sizes, 1)
    rates[np.abs(rates) <= _rate_errors(point)] = 0
    variances = point.problem.squared_units[point.active]
    slacks[point.active] = point.norms * variances
    rates[point.active] = point.norm_rates * variances
    return slacks, rates


def _rate_errors(point: Point) -> Floats:
    """Rounding in the rate of each row's gradient. It grows near λ = 0, and where θ moves fast."""
    units = np.sqrt(point.problem.squared_units)
    return point.rounding + 1e-13 * units * (units[point.active] @ np.abs(point.norm_rates))


def _pivot(point: Point, forced: int | None) -> Point:
    """Let rows at their events enter or leave, the first by position each time (Murty's rule)."""
    for _ in range(1000 + 20 * point.problem.n_features):
        slacks, rates = _slacks(point)
        is_active = np.isin(np.arange(len(slacks)), point.active)
        reached = slacks <= _RESOLUTION * point.lam * np.maximum(np.abs(rates), 1)
        due = np.flatnonzero(reached & (rates < np.where(is_active, _FLAT, -_FLAT)))
        if forced is None and len(due) == 0:
            return point
        row = int(due[0]) if forced is None else forced
        if is_active[row]:
            kept = point.active != row
            point = Point.on(point.problem, point.active[kept], point.lam, point.norms[kept])
        else:
            point = _admit(point, row)
        if forced is not None:
            return point
    raise SolverError(f"Too many rows are tied at λ = {point.lam:.9g}.")


def _admit(point: Point, row: int) -> Point:
    """Add a row to the active set. If that makes the set singular, another row must leave."""
    problem, lam = point.problem, point.lam
    larger = Point.on(problem, np.append(point.active, row), lam, np.append(point.norms, 0))
    jacobian = larger.jacobian
    ray = np.append(-np.linalg.solve(jacobian[:-1, :-1], jacobian[:-1, -1]), 1)
    has_room = len(point.active) < problem.freedom * problem.delta.shape[1]
    if has_room and jacobian[-1] @ ray > 1e-11 * jacobian[-1, -1]:
        return larger
    # θ can move along the ray at no cost. It jumps until a row reaches zero; if none does, the
    # objective is unbounded at any smaller λ.
    sizes = ray * np.sqrt(problem.squared_units[larger.active])
    shrinking = np.flatnonzero(sizes < -_FLAT * np.abs(sizes).max())
    if len(shrinking) == 0:
        raise ReachedFloor(lam)
    distances = larger.norms[shrinking] / -ray[shrinking]
    kept = np.arange(len(ray)) != shrinking[distances.argmin()]
    return Point.on(problem, larger.active[kept], lam, (larger.norms + distances.min() * ray)[kept])


def _distance_to_event(point: Point) -> float:
    """The fall h in λ to the next event, on the tangent. A row enters at ‖g + h·g'‖ = λ − h."""
    (gradient, rate), lam = point.gradient_and_rate, point.lam
    a, b = lengths(rate) ** 2 - 1, np.einsum("jk,jk->j", gradient, rate) + lam
    c = np.minimum(lengths(gradient) ** 2 - lam**2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(b * b - a * c)
        distances = np.where(b > 0, -c / (b + root), (root - b) / a)
        is_flat = np.abs(b) <= (_FLAT + _rate_errors(point)) * lam
        distances[is_flat & (c >= -_FLAT * lam**2)] = np.inf
        distances[point.active] = -point.norms / np.minimum(point.norm_rates, -0.0)
    return float(distances[distances > 0].min(initial=np.inf))


def _advance(point: Point, lowest: float) -> tuple[Point, int | None]:
    """Step down in λ without passing an event.

    If rounding prevents any step, return the same point, and the row that must enter or leave.
    """
    step = min(_distance_to_event(point), point.lam - lowest)
    if point.problem.delta.shape[1] > 1 and len(point.active):
        units = np.sqrt(point.problem.squared_units[point.active])
        size = max((point.norms * units).max(), point.lam / units.max())
        doubling = size / np.abs(point.norm_rates * units).max()
        # Only a row that leaves can end such growth: one that enters cannot lower the floor.
        falling = point.norm_rates < 0
        leaving = (point.norms[falling] / -point.norm_rates[falling]).min(initial=np.inf)
        if doubling < min(_FLOOR_DISTANCE * point.lam, leaving, point.lam - lowest):
            raise ReachedFloor(point.lam)
        step = min(step, _LAMBDA_STEP * point.lam, _THETA_STEP * doubling)
    start, culprit = _slacks(point), None
    for _ in range(100):
        if step < _RESOLUTION * point.lam / 2 and culprit is not None:
            break
        if (trial := point.moved_to(point.lam - step)) is None:
            step /= 2
            continue
        slacks, rates = end = _slacks(trial)
        # Rounding in the gradient does not shrink with λ.
        noise = max(_RESOLUTION, 10 * np.abs(trial.error).max(initial=0)) * trial.lam
        noise = max(noise, 1e-13 * point.problem.delta_size)
        passed = np.flatnonzero(slacks < np.minimum(start[0], 0) - noise * np.maximum(-rates, 0.1))
        if len(passed):
            back = slacks[passed] / np.minimum(rates[passed], -_FLAT)
            culprit = int(passed[back.argmax()])
            step -= back.max() if back.max() < step else step / 2
        elif _may_dip(start, end, step, noise):
            step /= 2
        else:
            return trial, None
    return point, culprit


def _may_dip(
    start: tuple[Floats, Floats], end: tuple[Floats, Floats], step: float, noise: float
) -> bool:
    """Whether a slack that falls and then rises could pass zero between the two points."""
    (first, falling), (last, rising) = start, end
    turns = (falling < -_FLAT) & (rising > _FLAT)
    first, falling, last, rising = (part[turns] for part in (first, falling, last, rising))
    meeting = np.clip((first - last + step * rising) / (rising - falling), 0, step)  # Of tangents.
    return bool((first + falling * meeting < -10 * noise).any())
