"""The solver for any penalty that can be read as a sum of atoms.

`Lagrangian` solves on a working set of rows. Its multipliers are then extended to the other rows.
A row whose gradient they cannot account for joins the working set. Once there is none, they are a
dual point of the whole problem, which the checker is given to try.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms.subgradients import Contact, explain
from msdacvx.atoms.sums import AtomSum
from msdacvx.certificates.check import Candidates
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import Budget, Request, Solver, Stalled, grow, raise_if_unbounded
from msdacvx.solvers.newton.lagrangian import Iterate, Lagrangian
from msdacvx.solvers.path.presolve import Presolved

# The residual allowed, as a share of the terms of δ − Σθ: usually, in a repair, and while the
# working set is still growing. The checker needs the first; see `EQUATION_ROUNDING`.
ACCURACY, _REPAIR_ACCURACY, _ROUGH_ACCURACY = 3e-11, 1e-13, 1e-4
_NEGLIGIBLE = 3e-10  # An entry of θ whose part in its gradient is this share of the terms is zero.
_NEAR_ENTRY = 0.96  # Rows that would enter at this share of λ join the working set.
_MIN_INCREMENT = 20
_FEW_PASSES, _MOST_PASSES = 4, 60  # Of `explain`: to predict the rows, and to settle them.
_MOST_STEPS = 400  # Newton steps on one working set. Clarabel then takes that λ.
_MOST_FAILURES = 2  # After so many, it takes the rest of the path.


class Point(NamedTuple):
    """A solution, or a guess at one. The gradient is δ − Σθ, less any ridge's part."""

    lam: float
    theta: Floats
    gradient: Floats
    multipliers: Floats
    is_solved: bool = False


