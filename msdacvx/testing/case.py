"""One problem of the suite, with its answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j‖θ_j‖₂, or the like for another penalty or method.

    The group lasso's cases at one λ are exact. A case whose answer was computed, and then
    certified, has the tag "from_prox" or "reference".

    Attributes
    ----------
    name : str
        Unique, and safe as a file's name.
    tags : frozenset of str
        What the case exercises.
    sigma : ndarray of shape (p, p)
        Σ: the pooled covariance, with the divisor n−K.
    delta : ndarray of shape (p, K-1)
        Each class's mean less that of the first sorted label.
    lam : float
        λ. On a path, the last one.
    weights : ndarray of shape (p,)
        0 leaves a row unpenalised, and infinity holds it at zero. A ``penalty`` includes them.
    X : ndarray of shape (n, p), or None
        Samples that give Σ and δ. None for a case that is posed from moments.
    y : ndarray of shape (n,), or None
        Their labels, from 1 to K, in no order.
    theta : ndarray of shape (p, K-1), or None
        A minimiser: the only one, unless the case is tagged "not_unique". None if there is none.
        On a path its shape is (n_lambdas, p, K-1).
    ray : ndarray of shape (p, K-1), or None
        A V with ΣV = 0. It proves that a case has no solution, or that it is near the floor.
    method : {"msda", "lpd", "road", "dsda"}
        The problem to solve.
    penalty : Penalty or None
        MSDA's penalty, already adapted to this case. None is the group lasso with ``weights``.
    lambdas : ndarray of shape (n_lambdas,), or None
        The decreasing λs of a path.
    support : bool
        Whether an answer must have exactly the right rows at zero.
    start : ndarray of shape (p, K-1)
        A warm start: zero in the suite, and the solver's last answer within `solve_path`.
    problem : Problem
        The same Σ and δ, for this package's own functions.
    objective : float or None
        MSDA's optimal value at ``lam``.

    Examples
    --------
    >>> import msdacvx as mx
    >>> case = mx.testing.cases()[0]
    >>> case
    Case('one_feature_k2', p=1, K=2)
    >>> mx.certify(case.problem, case.theta, case.lam).ok
    True
    """

    name: str
    tags: frozenset[str]
    sigma: Floats
    delta: Floats
    lam: float
    weights: Floats
    X: Floats | None
    y: Any
    theta: Floats | None
    ray: Floats | None = None
    method: str = "msda"
    penalty: Penalty | None = None
    lambdas: Floats | None = None
    support: bool = False

    @cached_property
    def problem(self) -> Problem:
        """The same Σ and δ, for this package's own functions."""
        if self.X is None:
            return Problem.from_moments(self.sigma, self.delta)
        return Problem.from_data(self.X, self.y)

    @cached_property
    def start(self) -> Floats:
        """A warm start. It is zero here; within `solve_path` it is the solver's last answer."""
        return np.zeros(self.delta.shape)

    @property
    def objective(self) -> float | None:
        """MSDA's optimal value at ``lam``. None if there is no solution, or for another method."""
        if self.theta is None or self.method != "msda":
            return None
        if self.lambdas is not None:
            return points_of(self)[-1].objective
        return objective_at(self, self.theta)

    def __repr__(self) -> str:
        return f"Case({self.name!r}, p={len(self.delta)}, K={self.delta.shape[1] + 1})"


def points_of(path: Case) -> list[Case]:
    """A path as one case for each λ."""
    assert path.lambdas is not None and path.theta is not None
    return [
        replace(path, lam=lam, theta=theta, lambdas=None)
        for lam, theta in zip(path.lambdas.tolist(), path.theta, strict=True)
    ]


def thresholds_of(case: Case) -> Floats:
    """λw, with 0 on the excluded rows."""
    return case.lam * np.where(np.isinf(case.weights), 0, case.weights)


def objective_at(case: Case, theta: Floats) -> float:
    """The case's objective, at a θ that is zero on the rows with infinite weights."""
    loss = np.vdot(theta, case.sigma @ theta / 2 - case.delta)
    if case.penalty is not None:
        return float(loss + _penalty_at(case, theta))
    return float(loss + thresholds_of(case) @ lengths(theta))


def _penalty_at(case: Case, theta: Floats) -> float:
    """λΩ(θ) and any ridge, from the penalty's cvxpy expression.

    If Ω has constraints or variables of its own, this is the least λΩ(V) + slope·‖V − θ‖ over V.
    A θ that breaks a constraint is then charged by how far it does, so that rounding passes. The
    slope exceeds the optimal gradient's length, and so the minimisers and the optimum are the same.
    """
    import cvxpy as cp

    from msdacvx.formulations import run_clarabel

    variable = cp.Variable(theta.shape, value=theta)
    term, constraints = bind(case.penalty, case.problem).term(variable, case.lam)
    is_explicit = not constraints and all(own is variable for own in term.variables())
    if is_explicit and np.isfinite(value := float(term.value)):
        return value
    assert case.theta is not None
    gradient, units = case.delta - case.sigma @ case.theta, deviations_of(case)[:, None]
    slope = 3 * (np.linalg.norm(gradient / units) + np.linalg.norm(case.delta / units))
    distance = cp.norm(cp.multiply(units, variable - theta), "fro")
    model = cp.Problem(cp.Minimize(term + slope * distance), constraints)
    try:
        run_clarabel(model, accuracies=(1e-10, 1e-8, 1e-6))
    except (SolverError, UnboundedError, InfeasibleError):  # θ is too large to be evaluated.
        return np.inf
    return float(model.value)


def deviations_of(case: Case) -> Floats:
    """Each feature's standard deviation, with the median of the others in place of a zero."""
    deviations = np.sqrt(np.diag(case.sigma))
    return np.where(deviations > 0, deviations, np.median(deviations[deviations > 0]))


def sums_of_squares(case: Case) -> tuple[int, float]:
    """n − 2 and n₁n₂/n: the multiples of Σ and δδ' in the scatter of the centred samples."""
    first, second = np.bincount(case.y)[1:]
    return first + second - 2, first * second / (first + second)
