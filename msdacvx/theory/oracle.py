"""The oracle estimator, and Lemma 3's condition for it to solve the whole problem."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msdacvx import _validation as validate
from msdacvx._rows import lengths
from msdacvx._types import Floats, Indices
from msdacvx._verdict import Verdict
from msdacvx.errors import FloorWarning, UnboundedError
from msdacvx.penalties import GroupLasso
from msdacvx.problem import Problem
from msdacvx.results import Solution
from msdacvx.solving import lambda_max, solve, solve_path

_TOL, _SCAN_TOL = 1e-9, 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class OracleCheck(Verdict):
    """``margin`` is λ less the largest ‖δ_j − (Σθ)_j‖ outside the support given.

    ``theta`` is the oracle estimator, of shape (p, K-1). When the condition ``holds`` it solves
    the whole problem. It may be zero on part of the support; ``exact_support`` says that it is not.
    """

    holds: bool
    margin: float
    exact_support: bool
    theta: Floats = field(repr=False)


def check_oracle(problem: Problem, support: Any, lam: float) -> OracleCheck:
    """Solve MSDA on ``support`` (positions or a mask) and test the other features' gradients.

    Raises `UnboundedError` if the oracle estimator does not exist.
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    inside = support_mask(support, problem.n_features)
    return _judge(problem, inside, solve(problem, lam, _restricted(inside), tol=_TOL))


def support_mask(support: Any, n_features: int) -> Indices:
    given = np.asarray(sorted(support) if isinstance(support, set | frozenset) else support)
    if given.dtype == bool and given.shape == (n_features,):
        return given
    whole = given.ndim == 1 and (given.size == 0 or given.dtype.kind in "iu")
    if not whole or ((given < 0) | (given >= n_features)).any():
        raise ValueError(f"support must be a mask, or positions from 0 to {n_features - 1}.")
    return np.isin(np.arange(n_features), given)


@dataclass(frozen=True)
class OracleRange:
    """Intervals (low, high) of λ, in increasing order.

    Lemma 3's condition holds on ``holds``, whose last interval reaches infinity since θ = 0 there.
    On ``exact_support`` MSDA also selects all of the support.
    """

    holds: list[tuple[float, float]]
    exact_support: list[tuple[float, float]]


def oracle_range(problem: Problem, support: Any, *, n_lambdas: int = 200) -> OracleRange:
    """Scan λ from λ_max down to 1e-4 of it, and bisect each change to six digits.

    An interval that lies between two points of the scan is missed. One that reaches the end of the
    scan is cut there.
    """
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    inside = support_mask(support, problem.n_features)
    top = lambda_max(problem) or 1.0
    grid = np.geomspace(1.01 * top, 1e-4 * top, validate.count(n_lambdas, "n_lambdas", 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FloorWarning)
        path = solve_path(problem, grid, penalty=_restricted(inside), tol=_SCAN_TOL)
    checks = [_judge(problem, inside, oracle) for oracle in path]

    def intervals(name: str) -> list[tuple[float, float]]:
        def passes(lam: float) -> bool:
            try:
                oracle = solve(problem, lam, _restricted(inside), tol=_SCAN_TOL)
            except UnboundedError:
                return False
            return getattr(_judge(problem, inside, oracle), name)

        states = [getattr(check, name) for check in checks] + [False] * (len(grid) - len(checks))
        edges = [np.inf] if states[0] else []
        for i in np.flatnonzero(np.diff(states)):
            high, low = float(grid[i]), float(grid[i + 1])
            while high > low * (1 + 1e-6):
                middle = (high + low) / 2
                high, low = (middle, low) if passes(middle) == states[i] else (high, middle)
            edges.append(high if states[i] else low)
        edges = (edges + [float(grid[-1])] * states[-1])[::-1]
        return list(zip(edges[::2], edges[1::2], strict=True))

    return OracleRange(intervals("holds"), intervals("exact_support"))


def _restricted(inside: Indices) -> GroupLasso:
    return GroupLasso(np.where(inside, 1, np.inf))


def _judge(problem: Problem, inside: Indices, oracle: Solution) -> OracleCheck:
    theta, active = oracle.theta, oracle.support
    gradient = problem.gradient(active, theta[active])
    margin = float(oracle.lam - lengths(gradient[~inside]).max(initial=0))
    clear = bool(margin > oracle.certificate.tol * oracle.lam or inside.all())
    holds = oracle.certificate.ok and clear
    return OracleCheck(holds, margin, holds and len(active) == int(inside.sum()), theta)
