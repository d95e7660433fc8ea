"""Judge another program's answer to LPD, ROAD or DSDA.

This package's solver proposes the witnesses, and the checker recomputes all that they claim.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import InfeasibleError
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.lpd_road_dsda import LeastSquares, check_least_squares, check_lpd
from msdacvx.certificates.negligible import describe_rounding, roundings
from msdacvx.formulations import require_two_classes
from msdacvx.optimize.related_methods import dsda_squares, lpd_program, road_squares
from msdacvx.optimize.solve import as_rows
from msdacvx.problem import Problem
from msdacvx.solvers.related.dantzig import solve_lpd
from msdacvx.solvers.related.least_squares import solve_least_squares

Judge = Callable[[Floats], Certificate]


def certify_related(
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
