"""Newton's method on the multipliers of Euclidean norms.

A norm is the least of a family of quadratics: t‖v‖ = min over η ≥ 0 of t²‖v‖²/(2η) + η/2. With one
multiplier η for each norm in a penalty, minimising over θ first is a ridge regression. What remains
is smooth and convex in η ≥ 0, as in multiple kernel learning (Bach, 2008), and has one unknown for
each norm however many classes there are. Its derivative in η is (1 − r²)/2, where the *ratio* r is
‖g‖/t, for the part g of the gradient δ − Σθ that the norm covers.

Each step minimises a quadratic model over η ≥ 0, so many norms can become zero or non-zero at once.

The Newton solvers use it, and so does the value of the gene-set norm, which is such a minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import nnls

from msdacvx._utils.rows import strongest
from msdacvx._utils.types import Floats, Indices


class Fit(NamedTuple):
    """The ridge regression at some multipliers."""

    value: float  # The objective, without the terms η/2.
    ratios: Floats
    # The Hessian in the positive multipliers and then the zero ones given. Only its lower triangle
    # is read, and it is overwritten.
    hessian: Callable[[Indices], Floats]
    solution: Any


# Gives the fit as a function of some sets' multipliers. The fit's solution is a function that gives
# the ratio of every set.
Model = Callable[[Indices], Callable[[Floats], Fit]]


class Outcome(NamedTuple):
    multipliers: Floats
    solution: Any
    is_solved: bool
    steps: int


def minimise(
    fit_at: Callable[[Floats], Fit],
    start: Floats,
    allowed: Floats | float,
    max_steps: int,
    ceiling: Floats | float = np.inf,
) -> Outcome:
    """Iterate until each ratio is within ``allowed`` of 1, or below 1 where its multiplier is 0.

    It gives up once a multiplier passes the ``ceiling``, as one does if there is no minimum.
    """
    point, fit, errors = start, fit_at(start), []
    while True:
        excess = fit.ratios - 1
        misses = np.where(point > 0, np.abs(excess), excess)
        errors.append(error := (misses / allowed).max(initial=0))
        # Newton's method converges quickly from a small error, unless rounding prevents it.
        is_stuck = min(errors[-5:]) > min(errors[:-5], default=np.inf) and misses.max() < 1e-4
        if not error > 1 or is_stuck or len(errors) > max_steps or (point > ceiling).any():
            break
        # Multipliers about to enter take part. Any others would cost the step its last digits.
        entering = np.flatnonzero((point == 0) & (excess > -min(misses.max(), 0.03)))
        model = QuadraticModel(fit.hessian(entering), np.append(point.nonzero(), entering))
        # 1/r is nearly linear in η. This scaling gives Newton's step for 1/r = 1 where the norms do
        # not interact, and always keeps the model convex.
        ratios, slope = np.maximum(fit.ratios, 1e-3), (1 - fit.ratios**2) / 2
        stretch = ratios * np.sqrt(2 / (1 + ratios))
        target = stretch * model.minimiser(stretch * slope, point / stretch)
        if (found := _line_search(fit_at, fit, point, target, ceiling)) is None:
            break
        point, fit = found
    return Outcome(point, fit.solution, bool(error <= 1), len(errors) - 1)


def minimise_over_sets(
    model: Model,
    start: Floats,
    accuracy: float,
    max_steps: int,
    ceiling: Any = np.inf,
    likely: Indices | None = None,
) -> tuple[Floats, Indices | None]:
    """`minimise` on a growing list of sets, which starts with the ``likely`` ones.

    Returns η, and the sets that are likely in a nearby problem; or None if η is not optimal.
    """
    multipliers, sets = start.copy(), np.flatnonzero(start)
    ceiling, allowed = np.broadcast_to(ceiling, len(start)), 0.01  # Rough while sets still enter.
    if likely is not None:
        sets, allowed = np.union1d(sets, likely), accuracy
    while True:
        outcome = minimise(model(sets), multipliers[sets], allowed, max_steps, ceiling[sets])
        multipliers[sets], max_steps = outcome.multipliers, max_steps - outcome.steps
        if not outcome.is_solved:
            return multipliers, None
        ratios = outcome.solution()
        kept = sets[ratios[sets] > 0.95]
        ratios[sets] = 0
        new = strongest(ratios, 1 + accuracy, increment := max(10, len(kept) // 2))
        if len(new) == 0 and allowed == accuracy:
            return multipliers, np.union1d(kept, strongest(ratios, 0.98, increment))
        if outcome.steps == 0 or len(new) == 0 or ratios.max() < 1 + allowed:
            allowed = accuracy
        sets = np.union1d(kept, new)


def best_multipliers(all_members: Any, weights: Floats, squares: Floats) -> Floats:
    """The η that attain the gene-set norm of a θ whose rows have these squared lengths."""
    support = np.flatnonzero(squares)
    members, squares, costs = all_members[:, support], squares[support], weights**2
    # Majorisation gets near at little cost, and shows which sets to give Newton's method.
    start = np.sqrt(members @ squares) / weights
    for _ in range(60):
        start *= np.sqrt(members @ (squares / (start @ members) ** 2) / costs)
    shares = sparse.diags_array(start) @ members @ sparse.diags_array(1 / (start @ members))
    largest = shares.max(axis=0).toarray()
    start[(shares @ sparse.diags_array(1 / largest)).max(axis=1).toarray() < 0.3] = 0

    def model(sets: Indices) -> Callable[[Floats], Fit]:
        own = sparse.diags_array(1 / costs[sets]) @ members[sets]

        def fit_at(multipliers: Floats) -> Fit:
            totals = np.maximum(multipliers @ own, 1e-60 * multipliers.max(initial=0) + 1e-100)
            pulls = squares / totals**2

            def hessian(entering: Indices) -> Floats:
                free = own[np.append(multipliers.nonzero(), entering)]
                return np.asarray((free.multiply(pulls / totals) @ free.T).toarray())

            value, ratios = float(pulls @ totals) / 2, np.sqrt(own @ pulls)
            return Fit(value, ratios, hessian, lambda: np.sqrt(members @ pulls / costs))

        return fit_at

    return minimise_over_sets(model, start * costs, 1e-10, 300)[0] / costs


def _line_search(
    fit_at: Callable[[Floats], Fit], fit: Fit, point: Floats, target: Floats, ceiling: Any
) -> tuple[Floats, Fit] | None:
    """Armijo's rule, from ``point`` towards ``target``. None if no step lowers the objective."""
    move = target - point
    slope, length = (1 - fit.ratios**2) @ move / 2, 1 / max(1, (move / ceiling).max() / 2)
    for _ in range(30 if slope < 0 else 0):
        new_point = (1 - length) * point + length * target
        new = fit_at(new_point)
        fall = fit.value - new.value - length * move.sum() / 2
        if fall >= -1e-4 * length * slope:
            return new_point, new
        # Near the minimum rounding hides the fall, but the slope along the move is still accurate.
        if abs(fall) < 1e-6 * abs(fit.value) and (1 - new.ratios**2) @ move / 2 <= -0.5 * slope:
            return new_point, new
        length /= 2
    return None


