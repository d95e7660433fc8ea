"""Theorem 1, repaired: on A(ε) ∩ B(ε), `check_theorem1` implies exact support and an error ≤ r.

docs/theorems.md has the proof. The check also holds its two steps to their own bounds, wherever
they apply: the oracle's error to r, and the room in its gradient off D to the margin.
"""

from functools import cache

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import vanishes
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
)
from verification.trials import aligned_trials, boundary_trials, oracle_of, trial_of, within_bound

CLAIM = Claim(
    "3",
    "Theorem 1",
    HYPOTHESIS,
    (
        PROOF,
        SEARCH,
    ),
    "[the proof](theorems.md#theorem-1); errors at the edge of A ∩ B",
    Erratum(
        MISSING,
        "Part 1 needs only λ < min{θmin/(8φ), M(1−κ)}, and does not tie ε to λ. Its proof takes"
        " any ε < min{1/(2φ), λ/(1+φΔ)}, and turns λ²/θmin into Cλ².",
        "Let r = φ(λ + ε(1+θmax))/(1−φε). On A ∩ B, if φε < 1, r < θmin and "
        "√(K−1)·[(1+η*)ε(1+θmax+r) + 2λη*r/θmin] < λ(1−κ), the support is exact and the sup "
        "error is at most r.",
        "To the statement, if M depends only on φ, Δ, η* and κ: K = 3, Σ = [[1, 1/2, 21/20], "
        "[1/2, 1, 21/20], [21/20, 21/20, 2]], μ_1 = (−1, −1, −1), θ_2 = s·e_1, θ_3 = s·e_2, "
        "λ = s/20, and no noise. For every s ≤ 1, Δ = 3 and κ = 0.990, φ and η* are the same, and "
        "the third gradient is 1.022λ. To a step of the proof only: "
        "S = Σ = [[1, 3/4], [3/4, 1]], μ_2 = −μ_1 = (1/2, 3/8), d̂ = (1, 3/4 + "
        "λ/3), ε = 2λ/5, where the inactive gradient is 13λ/12.",
        "Part 2, given bounded variances. Part 1 holds once λ < M(1−κ)·θmin and ε is a small "
        "enough multiple of λ.",
    ),
)

right = mx.theory.check_theorem1
MUTATIONS = [
    ("c.phi * (lam", "(lam"),
    ("(lam + epsilon", "(epsilon"),
    ("(1 + c.theta_max))", "c.theta_max)"),
    ("(1 + c.theta_max))", "1)"),
    (" / (1 - c.phi * epsilon)", ""),
    ("(1 + c.eta)", "1"),
    ("(1 + c.eta)", "c.eta"),
    ("(1 + c.theta_max + radius)", "(c.theta_max + radius)"),
    ("(1 + c.theta_max + radius)", "(1 + radius)"),
    ("(1 + c.theta_max + radius)", "(1 + c.theta_max)"),
    ("2 * lam * c.eta * radius / c.theta_min", "0"),
    (" / c.theta_min", ""),
    ("1 - c.kappa", "1"),
    ("population.theta.shape[1] ** 0.5", "1"),
    ("radius < c.theta_min and ", ""),
    (" and margin > 0", ""),
]


def wrong(population, lam, epsilon):
    c = mx.theory.constants(population)
    holds = c.kappa < 1 and epsilon * (1 + c.phi * c.delta) < lam < c.ceiling
    return right(population, lam, epsilon).__class__(holds, epsilon, 4 * c.phi * lam, -np.inf)


def turning_example(size, epsilon=1e-12):
    """κ = 0.990, but shrinking turns the two rows of θ towards each other."""
    sigma = np.array([[20, 10, 21], [10, 20, 21], [21, 21, 40]]) / 20
    return trial_of(size * np.eye(2, 3), sigma, epsilon * size)


def refute():
    lam, rho = sp.Symbol("lam", positive=True), sp.Rational(3, 4)
    phi, Delta = max(rho, 1), max(sp.Rational(7, 8), 1)
    require(lam / 3 < 2 * lam / 5 < lam / (1 + phi * Delta), "ε is outside the proof's range")
    require(vanishes(rho + lam / 3 - rho * (1 - lam) - 13 * lam / 12), "the gradient is not 13λ/12")
    for size in (1, 1e-2, 1e-4):
        centred = turning_example(size).population
        # The manuscript holds Δ fixed. Moving every mean alike does that, and leaves θ as it is.
        population = mx.theory.Population(centred.means - centred.means[0] - 1, centred.sigma)
        c, lam = mx.theory.constants(population), size / 20
        require(np.isclose(c.delta, 3) and round(c.kappa, 3) == 0.99, "Δ or κ is not as stated")
        require(lam < c.ceiling, "λ is above the printed ceiling")
        problem = mx.Problem.from_moments(population.sigma, population.delta)
        pull = 1 - mx.theory.check_oracle(problem, population.support, lam).margin / lam
        require(round(pull, 3) == 1.022, f"the third gradient is {pull:.4f}λ")


@cache
def cases():
    """Each trial at λs from the least that the condition could allow to far above θmin."""
    found = []
    for trial in [
        *aligned_trials(),
        *boundary_trials(1e-5, 1e-2)[:150],
        *map(turning_example, (1, 1e-3)),
    ]:
        c = trial.constants
        least = (1 + c.eta) * trial.epsilon * (1 + c.theta_max) / max(1 - c.kappa, 0.01)
        tiny, top = trial.epsilon / 100 + 1e-5 * c.theta_min, c.theta_min / c.phi
        for lam in (tiny, 1.5 * least + tiny, top / 1000, top / 10, 2 * top):
            found.append((trial, lam, oracle_of(trial, lam)))
    return found


def check(condition):
    ratios = []
    for trial, lam, oracle in cases():
        found = condition(trial.population, lam, trial.epsilon)
        error = np.abs(oracle.theta - trial.population.theta).max()
        require(error <= found.radius * (1 + 1e-6), "the oracle errs by more than r")
        if found.radius < trial.constants.theta_min:
            require(oracle.margin / lam >= found.margin - 1e-6, "the gradient is past its bound")
        if found.holds:
            require(oracle.exact_support, "a wrong support")
            ratios.append(error / found.radius / (1 + 1e-6))
    return f"exact support; {within_bound(ratios)}"
