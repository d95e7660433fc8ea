from dataclasses import replace

import numpy as np
import pytest

import msdacvx as mx
from tests.testing.planted import BUGS, CAPS, capped, fista, is_caught, solve, visited

# Descent is slow on singular and correlated cases, so only the bugs that need them meet them.
NEED_SINGULAR = ("no floor", "zero variance", "weakest screened")
NEED_CORRELATED = ("screened", "strong rule", "strong rule, one variance", "weakest screened")


def test_a_sound_solver_passes():
    report = mx.testing.check_solver(solve, support=True)
    assert report and report.failures == [] and repr(report).startswith("Passed all")


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught_and_named(bug):
    skip = ["large"] + ["singular"] * (bug not in NEED_SINGULAR)
    skip += ["correlated"] * (bug not in NEED_CORRELATED)
    with np.errstate(all="ignore"):
        report = mx.testing.check_solver(lambda case: solve(case, bug), skip=skip)
    assert is_caught(report, BUGS[bug]), report


@pytest.mark.parametrize("bug", CAPS)
def test_a_cap_is_caught_and_its_size_is_reported(bug):
    def solver(case):
        return capped(case, case.theta * visited(case, bug)[:, None], bug)

    report = mx.testing.check_solver(solver, skip=["no_solution"])
    assert is_caught(report, None), report
    assert bug == "n selected" or "at least 2100 features" in repr(report)


@pytest.mark.parametrize("bug", [None, "no step in threshold", "hard threshold", "column norms"])
def test_no_cause_is_guessed_for_a_slow_or_a_wrong_proximal_step(bug):
    report = mx.testing.check_solver(lambda case: fista(case, bug), skip=["large", "no_solution"])
    assert is_caught(report, None) and "No cause was confirmed" in repr(report), report


def test_no_cause_is_guessed_for_scattered_inaccuracy():
    def solver(case):
        return case.theta * (1 - 1e-3 * len(case.delta) * ("correlated" in case.tags))

    report = mx.testing.check_solver(solver, skip=["large", "no_solution"])
    assert is_caught(report, None) and "Every failure has the tags: correlated" in repr(report)


@pytest.mark.parametrize("other", [lambda case: case.theta, lambda case: 3 * case.theta])
def test_one_answer_that_contradicts_a_cause_withdraws_it(other):
    def solver(case):
        return other(case) if case.name == "tall_k3" else case.theta / 2

    skip = ["large", "no_solution"]
    assert is_caught(mx.testing.check_solver(lambda c: c.theta / 2, skip=skip), "multiplied by 2,")
    assert is_caught(mx.testing.check_solver(solver, skip=skip), None)


def test_zeros_need_not_be_exact():
    def blurred(case):
        if case.theta is None:
            return None
        size = np.abs(case.theta).max() or np.abs(case.delta).max() / np.abs(case.sigma).max()
        return case.theta + 1e-9 * size * np.random.default_rng(0).standard_normal(case.theta.shape)

    assert mx.testing.check_solver(blurred)


def test_any_minimiser_will_do_where_there_are_many():
    (case,) = [case for case in mx.testing.cases() if case.name == "duplicate_active_k3"]
    pair = np.argwhere(np.triu((case.sigma[:, None] == case.sigma).all(axis=2), 1))[0]
    shared = case.theta.copy()
    shared[pair] = case.theta[pair].mean(axis=0)
    assert mx.testing.check_case(lambda case: shared, case)
    assert not mx.testing.check_case(lambda case: 1.01 * shared, case)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda case: 1 / 0, "ZeroDivisionError"),
        (lambda case: case.theta * np.nan, "NaN"),
        (lambda case: case.theta[1:], "shape"),
        (lambda case: "theta", "type"),
        (lambda case: (case.theta, {}), "tuple"),
        (lambda case: None, "no solution"),
        (lambda case: case.theta * 1e300, "objective"),
        (lambda case: np.multiply(case.theta, 2, out=case.theta), "objective"),
    ],
)
def test_one_bad_answer_fails_that_case_and_no_other(fault, words):
    report = mx.testing.check_solver(
        lambda c: fault(c) if c.name == "tall_k3" else c.theta, skip="large"
    )
    (failure,) = report.failures
    assert failure.name == "tall_k3" and words in failure.message and not failure
    assert report.shared_tags == failure.tags


