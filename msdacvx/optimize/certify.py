"""`certify` and `certify_path`: judge other programs' solutions.

This package's solvers propose the witnesses, and the checkers recompute all that they claim.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError, progress
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats, Indices, Verdict
from msdacvx._utils.validation import by_feature, columns_by_feature, row_names
from msdacvx.certificates.certificate import Certificate, Residuals
from msdacvx.certificates.check import check_one
from msdacvx.certificates.lpd_road_dsda import LeastSquares, check_least_squares, check_lpd
from msdacvx.certificates.precision import describe_rounding, roundings, with_reasons
from msdacvx.formulations import require_two_classes
from msdacvx.optimize.related_methods import dsda_squares, lpd_program, road_squares
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.least_squares import solve_least_squares
from msdacvx.solvers.lpd import solve_lpd
from msdacvx.solvers.path.driver import solve_one
from msdacvx.solvers.path.requests import as_rows, checked_lambdas, checked_request

Judge = Callable[[Floats], Certificate]


def certify(
    problem: Problem,
    theta: Any,
    lam: float,
    penalty: Penalty | None = None,
    tol: float = 1e-6,
    *,
    dual: Any = None,
    round_negligible: bool = False,
    method: str = "msda",
) -> Certificate:
    """Judge a θ from any source.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    theta : array of shape (p, K-1)
        For two classes it may have the shape (p,). A pandas object's rows are matched to the
        problem's features by name, and its columns to the classes, if it is labelled by them.
    lam : float
        The λ at which θ is said to be optimal.
    penalty : Penalty, optional
        The group lasso by default.
    tol : float, default 1e-6
        The bound on the KKT residual and the relative gap.
    dual : array of shape (p, K-1), optional
        A witness Φ to check. Without one, θ is tried, and then a solver looks for a better.
    round_negligible : bool, default False
        For solvers whose zeros are not exact. If θ is refused as it stands, set its negligible rows
        (or entries) to zero and judge that. The certificate says so, and holds it as ``rounded``.
    method : {"msda", "lpd", "road", "dsda"}, default "msda"
        The program that θ is said to solve, as `solve`, `lpd`, `road` or `dsda` poses it. The last
        three take no penalty, and their ``dual`` is like that of their own certificates. "dsda"
        needs a problem from `Problem.from_data`.

    Returns
    -------
    Certificate
        True in an ``assert`` only if θ is certified.

    Raises
    ------
    ValueError
        If θ or Φ has the wrong shape, or is not finite; or if the method does not suit the problem.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> bool(mx.certify(problem, [1.5], 1.0)), bool(mx.certify(problem, [1.4], 1.0))
    (True, False)
    >>> bool(mx.certify(problem, [0.25], 1.0, method="road"))
    True
    """
    request = checked_request(problem, "auto", tol, MAX_ITER)
    if validate.one_of(method, "method", ["msda", "lpd", "road", "dsda"]) != "msda":
        if penalty is not None:
            raise ValueError(f"method={method!r} takes no penalty. Only 'msda' does.")
        rows, lam = _matched_rows(problem, theta, "theta"), validate.non_negative(lam, "lam")
        return _certify_related(method, problem, rows, lam, request.tol, dual, round_negligible)
    bound, lam = bind(penalty, problem), validate.non_negative(lam, "lam")
    witness = None if dual is None else _matched_rows(problem, dual, "dual")
    rows = _matched_rows(problem, theta, "theta")
    return _certify(bound, rows, lam, request, witness, round_negligible)


@dataclass(frozen=True, eq=False, repr=False)
class PathCertificate(Verdict):
    """The verdict on a path. It is true only if every θ is certified.

    Attributes
    ----------
    lambdas : ndarray of shape (n_lambdas,)
        In the order given.
    certificates : tuple of Certificate
        One for each.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> mx.certify_path(problem, [[1.0], [1.5]], [2.0, 1.0])
    Certified: all 2 solutions.
    """

    lambdas: Floats
    certificates: tuple[Certificate, ...]

    @property
    def failures(self) -> Indices:
        """The positions of the θs that are not certified."""
        return np.flatnonzero([not certificate for certificate in self.certificates])

    @property
    def ok(self) -> bool:
        """Whether there are no failures."""
        return len(self.failures) == 0

    def __repr__(self) -> str:
        count, failures = len(self.lambdas), self.failures
        if self.ok:
            rounded = sum(bool(certificate.rounding) for certificate in self.certificates)
            after = f", {rounded} of them after rounding negligible parts to zero"
            return f"Certified: all {count} solutions{after if rounded else ''}."
        return (
            f"Not certified: {len(failures)} of {count} solutions. The first is at position "
            f"{failures[0]}, λ = {self.lambdas[failures[0]]:.6g}. "
            f"{self.certificates[failures[0]].statement}"
        )


def certify_path(
    problem: Problem,
    thetas: Any,
    lambdas: Any,
    *,
    penalty: Penalty | None = None,
    tol: float = 1e-6,
    round_negligible: bool = False,
) -> PathCertificate:
    """Judge a whole path from any source.

    Parameters
    ----------
    problem : Problem
        Σ and δ.
    thetas : array of shape (n_lambdas, p, K-1), or a sequence of θs
        For two classes it may have the shape (n_lambdas, p).
    lambdas : array of shape (n_lambdas,)
        The λ of each θ, in any order.
    penalty : Penalty, optional
        The group lasso by default.
    tol : float, default 1e-6
        The bound on each KKT residual and relative gap.
    round_negligible : bool, default False
        As in `certify`.

    Returns
    -------
    PathCertificate
        True in an ``assert`` only if every θ is certified.

    Raises
    ------
    ValueError
        If there is not one θ for each λ, or one has the wrong shape or is not finite.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> mx.certify_path(problem, [[1.0], [1.4]], [2.0, 1.0]).failures
    array([1])
    """
    request = checked_request(problem, "auto", tol, MAX_ITER)
    grid = checked_lambdas(lambdas)
    validate.refuse_masked(thetas, "thetas")
    thetas = columns_by_feature(thetas, problem.feature_names, "thetas")
    thetas = thetas.toarray() if validate.is_sparse(thetas) else thetas
    thetas = thetas if isinstance(thetas, Sequence) else np.atleast_1d(thetas)
    if len(thetas) != len(grid):
        raise ValueError(
            f"There are {len(grid)} λs and {len(thetas)} θs. thetas needs the shape "
            f"(n_lambdas, p, K-1) = {(len(grid), *problem.delta.shape)}."
        )
    points = [_matched_rows(problem, theta, f"thetas[{i}]") for i, theta in enumerate(thetas)]
    bound, certificates = bind(penalty, problem), []
    with progress(len(grid), "certificates") as report:
        for lam, theta in zip(grid.tolist(), points, strict=True):
            certificates.append(_certify(bound, theta, lam, request, None, round_negligible))
            report(len(certificates))
    return PathCertificate(grid, tuple(certificates))


def _matched_rows(problem: Problem, matrix: Any, name: str) -> SparseRows:
    matrix = by_feature(matrix, problem.feature_names, name)
    encoding = problem.summary.encoding if problem.summary else None
    if encoding is not None and encoding.contrast == "reference" and hasattr(matrix, "iloc"):
        compared = list(map(str, np.delete(encoding.classes, encoding.reference).tolist()))
        if sorted(row_names(matrix.T) or ()) == sorted(compared):
            matrix = columns_by_feature(matrix, compared, name)
    return as_rows(problem, matrix, name)


def _certify(
    penalty: BoundPenalty,
    theta: SparseRows,
    lam: float,
    request: Request,
    dual: SparseRows | None,
    round_negligible: bool,
) -> Certificate:
    problem, tol = penalty.problem, request.tol
    solve = cache(lambda: solve_one(penalty, lam, request))  # Only once a witness is needed.

    def judge(candidate: SparseRows, residuals: Residuals) -> Certificate:
        witness = dual or candidate
        if dual is None and penalty.is_convex and not residuals.relative_gap[0] <= tol:
            for found in solve():
                better = check_one(penalty, lam, candidate, found.sparse_theta, tol)
                if better.gap[0] < residuals.gap[0]:
                    residuals, witness = better, found.sparse_theta
        point = np.array([lam]), candidate.support, candidate.rows[None]
        verdict = with_reasons(problem, *point, residuals, tol).certificate(0, tol, witness)
        if dual is not None and verdict.gap == np.inf and not (verdict or verdict.reason):
            reason = "dual is not feasible. It must be a Φ near θ, and not the gradient δ − Σθ."
            return replace(verdict, reason=reason)
        return verdict

    best = as_given = judge(theta, check_one(penalty, lam, theta, dual or theta, tol))
    for rounded in () if as_given else roundings(problem, theta, lam, tol):
        residuals = check_one(penalty, lam, rounded, dual or rounded, tol)
        if not residuals.kkt_residual[0] < max(best.kkt_residual / 2, tol):
            continue
        if not round_negligible:
            advice = "θ has negligible parts that are not exactly zero: try round_negligible=True."
            return replace(as_given, reason=f"{as_given.reason} {advice}".strip())
        rounding = describe_rounding(theta, rounded)
        best = replace(judge(rounded, residuals), rounding=rounding, _rounded=rounded)
        if best:
            break
    return best


def _certify_related(
    method: str,
    problem: Problem,
    theta: SparseRows,
    lam: float,
    tol: float,
    dual: Any,
    round_negligible: bool,
) -> Certificate:
    """See `certify` for the arguments."""
    try:
        with np.errstate(all="ignore"):  # An overflow fails the certificate.
            if method == "lpd":
                judge = _lpd_judge(problem, lam, tol, dual)
            else:
                require_two_classes(problem, method.upper())
                squares = (road_squares if method == "road" else dsda_squares)(problem, lam)
                judge = _least_squares_judge(squares, tol, dual)
            as_given = judge(theta.dense())
            if as_given or not round_negligible:
                return as_given
            # Only LPD's λ is in the units of δ − Σθ, as `roundings` assumes.
            for rounded in roundings(problem, theta, lam if method == "lpd" else 0.0, tol):
                if certificate := judge(rounded.dense()):
                    rounding = describe_rounding(theta, rounded)
                    return replace(certificate, rounding=rounding, _rounded=rounded)
            return as_given
    except InfeasibleError as error:
        return Certificate(False, np.inf, np.inf, np.inf, tol, reason=str(error))


def _lpd_judge(problem: Problem, lam: float, tol: float, dual: Any) -> Judge:
    program = lpd_program(problem, lam)
    Z, delta = program.columns.matrix, program.delta
    given = None if dual is None else as_rows(problem, dual, "dual").dense().reshape(delta.shape)
    # The reference's own gap adds to θ's, so it is solved more tightly.
    solve = cache(lambda: solve_lpd(program, min(tol / 10, 1e-6)))

    def judge(theta: Floats) -> Certificate:
        theta = theta.reshape(delta.shape)
        if given is not None and (certificate := check_lpd(Z, delta, lam, theta, given, tol)):
            return certificate
        reference, solved = solve()
        witness = np.asarray(solved.dual).reshape(delta.shape) if given is None else given
        return check_lpd(Z, delta, lam, theta, witness, tol, reference)

    return judge


def _least_squares_judge(squares: LeastSquares, tol: float, dual: Any) -> Judge:
    given, size = None if dual is None else validate.finite_array(dual, "dual"), len(squares.y)
    if given is not None and given.shape not in ((size,), (size, 1)):
        raise ValueError(f"dual has shape {given.shape}. It must be a residual, of length {size}.")
    solve = cache(lambda: solve_least_squares(squares, min(tol / 10, 1e-6)))

    def judge(theta: Floats) -> Certificate:
        if given is None and (certificate := check_least_squares(squares, theta[:, 0], tol)):
            return certificate
        residual = np.asarray(solve()[1].dual if given is None else given).ravel()
        return check_least_squares(squares, theta[:, 0], tol, squares.dual_from(residual))

    return judge
