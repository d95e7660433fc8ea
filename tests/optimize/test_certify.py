"""θs from other programs."""

import numpy as np
import pytest
from scipy import sparse

import msdacvx as mx


def blurred(theta, size=1e-13):
    return theta + size * np.random.default_rng(0).standard_normal(theta.shape)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("penalty", [None, mx.SparseGroupLasso(0.7), mx.GroupSLOPE([1.2, 1])])
@pytest.mark.parametrize("share", [0.7, 1.5])
def test_negligible_parts_are_rounded_on_request(wide, scale, penalty, share):
    problem = mx.Problem.from_data(wide[0] * scale, wide[1])
    lam = share * mx.lambda_max(problem, penalty)
    exact = mx.solve(problem, lam, penalty).theta
    theta = blurred(exact, 1e-13 / scale)
    certificate = mx.certify(problem, theta, lam, penalty, round_negligible=True)
    assert certificate
    if not (plain := mx.certify(problem, theta, lam, penalty)):
        assert "round_negligible=True" in plain.reason and plain.rounded is None
        assert "first rounded" in certificate.statement and "rounded" in repr(certificate)
        assert mx.certify(problem, certificate.rounded, lam, penalty)
    assert not mx.certify(
        problem, blurred(exact, 1e-3 / scale), lam, penalty, round_negligible=True
    )
    if exact.any():
        assert not mx.certify(problem, 1.001 * theta, lam, penalty, round_negligible=True)


def test_a_path_is_judged_point_by_point(wide):
    problem = mx.Problem.from_data(*wide)
    path = mx.solve_path(problem, n_lambdas=8)
    thetas, lambdas = np.array([solution.theta for solution in path])[::-1], path.lambdas[::-1]
    assert mx.certify_path(problem, thetas, lambdas)
    assert mx.certify_path(problem, [sparse.csr_array(theta) for theta in thetas], lambdas)
    assert not mx.certify_path(problem, blurred(thetas), lambdas)
    rounded = mx.certify_path(problem, blurred(thetas), lambdas, round_negligible=True)
    assert rounded and "8 of them after rounding" in repr(rounded)
    thetas[2] *= 1.001
    verdict = mx.certify_path(problem, thetas, lambdas)
    assert verdict.failures.tolist() == [2] and repr(verdict).startswith("Not certified: 1 of 8")
    with pytest.raises(ValueError, match="8 λs and 80 θs"):
        mx.certify_path(problem, thetas.swapaxes(0, 1), lambdas)


def test_a_foreign_theta_is_proved(wide):
    problem = mx.Problem.from_data(*wide, contrast="symmetric")
    solution = mx.solve(problem, 0.7 * mx.lambda_max(problem))
    options = {"lam": solution.lam, "contrast": "symmetric"}
    assert mx.prove(*wide, solution.theta, **options)
    proof = mx.prove(*wide, blurred(solution.theta), **options)
    assert proof and "first rounded" in proof.statement
    assert proof.support.tolist() == solution.support.tolist()
    assert not mx.prove(*wide, 1.01 * solution.theta, **options)
    assert not mx.prove(*wide, blurred(solution.theta, 1e-3), **options)
    assert not mx.prove(*wide, solution.theta, lam=solution.lam)
    with pytest.raises(ValueError, match="with lam="):
        mx.prove(*wide, solution.theta)
    with pytest.raises(ValueError, match="carries its own"):
        mx.prove(*wide, solution, lam=1.0)


def test_sigma_is_the_pooled_covariance_up_to_a_limit(tall):
    X, y = tall
    centred = np.vstack([X[y == label] - X[y == label].mean(axis=0) for label in set(y)])
    for given in (X, sparse.csr_array(X)):
        assert mx.Problem.from_data(given, y).sigma == pytest.approx(centred.T @ centred / 87)
    with pytest.raises(ValueError, match="at most 16,384"):
        mx.Problem.from_data(np.eye(4, 16_385), [0, 0, 1, 1]).sigma  # noqa: B018
