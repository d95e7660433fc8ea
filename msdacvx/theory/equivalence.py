"""Proposition 1, corrected: for two classes MSDA, ROAD and DSDA give one direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats, Verdict
from msdacvx.optimize.solve import solve
from msdacvx.problem import Problem

_FIT_TOLERANCE = 1e-6
_MSDA_TOLERANCE = 1e-9


@dataclass(frozen=True, repr=False)
class EquivalenceCheck(Verdict):
    """What `check_equivalence` found. It is true only when ``holds`` is.

    Each discrepancy is relative, between a rescaled solution and MSDA's.

    Attributes
    ----------
    holds : bool
        Whether ``fit_discrepancy`` is within 1e-6, and every solution is certified.
    road_lam, dsda_lam : float
        The λs that correspond to MSDA's.
    road_discrepancy, dsda_discrepancy : float
        These compare the vectors, which can differ where the minimiser is not unique.
    fit_discrepancy : float
        This compares Zθ, δ'θ and λ‖θ‖₁, which all minimisers share.
    reason : str
        Names any certificate that failed: the proposition is then unconfirmed, not refuted.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> check = mx.theory.check_equivalence(X, y, lam=3.0)  # Here δ'θ = 30.
    >>> round(check.road_lam, 6), check.fit_discrepancy < 1e-6
    (0.2, True)
    """

    holds: bool
    road_lam: float
    dsda_lam: float
    road_discrepancy: float
    dsda_discrepancy: float
    fit_discrepancy: float
    reason: str = ""

    def _shown(self) -> list[str]:
        return [name for name in super()._shown() if name != "reason" or self.reason]


def check_equivalence(X: Any, y: Any, lam: float) -> EquivalenceCheck:
    """Test Proposition 1: solve MSDA, ROAD and DSDA separately, and compare them.

    With c0 = δ'θ, m = n1·n2/n and a = 2(n−2)m / (n − 2 + m·c0),
    MSDA(λ) = c0·ROAD(2λ/c0) = 2(n−2)/a·DSDA(aλ). From λ_max up, MSDA is zero and has no ROAD
    counterpart: ``road_lam`` is then infinite, and only DSDA is compared.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        Labels of two classes.
    lam : float
        MSDA's λ.

    Returns
    -------
    EquivalenceCheck
        With the other two λs, and the discrepancies.

    Raises
    ------
    UnboundedError
        Below the floor.
    ValueError
        If there are more than two classes, or `Problem.from_data` refuses the data.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> mx.theory.check_equivalence(X, y, lam=1.0).holds
    True
    """
    from msdacvx.formulations import two_class_problem
    from msdacvx.optimize.related_methods import dsda, road

    problem = two_class_problem(X, y, "Proposition 1")
    assert problem.summary is not None
    msda = solve(problem, lam, solver="cvxpy", tol=_MSDA_TOLERANCE)
    theta, lam = msda.theta, msda.lam
    c0 = float(np.vdot(problem.delta, theta))
    road_lam, dsda_lam, dsda_factor = _maps(lam, c0, *problem.summary.encoding.counts.tolist())
    solutions = {"MSDA": msda, "DSDA": dsda(X, y, dsda_lam)}
    from_dsda, from_road = dsda_factor * solutions["DSDA"].theta, theta
    if road_lam < np.inf:
        solutions["ROAD"] = road(problem, road_lam)
        from_road = c0 * solutions["ROAD"].theta

    def invariants(vector: Floats) -> list[Any]:
        scores = problem.factor.project(np.arange(len(vector)), vector.T)
        return [scores, np.vdot(problem.delta, vector), lam * np.abs(vector).sum()]

    least = _least_size(problem, lam)
    fit = max(
        _discrepancy(*triple)
        for other in (from_road, from_dsda)
        for triple in zip(invariants(other), invariants(theta), invariants(least), strict=True)
    )
    reason = " ".join(
        f"{name}: {solution.certificate.statement}"
        for name, solution in solutions.items()
        if not solution.certificate.ok
    )
    return EquivalenceCheck(
        fit <= _FIT_TOLERANCE and not reason,
        road_lam,
        dsda_lam,
        _discrepancy(from_road, theta, least),
        _discrepancy(from_dsda, theta, least),
        fit,
        reason=reason,
    )


def _least_size(problem: Problem, lam: float) -> Floats:
    """A θ whose size is the least that discrepancies are measured against.

    As λ nears λ_max, θ tends to zero but the solver's error does not. A purely relative comparison
    would then fail correct solutions.
    """
    theta, first = np.zeros_like(problem.delta), np.abs(problem.delta).argmax()
    if (variance := problem.factor.variances[first]) > 0 and lam < problem.delta_size:
        theta[first] = _MSDA_TOLERANCE / _FIT_TOLERANCE * lam / variance
    return theta


def _maps(lam: float, c0: float, n1: int, n2: int) -> tuple[float, float, float]:
    """ROAD's λ, DSDA's λ, and the factor that turns DSDA's solution into MSDA's."""
    n = n1 + n2
    m = n1 * n2 / n
    a = 2 * (n - 2) * m / (n - 2 + m * c0)
    return 2 * lam / c0 if c0 > 0 else np.inf, a * lam, 2 * (n - 2) / a


def _discrepancy(left: Any, right: Any, least: Any) -> float:
    size = max(np.abs(left).max(), np.abs(right).max(), np.abs(least).max())
    return float(np.abs(left - right).max() / size) if size > 0 else 0.0
