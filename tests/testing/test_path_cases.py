import numpy as np
import pytest

import msdacvx as mx
from tests.testing.planted import CAPS, capped, is_caught, visited
from tests.testing.planted_paths import PATH_BUGS, solve_path

SCREENING = (
    "sequential strong rule",
    "one check",
    "no re-entry",
    "marginal screening",
    "left rows linger",
)


def test_a_sound_solver_passes():
    assert mx.testing.check_path_solver(solve_path, 1e-5, support=True, skip="large")


@pytest.mark.parametrize("bug", PATH_BUGS)
def test_a_planted_bug_is_caught_and_named(bug):
    # Only the screening rules need the correlated paths, which are the slow ones.
    skip = ["singular", "large", "weights" if bug in SCREENING else "correlated"]
    report = mx.testing.check_path_solver(lambda c: solve_path(c, bug), support=True, skip=skip)
    assert is_caught(report, PATH_BUGS[bug]), report


def test_a_solver_of_one_lambda_is_told_so():
    report = mx.testing.check_path_solver(lambda case: case.theta[-1], skip="large")
    assert all("returned one θ" in result.message for result in report.results)
    assert f"In {len(report.results)} of the failures" in repr(report)


def test_every_cap_cuts_into_a_path():
    paths = [case for case in mx.testing.cases(path=True) if "large" in case.tags]
    for bug in CAPS:

        def solver(case, bug=bug):
            return [capped(case, theta * visited(case, bug)[:, None], bug) for theta in case.theta]

        assert not all(mx.testing.check_case(solver, case) for case in paths), bug


@pytest.mark.parametrize("classes", ["two_classes", "multiclass"])
def test_the_paths_have_their_hazards(classes):
    paths = [case for case in mx.testing.cases(path=True) if classes in case.tags]
    assert all((np.diff(case.lambdas) < 0).all() and "reference" in case.tags for case in paths)
    for form in ("data", "uneven_scales"):
        tags = frozenset().union(*(case.tags for case in paths if form in case.tags))
        assert {"re_enters", "strong_rule_fails"} <= tags


def test_paths_under_another_penalty():
    def solver(case):
        path = mx.solve_path(case.problem, case.lambdas, penalty=case.penalty)
        return [solution.theta for solution in path]

    for case in mx.testing.cases(penalty=mx.GroupElasticNet(0.5), path=True, support=True):
        assert mx.testing.check_case(solver, case)
    assert not mx.testing.check_case(lambda case: 1.01 * case.theta, case)


@pytest.mark.parametrize("method", ["lpd", "road", "dsda"])
def test_paths_of_the_other_methods(method):
    case = mx.testing.cases(method=method, path=True)[0]
    assert mx.testing.check_case(lambda case: case.theta, case)
    assert not mx.testing.check_case(lambda case: case.theta[::-1] * 1.01, case)
