"""A user's function as the solver: what it is given, and how its answers are certified.

One of our solvers goes along the path first. That settles which λs have a solution, and gives each
a dual witness, which a θ on the very boundary of the dual ball cannot be for itself. The function
sees none of that path's θs, and none of them is returned.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._utils.errors import SolverError, progress
from msdacvx._utils.rows import SparseRows, stack
from msdacvx._utils.types import Floats
from msdacvx.certificates.certificate import Residuals
from msdacvx.certificates.check import Candidates, Status, check_one
from msdacvx.certificates.precision import describe_rounding, roundings
from msdacvx.penalties import Penalty
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.path.solution import Path


@dataclass(frozen=True, eq=False, repr=False)
class OpenCase:
    """A `testing.Case` with no known answer. All are copies, and the large ones wait until read."""

    _problem: Problem
    delta: Floats
    lam: float
    lambdas: Floats | None  # Just ``lam``, so that a solver of paths can answer too.
    weights: Floats
    penalty: Penalty | None
    start: Floats

    name, tags, method, support = "fit", frozenset[str](), "msda", False
    theta = ray = objective = None

    @cached_property
    def problem(self) -> Problem:
        return deepcopy(self._problem)

    @cached_property
    def sigma(self) -> Floats:
        return self._problem.sigma.copy()

    @cached_property
    def y(self) -> Any:
        summary = self._problem.summary
        if summary is None or not summary.is_plain:
            return None
        return summary.codes + 1 if len(summary.means) == self.delta.shape[1] + 1 else None

    @cached_property
    def X(self) -> Floats | None:  # noqa: N802
        """The samples, each class moved so that δ is its mean less the first's in any contrast."""
        if self.y is None:
            return None
        means = np.vstack([np.zeros(len(self.delta)), self._problem.delta.T])
        centred = self._problem.factor.columns(np.arange(len(self.delta)))
        return centred * np.sqrt(len(self.y) - len(means)) + means[self.y - 1]


def own_path(penalty: BoundPenalty, request: Request, solve: Callable[[Request], Path]) -> Path:
    """The answers of the function ``request.solver``, at the λs that ``solve`` reaches."""
    solver, (p, n_contrasts) = request.solver, penalty.problem.delta.shape
    assert callable(solver)
    name = getattr(solver, "__name__", None) or repr(solver)
    if not penalty.is_convex:
        raise ValueError(
            f"The solver {name} needs a convex penalty, and {penalty.source!r} is concave. "
            "Use solver='auto'."
        )
    ours = solve(request._replace(solver="auto", max_iter=MAX_ITER))
    status, ray, answer = ours.points.status, ours.points.ray, np.zeros((p, n_contrasts))
    thetas, duals, parts, notes = [], [], [], []
    with progress(len(ours), "path") as report:
        for lam, witness in zip(ours.lambdas.tolist(), ours.points.each(p), strict=True):
            answer = _answer(solver, name, penalty, lam, answer)
            given = SparseRows.of(answer)
            theta, dual, residuals = _certified(penalty, lam, given, witness, request.tol)
            if len(theta.support) > request.max_features:
                status, ray = Status.SUPPORT_LIMIT, None
                break
            thetas.append(theta)
            duals.append(dual)
            parts.append(residuals)
            notes.append("" if theta is given else describe_rounding(given, theta))
            report(len(thetas))
    count, (features, both) = len(thetas), stack(thetas + duals, n_contrasts)
    points = Candidates(
        ours.lambdas[:count], features, both[:count], both[count:], status=status, ray=ray
    )
    return replace(
        ours,
        points=points,
        residuals=Residuals.join(parts, n_contrasts),
        advice=f"The solver was {name}: run it for longer, or test it with testing.check_solver.",
        roundings=tuple(notes),
    )


def _answer(
    solver: Callable[[Any], Any], name: str, penalty: BoundPenalty, lam: float, start: Floats
) -> Floats:
    problem, failure = penalty.problem, f"The solver {name} failed at λ = {lam:.6g}"
    source = None if penalty.is_group_lasso and not penalty.ridge else deepcopy(penalty.source)
    delta, weights = problem.delta.copy(), penalty.weights.copy()
    case = OpenCase(problem, delta, lam, np.array([lam]), weights, source, start.copy())
    try:
        answer = solver(case)
    except Exception as error:  # Its own UnboundedError must not pass for a proof of the floor.
        lacks = " case.X and case.y are None, since Σ is not that of plain samples."
        raise SolverError(
            f"{failure}: it raised {error!r}.{lacks if case.y is None else ''}"
        ) from error
    if answer is None:
        raise SolverError(f"{failure}: it answered that there is no solution, above the floor.")
    theta = as_theta(answer, delta.shape)
    if isinstance(theta, str) and isinstance(answer, Iterable):
        with suppress(ValueError):  # It may be a path of one θ.
            (only,) = answer
            theta = as_theta(only, delta.shape)
    if isinstance(theta, str):
        raise SolverError(f"{failure}: {theta}.")
    return theta


def _certified(
    penalty: BoundPenalty, lam: float, given: SparseRows, witness: SparseRows, tol: float
) -> tuple[SparseRows, SparseRows, Residuals]:
    """θ as given or less its negligible parts, with a witness: the first to pass, else the best."""
    rounded, tried = list(roundings(penalty.problem, given, lam, tol)), []
    # Stray tiny rows can pass, as at λ_max, and the refitted classifier would use them in full.
    has_strays = len(given.support) > len(witness.support)
    for theta in [*rounded, given] if has_strays else [given, *rounded]:
        for dual in (theta, witness):
            residuals = check_one(penalty, lam, theta, dual, tol)
            if not residuals.fails(tol)[0]:
                return theta, dual, residuals
            tried.append((theta, dual, residuals))
    return min(tried, key=lambda each: each[2].optimality_error[0])


def as_theta(answer: Any, shape: tuple[int, ...]) -> Floats | str:
    """The answer as an array, or what is wrong with it."""
    if np.ma.isMaskedArray(answer) and np.ma.is_masked(answer):
        return "it returned an array with masked entries"
    try:
        given = np.asarray(answer.toarray() if hasattr(answer, "toarray") else answer)
        if given.dtype.kind not in "fiubO":
            return f"it returned values of the type {given.dtype}, not real numbers"
        theta = given.astype(float)
    except (TypeError, ValueError):
        return f"it returned a {type(answer).__name__}, not an array of shape {shape}"
    theta = theta[:, None] if theta.ndim == 1 and shape[1] == 1 else theta
    if theta.shape != shape:
        return f"θ has the shape {given.shape}, not (p, K-1) = {shape}"
    return theta if np.isfinite(theta).all() else "θ holds NaN or infinity"
