"""Theorem 2 for the rule that the classifiers use, LDA refitted on the projections: O(λ√d).

docs/theorems.md has the proof. The check confirms that `MSDA` fits the rule which the proof
describes. It then holds each part of the error in the log odds to its own bound, and the exact
excess risk to their sum.
"""

from functools import cache
from itertools import product

import numpy as np

import msdacvx as mx
from verification.claims.theorem_2 import errors_of_rule
from verification.ledger import HOLDS, PROOF, SEARCH, Claim, require
from verification.trials import (
    aligned_trials,
    boundary_trials,
    confounded,
    oracle_of,
    plug_in_rule,
    trial_of,
    within_bound,
)

CLAIM = Claim(
    "+",
    "Theorem 2, repaired, for the refitted rule",
    HOLDS,
    (PROOF, SEARCH),
    "[the proof](theorems.md#theorem-2-for-the-refitted-rule); exact risks at the edge of A ∩ B",
)


def right(r, epsilon, d, phi, M):
    """The spread that the slopes' error gives, its shift, and the shift from means and priors."""
    s = r * np.sqrt(d / phi)
    return s, 1.5 * M * s, (M + s) * epsilon * np.sqrt(d * phi) + 2 * epsilon


def wrong(r, epsilon, d, phi, M):
    """A rate of λ, whatever the number of true features."""
    return right(r, epsilon, 1, phi, M)


MUTATIONS = [
    ("s = r *", "s = r**2 *"),
    ("d / phi", "1 / phi"),
    ("d / phi", "d"),
    ("1.5 * M * s", "1.5 * s"),
    ("1.5 * M * s", "1.5 * M * s**2"),
    ("(M + s)", "s"),
    ("d * phi", "phi"),
    ("d * phi", "d"),
    (" + 2 * epsilon", ""),
]


def refitted_slopes(theta, S, d_hat):
    """θ(θ'Sθ)⁺θ'd̂, by least squares, since forming θ'Sθ would square the condition number."""
    root = np.linalg.cholesky(S)
    return theta @ np.linalg.lstsq(root.T @ theta, np.linalg.solve(root, d_hat), rcond=1e-10)[0]


def uneven_trials():
    """One large coefficient among equal ones. Refitting cannot undo the shrinkage of the rest."""
    for size, variance in product((0.01, 1), (0.1, 10)):
        beta = size * np.array([[30, *[1] * 8, 0]])
        yield trial_of(beta, variance * np.eye(10), 1e-5 * size * variance)


@cache
def distance_from_classifier():
    """How far the log odds of `MSDA` are from the proof's, with θ of full rank and of less."""
    distances = []
    for population in mx.theory.paper_model(6, p=20), confounded(0.5):
        X, y = population.sample(40, 0)
        problem = mx.Problem.from_data(X, y)
        for share in (0.95, 0.3):
            model = mx.MSDA(share * mx.lambda_max(problem)).fit(X, y)
            theta = refitted_slopes(model.solution_.theta, problem.sigma, problem.delta)
            slopes, intercepts = plug_in_rule(X, y, theta)
            differences = model.decision_function(X) - X @ slopes.T - intercepts
            distances.append(np.ptp(differences, axis=1).max())
    return max(distances)


@cache
def cases():
    found = []
    for trial in [*aligned_trials(), *uneven_trials(), *boundary_trials(1e-5, 1e-2)[:100]]:
        population, c = trial.population, trial.constants
        M = np.sqrt((population.theta * population.delta).sum(axis=0).max())
        for lam in c.theta_min / c.phi * np.array([0.8, 0.03]):
            if condition := mx.theory.check_theorem1(population, lam, trial.epsilon):
                theta = refitted_slopes(oracle_of(trial, lam).theta, trial.S, trial.d_hat)
                arguments = condition.radius, trial.epsilon, c.d, c.phi, M
                found.append((arguments, len(population.means), *errors_of_rule(trial, theta)))
    return found


def check(bounds):
    require(distance_from_classifier() < 1e-6, "MSDA fits another rule than the proof's")
    ratios = []
    for arguments, K, parts, excess in cases():
        limits = np.array(bounds(*arguments))
        require(excess <= (K - 1) * limits.sum() + 1e-4, "the excess risk is past its bound")
        ratios.append((parts / limits).max())
    return within_bound(ratios)
