"""Seeded cases that several claims and studies share."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import msdacvx as mx
from verification import data
from verification.ledger import require, searched

theory = mx.theory


class Trial(NamedTuple):
    """A population, and sample moments just inside the events A(ε) and B(ε)."""

    population: Any
    constants: Any
    epsilon: float
    S: np.ndarray
    d_hat: np.ndarray

    @property
    def q(self) -> float:
        return self.constants.phi * self.epsilon / (1 - self.constants.phi * self.epsilon)

    def blocks(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (D, D) and (not D, D) blocks. D is always the leading features."""
        d = self.constants.d
        return matrix[:d, :d], matrix[d:, :d]


@cache
def boundary_trials(smallest: float = 1e-2, largest: float = 0.49) -> list[Trial]:
    """Every error sits at 0.999 of its limit, with a random sign; φε is log-uniform in a range."""
    generator, trials = np.random.default_rng(0), []
    while len(trials) < 1500:
        d, classes = generator.integers(1, 4), generator.integers(2, 5)
        p = d + generator.integers(1, 3)
        root = np.eye(p) + generator.uniform(0, 0.6) * generator.standard_normal((p, p))
        sigma = root @ root.T * np.exp(generator.uniform(-1, 1))
        beta = np.zeros((classes, p))
        beta[1:, :d] = generator.uniform(0.5, 1, (classes - 1, d)) * np.exp(
            generator.uniform(-2, 1)
        )
        beta *= generator.choice([-1, 1], beta.shape)
        beta -= generator.integers(2) * beta.mean(axis=0)  # Centred means make Δ small.
        population = theory.Population.from_coefficients(beta, sigma)
        constants = theory.constants(population)
        epsilon = np.exp(generator.uniform(np.log(smallest), np.log(largest))) / constants.phi
        signs = np.triu(generator.choice([-0.999, 0.999], (p, p)))
        S = sigma + epsilon / d * (signs + np.triu(signs, 1).T)
        d_hat = population.delta + epsilon * generator.choice([-0.999, 0.999], (p, classes - 1))
        if np.linalg.eigvalsh(S)[0] > 0:
            trials.append(Trial(population, constants, epsilon, S, d_hat))
    return trials


def trial_of(beta: Any, sigma: Any, epsilon: float, in_sigma: Any = 0, in_delta: Any = 0) -> Trial:
    """The errors are given as shares of their limits. The classes' means are centred."""
    beta = np.vstack([np.zeros(len(sigma)), beta])
    population = theory.Population.from_coefficients(beta - beta.mean(axis=0), sigma)
    constants = theory.constants(population)
    S = population.sigma + 0.999 * epsilon / constants.d * np.asarray(in_sigma)
    d_hat = population.delta + 0.999 * epsilon * np.asarray(in_delta)
    return Trial(population, constants, epsilon, S, d_hat)


@cache
def aligned_trials() -> list[Trial]:
    """Errors that all push one way, which random signs seldom do, at extremes of scale and K."""
    trials = []
    for d, size, variance, share, rho, sign, classes in product(
        (1, 3), (0.01, 1, 100), (0.1, 1), (1e-4, 0.02, 0.45), (0, 0.9), (1, -1), (2, 5)
    ):
        sigma, inside = np.eye(d + 1), np.arange(d + 1) < d
        sigma[d, :d] = sigma[:d, d] = rho / d
        beta, pushes = np.tile(size * inside, (classes - 1, 1)), np.where(inside, sign, -sign)
        in_sigma = -np.add.outer(pushes, pushes) / 2 + sign * np.not_equal.outer(inside, inside)
        epsilon = share * variance
        trials.append(trial_of(beta, variance * sigma, epsilon, in_sigma, pushes[:, None]))
    return [trial for trial in trials if np.linalg.eigvalsh(trial.S)[0] > 0]


def oracle_of(trial: Trial, lam: float) -> Any:
    problem = mx.Problem.from_moments(trial.S, trial.d_hat)
    return theory.check_oracle(problem, trial.population.support, lam)


def within_bound(ratios: list[float]) -> str:
    """Judge ratios of a quantity to its bound."""
    searched(len(ratios))
    worst, broken = max(ratios), sum(ratio > 1 for ratio in ratios)
    require(worst <= 1, f"{broken} of {len(ratios)} cases exceed the bound, by up to {worst:.3g}×")
    return f"{len(ratios)} cases reach {worst:.3f} of the bound"


def row_sum_norm(matrix: np.ndarray) -> float:
    return np.abs(matrix).sum(axis=1).max()


def two_class_samples() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    model = theory.paper_model(6, p=60)
    yield "unbalanced", *model.sample([70, 20, 0, 0], 0)
    yield "p > n", *model.sample([12, 19, 0, 0], 1)
    with suppress(data.MissingData):
        X, y = data.load("ibd")
        yield "ibd classes 1, 2", X[y <= 2], y[y <= 2]


@cache
def two_class_paths() -> dict[str, list[tuple[np.ndarray, np.ndarray, Any, Any]]]:
    """(X, y, problem, solution) at the non-zero points of each sample's default range of λ."""
    paths = {}
    for name, X, y in two_class_samples():
        problem = mx.Problem.from_data(X, y)
        path = mx.solve_path(problem, n_lambdas=16, tol=1e-9)
        paths[name] = [(X, y, problem, solution) for solution in path[1:]]
    return paths


def agreement_along_paths(rescaled: Any) -> str:
    """Compare MSDA with ``rescaled(X, y, problem, solution)``, another method's θ mapped back."""
    worst, paths = 0.0, two_class_paths()
    for name, points in paths.items():
        for point in points:
            theta = point[-1].theta
            worst = max(worst, np.abs(rescaled(*point) - theta).max() / np.abs(theta).max())
            require(worst < 1e-6, f"{name}: the solutions differ by {worst:.1e}")
    searched(sum(map(len, paths.values())))
    return f"agree to {worst:.0e} at {sum(map(len, paths.values()))} λs ({'; '.join(paths)})"


def confounded(kappa: float, p: int = 20) -> Any:
    """Three classes, two true features, and a third whose correlation with both sets κ."""
    sigma, beta = np.eye(p), np.zeros((3, p))
    sigma[2, :2] = sigma[:2, 2] = kappa / 2
    beta[1:, :2] = [[1.0], [-1.0]]
    return theory.Population.from_coefficients(beta, sigma)


def plug_in_rule(X: np.ndarray, y: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and intercepts of the corrected score (3), with estimates for the parameters."""
    classes, counts = np.unique(y, return_counts=True)
    means = np.array([X[y == label].mean(axis=0) for label in classes])
    slopes = np.vstack([np.zeros(len(theta)), theta.T])
    return slopes, np.log(counts / len(y)) - (slopes * (means + means[0]) / 2).sum(axis=1)


def moment_errors(n: int, repeats: int, seed: Any) -> tuple[np.ndarray, np.ndarray]:
    """|error| of one entry of δ and one of Σ: three equal classes, unit variances, ρ = 1/2."""
    population = theory.Population(np.zeros((3, 2)), [[1, 0.5], [0.5, 1]])
    X = population.sample(n // 3 * repeats, seed)[0].reshape(3, repeats, n // 3, 2)
    means = X.mean(axis=2)
    products = (X - means[:, :, None]).prod(axis=3).sum(axis=(0, 2))
    return np.abs(means[1, :, 0] - means[0, :, 0]), np.abs(products / (n - 3) - 0.5)
