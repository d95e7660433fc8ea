"""The suite's answers are confirmed here in rationals, with no solver."""

from dataclasses import replace
from math import isqrt

import numpy as np
import pytest
from flint import fmpq, fmpq_mat

import msdacvx as mx

CASES = mx.testing.cases()
SMALL = [case for case in CASES if "large" not in case.tags]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
exact = np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)


def matrix(entries):
    return fmpq_mat(*entries.shape, entries.ravel().tolist())


def product(left, right):
    return np.array((matrix(left) * matrix(right)).tolist(), dtype=object)


def length(row):
    square = row @ row
    root = fmpq(isqrt(int(square.p)), isqrt(int(square.q)))
    if root * root != square:
        raise ArithmeticError
    return root


def gradient(case):
    used = case.theta.any(axis=1) | (np.arange(len(case.theta)) == 0)  # Never empty.
    values, places = np.unique(case.sigma[:, used], return_inverse=True)
    columns = exact(values)[places].reshape(len(used), -1)
    return exact(case.delta) - product(columns, exact(case.theta[used]))


def is_optimal(case):
    for row, pull, weight in zip(exact(case.theta), gradient(case), case.weights, strict=True):
        level = None if weight == np.inf else exact(case.lam) * exact(weight)
        if not row.any():
            if level is not None and pull @ pull > level**2:
                return False
        elif (
            level is None
            or pull @ pull != level**2
            or (pull @ row) ** 2 != level**2 * (row @ row)
            or pull @ row < 0
        ):
            return False
    return True


def unbounded_below(case):
    ray = exact(case.ray)
    assert not product(exact(case.sigma), ray).any()
    used = case.ray.any(axis=1)
    cost = sum(exact(w) * length(row) for w, row in zip(case.weights[used], ray[used], strict=True))
    return (exact(case.delta) * ray).sum() / cost


@each_case
def test_the_answer_is_exact(case):
    if case.theta is None:
        assert case.objective is None and unbounded_below(case) > exact(case.lam)
    else:
        assert is_optimal(case)
    if "near_floor" in case.tags:
        assert fmpq(96, 100) * exact(case.lam) < unbounded_below(case) < exact(case.lam)


def test_that_check_refuses_one_wrong_bit():
    case = CASES[12]
    assert not is_optimal(replace(case, theta=case.theta * (1 + 2.0**-52)))
    assert not is_optimal(replace(case, theta=0 * case.theta))


@pytest.mark.parametrize("case", SMALL, ids=lambda case: case.name)
def test_sigma_and_delta_are_exactly_those_of_the_samples(case):
    if case.X is None:
        assert "moments" in case.tags and np.array_equal(case.sigma, case.sigma.T)
        assert np.linalg.eigvalsh(case.sigma)[0] > -1e-14
        return
    X, codes = exact(case.X), case.y - 1
    means = np.array(
        [X[codes == k].sum(axis=0) / int((codes == k).sum()) for k in range(codes.max() + 1)]
    )
    centred = X - means[codes]
    assert (product(centred.T, centred) / (len(X) - len(means)) == exact(case.sigma)).all()
    assert (exact(case.delta) == (means[1:] - means[0]).T).all()


@pytest.mark.parametrize("case", [c for c in SMALL if c.theta is not None], ids=lambda c: c.name)
def test_the_minimiser_is_unique_unless_tagged(case):
    """Minimisers share the gradient g, so row j lies along g_j. Σ must tell those moves apart."""
    pulls, free = gradient(case), (case.weights == 0) | (case.lam == 0)
    levels = exact(case.lam) * exact(np.nan_to_num(case.weights, posinf=0))
    tight = np.flatnonzero(
        ((pulls * pulls).sum(axis=1) == levels * levels) & (case.weights < np.inf)
    )
    moves = [
        (j, d) for j in tight for d in (exact(np.eye(pulls.shape[1])) if free[j] else [pulls[j]])
    ]
    sigma = exact(case.sigma)
    gram = [sigma[i, j] * (a @ b) for i, a in moves for j, b in moves]
    unique = fmpq_mat(len(moves), len(moves), gram).rank() == len(moves)
    assert unique == ("not_unique" not in case.tags)


@pytest.mark.parametrize("case", [case for case in CASES if case not in SMALL], ids=repr)
def test_a_large_case_is_well_posed(case):
    """In floating point, since rationals take minutes at this size."""
    rows = case.theta.any(axis=1)
    directions = case.theta[rows] / np.linalg.norm(case.theta[rows], axis=1, keepdims=True)
    assert np.linalg.cond(case.sigma[np.ix_(rows, rows)] * (directions @ directions.T)) < 30
    assert np.linalg.norm(case.delta - case.sigma @ case.theta, axis=1)[~rows].max() < case.lam
    if case.X is not None:
        means = np.array([case.X[case.y == k].mean(axis=0) for k in np.unique(case.y)])
        centred = case.X - means[case.y - 1]
        assert np.array_equal(centred.T @ centred / (len(centred) - len(means)), case.sigma)
        assert np.array_equal((means[1:] - means[0]).T, case.delta)


def test_the_cases_cover_what_the_manual_says():
    assert len({case.name for case in CASES}) == len(CASES) >= 100
    assert {2, 12} <= {case.delta.shape[1] + 1 for case in CASES}
    supports = [case.theta.any(axis=1).sum() for case in CASES if case.theta is not None]
    assert min(supports) == 0 and max(supports) >= 320
    for case in SMALL:
        assert ("singular" in case.tags) == (matrix(exact(case.sigma)).rank() < len(case.sigma))


def test_each_call_gives_arrays_of_its_own():
    mx.testing.cases()[0].delta[:] = 0
    assert np.array_equal(mx.testing.cases()[0].delta, CASES[0].delta) and CASES[0].delta.any()
