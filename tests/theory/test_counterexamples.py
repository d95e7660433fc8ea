"""The search rediscovers the ledger's counterexamples from the printed statements alone."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from msdacvx import theory


def problem_of(population):
    return mx.Problem.from_moments(population.sigma, population.delta)


def printed_score_is_bayes(population):
    slopes, _ = population.bayes_rule()
    intercepts = np.log(population.priors) - (slopes * population.means).sum(axis=1) / 2
    return population.error(slopes, intercepts) <= population.bayes_error() + 1e-3


def printed_update_solves_one_feature(population, lam):
    row = population.delta / population.sigma
    return mx.certify(problem_of(population), row * max(1 - lam / np.linalg.norm(row), 0), lam)


def has_enough_directions(population):
    return np.linalg.matrix_rank(population.delta) == len(population.means) - 1


def theorem_1_allows(population, lam):
    known = theory.constants(population)
    return known.kappa < 1 - 1e-6 and lam < known.ceiling


def recovers(population, lam):
    return np.array_equal(mx.solve(problem_of(population), lam).support, population.support)


@pytest.mark.parametrize(
    "hypothesis, conclusion, shape",
    [
        (lambda population: True, printed_score_is_bayes, (2, 1)),
        (lambda population: len(population.theta) == 1, printed_update_solves_one_feature, (2, 1)),
        (lambda model: len(model.theta) >= len(model.means) - 1, has_enough_directions, (3, 2)),
        (theorem_1_allows, recovers, (4, 3)),
    ],
    ids=["Bayes rule (3)", "Lemma 1", "Proposition 3", "Theorem 1"],
)
def test_a_hit_is_small_and_ready_to_paste(hypothesis, conclusion, shape):
    hit, pasted = theory.find_counterexample(hypothesis, conclusion), {"mx": mx}
    exec(repr(hit), pasted)
    assert hit and hit.population.means.shape == shape and "." not in hit.code.partition("(")[2]
    assert np.array_equal(pasted["population"].means, hit.population.means)
    arguments = [pasted["population"], pasted.get("lam")]
    assert hypothesis(*arguments[: hypothesis.__code__.co_argcount])
    assert not conclusion(*arguments[: conclusion.__code__.co_argcount])


def test_a_true_statement_reports_its_trials():
    def guaranteed(population, lam):
        return theory.check_theorem1(population, lam, 0)

    search = theory.find_counterexample(guaranteed, recovers, n_trials=300)
    assert not search and 50 < search.n_met < 300 and f"{search.n_met} of 300" in repr(search)
    with pytest.warns(UserWarning, match="No trial met"):
        assert theory.find_counterexample(lambda model: False, recovers, n_trials=5).n_met == 0


def test_faults_in_the_functions_are_named():
    with pytest.raises(ValueError, match="returned None"):
        theory.find_counterexample(lambda model: None, recovers)
    with pytest.raises(ValueError, match="must take a population"):
        theory.find_counterexample(lambda: True, recovers)
    with pytest.raises(IndexError) as caught:
        theory.find_counterexample(lambda model: model.theta[9], recovers)
    assert "from_coefficients" in caught.value.__notes__[0]


def always(population):
    return True


def autoregressive(x):
    beta = [[0, 0, 0], [1, 0, 1], [x[1], 0, x[2]]]
    return theory.Population.from_coefficients(beta, theory.Autoregressive(3, np.tanh(x[0])))


def shifted(x):
    """The second class's mean is x, so that a margin can read x back."""
    return theory.Population([0 * x, x], np.eye(len(x)), tol=0)


def test_a_margin_refutes_that_the_refitted_error_falls_along_the_path():
    def least_fall(population):
        path = mx.solve_path(problem_of(population), n_lambdas=10, min_ratio=0.05)
        return -np.diff([population.refitted_error(solution.theta) for solution in path])

    hit, pasted = theory.find_counterexample(always, margin=least_fall, n_classes=3), {"mx": mx}
    exec(repr(hit), pasted)
    assert least_fall(pasted["population"]).min() == pytest.approx(hit.margin)
    assert hit.margin < -1e-4 and "." not in hit.code.partition("(")[2]


def test_a_margin_leads_to_a_region_that_draws_miss():
    def distance(population, lam):
        return np.linalg.norm([*population.means[1] - [4, -7 / 2], np.log(lam / 3)]) - 0.1

    options = {"family": shifted, "dimension": 2, "n_trials": 1000}
    assert not theory.find_counterexample(always, lambda p, lam: distance(p, lam) > 0, **options)
    hit = theory.find_counterexample(always, margin=distance, **options)
    pasted = {"np": np, "family": shifted}
    exec(repr(hit), pasted)
    assert hit.x.tolist() == pasted["population"].means[1].tolist() == [4, -3.5]
    assert hit.lam == pasted["lam"] == 3


def test_a_descent_keeps_to_the_hypothesis():
    def slack(population):
        return 3 - population.means[1, 0]

    def search(bound):
        def below(population):
            return population.means[1, 0] < bound

        options = {"family": shifted, "dimension": 1, "n_trials": 200}
        return theory.find_counterexample(below, margin=slack, **options)

    assert 3 < search(3.1).x[0] < 3.1 and not search(3)


def test_a_family_tests_whether_autoregression_implies_c0():
    def slack(population):
        return 1 - theory.check_c0(population).kappa

    options = {"family": autoregressive, "dimension": 3, "n_trials": 300}
    search = theory.find_counterexample(always, margin=slack, **options)
    assert not search and search.n_trials == 300 and abs(search.margin) < 1e-4  # κ → 1 as rho → 1.
    hit = theory.find_counterexample(always, lambda population: slack(population) > 0.2, **options)
    assert hit.x.tolist() == [1, 0, 0] and hit.margin is None


@pytest.mark.parametrize("size", [1, 1e15])
def test_rounding_is_no_hit(size):
    def zero(population):
        terms = size * np.sin(np.arange(1, 30) * population.means[1, 0])
        return sum(terms / 3) - sum(terms[::-1]) / 3

    search = theory.find_counterexample(
        always, margin=zero, family=shifted, dimension=1, n_trials=300
    )
    assert not search and search.margin < -1e-17 * size


def fails(population):
    raise mx.SolverError("The solver gave up.")


def stops_early(population):
    warnings.warn("The solver stopped early.", ConvergenceWarning, stacklevel=1)
    return -1.0


@pytest.mark.parametrize("margin", [lambda _: np.nan, lambda _: -np.inf, fails, stops_early])
def test_a_failed_trial_is_no_hit(margin):
    with pytest.warns(UserWarning, match="nothing was tested"):
        assert not theory.find_counterexample(always, margin=margin, n_trials=5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "either a conclusion or a margin"),
        ({"conclusion": always, "margin": always}, "either a conclusion or a margin"),
        ({"margin": always}, "must return a number"),
        ({"conclusion": always, "family": shifted}, "dimension"),
        ({"conclusion": always, "dimension": 2}, "family"),
        ({"conclusion": always, "family": np.sum, "dimension": 2}, "a Population"),
    ],
)
def test_faults_in_a_margin_or_family_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        theory.find_counterexample(always, **options)


def test_a_margin_is_not_taken_for_a_conclusion():
    with pytest.raises(ValueError, match="margin="):
        mx.theory.find_counterexample(lambda population: True, lambda population: -1.0)
