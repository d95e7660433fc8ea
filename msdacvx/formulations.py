"""MSDA, LPD, ROAD and DSDA in cvxpy, as equations (10) and (12)-(14) print them.

Σ enters through its factor Z: ``quad_form`` fails on singular matrices, and would need p × p.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.types import Floats
from msdacvx.cones.backends import SHORT_STEPS, call_clarabel
from msdacvx.cones.compiler import for_clarabel, verify_cvxpy
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem

__all__ = ["Formulation", "dsda", "lpd", "msda", "road"]


@dataclass(frozen=True, eq=False)
class Formulation:
    """A model in cvxpy, to read, change or solve.

    Attributes
    ----------
    problem : cvxpy.Problem
        The objective and the constraints.
    theta : cvxpy.Variable of shape (p, K-1)
        θ.
    lam : cvxpy.Parameter
        λ. Set its ``value`` to solve at another.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> model = mx.formulations.msda(problem, lam=1.0)
    >>> model.constrain(model.theta <= 2).solve().round(4).tolist()
    [[2.0], [1.0]]
    """

    problem: Any
    theta: Any
    lam: Any

    def constrain(self, *constraints: Any) -> "Formulation":
        """Add constraints.

        Parameters
        ----------
        *constraints : cvxpy.Constraint
            Usually on ``theta``.

        Returns
        -------
        Formulation
            A new one, which shares this one's ``theta`` and ``lam``.
        """
        combined = [*self.problem.constraints, *constraints]
        return replace(self, problem=cp.Problem(self.problem.objective, combined))

    def solve(self) -> Floats:
        """Solve by Clarabel, with no certificate.

        Returns
        -------
        ndarray of shape (p, K-1)
            θ. An interior-point answer has no exact zeros.

        Raises
        ------
        UnboundedError, InfeasibleError
            If Clarabel ends with that status. They carry no ``ray``.
        SolverError
            For any other status but "optimal".
        """
        run_clarabel(self.problem, accuracies=(1e-8,))
        return np.array(self.theta.value)


def msda(problem: Problem, lam: float, *, penalty: Penalty | None = None) -> Formulation:
    """Formulate MSDA: minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Ω(θ).

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    lam : float
        λ, at least 0.
    penalty : Penalty, optional
        The group lasso by default.

    Returns
    -------
    Formulation
        Not yet solved.

    Raises
    ------
    ValueError
        If the penalty does not suit the problem, is not convex, or needs a pilot fit.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.formulations.msda(problem, lam=1.0).solve().round(4).tolist()
    [[3.0], [1.0]]
    """
    return bound_msda(bind(penalty, problem), lam)


def bound_msda(penalty: BoundPenalty, lam: float) -> Formulation:
    Z, delta, theta, lam = _symbols(penalty.problem, lam)
    loss = cp.sum_squares(Z @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
    term, constraints = penalty.term(theta, lam)
    return Formulation(cp.Problem(cp.Minimize(loss + term), constraints), theta, lam)


def lpd(problem: Problem, lam: float) -> Formulation:
    """Formulate LPD: minimise Σ_j ‖θ_j‖ subject to every ‖(Σθ − δ)_j‖ ≤ λ.

    For two classes this is the linear program: minimise ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    lam : float
        λ, at least 0.

    Returns
    -------
    Formulation
        Not yet solved.

    Raises
    ------
    ValueError
        If λ is negative.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.formulations.lpd(problem, lam=1.0).solve().round(4).tolist()
    [[3.0], [1.0]]
    """
    Z, delta, theta, lam = _symbols(problem, lam)
    scores = cp.Variable((len(Z), delta.shape[1]))  # Without it cvxpy would multiply Z'Z out.
    residual = Z.T @ scores - delta
    if delta.shape[1] == 1:  # Written so that a solver of linear programs accepts it.
        size, within = cp.norm1(theta), [residual <= lam, -residual <= lam]
    else:
        size, within = cp.sum(cp.norm(theta, axis=1)), [cp.norm(residual, axis=1) <= lam]
    return Formulation(cp.Problem(cp.Minimize(size), [*within, scores == Z @ theta]), theta, lam)


def road(problem: Problem, lam: float) -> Formulation:
    """Formulate ROAD: minimise θ'Σθ + λ‖θ‖₁ subject to θ'δ = 1.

    Parameters
    ----------
    problem : Problem
        Σ and δ, of two classes.
    lam : float
        λ, at least 0.

    Returns
    -------
    Formulation
        Not yet solved.

    Raises
    ------
    ValueError
        If there are more than two classes.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> mx.formulations.road(problem, lam=0.1).solve().round(4).tolist()
    [[0.21], [0.08]]
    """
    Z, delta, theta, lam = _symbols(require_two_classes(problem, "ROAD"), lam)
    objective = cp.Minimize(cp.sum_squares(Z @ theta) + lam * cp.norm1(theta))
    return Formulation(cp.Problem(objective, [delta.T @ theta == 1]), theta, lam)


def dsda(X: Any, y: Any, lam: float) -> Formulation:
    """Formulate DSDA: minimise Σ_i (y_i − θ₀ − x_i'θ)² + λ‖θ‖₁.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        Labels of two classes. In sorted order they are coded 1 and 2.
    lam : float
        λ, at least 0.

    Returns
    -------
    Formulation
        Not yet solved.

    Raises
    ------
    ValueError
        If there are more than two classes, or `Problem.from_data` refuses the data.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.formulations.dsda([[0], [0], [2], [2]], list("aabb"), lam=2.0).solve().round(4)
    array([[0.25]])
    """
    X, y = regression_data(X, y)
    theta, intercept, lam = cp.Variable((X.shape[1], 1)), cp.Variable(), _parameter(lam)
    objective = cp.Minimize(cp.sum_squares(y - intercept - X @ theta) + lam * cp.norm1(theta))
    return Formulation(cp.Problem(objective), theta, lam)


def _parameter(lam: float) -> Any:
    return cp.Parameter(nonneg=True, value=validate.non_negative(lam, "lam"), name="lam")


def _symbols(problem: Problem, lam: float) -> tuple[Floats, Floats, Any, Any]:
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    Z = problem.factor.compact_columns(np.arange(problem.n_features))
    return Z, problem.delta, cp.Variable(problem.delta.shape, name="theta"), _parameter(lam)


def require_two_classes(problem: Problem, method: str) -> Problem:
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    if problem.delta.shape[1] != 1:
        raise ValueError(f"{method} is defined for two classes, not {problem.delta.shape[1] + 1}.")
    return problem


def two_class_problem(X: Any, y: Any, method: str) -> Problem:
    if isinstance(X, Problem):
        raise ValueError(f"{method} needs the samples, not a Problem. Pass X, y and lam.")
    return require_two_classes(Problem.from_data(X, y), method)


def regression_data(X: Any, y: Any) -> tuple[Floats, Floats]:
    """Dense X, and y as a column of 1s and 2s."""
    two_class_problem(X, y, "DSDA")
    X = validate.as_matrix(X)
    X = np.asarray(X.toarray() if validate.is_sparse(X) else X, dtype=float)
    return X, validate.encode_labels(y, len(X))[1][:, None] + 1.0


def run_clarabel(
    problem: Any, accuracies: tuple[float, ...] = (1e-11, 1e-9, 1e-7), **options: Any
) -> float:
    """The optimum, to the first of ``accuracies`` that Clarabel reaches with these settings."""
    # Clarabel is called directly: ``Problem.solve`` ignores Ctrl-C, and would warn about attempts
    # that are discarded.
    verify_cvxpy()
    compiled, chain, inverse = for_clarabel(problem)
    P, A, cones = sparse.triu(compiled.P, format="csc"), compiled.A.tocsc(), compiled.cones
    program = P, compiled.c, A, compiled.b, cones.for_clarabel()
    for accuracy, steps in product(accuracies, [{}] if cones.is_symmetric else [{}, SHORT_STEPS]):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        answer = call_clarabel(program, steps | settings | options | {"max_threads": 1})
        solution = chain.invert(answer, inverse)
        if solution.status == cp.OPTIMAL:
            problem.unpack(solution)
            return float(solution.opt_val)
        if solution.status == cp.UNBOUNDED:
            raise UnboundedError("Clarabel found the problem unbounded.")
        if solution.status == cp.INFEASIBLE:
            raise InfeasibleError("Clarabel found the problem infeasible.")
    raise SolverError(f"Clarabel ended with the status {solution.status!r}. Rescaling X may help.")