def test_skipped_tags_are_reported_and_checked():
    report = mx.testing.check_solver(
        lambda case: case.theta[:, 0], skip=["multiclass", "no_solution"]
    )
    assert report and f"Skipped {len(report.skipped)} cases" in repr(report)
    assert not mx.testing.check_solver(solve, skip=["data", "moments"])
    with pytest.raises(ValueError, match="No case has the tag 'wyde'"):
        mx.testing.check_solver(solve, skip="wyde")
    with pytest.raises(ValueError, match="a function"):
        mx.testing.check_solver("cd")


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda case: 0 * case.theta, "always zero"),
        (lambda case: case.theta * np.diag(case.sigma)[:, None] ** 0.5, "standardised units"),
        (lambda c: c.theta.ravel().reshape(c.theta.shape, order="F"), "θ is written as row-major"),
        (lambda c: c.theta.ravel("F").reshape(c.theta.shape), "θ is written as column-major"),
    ],
)
def test_a_right_answer_that_is_handed_back_wrongly(change, cause):
    [found] = mx.testing.check_solver(change, skip=["no_solution", "large"]).causes
    assert cause in found


def test_exact_zeros_are_required_on_request():
    def without_faint_rows(case):
        sizes = np.sqrt(np.diag(case.sigma)) * np.linalg.norm(case.theta, axis=1)
        return case.theta * (sizes > 3e-4 * sizes.max())[:, None]

    for solver, words in ((without_faint_rows, None), (lambda c: c.theta + 1e-30, "only")):
        report = mx.testing.check_solver(solver, skip=["no_solution", "large"], support=True)
        assert is_caught(report, words)


def test_inexact_zeros_are_confirmed_on_another_minimiser_too():
    def solver(case):
        theta = case.theta.copy()
        if "duplicate_active" in case.name:
            pair = np.argwhere(np.triu((case.sigma[:, None] == case.sigma).all(axis=2), 1))[0]
            theta[pair] = theta[pair].mean(axis=0)
        return theta + 1e-30

    report = mx.testing.check_solver(solver, skip=["no_solution", "large"], support=True)
    assert is_caught(report, "only small")


@pytest.mark.parametrize(("order", "words"), [("C", "as column-major."), ("F", "θ is written so")])
def test_a_delta_that_is_read_in_the_wrong_order(order, words):
    def solver(case):
        delta = case.delta.ravel().reshape(case.delta.shape, order="F")
        return solve(replace(case, X=None, delta=delta)).ravel(order).reshape(delta.shape)

    skip = ["large", "singular", "correlated", "uneven_scales", "weights"]
    assert is_caught(mx.testing.check_solver(solver, skip=skip), words)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda case: case.theta.T, "it is transposed"),
        (lambda case: np.pad(case.theta, [(0, 0), (1, 0)]), "extra column"),
        (lambda case: np.pad(case.theta, [(1, 0), (0, 0)]), "extra row"),
        (lambda case: case.theta.ravel(), "flattened"),
        (lambda case: (case.theta, {}), "a tuple"),
        (lambda case: case, "a Case"),
        (lambda case: case.theta[10_000], "IndexError"),
    ],
)
def test_one_fault_is_counted_once_whatever_the_shapes(fault, words):
    report = mx.testing.check_solver(fault, skip=["no_solution", "large"])
    count = sum(failure.answer is None for failure in report.failures)
    summary = " ".join(repr(report).partition("The failures:")[0].split())
    assert count > 50 and f"In {count} of the failures" in summary and words in summary


def test_a_case_lists_every_attribute():
    names = {name for name in dir(mx.testing.cases()[0]) if not name.startswith("_")}
    assert all(f"{name} : " in mx.testing.Case.__doc__ for name in names)


def test_our_own_error_counts_as_no_solution_and_only_there():
    def never_bounded(case):
        raise mx.UnboundedError("There is a ray.", None)

    results = mx.testing.check_solver(never_bounded).results
    assert [result.ok for result in results] == ["no_solution" in result.tags for result in results]
