"""`certify` on other programs' answers to LPD, ROAD and DSDA."""

import numpy as np
import pytest

import msdacvx as mx
from tests import plain_methods as plain
from tests.helpers import make_data


def posed(method, p, classes=2):
    """A problem, a λ, and functions of λ that give plain cvxpy's θ and our own solution."""
    X, y = make_data(n=30, p=p, classes=classes)
    problem = mx.Problem.from_data(X, y)
    lam = 0.7 * mx.lambda_max(problem)
    if method == "dsda":
        return problem, 5 * lam, lambda v: plain.dsda(X, y, v), lambda v: mx.dsda(X, y, v)
    lam /= 10 if method == "road" else 1  # With one feature, ROAD's θ would not depend on λ.
    theirs, ours = getattr(plain, method), getattr(mx, method)
    return (
        problem,
        lam,
        lambda v: theirs(problem.sigma, problem.delta, v),
        lambda v: ours(problem, v),
    )


@pytest.mark.parametrize("p", [8, 50])
@pytest.mark.parametrize(("method", "classes"), [("lpd", 2), ("lpd", 4), ("road", 2), ("dsda", 2)])
def test_right_answers_pass_and_wrong_ones_do_not(method, classes, p):
    problem, lam, theirs, ours = posed(method, p, classes)
    theta, dual = theirs(lam), ours(lam).certificate.dual
    for witness in None, dual:
        assert mx.certify(problem, theta, lam, tol=1e-5, method=method, dual=witness)
    for wrong in theirs(0.95 * lam), theirs(1.05 * lam), 1.001 * theta, 0.999 * theta, 0 * theta:
        for witness in None, dual, 1e6 * dual:
            options = {"method": method, "dual": witness, "round_negligible": True}
            assert not mx.certify(problem, wrong, lam, tol=1e-5, **options)


def test_a_slight_violation_that_buys_much_is_refused():
    # The second constraint is missed by a ten-millionth of λ, which halves the objective.
    problem = mx.Problem.from_moments(np.diag([1, 1e-7]), [2, 1 + 1e-7])
    assert mx.certify(problem, [1, 1], 1.0, method="lpd")
    certificate = mx.certify(problem, [1, 0], 1.0, method="lpd")
    assert certificate.kkt_residual < certificate.tol and not certificate


def test_below_the_floor_the_reason_says_so(wide):
    problem = mx.Problem.from_data(*wide)
    certificate = mx.certify(problem, 0 * problem.delta, 1e-3, method="lpd")
    assert not certificate and "infeasible" in certificate.reason


def test_noise_about_a_zero_solution_is_rounded_on_request():
    problem = mx.Problem.from_moments(np.eye(2), [1, 2])
    assert not mx.certify(problem, [1e-12, 0], 3.0, method="lpd")
    assert mx.certify(problem, [1e-12, 0], 3.0, method="lpd", round_negligible=True).rounding


def test_dsda_does_not_depend_on_the_contrast():
    X, y = make_data(n=30, p=8, classes=2)
    X, y = X[4:], y[4:]
    theta = mx.dsda(X, y, 2.0).theta
    for options in {"reference": y.max()}, {"contrast": "symmetric"}:
        assert mx.certify(mx.Problem.from_data(X, y, **options), theta, 2.0, method="dsda")


def test_bad_requests_name_their_cause(tall):
    three, two = mx.Problem.from_data(*tall), mx.Problem.from_moments(np.eye(2), [1, 2])
    for problem, options, cause in [
        (three, {"method": "road"}, "two classes"),
        (two, {"method": "dsda"}, "needs the samples"),
        (two, {"method": "lda"}, "method"),
        (two, {"method": "lpd", "penalty": mx.GroupLasso()}, "no penalty"),
        (two, {"method": "road", "dual": [1, 2, 3]}, "length 2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mx.certify(problem, problem.delta, 1.0, **options)
