"""Cases on the edge of a condition, where a verdict must not claim more than is so."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import msdacvx as mx
from msdacvx import theory

SIGMA = [[1, 0, 0.5, 0.3], [0, 1, 0, 0.3], [0.5, 0, 1, 0.15], [0.3, 0.3, 0.15, 1]]


def test_an_unpenalised_feature_that_enters_at_second_order_fails_c0():
    population = theory.Population.from_coefficients([[0] * 4, [1, -1, 0, 0], [0, 0, 1, 0]], SIGMA)
    penalty = mx.GroupLasso([1, 1, 1, 0])
    check = theory.check_c0(population, penalty)
    assert not check and check.kappa == 1
    problem = mx.Problem.from_moments(SIGMA, population.delta)
    assert np.linalg.norm(mx.solve(problem, 0.05, penalty).theta[3]) > 1e-4


@pytest.mark.parametrize(
    "cross, holds",
    [
        ((0, 0), True),
        ((0.25, 0.25), True),  # For two classes the signs cancel at every small λ.
        ((1e-14, 0), False),
        ((0.25, 0.25 + 1e-15), False),
    ],
)
def test_an_unpenalised_feature_needs_a_gradient_of_exactly_zero(cross, holds):
    sigma = np.eye(3)
    sigma[2, :2] = sigma[:2, 2] = cross
    population = theory.Population.from_coefficients([[0, 0, 0], [1, -1, 0]], sigma)
    assert theory.check_c0(population, mx.GroupLasso([1, 1, 0])).holds == holds


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("penalty", [None, mx.GroupLinf(), mx.GroupElasticNet(0.5)], ids=repr)
def test_a_row_at_its_knot_is_not_in_the_support(penalty, scale):
    problem = mx.Problem.from_moments(np.eye(2), [4 * scale, 2 * scale])
    at_knot = theory.check_oracle(problem, [0, 1], 2 * scale, penalty)
    assert at_knot.holds and not at_knot.exact_support
    assert theory.check_oracle(problem, [0, 1], 1.9999 * scale, penalty).exact_support


def test_a_singular_support_is_exact_only_if_every_solution_has_it():
    copies = mx.Problem.from_moments(np.ones((2, 2)), [3, 3])
    assert not theory.check_oracle(copies, [0, 1], 1.0).exact_support
    unique = mx.Problem.from_moments(np.ones((2, 2)), [[3, 0.5], [3, -0.5]])
    assert theory.check_oracle(unique, [0, 1], 1.0).exact_support


def with_kappa(kappa):
    sigma = [[1, 0, kappa / 2], [0, 1, kappa / 2], [kappa / 2, kappa / 2, 1]]
    return mx.theory.Population.from_coefficients([[0, 0, 0], [1, 1, 0]], sigma)


@pytest.mark.parametrize(
    ("kappa", "checked", "proved"),
    [(0.75, "Holds", "Proved"), (1, "Cannot decide", "Refuted"), (1.25, "Fails", "Refuted")],
)
def test_a_tie_is_told_from_a_failure(kappa, checked, proved):
    population = with_kappa(kappa)
    problem = mx.Problem.from_moments(population.sigma, population.delta)
    assert repr(mx.theory.check_c0(population)).startswith(checked)
    assert repr(mx.theory.check_oracle(problem, [0, 1], 0.25)).startswith(checked)
    assert repr(mx.theory.prove_c0(population)).startswith(proved)


def test_an_undecided_check_is_no_counterexample():
    def search(kappa):
        family = {"family": lambda x: with_kappa(kappa), "dimension": 1, "n_trials": 5}
        return mx.theory.find_counterexample(lambda _: True, mx.theory.check_c0, **family)

    with pytest.warns(UserWarning, match="a check was undecided"):
        assert not search(1)
    assert search(1.25)
    hit = mx.theory.find_counterexample(lambda _: True, mx.theory.check_c0)
    assert mx.theory.check_c0(hit.population).decided


@pytest.mark.parametrize("check", [mx.theory.check_c0, mx.theory.prove_c0])
def test_a_condition_on_no_features_is_called_vacuous(check):
    assert "none to keep out" in repr(check(mx.theory.Population([[0, 0], [2, 1]], np.eye(2))))
    assert not check(with_kappa(0.5)).reason


def test_an_infinite_margin_is_drawn():
    check = mx.theory.check_c0(with_kappa(0.5), mx.GroupLasso([1, 1, 0]))
    ax = mx.plots.c0_margins(check, ax=Figure().subplots())
    assert -np.inf < ax.patches[0].get_width() < 0 and ax.texts[0].get_text() == "−∞"
