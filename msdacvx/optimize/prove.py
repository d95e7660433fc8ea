"""`prove` and `prove_unbounded`: get hints, run the trusted checks, and report."""

from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.thresholds import EXACT_INTEGERS
from msdacvx._utils.types import Floats, Indices, Verdict
from msdacvx.certificates import proofs
from msdacvx.certificates.precision import describe_rounding, roundings
from msdacvx.certificates.proofs import Exact, ExactProblem, balls
from msdacvx.penalties import GroupElasticNet, GroupLasso, Penalty
from msdacvx.penalties.base import split_ridge
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.path.driver import solve_lambdas
from msdacvx.solvers.path.requests import as_rows
from msdacvx.solvers.path.solution import Path, Solution
from msdacvx.solvers.proof_hints import optimum_hints, ray_pivots


@dataclass(frozen=True, eq=False, repr=False)
class Proof(Verdict):
    """What `prove` proved, with all rounding accounted for. It is true only when ``ok`` is.

    Attributes
    ----------
    support_proved : bool
        The true minimiser is unique, its non-zero rows are exactly ``support``, and the solution
        meets the optimality conditions to its own tolerance.
    objective : (float, float)
        Contains the true optimal value, whether or not the support is proved.
    support : ndarray of int
        The solution's.
    radius : float
        Bounds the entry-wise distance from the solution's θ to the minimiser; infinite if unknown.
    in_doubt : ndarray of int
        The features that could not be decided.
    statement : str
        The outcome in words.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> low, high = mx.prove(X, y, mx.MSDA(lam=3.0).fit(X, y).solution_).objective
    >>> low <= -6 <= high, high - low < 1e-9
    (True, True)
    """

    headlines = ("Proved", "Not proved")

    support_proved: bool
    objective: tuple[float, float]
    support: Indices = field(repr=False)
    radius: float
    in_doubt: Indices
    statement: str = field(repr=False)

    @property
    def ok(self) -> bool:
        """The same as ``support_proved``."""
        return self.support_proved


@dataclass(frozen=True, eq=False, repr=False)
class UnboundednessProof(Verdict):
    """What `prove_unbounded` proved. It is true only when ``ok`` is.

    Attributes
    ----------
    ok : bool
        Whether the objective is proved to have no minimum.
    rate : (float, float)
        Contains the rate at which it falls along the ray; (-inf, inf) unless ``ok``.
    ray : pair of ndarrays of shape (p, K-1), or None
        An exact null vector of Z lies between the two. None unless ``ok``.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 0], [1, 1], [3, 1], [4, 2]], list("aabb")  # The floor is 1.
    >>> proof = mx.prove_unbounded(X, y, lam=0.5, ray=[1, -1])
    >>> proof.ok, [round(end, 9) for end in proof.rate]
    (True, [1.0, 1.0])
    """

    headlines = ("Proved", "Not proved")

    ok: bool
    rate: tuple[float, float]
    ray: tuple[Floats, Floats] | None = field(repr=False)