class WorkingSets:
    """Minimises ½ tr(θ'(Σ + ridge·I)θ) − ⟨δ, θ⟩ + λΩ(θ), with the ``excluded`` rows at 0."""

    def __init__(
        self,
        problem: Problem,
        omega: AtomSum,
        ridge: float,
        curvature: Floats,
        excluded: Any = None,
    ) -> None:
        self.problem, self.omega, self.ridge, self.curvature = problem, omega, ridge, curvature
        self.excluded = excluded if np.any(excluded) else None
        self._sizes, self._deviations = lengths(problem.delta), np.sqrt(problem.factor.variances)

    def at(self, lam: float, theta: Floats, multipliers: Floats | None = None) -> Point:
        multipliers = np.zeros(len(self.omega.offset)) if multipliers is None else multipliers
        rows = lengths(theta).nonzero()[0]
        gradient = np.ascontiguousarray(self.problem.gradient(rows, theta[rows]))
        gradient[rows] -= self.ridge * theta[rows]
        return Point(lam, theta, gradient, multipliers)

    def terms(self, point: Point) -> Floats:
        """About the size that each row's optimality condition would have with no cancellation."""
        variance = abs(np.vdot(self.problem.delta - point.gradient, point.theta))
        own = np.minimum(point.lam * self.omega.slopes, self.problem.delta_size)
        terms = self._sizes + self._deviations * np.sqrt(variance) + own
        return np.where(terms > 0, terms, self.problem.delta_size or point.lam)

    def solve(
        self,
        guess: Point,
        accuracy: float,
        max_steps: int,
        *,
        is_near: bool,
        on_drift: Callable[[SparseRows], None] = lambda _: None,
        max_rounds: int = 100,
    ) -> Point:
        """``is_near`` says that the guess is good enough to show which rows will enter."""
        lam, theta, terms = guess.lam, guess.theta, self.terms(guess)
        y, rows = _NEAR_ENTRY * guess.multipliers, lengths(theta).nonzero()[0]
        lower = guess._replace(lam=_NEAR_ENTRY * lam, multipliers=y)
        pulls = self._pulls(lower, 1e-4 * terms, _FEW_PASSES, self._touching(rows))
        rows, point = _grown(rows, pulls, len(rows)), guess._replace(multipliers=y / _NEAR_ENTRY)
        aim = accuracy if is_near else max(accuracy, _ROUGH_ACCURACY)
        for _ in range(max_rounds):
            point, entries = self._solve_on(rows, point, aim, max_steps, on_drift)
            if not point.is_solved:
                return point
            support, allowed = lengths(point.theta).nonzero()[0], 3 * aim * self.terms(point)
            y, own = point.multipliers, point.multipliers[entries]
            # The terms that are at zero are free at first. If moving their multipliers only shifts
            # the residual into the working set, all of that set's terms are fixed.
            for fixed in (self._touching(support), self._touching(rows)):
                y[fixed[self.omega.term_of]], y[entries] = 0, own
                pulls = self._pulls(point, allowed, _MOST_PASSES, fixed)
                wider = _grown(rows, pulls, len(support))
                if len(wider) > len(rows) or not pulls.any():
                    break
            if len(wider) == len(rows) and aim == accuracy:
                return point
            rows, aim = wider, accuracy if len(wider) == len(rows) else aim
        return point._replace(is_solved=False)

    def _solve_on(
        self,
        rows: Indices,
        start: Point,
        accuracy: float,
        max_steps: int,
        on_drift: Callable[[SparseRows], None],
    ) -> tuple[Point, Indices]:
        """The solution on these rows, and the entries of its multipliers that they determine."""
        if len(rows) == 0:
            return start._replace(is_solved=True), rows
        theta, y, terms = start.theta.copy(), start.multipliers, self.terms(start)[rows]
        ridges = np.full(len(theta), self.ridge)
        part = Lagrangian(self.problem.factor, self.omega, rows, ridges, self.curvature)
        found = part.solve(
            self.problem.delta[rows],
            start.lam,
            Iterate(theta[rows], y[part.entries]),
            accuracy * terms,
            max_steps,
            lambda move: on_drift(SparseRows.on(rows, move, len(theta))),
        )
        least = max(_NEGLIGIBLE, accuracy) * terms / self.curvature[rows]
        theta[rows] = _cleaned(found, part.omega, least)
        y[part.entries] = found.multipliers
        return self.at(start.lam, theta, y)._replace(is_solved=found.is_solved), part.entries

    def _touching(self, rows: Indices) -> Any:
        """A mask of the terms whose multipliers are settled by solving on these rows."""
        is_chosen = np.zeros(len(self._sizes))
        is_chosen[rows] = 1
        return (self.omega.reach @ is_chosen > 0) & ~self.omega.holds_zeros

    def _pulls(self, point: Point, allowed: Floats, passes: int, fixed: Any) -> Floats:
        """Extend the multipliers in place, and give each row's residual if it is not allowed."""
        lam, theta, gradient, y, _ = point
        contact = Contact.at(self.omega, lam, theta, gradient, self.terms(point))
        given = contact, allowed / 30, passes, self.excluded, fixed
        pulls = lengths(explain(self.omega, lam, gradient, y, *given))
        return pulls * (pulls > allowed)


