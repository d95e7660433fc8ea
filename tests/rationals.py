"""Small problems in exact arithmetic, for data too ill-conditioned for Clarabel."""

from fractions import Fraction
from itertools import product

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


def exact_solve(matrix, vector):
    """By elimination. The matrix must be definite."""
    table = np.column_stack([matrix, vector])
    for j in range(len(table)):
        row = table[j] / table[j, j]
        table = table - np.outer(table[:, j], row)
        table[j] = row
    return table[:, -1]


def exact_lasso(sigma, delta, thresholds):
    """The minimum and minimiser for two classes, by trying all signs. Σ must be definite."""
    delta, thresholds, tried = delta[:, 0], exact(thresholds), []
    for signs in map(np.array, product([-1, 0, 1], repeat=len(delta))):
        used, theta = signs != 0, exact(np.zeros(len(delta)))
        theta[used] = exact_solve(sigma[np.ix_(used, used)], (delta - signs * thresholds)[used])
        tried.append((exact_loss(sigma, delta, theta) + thresholds @ abs(theta), theta))
    return min(tried, key=lambda pair: pair[0])
