"""The unpenalised problem in exact arithmetic, for data too ill-conditioned for Clarabel."""

from fractions import Fraction

import numpy as np

exact = np.frompyfunc(Fraction, 1, 1)


def exact_moments(X, y):
    """Σ and δ, for labels 0, 1, ..."""
    X = exact(X)
    means = np.array([X[y == k].sum(axis=0) / int((y == k).sum()) for k in range(y.max() + 1)])
    centred = X - means[y]
    return centred.T @ centred / (len(X) - len(means)), (means[1:] - means[0]).T


def exact_loss(sigma, delta, theta):
    theta = exact(theta)
    return (theta * (sigma @ theta / 2 - delta)).sum()


def exact_least_loss(sigma, delta):
    """−½ tr(δ'Σ⁻¹δ), by elimination. Σ must be definite."""
    table, least = np.hstack([sigma, delta]), 0
    for j in range(len(sigma)):
        least -= (table[j, len(sigma) :] ** 2).sum() / table[j, j] / 2
        table = table - np.outer(table[:, j], table[j] / table[j, j])
    return least