class QuadraticModel:
    """A factorised Hessian in the ``free`` multipliers. The others stay at zero."""

    def __init__(self, hessian: Floats, free: Indices) -> None:
        diagonal = np.diag(hessian)
        # A norm with no curvature, such as that of a column constant within classes, moves far.
        diagonal = np.where(diagonal > 0, diagonal, 1e-12 * (np.abs(diagonal).max() or 1))
        self._free, self._scale = free, np.sqrt(diagonal)
        # The Hessian is singular if columns or sets repeat, or if they outnumber the samples.
        for damping in (1e-10, 1e-7, 1e-4, 1e-1):
            np.fill_diagonal(hessian, diagonal * (1 + damping))
            self._root, failed = lapack.dpotrf(hessian, lower=True, clean=False)
            if not failed:
                return
        self._root = np.diag(self._scale)

    def minimiser(self, slope: Floats, point: Floats) -> Floats:
        """The minimiser over η ≥ 0 of the model that has this slope at this point.

        Few bounds are active. Their Lagrange multipliers solve the dual problem, a small
        non-negative least-squares problem, which grows until no other bound is violated.
        """
        unconstrained = target = point[self._free] - self._solve(slope[self._free])
        bounded, columns = np.empty(0, np.intp), np.empty((len(target), 0))
        new = np.flatnonzero((target < 0) | (point[self._free] == 0))
        while len(new):
            units = np.zeros((len(target), len(new)))
            units[new, range(len(new))] = self._scale[new]
            bounded, columns = np.append(bounded, new), np.hstack([columns, self._solve(units)])
            dual = columns[bounded] * self._scale[bounded, None]
            forces = _non_negative_minimiser(dual, -(unconstrained * self._scale)[bounded])
            target = unconstrained + columns @ forces
            target[bounded] = np.where(forces > 0, 0, np.maximum(target[bounded], 0))
            new = np.flatnonzero(target < 0)
        result = np.zeros(len(point))
        result[self._free] = target
        return result

    def _solve(self, right_sides: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self._root, right_sides, lower=True)[0])


def _non_negative_minimiser(matrix: Floats, linear: Floats) -> Floats:
    """Minimise ½x'Ax − b'x over x ≥ 0, for a positive definite A."""
    root, failed = lapack.dpotrf(matrix + np.diag(1e-15 * np.diag(matrix)))
    if failed:  # Rounding has made A indefinite. The line search copes with a poor answer.
        return np.maximum(linear, 0) / np.abs(np.diag(matrix))
    right_side = lapack.dtrtrs(root, linear, trans=True)[0]
    return np.asarray(nnls(root, right_side, maxiter=30 * len(linear))[0])