def prove(
    X: Any,
    y: Any,
    solution: Any,
    *,
    lam: float | None = None,
    penalty: Penalty | None = None,
    reference: Any = None,
    contrast: str | None = None,
    tol: float | None = None,
) -> Proof:
    """Prove a solution's support and enclose the optimum, in ball arithmetic.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        The samples that the problem was built from. Their numbers are taken as exact.
    y : array of shape (n,)
        Their labels.
    solution : Solution, or array of shape (p, K-1)
        Under `GroupLasso` or `GroupElasticNet`, with any weights and ridge. A fitted classifier's
        ``solution_`` works too; its scaling factors are taken as exact. An array is a θ from any
        source. Its negligible rows are taken for zeros, and the statement says so.
    lam : float, optional
        The λ of an array. A `Solution` carries its own, and all that follow.
    penalty : GroupLasso or GroupElasticNet, optional
        The group lasso by default.
    reference : label, optional
        The class that the others are compared with; by default the first sorted label.
    contrast : {"reference", "symmetric"}, optional
        By default "reference".
    tol : float, optional
        To which θ must meet the optimality conditions; by default 1e-6.

    Returns
    -------
    Proof
        One that is not ``ok`` refutes nothing; its ``statement`` says what was in the way.

    Raises
    ------
    ValueError
        If the solution has another penalty, is not MSDA's, or came from moments or from data of
        another shape; or if X holds a number that is not exactly a double.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> proof = mx.prove(X, y, mx.solve(mx.Problem.from_data(X, y), lam=3.0))
    >>> proof.ok, proof.support.tolist()
    (True, [0])
    """
    if isinstance(solution, Solution):
        if any(value is not None for value in (lam, penalty, reference, contrast, tol)):
            raise ValueError("A Solution carries its own λ, penalty, contrast and tolerance.")
        if solution.encoding is None:
            raise ValueError("prove needs an MSDA solution of a problem that was built from data.")
        encoding = solution.encoding
        if encoding.covariance != "pooled":
            raise ValueError(
                f"prove covers the pooled covariance, not the {encoding.covariance} one, and so "
                "not AutoMSDA or a fit with moments=."
            )
        if encoding.steps:
            raise ValueError(f"prove does not cover a fit with {' or '.join(encoding.steps)}.")
        problem = Problem.from_data(X, y, encoding.classes[encoding.reference], encoding.contrast)
        theta = as_rows(problem, solution.theta, "The solution's theta")
        problem = problem if encoding.scale is None else problem.scaled(encoding.scale)
        tol = solution.certificate.tol
        return _prove(X, y, problem, theta, solution.lam, solution.penalty, tol)

    if lam is None:
        validate.instance(solution, Solution, "solution", f"{validate.A_SOLUTION}; or θ, with lam=")
    problem = Problem.from_data(X, y, reference, contrast or "reference")
    theta, lam = as_rows(problem, solution, "theta"), validate.non_negative(lam, "lam")
    tol = validate.fraction(1e-6 if tol is None else tol, "tol")
    # θ as given is not tried if it has negligible rows: thousands of them would take minutes.
    proofs = []
    for rounded in list(roundings(problem, theta, lam, tol, entries=False)) or [theta]:
        proof = _prove(X, y, problem, rounded, lam, penalty, tol)
        if rounded is not theta:
            rounding = describe_rounding(theta, rounded)
            proof = replace(proof, statement=f"{rounding} {proof.statement}")
        if proof:
            return proof
        proofs.append(proof)
        if len(rounded.support) > problem.freedom:
            break
    return proofs[0]


def _prove(
    X: Any, y: Any, problem: Problem, theta: SparseRows, lam: float, penalty: Any, tol: float
) -> Proof:
    support = theta.support
    with balls.precision():
        exact = _exact_problem(X, y, problem, lam, penalty)
        rows = balls.exact(theta.rows)
        value, _, gradient = exact.evaluate(support, rows)
        allowed = tol * (lam * bind(penalty, problem).weight_unit or problem.delta_size)
        accurate = proofs.meets_conditions(exact, support, rows, gradient, allowed)
        box, in_doubt, cause = enclose_minimiser(exact, theta)
        if box is not None:
            least, _, gradient = exact.evaluate(support, box)
            in_doubt = proofs.unsettled_rows(exact, support, gradient)
            cause = "left out, but not shown to lie strictly inside the boundary"
        if box is not None and len(in_doubt) == 0:
            objective = balls.interval(least)
            distances = [balls.interval(abs(entry))[1] for entry in (box - rows).flat]
            radius = max(distances, default=0.0)
        else:
            objective = _lower_bound(exact, problem, penalty, lam), balls.interval(value)[1]
            radius = np.inf
    if radius == np.inf:
        columns = validate.describe_columns(in_doubt, problem.feature_names)
        statement = f"Not decided. In doubt: {columns} ({cause})."
    elif accurate:
        statement = (
            f"Proved: the minimiser is unique, selects exactly these {len(support)} features, and "
            f"is within {radius * 1.05:.1e} of θ in every entry."
        )
    else:
        statement = (
            f"Not proved: θ misses its tolerance, and may be {radius:.1e} from the minimiser."
        )
    return Proof(accurate and radius < np.inf, objective, support, radius, in_doubt, statement)


