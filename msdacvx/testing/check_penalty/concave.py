"""Tests of a concave penalty: f's shape, its derivative, and its stationary points."""

import warnings
from collections.abc import Iterator

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.certificates.check import derivative_error
from msdacvx.optimize.solve import solve_path
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.testing.check_penalty.inputs import trial_lambdas

_LAMBDAS = (1.0, 2.0, 0.5, 0.1, 10.0)


def _cases(penalty: Penalty, problem: Problem) -> Iterator[tuple[BoundPenalty, float, Floats]]:
    """λs and row norms to test f at. Whole numbers come first, to give a readable failure."""
    bound = bind(penalty, problem)
    for norms in (np.arange(6.0), np.append(0, np.geomspace(1e-3, 1e3, 121))):
        for lam in _LAMBDAS:
            yield bound, lam, norms


def concavity(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    for bound, lam, norms in _cases(penalty, problem):
        values, at = bound.values(norms, lam), f"with λ = {lam:g}, "
        rounding = 1e-12 * (np.abs(values) + np.abs(values[norms <= 1]).max())
        if abs(values[0]) > rounding[0]:
            return False, f"{at}f(0) = {values[0]:g}, not 0"
        if len(falls := np.flatnonzero(np.diff(values) < -rounding[1:])):
            return False, f"{at}f is not increasing: {_show(norms, values, falls[0], 2)}"
        share = (norms[1:-1] - norms[:-2]) / (norms[2:] - norms[:-2])
        chords = values[:-2] + share * (values[2:] - values[:-2])
        if len(sags := np.flatnonzero(values[1:-1] < chords - rounding[2:])):
            return False, f"{at}f is not concave: {_show(norms, values, sags[0], 3)}"
    return True, f"f(0) = 0, and f is increasing and concave on a grid, at {len(_LAMBDAS)} λs"


def _show(norms: Floats, values: Floats, first: int, count: int) -> str:
    return ", ".join(f"f({norms[i]:g}) = {values[i]:g}" for i in range(first, first + count))


def derivative(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    for bound, lam, norms in _cases(penalty, problem):
        # f may have a kink at a whole number, so an error counts only if it recurs just beside it.
        error, why = derivative_error(bound, norms, lam)
        if error and (beside := derivative_error(bound, 1.001 * norms, lam))[0]:
            return False, why if error <= 2 * beside[0] else beside[1]
    lambdas = sorted(_LAMBDAS)
    slopes = [bound.slope_at_zero(lam) for lam in lambdas]
    if len(falls := np.flatnonzero(np.diff(slopes) <= 0)):
        return False, str(bound.not_increasing(*lambdas[falls[0] : falls[0] + 2]))
    return True, "it agrees with finite differences of the value, and at 0 it increases with λ"


def solutions(penalty: Penalty, problem: Problem) -> tuple[bool, str]:
    """The two solvers may reach different stationary points, so each is judged alone."""
    count = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The certificates are reported below.
        lambdas = trial_lambdas(penalty, problem)
        for solver in ("cd", "cvxpy"):
            for solution in solve_path(problem, lambdas, penalty=penalty, solver=solver):
                if not solution.certificate.ok:
                    return False, f"at λ = {solution.lam:.4g}: {solution.certificate.statement}"
                count += 1
    if count == 0:
        return False, f"a step is unbounded already at λ = {lambdas[0]:.4g}. Add a ridge"
    return True, f"{count} by descent and by Clarabel are certified as stationary"
