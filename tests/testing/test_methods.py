"""The cases for LPD, ROAD and DSDA: plain cvxpy passes them, and planted bugs do not."""

import numpy as np
import pytest

import msdacvx as mx
from msdacvx.testing.judging import judge
from msdacvx.testing.methods import method_cases
from tests import plain_methods as plain

PLAIN = {
    "lpd": lambda c: plain.lpd(c.sigma, c.delta, c.lam),
    "road": lambda c: plain.road(c.sigma, c.delta, c.lam),
    "dsda": lambda c: plain.dsda(c.X, c.y, c.lam),
}


def lasso(case):
    return None if case.theta is None else mx.solve(case.problem, case.lam).theta


def never_infeasible(case):
    return np.zeros_like(case.delta) if case.theta is None else case.theta


BUGS = {
    "lpd as the lasso": lasso,
    "lpd with entrywise constraints": lambda c: plain.lpd(
        c.sigma, c.delta, c.lam, constraint_norm="inf"
    ),
    "lpd with an entrywise objective": lambda c: plain.lpd(
        c.sigma, c.delta, c.lam, objective_norm=1
    ),
    "lpd with a ridge": lambda c: plain.lpd(c.sigma + 1e-3 * np.eye(len(c.sigma)), c.delta, c.lam),
    "lpd never infeasible": never_infeasible,
    "lpd always infeasible": lambda c: None,
    "road with a half": lambda c: plain.road(c.sigma / 2, c.delta, c.lam),
    "road with half of delta": lambda c: plain.road(c.sigma, c.delta / 2, c.lam),
    "road with a diagonal": lambda c: plain.road(np.diag(np.diag(c.sigma)), c.delta, c.lam),
    "dsda coded by signs": lambda c: plain.dsda(c.X, 2 * c.y - 3, c.lam),
    "dsda with a mean loss": lambda c: plain.dsda(c.X, c.y, c.lam * len(c.y)),
    "dsda without an intercept": lambda c: plain.dsda(c.X, c.y, c.lam, intercept=False),
    "dsda giving nan": lambda c: c.theta * np.nan,
}


@pytest.mark.parametrize("method", PLAIN)
def test_plain_cvxpy_passes(method):
    verdicts = {c.name: judge(c, PLAIN[method](c), 1e-4) for c in method_cases(method)}
    assert {name: result.message for name, result in verdicts.items() if not result} == {}


@pytest.mark.parametrize("method", PLAIN)
def test_the_known_answers_are_certified(method):
    for case in method_cases(method):
        assert case.method == method
        if case.theta is None:
            with pytest.raises(mx.InfeasibleError):
                mx.lpd(case.problem, case.lam)
        else:
            assert judge(case, case.theta, 1e-10), case
            assert mx.certify(case.problem, case.theta, case.lam, method=method), case


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug):
    assert not all(judge(c, BUGS[bug](c), 1e-4) for c in method_cases(bug.split()[0]))