def prove_unbounded(
    X: Any,
    y: Any,
    lam: float,
    *,
    ray: Any = None,
    penalty: Penalty | None = None,
    reference: Any = None,
    contrast: str = "reference",
) -> UnboundednessProof:
    """Prove that the objective has no minimum at λ, in ball arithmetic.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample. Its numbers are taken as exact.
    y : array of shape (n,)
        Class labels.
    lam : float
        λ, at least 0.
    ray : array of shape (p, K-1), optional
        An approximate ray, such as an `UnboundedError`'s. By default the solver looks for one.
    penalty : GroupLasso or GroupElasticNet, optional
        The group lasso by default.
    reference : label, optional
        The class that the others are compared with; by default the first sorted label.
    contrast : {"reference", "symmetric"}, default "reference"
        "symmetric" compares the classes through orthonormal contrasts instead.

    Returns
    -------
    UnboundednessProof
        One that is not ``ok`` does not show that there is a minimum.

    Raises
    ------
    ValueError
        If the penalty is another, ``ray`` has the wrong shape, or X holds a number that is not
        exactly a double.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 0], [1, 1], [3, 1], [4, 2]], list("aabb")  # The floor is 1.
    >>> mx.prove_unbounded(X, y, lam=0.5).ok, mx.prove_unbounded(X, y, lam=1.5).ok
    (True, False)
    """
    problem, lam = Problem.from_data(X, y, reference, contrast), validate.non_negative(lam, "lam")
    failure = UnboundednessProof(False, (-np.inf, np.inf), None)
    with balls.precision():
        exact = _exact_problem(X, y, problem, lam, penalty)
        guess = (
            solve_closely(problem, penalty, lam).points.ray
            if ray is None
            else as_rows(problem, ray, "ray")
        )
        if guess is None or len(guess.support) == 0 or not exact.ridge.is_zero():
            return failure
        samples, pivots = ray_pivots(exact.X[:, guess.support], exact.codes)
        enclosure = proofs.exact_ray(exact, guess.support, guess.rows, samples, pivots)
        if enclosure is None:
            return failure
        rate = proofs.rate_of_fall(exact, guess.support, enclosure)
        if not rate > 0:
            return failure
        ends = np.frompyfunc(balls.interval, 1, 2)(enclosure)
        low, high = (guess._replace(rows=end.astype(float)).dense() for end in ends)
        return UnboundednessProof(True, balls.interval(rate), (low, high))


def _exact_problem(X: Any, y: Any, problem: Problem, lam: float, penalty: Any) -> ExactProblem:
    if penalty is not None and type(split_ridge(penalty)[0]) not in (GroupLasso, GroupElasticNet):
        raise ValueError(f"Proofs cover GroupLasso and GroupElasticNet, not {penalty!r}.")
    X = _exact_doubles(X)
    assert problem.summary is not None
    bound, codes = bind(penalty, problem), validate.encode_labels(y, len(X))[1]
    return ExactProblem(X, codes, problem.summary.encoding, lam, bound.weights, bound.ridge)


def _exact_doubles(X: Any) -> Floats:
    """X as dense doubles. Rounding is refused, or the proof would be about other data."""
    names, X = validate.column_names(X), validate.from_polars(X)
    X = validate.summed_duplicates(X).toarray() if validate.is_sparse(X) else X
    doubles = np.asarray(validate.as_matrix(X), dtype=float)
    if np.can_cast(np.asarray(X).dtype, float) and np.abs(doubles).max() < EXACT_INTEGERS:
        return doubles
    # Each entry keeps its own type: numpy would round a mixture of integers and floats.
    given = np.asarray(X.astype(object) if hasattr(X, "iloc") else X, dtype=object)
    for (i, j), value in np.ndenumerate(given):
        number = value.item() if isinstance(value, np.generic) else value
        if (Decimal(number) if isinstance(number, str) else number) != float(doubles[i, j]):
            raise ValueError(
                f"X, in {validate.describe_columns([j], names)}, holds {value!s}, which double "
                "precision cannot represent. Subtract any large offset first, or convert to float "
                "yourself if rounding is acceptable."
            )
    return doubles


def enclose_minimiser(exact: Exact, theta: SparseRows) -> tuple[Any, Indices, str]:
    """A box around the minimiser on θ's support; or None, the rows at fault and the cause."""
    if len(theta.support) == 0:
        return balls.exact(theta.rows), theta.support, ""
    if (
        isinstance(exact, ExactProblem)
        and exact.ridge.is_zero()
        and len(theta.support) > len(exact.X) * theta.rows.shape[1]
    ):
        return None, theta.support, "more rows than a unique minimiser can have"
    hints, at_fault = optimum_hints(exact, theta.support, theta.rows)
    if hints is None:
        return None, at_fault, "selected, but at a knot, collinear, or not in the true support"
    box = proofs.enclose_on_support(exact, theta.support, hints)
    return box, theta.support, "too badly conditioned, as just above the floor"


def solve_closely(problem: Problem, penalty: Penalty | None, lam: float) -> Path:
    request = Request(1e-9, 1e-9, MAX_ITER, problem.n_features)
    return solve_lambdas(bind(penalty, problem), np.array([lam]), request)


def _lower_bound(exact: ExactProblem, problem: Problem, penalty: Penalty, lam: float) -> float:
    """Bound the optimum by duality: a solution at a slightly smaller λ is dual feasible."""
    for margin in (1e-9, 1e-6, 1e-3):
        result = solve_closely(problem, penalty, lam * (1 - margin))
        if len(result.lambdas) == 0:
            break
        support, rows, _ = result[0].sparse_theta
        bound = balls.interval(proofs.dual_value(exact, support, balls.exact(rows)))[0]
        if bound > -np.inf:
            return bound
    return -np.inf
