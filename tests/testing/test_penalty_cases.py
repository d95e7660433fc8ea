from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from tests.testing.planted import is_caught
from tests.testing.planted_paths import PENALTY_BUGS, solve_sparse_group
from tests.user_penalties import NonNegative


class PairwiseFusion(mx.Penalty):
    def expression(self, theta):
        columns = [0, *(theta[:, k] for k in range(theta.shape[1]))]
        return sum(cp.norm1(a - b) for a, b in combinations(columns, 2))


def plain_cvxpy(case):
    theta = cp.Variable(case.delta.shape)
    omega = case.penalty.expression(theta)
    omega, constraints = omega if isinstance(omega, tuple) else (omega, [])
    values, vectors = np.linalg.eigh(case.sigma)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    loss = cp.sum_squares(root @ theta) / 2 - cp.sum(cp.multiply(case.delta, theta))
    cp.Problem(cp.Minimize(loss + case.lam * omega), constraints).solve(cp.CLARABEL)
    return theta.value


@pytest.fixture(scope="module")
def sparse_group_cases():
    return mx.testing.cases(penalty=mx.SparseGroupLasso(0.4).with_ridge(0.25), support=True)


@pytest.mark.parametrize("penalty", [PairwiseFusion(), NonNegative()], ids=repr)
def test_plain_cvxpy_passes_and_a_small_bias_does_not(penalty):
    suite = mx.testing.cases(penalty=penalty)
    assert sum("from_prox" in case.tags for case in suite) >= 20
    for case in suite:
        assert mx.testing.check_case(plain_cvxpy, case, penalty=penalty)
        if case.theta is not None and case.theta.any():
            assert not mx.testing.check_case(lambda case: 1.002 * case.theta, case)


def test_a_sound_solver_passes(sparse_group_cases):
    assert all(mx.testing.check_case(solve_sparse_group, case) for case in sparse_group_cases)


@pytest.mark.parametrize("bug", PENALTY_BUGS)
def test_a_planted_bug_is_caught_and_named(bug, sparse_group_cases, monkeypatch):
    monkeypatch.setattr("msdacvx.testing.grading.cases", lambda **_: sparse_group_cases)
    report = mx.testing.check_solver(lambda case: solve_sparse_group(case, bug))
    assert is_caught(report, PENALTY_BUGS[bug]), report


def test_a_penalty_of_fixed_size_sets_p():
    suite = mx.testing.cases(penalty=mx.GroupLasso([1, 2, 0.5, 1, 3, np.inf, 1]))
    assert len(suite) >= 20 and {len(case.delta) for case in suite} == {7}


@pytest.mark.parametrize(
    "options, words",
    [
        ({"penalty": mx.GroupMCP()}, "convex"),
        ({"penalty": "linf"}, "instance"),
        ({"penalty": mx.GroupLinf(), "method": "lpd"}, "Only MSDA"),
        ({"method": "lda"}, "method"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mx.testing.check_solver(plain_cvxpy, **options)


def test_a_case_is_not_judged_for_another_penalty():
    with pytest.raises(ValueError, match="another penalty"):
        mx.testing.check_case(plain_cvxpy, mx.testing.cases()[0], penalty=PairwiseFusion())
