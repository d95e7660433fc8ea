"""cΩ at λ/c is the same problem for every c, and so gets the same verdicts."""

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from tests.helpers import make_data
from tests.user_penalties import Written

SCALES = [1e-7, 1e-4, 1, 1e12]
FORMS = {
    "weights": lambda c: mx.GroupLasso([c] * 3),
    "l1": lambda c: mx.SparseGroupLasso(0.5, weights=[c] * 3),
    "read": lambda c: Written(lambda theta: c * cp.norm1(theta)),
    "not read": lambda c: Written(lambda theta: c * cp.sum_largest(cp.abs(theta), 3)),
}


@pytest.mark.parametrize("c", SCALES)
@pytest.mark.parametrize("form", FORMS)
def test_a_missing_row_is_refused_at_any_scale(form, c):
    problem, penalty = mx.Problem.from_moments(np.eye(3), [3, 1.002, 0.5]), FORMS[form](c)
    assert mx.certify(problem, [2, 0.002, 0], 1 / c, penalty)
    assert not mx.certify(problem, [2, 0, 0], 1 / c, penalty)
    assert mx.solve(problem, 1 / c, penalty).support.tolist() == [0, 1]


@pytest.mark.parametrize("c", SCALES)
def test_proofs_and_model_files_at_any_scale(c, tmp_path):
    (X, y), penalty = make_data(40, 10, 3), mx.GroupLasso(np.full(10, c))
    problem = mx.Problem.from_data(X, y)
    lam = mx.lambda_max(problem) / 3
    theta = mx.solve(problem, lam, tol=1e-9).theta
    assert mx.prove(X, y, theta + 1e-13, lam=lam / c, penalty=penalty)
    assert not mx.prove(X, y, 1.001 * theta, lam=lam / c, penalty=penalty)
    mx.save_model(mx.MSDA(lam / c, penalty).fit(X, y), tmp_path / "model.json", X, y)
    assert mx.check_model(tmp_path / "model.json", X, y)


def test_a_gradient_given_as_the_witness_is_named():
    problem = mx.Problem.from_moments(np.eye(2), [3, 0.5])
    assert "not feasible" in mx.certify(problem, [2, 0], 1, dual=[1, 0.5]).reason
