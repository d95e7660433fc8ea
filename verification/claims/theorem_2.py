"""Theorem 2, repaired: under Theorem 1's condition, the plug-in rule's excess risk is O(√λ).

docs/theorems.md has the proof. It bounds three parts of the error in each log odds, and the check
holds each to its own bound, and the exact excess risk to their sum.
"""

from functools import cache

import numpy as np

import msdacvx as mx
from verification.ledger import (
    HYPOTHESIS,
    MISSING,
    PROOF,
    SEARCH,
    Claim,
    Erratum,
    require,
)
from verification.trials import (
    aligned_trials,
    boundary_trials,
    confounded,
    oracle_of,
    plug_in_rule,
    within_bound,
)

CLAIM = Claim(
    "3",
    "Theorem 2",
    HYPOTHESIS,
    (
        PROOF,
        SEARCH,
    ),
    "[the proof](theorems.md#theorem-2); exact risks at the edge of A ∩ B",
    Erratum(
        MISSING,
        "Part 1 assumes only (C0) and (C1), and part 2 only that λ → 0. The proof uses the "
        "score (3).",
        "Both parts inherit the repaired Theorem 1's condition, which bounds λ from below too. "
        "The score is the corrected (3).",
        "By simulation: at n = 1,920, p = n/3 and λ = 1/n, the excess risk of both rules is "
        "still above 3 points.",
        "Consistency, at the better rate √λ and without (C4), both for the plug-in rule and for "
        "[the refitted rule](theorems.md#theorem-2-for-the-refitted-rule) that the method uses.",
        cause="theorem_1",
    ),
)


def right(lam, epsilon, K, Delta):
    """The spread that θ's error gives, its shift, and the shift from the means and the priors."""
    return np.sqrt(2 * (K - 1) * Delta * lam), 3 * Delta * lam, (K * Delta + 2) * epsilon


def wrong(lam, epsilon, K, Delta):
    return Delta * lam, *right(lam, epsilon, K, Delta)[1:]


MUTATIONS = [
    ("Delta * lam), 3", "Delta * lam**2), 3"),
    ("(K - 1) * Delta", "(K - 1)"),
    ("3 * Delta * lam", "3 * lam"),
    ("3 * Delta * lam", "3 * Delta * lam**2"),
    ("(K * Delta + 2)", "2"),
    ("(K * Delta + 2)", "K * Delta"),
    ("2) * epsilon", "2) * epsilon**2"),
]


def refute():
    population = confounded(0.5, p=640)
    X, y = population.sample(640, 0)
    model = mx.MSDA(1 / 1920).fit(X, y)
    for rule in (model.coef_, model.intercept_), plug_in_rule(X, y, model.solution_.theta):
        require(population.error(*rule) - population.bayes_error() > 0.03, "the risk is small")


def errors_of_rule(trial, theta):
    """The three parts of the error in the log odds with the slopes θ, and the excess risk.

    Each class mean errs by ε on D, alike, so that d̂ is unchanged; and each log prior by ε. The risk
    is slow to integrate for more than three classes, and is then left out, as 0.
    """
    population, epsilon = trial.population, 0.999 * trial.epsilon
    (K, _), means, best = population.means.shape, population.means, population.bayes_rule()
    slopes = np.vstack([0 * means[0], theta.T])
    errors, middles = slopes - best[0], (means + means[0]) / 2
    drift = slopes @ (epsilon * np.sign(slopes[1])) + 2 * epsilon * (np.arange(K) > 0)
    parts = (
        np.sqrt(np.einsum("kj,jl,kl->k", errors, population.sigma, errors)).max(),
        np.abs(means @ errors.T - (errors * middles).sum(axis=1)).max(),
        np.abs(drift).max(),
    )
    intercepts = np.log(population.priors) - (slopes * middles).sum(axis=1) - drift
    return parts, population.error(slopes, intercepts) - population.error(*best) if K < 4 else 0


@cache
def cases():
    found = []
    for trial in [*aligned_trials(), *boundary_trials(1e-5, 1e-2)[:200]]:
        c, K = trial.constants, len(trial.population.means)
        for lam in c.theta_min / c.phi * np.array([0.8, 0.03]):
            if mx.theory.check_theorem1(trial.population, lam, trial.epsilon):
                parts, excess = errors_of_rule(trial, oracle_of(trial, lam).theta)
                found.append(((lam, trial.epsilon, K, c.delta), parts, excess))
    return found


def check(bounds):
    ratios = []
    for arguments, parts, excess in cases():
        limits, K = np.array(bounds(*arguments)), arguments[2]
        require(excess <= (K - 1) * limits.sum() + 1e-4, "the excess risk is past its bound")
        ratios.append((parts / limits).max())
    return within_bound(ratios)
