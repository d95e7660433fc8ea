import cvxpy as cp
import numpy as np
import pytest
from joblib import parallel_config
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from msdacvx import theory
from msdacvx.penalties.binding import bind
from msdacvx.theory.sampling import SupportSearch
from tests.user_penalties import PlainGroupLasso, WithProx
from verification.trials import confounded


def search(problem, support, penalty):
    return SupportSearch(bind(penalty, problem), np.array(support, dtype=np.intp))


@pytest.mark.parametrize("penalty, count", [(mx.GroupLasso(), 15), (PlainGroupLasso(), 4)])
def test_the_search_agrees_with_the_exact_path(penalty, count):
    population, verdicts = confounded(0.8, p=6), set()
    for seed in range(count):
        problem = mx.Problem.from_data(*population.sample(12, seed))
        exact = any(support.tolist() == [0, 1] for support in mx.knots(problem).supports)
        assert search(problem, [0, 1], penalty).is_exact_somewhere() == exact
        verdicts.add(exact)
    assert verdicts == {True, False}


@pytest.mark.parametrize("penalty", [mx.GroupLasso(), PlainGroupLasso()])
def test_the_search_finds_a_narrow_interval_and_refuses_an_empty_one(penalty):
    problem = mx.Problem.from_moments(np.eye(3), [4, 1.31, 1.3])
    assert search(problem, [0, 1], penalty).is_exact_somewhere()
    assert not search(problem, [0, 2], penalty).is_exact_somewhere()


def test_the_search_waits_for_a_false_feature_to_leave():
    """Under MCP the false feature enters first, and leaves once the true rows are not shrunk."""
    sigma = [[1, 0, 0.6], [0, 1, 0.6], [0.6, 0.6, 1]]
    problem = mx.Problem.from_moments(sigma, [1, 1, 1.2])
    assert search(problem, [0, 1], mx.GroupMCP()).is_exact_somewhere()
    assert not search(problem, [0, 1], mx.GroupLasso()).is_exact_somewhere()


@pytest.mark.parametrize("penalty", [None, mx.GroupLinf(), mx.AdaptiveGroupLasso()])
def test_the_estimate_agrees_with_sampling_and_solving(penalty):
    population, lam, hits = confounded(0.8, p=6), 0.45, 0
    for seed in range(count := 120):
        problem = mx.Problem.from_data(*population.sample(15, seed), contrast="symmetric")
        hits += mx.solve(problem, lam, penalty).support.tolist() == [0, 1]
    found = theory.recovery_probability(
        population, 45, lam, n_trials=count, penalty=penalty, contrast="symmetric"
    )
    assert 0.05 < found.estimate < 0.95
    assert abs(found.estimate - hits / count) < 3 * np.sqrt(2 * 0.25 / count)


def test_adapt_sees_each_sample():
    seen = []

    class Watching(mx.GroupLasso):
        def adapt(self, problem):
            seen.append(
                (problem.delta[0, 0], len(problem.summary.codes), problem.summary.encoding.contrast)
            )
            return mx.GroupLasso([1, 1, np.inf, np.inf])

    options = {"penalty": Watching(), "contrast": "symmetric", "n_trials": 4}
    assert theory.recovery_probability(confounded(1.3, p=4), 300, **options).estimate == 1
    assert len(set(seen)) == 4
    assert {entry[1:] for entry in seen} == {(300, "symmetric")}


@pytest.mark.parametrize("penalty", [None, mx.GroupSCAD()])
def test_the_result_does_not_depend_on_the_number_of_jobs(penalty):
    options = {"n": 45, "lam": 0.6, "n_trials": 30, "penalty": penalty}
    alone = theory.recovery_probability(confounded(0.8, p=6), **options)
    with parallel_config("threading"):
        assert theory.recovery_probability(confounded(0.8, p=6), n_jobs=2, **options) == alone
    assert 0 < alone.estimate < 1


def test_a_sample_with_no_solution_is_a_failure():
    found = theory.recovery_probability(
        theory.paper_model(1, p=40), 12, 1e-3, n_trials=3, penalty=mx.GroupLinf()
    )
    assert found.estimate == 0


def test_an_uncertified_solution_is_not_counted():
    with pytest.warns(ConvergenceWarning, match="In 1 of 1 samples"):
        found = theory.recovery_probability(
            confounded(0.3, p=4), 10**5, 0.3, n_trials=1, penalty=WithProx(error=0.2)
        )
    assert found.estimate == 0 and found.interval == (0, 1)


def test_a_penalty_with_no_lambda_max_is_searched():
    class FirstRowFree(mx.Penalty):
        def expression(self, theta):
            return cp.sum(cp.abs(theta[1:]))

    problem = mx.Problem.from_moments(np.eye(3), [1, 3, 2])
    assert search(problem, [0, 1], FirstRowFree()).is_exact_somewhere()


@pytest.mark.parametrize(
    "option", [{"penalty": "lasso"}, {"contrast": "other"}, {"n_jobs": 0}, {"n_trials": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        theory.recovery_probability(confounded(0.5), 100, **option)
