"""The search rediscovers the ledger's counterexamples from the printed statements alone."""

import numpy as np
import pytest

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
