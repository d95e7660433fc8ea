"""Penalties as a user would write them."""

import cvxpy as cp
import numpy as np

import msdacvx as mx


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