def _cleaned(found: Iterate, omega: AtomSum, least: Floats) -> Floats:
    """θ without the errors that are tiny, yet matter at a kink. ``least`` is a row's resolution."""
    theta, sizes = found.theta.copy(), lengths(found.theta)
    # The method only tends to the zeros. An entry is put there if that is a kink of some term. A
    # tiny entry of a long argument is at no kink, and its direction counts.
    limits = np.where(sizes <= least, least, np.minimum(least, 1e-3 * sizes))
    is_tiny = np.abs(theta) <= limits[:, None]
    # A term whose large entries cancel, as in a running sum, is at its kink too.
    is_clear = np.abs(omega.arguments(theta)) > least.repeat(theta.shape[1]) @ omega.magnitudes
    has_large = np.bincount(omega.term_of, ~is_tiny.ravel() @ omega.magnitudes) > 0
    is_used = has_large & (np.bincount(omega.term_of, is_clear) > 0)
    has_kink = omega.magnitudes @ (~is_used | omega.holds_zeros)[omega.term_of] > 0
    is_zero = is_tiny & has_kink.reshape(theta.shape)
    if (is_short := (sizes < 1e6 * least) & ~is_zero.all(axis=1)).any():
        # Such a row has few digits of its direction, but the multiplier of its norm has them all.
        normals = omega.combined(found.multipliers * omega.is_row_length[omega.term_of])
        along = np.einsum("jk,jk->j", normals, theta) / np.maximum(lengths(normals) ** 2, 1e-300)
        turned = along[:, None] * normals
        is_short &= (along > 0) & (lengths(turned - theta) < least)
        theta[is_short] = turned[is_short]
    return np.where(is_zero, 0, theta)


def _grown(rows: Indices, pulls: Floats, n_used: int) -> Indices:
    """The working set with the other rows that pull most. ``n_used`` of its rows are not zero."""
    n_pulling = np.count_nonzero(pulls) - np.count_nonzero(pulls[rows])
    # If no term holds a row at zero, as under the exclusive lasso, θ may well be dense.
    is_full = n_used > max(2 * _MIN_INCREMENT, 0.9 * len(rows))
    is_dense = is_full and n_pulling > 0.9 * (len(pulls) - len(rows))
    return np.sort(grow(rows, pulls, 0.0, len(pulls) if is_dense else len(rows), _MIN_INCREMENT))


def extrapolated(latest: list[Point], lam: float) -> Point:
    """A guess at λ, on the straight line through the last one or two solutions."""
    before, last = latest[0], latest[-1]
    share = min((lam - last.lam) / (last.lam - before.lam), 2) if last.lam < before.lam else 0
    theta = last.theta + share * (last.theta - before.theta) * (last.theta != 0)
    theta *= (np.einsum("jk,jk->j", theta, last.theta) > 0)[:, None]  # No row passes zero.
    gradient = last.gradient + share * (last.gradient - before.gradient)
    return Point(lam, theta, gradient, lam / last.lam * last.multipliers)


def as_ray(problem: Problem, far: AtomSum, move: SparseRows) -> tuple[SparseRows, float]:
    """A null direction of Z near ``move``, and the λ below which it seems to be a ray.

    ``far`` is the penalty's recession function. The result is not checked.
    """
    sizes = np.abs(move.rows) * np.sqrt(problem.squared_units[move.support])[:, None]
    is_clear = sizes > 1e-10 * sizes.max(initial=0)
    move = SparseRows.on(move.support, move.rows * is_clear, move.n_features)
    if len(move.support) == 0:
        return move, 0.0
    rays = [nearest_ray(problem, move)]
    if not move.rows.all():  # Projecting each column on its own keeps its zeros.
        columns = (SparseRows.on(move.support, c[:, None], move.n_features) for c in move.rows.T)
        parts = [nearest_ray(problem, c) if len(c.support) else c for c in columns]
        rays.append(SparseRows.of(np.hstack([part.dense() for part in parts])))

    def ratio(ray: SparseRows) -> float:
        gain = float(np.vdot(problem.delta[ray.support], ray.rows))
        if not np.abs(ray.rows).max(initial=0) > 1e-8 * np.abs(move.rows).max() or gain <= 0:
            return 0.0
        cost = far.value(ray.dense(), lengths(ray.rows).max())
        return gain / cost if cost > 0 else np.inf

    return max(((ray, ratio(ray)) for ray in rays), key=lambda pair: pair[1])


