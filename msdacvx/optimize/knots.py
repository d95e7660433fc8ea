"""`knots`: the λs at which features enter or leave the group lasso's solution."""

from dataclasses import dataclass, field
from itertools import compress, pairwise

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import SolverError, UnboundedError, progress
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import check_one
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.solvers.homotopy import Point, ReachedFloor, Step, follow

_LEAST_RATIO = 1e-9  # Below this share of λ_max, rounding would decide the events.
_TOL = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Knots:
    """The λs at which the support changes, from `knots`.

    Attributes
    ----------
    lambdas : ndarray of shape (n_knots,)
        Decreasing, from λ_max.
    supports : tuple of ndarray
        The sorted positions of the non-zero rows, just below each knot.
    end : float
        The last support holds down to this λ. With more than two classes θ may grow without bound
        as λ nears the floor, and the path then ends within about 1e-6 of it.
    stop_reason : str
        "floor" if there is no solution below ``end``, and otherwise "completed".

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.knots(mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0]))
    Knots(1 from λ = 3, ending at 1, stop_reason='floor')
    """

    lambdas: Floats
    supports: tuple[Indices, ...]
    end: float
    stop_reason: str
    _problem: Problem = field(repr=False)
    _steps: tuple[Step, ...] = field(repr=False)

    def theta(self, lam: float) -> Floats:
        """Compute the solution at any λ of the path, to rounding.

        Parameters
        ----------
        lam : float
            At least ``end``.

        Returns
        -------
        ndarray of shape (p, K-1)
            θ.

        Raises
        ------
        ValueError
            If λ is below ``end``; an `UnboundedError` if that is the floor.
        """
        lam, theta = validate.non_negative(lam, "lam"), np.zeros(self._problem.delta.shape)
        if lam < self.end * (1 - 1e-12):
            if self.stop_reason == "floor":
                raise UnboundedError(f"λ = {lam:.9g} is below the floor, {self.end:.9g}.", None)
            raise ValueError(
                f"λ = {lam:.9g} is below {self.end:.9g}, where min_ratio ends the path."
            )
        # Continue from the nearest stored step at or above λ, whose active set holds at λ.
        above = [step for step in self._steps if step.lam >= lam]
        if above and lam < self.lambdas[0]:
            step = above[-1]
            point = Point.on(self._problem, step.active, step.lam, step.norms)
            found = point if lam == step.lam else point.moved_to(lam)
            if found is not None:
                theta[step.active] = found.rows
            elif point.rows.shape[1] == 1 or step.lam < 10 * _LEAST_RATIO * self.lambdas[0]:
                # A row that vanishes with λ has no direction at 0. The tangent is exact for two
                # classes, and is right to rounding over so short a step for more.
                theta[step.active] = point.rows + (step.lam - lam) * point.row_rates
            else:
                raise SolverError(f"Σ is too near singular to follow the path to λ = {lam:.9g}.")
        return theta

    def __repr__(self) -> str:
        return (
            f"Knots({len(self.lambdas)} from λ = {self.lambdas[0]:.6g}, ending at {self.end:.6g}, "
            f"stop_reason={self.stop_reason!r})"
        )


def knots(problem: Problem, min_ratio: float | None = None) -> Knots:
    """Find every λ at which the group lasso's support changes, to about 1e-9 of that λ.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    min_ratio : float, optional
        Stop at this share of λ_max. By default the path is followed to the floor, or to 0. A knot
        takes time in the cube of the support's size.

    Returns
    -------
    Knots
        A solution between each two is certified.

    Raises
    ------
    SolverError
        If rounding hides which rows enter and leave, or one of those solutions is not certified.

    Examples
    --------
    >>> import msdacvx as mx
    >>> path = mx.knots(mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[[3, 4], [0, 2]]))
    >>> path.lambdas.round(9).tolist(), [support.tolist() for support in path.supports]
    ([5.0, 2.0], [[0], [0, 1]])
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    ratio = 0.0 if min_ratio is None else validate.fraction(min_ratio, "min_ratio")
    path = unchecked_knots(problem, ratio)
    penalty = bind(None, problem)
    middles = (path.lambdas + np.append(path.lambdas[1:], path.end)) / 2
    for knot, lam in zip(path.lambdas, middles[middles > 1e-7 * path.lambdas[0]], strict=False):
        theta = SparseRows.of(path.theta(lam))
        if not check_one(penalty, lam, theta, theta, _TOL).kkt_residual[0] <= _TOL:
            raise SolverError(
                f"The path is lost below the knot at λ = {knot:.6g}: θ misses the optimality "
                "conditions there, as it can where Σ is nearly singular. Pass a min_ratio above "
                f"{knot / path.lambdas[0]:.6g}, or use solve_path."
            )
    return path


def unchecked_knots(problem: Problem, ratio: float) -> Knots:
    top, steps, reason = problem.delta_size, [], "completed"
    end = ratio * top
    with progress(100, "knots") as report:
        try:
            for step in follow(problem, max(ratio, _LEAST_RATIO) * top):
                steps.append(step)
                report(int(100 * (top - step.lam) / (top - end)))
        except ReachedFloor as floor:
            end, reason = float(floor.args[0]), "floor"
    lambdas, supports = [top], [np.empty(0, np.intp)]
    for step in (step for step in steps if step.is_knot):
        if step.lam > lambdas[-1] * (1 - 1e-10):  # A tie that rounding has split.
            supports[-1] = np.sort(step.active)
        else:
            lambdas.append(step.lam)
            supports.append(np.sort(step.active))
    changes = [True, *(not np.array_equal(*pair) for pair in pairwise(supports))]
    kept = tuple(compress(supports, changes))
    return Knots(np.array(lambdas)[changes], kept, end, reason, problem, tuple(steps))
