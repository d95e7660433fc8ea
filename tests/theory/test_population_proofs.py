"""Proofs about a population agree with closed forms and cvxpy, and refuse wrong answers."""

from fractions import Fraction
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space

from msdacvx import theory
from msdacvx._utils.rows import SparseRows
from msdacvx.theory import proofs

CONTRASTS = ["reference", "symmetric"]


def around(value, reach=3):
    return [value + step * np.spacing(value) for step in range(-reach, reach + 1)]


def guess_on(monkeypatch, support):
    """Make the solver answer with the minimiser among the θs that vanish outside ``support``."""
    support = np.array(support, dtype=int)

    def guess(covariance, delta, lam):
        rows = np.linalg.solve(covariance.block(support, support), delta[support])
        return SparseRows.on(support, rows, len(delta))

    monkeypatch.setattr(proofs, "_guess_minimiser", guess)


@pytest.mark.parametrize("rho", around(3**-0.5))
def test_symmetric_c0_is_decided_to_the_last_bit(rho):
    # The two rows of θ meet at 60° under this contrast, so κ = √3·rho.
    sigma = [[1, 0, rho], [0, 1, -rho], [rho, -rho, 1]]
    population = theory.Population.from_coefficients([[0, 0, 0], [1, 0, 0], [0, 1, 0]], sigma)
    proof, holds = theory.prove_c0(population, contrast="symmetric"), 3 * Fraction(rho) ** 2 < 1
    assert (proof.holds, proof.fails) == (holds, not holds)
    assert Fraction(proof.kappa[0]) ** 2 <= 3 * Fraction(rho) ** 2 <= Fraction(proof.kappa[1]) ** 2
    assert theory.prove_c0(population).holds


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize("lam", [0.05, 0.5, 1.5, 20])
def test_the_support_is_cvxpys_and_every_other_is_refused(contrast, lam, monkeypatch):
    generator = np.random.default_rng(0)
    root = generator.standard_normal((6, 4))
    population = theory.Population(generator.standard_normal((3, 4)), root.T @ root)
    basis = null_space(np.ones((1, 3))) if contrast == "symmetric" else [[-1, -1], [1, 0], [0, 1]]
    theta, delta = cp.Variable((4, 2)), population.means.T @ basis
    loss = cp.sum_squares(root @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
    cp.Problem(cp.Minimize(loss + lam * cp.sum(cp.norm(theta, axis=1)))).solve(cp.CLARABEL)
    truth = tuple(np.flatnonzero(np.linalg.norm(theta.value, axis=1) > 1e-5))
    proof = theory.prove_support(population, lam, contrast)
    assert proof and tuple(proof.support) == truth
    for wrong in {support for size in range(5) for support in combinations(range(4), size)} - {
        truth
    }:
        guess_on(monkeypatch, wrong)
        assert not theory.prove_support(population, lam, contrast)


@pytest.mark.parametrize("contrast, square", [("reference", 1), ("symmetric", Fraction(2, 3))])
def test_only_the_right_support_is_proved_beside_a_knot(contrast, square, monkeypatch):
    # Feature 1 enters where λ² falls below ``square``.
    population = theory.Population([[0, 0], [4, 1], [0, 0]], np.eye(2))
    knot = float(square) ** 0.5
    assert theory.prove_support(population, knot - 1e-7, contrast).support.tolist() == [0, 1]
    for lam in around(knot):
        guess_on(monkeypatch, [0])
        assert theory.prove_support(population, lam, contrast).ok == (Fraction(lam) ** 2 > square)
        guess_on(monkeypatch, [0, 1])
        assert Fraction(lam) ** 2 < square or not theory.prove_support(population, lam, contrast)


def test_a_support_that_depends_on_the_rounding_of_theta_is_not_proved():
    # θ is the double below 1/3, so Σθ is just below the mean, and λ = 1 is above its knot.
    assert not theory.prove_support(theory.Population([[0], [1]], [[3]]), 1)
    population = theory.Population.from_coefficients([[0], [0.1]], [[3]])
    assert not theory.prove_support(population, population.means[1, 0])


def test_an_indefinite_sigma_with_a_cholesky_factor_is_refused():
    refused = 0
    for variance in np.arange(2.0, 60):
        sigma = [[variance, 1], [1, 1 / variance]]
        if Fraction(variance) * Fraction(1 / variance) < 1:
            try:
                population = theory.Population.from_coefficients([[0, 0], [1, 0]], sigma)
            except ValueError:
                continue
            assert "singular" in theory.prove_support(population, 100).statement
            refused += 1
    assert refused


def test_a_large_population_needs_no_dense_sigma():
    population = theory.paper_model(1, p=5000)
    proof = theory.prove_support(population, 0.05)
    assert proof and np.array_equal(proof.support, population.support)


def test_equal_means_select_nothing():
    population = theory.Population(np.zeros((3, 2)), np.eye(2))
    proof = theory.prove_support(population, 1, "symmetric")
    assert proof and len(proof.support) == 0 and theory.prove_c0(population, "symmetric")


def test_bad_arguments_are_named():
    population = theory.paper_model(1, p=10)
    with pytest.raises(ValueError, match="contrast"):
        theory.prove_c0(population, contrast="weighted")
    with pytest.raises(ValueError, match="lam"):
        theory.prove_support(population, -1)
