"""Cases on the edge of a condition, where a verdict must not claim more than is so."""

import numpy as np
import pytest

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