class AtomNewton(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ), if Ω's expression can be read as a sum of atoms.

    It needs no prox. Clarabel takes any λ at which it fails, or is not certified.
    """

    advice = "Raise max_iter or tol, or rescale X."

    def __init__(self, presolved: Presolved) -> None:
        from msdacvx.solvers.clarabel import InteriorPoint

        super().__init__(presolved)
        penalty, self._fallback = presolved.penalty, InteriorPoint(presolved)
        assert penalty.atoms is not None
        excluded = np.isinf(penalty.weights)
        self._sets = WorkingSets(
            presolved.problem, penalty.atoms, penalty.ridge, presolved.curvature, excluded
        )
        self._latest: list[Point] = []
        self._repairs = self._failures = 0
        self._own: dict[float, tuple[SparseRows, Any]] = {}  # What Clarabel's answers replaced.

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        is_read = penalty.kind == "expression" and penalty.atoms is not None
        return None if is_read else "This needs a sum of known atoms."

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
        self._latest, self.hints, self._repairs = [], {}, 0
        return super().solve(lambdas, request)

    def repair(self, found: Candidates, failed: Indices, request: Request) -> Candidates | None:
        """Solve the failed points to more digits; then by Clarabel; then take ours back."""
        if self._repairs == 3 or request.max_iter < _MOST_STEPS:
            return None
        self._repairs, self.has_solved_again = self._repairs + 1, False
        return self.solve_again(found, failed, request)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        if self._repairs == 3 and lam in self._own:
            start, self.hints[lam] = self._own.pop(lam)
        if self._repairs == 3 or (
            self._repairs and not isinstance(self.hints.get(lam), np.ndarray)
        ):
            return start
        if self._repairs == 2:
            self._own[lam] = start, self.hints[lam]
        if lam == 0 or self._repairs == 2 or self._failures == _MOST_FAILURES:
            return self._by_clarabel(lam, start, start, request)
        accuracy = _REPAIR_ACCURACY if self._repairs else min(ACCURACY, 1e-4 * request.tol)
        point = self._sets.solve(
            self._guess(lam, start),
            max(accuracy, _REPAIR_ACCURACY),
            min(request.max_iter, _MOST_STEPS),
            is_near=bool(self._latest) and lam > 0.7 * self._latest[-1].lam,
            on_drift=lambda move: self._raise_if_ray(lam, move, request),
        )
        self.hints[lam], theta = point.multipliers, SparseRows.of(point.theta)
        if point.is_solved or self._repairs or request.max_iter < _MOST_STEPS:
            self._latest = [*self._latest[-1:], point]
            return theta
        if request.budget is not Budget.FULL:
            raise Stalled
        self._latest, self._failures = [], self._failures + 1
        return self._by_clarabel(lam, start, theta, request)

    def _guess(self, lam: float, start: SparseRows) -> Point:
        if self._repairs or not self._latest:
            return self._sets.at(lam, start.dense(), self.hints[lam] if self._repairs else None)
        return extrapolated(self._latest, lam)

    def _by_clarabel(
        self, lam: float, start: SparseRows, otherwise: SparseRows, request: Request
    ) -> SparseRows:
        from msdacvx.cones.size import TooLargeError

        try:
            theta = self._fallback.solve_at(lam, start, request)
        except TooLargeError:
            if lam == 0:
                raise
            self._failures = 0
            return otherwise
        self.hints[lam] = self._fallback.hints.pop(lam)
        return theta

    def _raise_if_ray(self, lam: float, move: SparseRows, request: Request) -> None:
        problem, penalty = self.presolved.problem, self.presolved.penalty
        if penalty.ridge or problem.has_unpenalised_solution:
            return
        # Projecting a move on the null space is costly, so it must be nearly there already.
        variance = np.sum(problem.factor.project(move.support, move.rows.T) ** 2)
        if variance > 1e-6 * problem.squared_units[move.support] @ lengths(move.rows) ** 2:
            return
        ray, seeming = as_ray(problem, self._sets.omega.far_away, move)
        if seeming > lam:
            raise_if_unbounded(self.presolved, lam, ray)
        if request.budget is not Budget.FULL:  # The floor is near, and is quicker to find directly.
            raise Stalled
