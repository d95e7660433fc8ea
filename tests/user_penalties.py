"""Penalties as a user would write them."""

import cvxpy as cp
import numpy as np

import msdacvx as mx


class Written(mx.Penalty):
    def __init__(self, function):
        self.function = function

    def expression(self, theta):
        return self.function(theta)


class PlainGroupLasso(mx.Penalty):
    def expression(self, theta):
        return cp.sum(cp.norm(theta, 2, axis=1))


class WithProx(PlainGroupLasso):
    def __init__(self, error=0.0):
        self.error = error

    def prox(self, row, step):
        return max(0.0, 1 - (1 + self.error) * step / max(np.linalg.norm(row), 1e-300)) * row


class GeneSets(mx.Penalty):
    def expression(self, theta):
        starts = range(0, theta.shape[0], 4)
        return sum(cp.norm(theta[start : start + 6], "fro") for start in starts)


class Fused(mx.Penalty):
    def __init__(self, sparsity):
        self.sparsity = sparsity

    def expression(self, theta):
        fusion = cp.mixed_norm(cp.diff(theta), 2, 1)
        return fusion + self.sparsity * cp.mixed_norm(theta, 2, 1) if self.sparsity else fusion


def soft(row, step):
    return np.sign(row) * np.maximum(np.abs(row) - step, 0)


class ElasticNet(mx.Penalty):
    """Not a norm. Its attribute shares a name with a built-in's, and its prox calls a helper."""

    def __init__(self, ridge, lasso=1.0):
        self.ridge, self.lasso = ridge, lasso

    def expression(self, theta):
        return self.lasso * cp.sum(cp.abs(theta)) + self.ridge / 2 * cp.sum_squares(theta)

    def prox(self, row, step):
        return soft(row, step * self.lasso) / (1 + step * self.ridge)


class WeightedLasso(mx.Penalty):
    def __init__(self, weights):
        self.weights = weights

    def expression(self, theta):
        return cp.sum(self.weights @ cp.abs(theta))

    def prox(self, row, step, j):
        return np.sign(row) * np.maximum(np.abs(row) - step * self.weights[j], 0)


class Blocks(mx.Penalty):
    """Sets of four rows, with a prox in plain numpy."""

    def __init__(self, error=0.0):
        self.error = error

    def expression(self, theta):
        return sum(
            cp.norm(theta[start : start + 4], "fro") for start in range(0, theta.shape[0], 4)
        )

    def prox_matrix(self, theta, step):
        block = np.arange(len(theta)) // 4
        sizes = np.sqrt(np.bincount(block, (theta**2).sum(axis=1)))
        shares = np.maximum(1 - (1 + self.error) * step / np.maximum(sizes, 1e-300), 0)
        return theta * shares[block, None]


class Nuclear(mx.Penalty):
    def expression(self, theta):
        return cp.normNuc(theta)

    def prox_matrix(self, theta, step):
        left, values, right = np.linalg.svd(theta, full_matrices=False)
        return left * np.maximum(values - step, 0) @ right


class NonNegative(mx.Penalty):
    def expression(self, theta):
        return cp.mixed_norm(theta, 2, 1), [theta >= 0]

    def prox(self, row, step):
        row = np.maximum(row, 0.0)
        return (1 - step / max(np.linalg.norm(row), step, 1e-300)) * row


class MatrixElasticNet(mx.Penalty):
    def expression(self, theta):
        return cp.sum(cp.abs(theta)) + 0.05 * cp.sum_squares(theta)

    def prox_matrix(self, theta, step):
        return soft(theta, step) / (1 + 0.1 * step)
