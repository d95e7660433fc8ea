"""Proposition 1, corrected: for two classes MSDA, ROAD and DSDA give one direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msdacvx._types import Floats
from msdacvx.problem import Problem
from msdacvx.solving import solve

_FIT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class EquivalenceCheck:
    """Each discrepancy is relative, between a rescaled solution and MSDA's.

    ``road_discrepancy`` and ``dsda_discrepancy`` compare the vectors, which can differ where the
    minimiser is not unique. ``fit_discrepancy`` compares Zθ, δ'θ and ‖θ‖₁, which all minimisers
    share, and decides ``holds`` together with the three certificates.
    """

    holds: bool
    road_lam: float
    dsda_lam: float
    road_discrepancy: float
    dsda_discrepancy: float
    fit_discrepancy: float


def check_equivalence(X: Any, y: Any, lam: float) -> EquivalenceCheck:
    """Solve the three problems separately, by Clarabel, and compare them.

    With c0 = δ'θ, m = n1·n2/n and a = 2(n−2)m / (n − 2 + m·c0),
    MSDA(λ) = c0·ROAD(2λ/c0) = 2(n−2)/a·DSDA(aλ). From λ_max up, MSDA is zero and has no ROAD
    counterpart: ``road_lam`` is then infinite, and only DSDA is compared.
    """
    from msdacvx.formulations import require_two_classes
    from msdacvx.two_class import dsda, road

    problem = require_two_classes(Problem.from_data(X, y), "Proposition 1")
    assert problem.design is not None
    msda = solve(problem, lam, solver="cvxpy", tol=1e-9)
    theta = msda.theta
    c0 = float(np.vdot(problem.delta, theta))
    road_lam, dsda_lam, dsda_factor = _maps(lam, c0, *problem.design.counts.tolist())
    solutions = [msda, dsda(X, y, dsda_lam)]
    from_dsda, from_road = dsda_factor * solutions[1].theta, theta
    if c0 > 0:
        solutions.append(road(problem, road_lam))
        from_road = c0 * solutions[2].theta

    def invariants(vector: Floats) -> list[Any]:
        scores = problem.factor.project(np.arange(len(vector)), vector.T)
        return [scores, np.vdot(problem.delta, vector), lam * np.abs(vector).sum()]

    fit = max(
        _discrepancy(theirs, ours)
        for other in (from_road, from_dsda)
        for theirs, ours in zip(invariants(other), invariants(theta), strict=True)
    )
    holds = fit <= _FIT_TOLERANCE and all(solution.certificate.ok for solution in solutions)
    return EquivalenceCheck(
        holds,
        road_lam,
        dsda_lam,
        _discrepancy(from_road, theta),
        _discrepancy(from_dsda, theta),
        fit,
    )


def _maps(lam: float, c0: float, n1: int, n2: int) -> tuple[float, float, float]:
    """ROAD's λ, DSDA's λ, and the factor that turns DSDA's solution into MSDA's."""
    n = n1 + n2
    m = n1 * n2 / n
    a = 2 * (n - 2) * m / (n - 2 + m * c0)
    return 2 * lam / c0 if c0 > 0 else np.inf, a * lam, 2 * (n - 2) / a


def _discrepancy(left: Any, right: Any) -> float:
    size = max(np.abs(left).max(), np.abs(right).max())
    return float(np.abs(left - right).max() / size) if size > 0 else 0.0
