"""Thirteen penalties from the literature, written as a user would write them."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

import msdacvx as mx


def rows(theta):
    return cp.norm(theta, 2, axis=1)


def shrink(row, step):
    return (1 - step / max(np.linalg.norm(row), step, 1e-300)) * row


class GroupLasso(mx.Penalty):
    def expression(self, theta):
        return cp.sum(rows(theta))


class GroupLassoWithProx(GroupLasso):
    def prox(self, row, step):
        return (1 - step / max(np.linalg.norm(row), step, 1e-300)) * row


class SLOPE(mx.Penalty):
    """The ten largest rows pay more."""

    extra = np.linspace(1, 0.1, 10)

    def expression(self, theta):
        return cp.sum(rows(theta)) + cp.dotsort(rows(theta), self.extra)

    def prox_matrix(self, theta, step):
        norms, weights = np.linalg.norm(theta, axis=1), np.ones(len(theta))
        weights[:10] += self.extra
        order, new = np.argsort(-norms), np.empty(len(theta))
        new[order] = isotonic_regression(norms[order] - step * weights, increasing=False).x
        return theta * (np.maximum(new, 0) / np.maximum(norms, 1e-300))[:, None]


class GeneSets(mx.Penalty):
    """Sets of five rows."""

    def expression(self, theta):
        return sum(cp.norm(theta[i : i + 5], "fro") for i in range(0, theta.shape[0], 5))

    def prox_matrix(self, theta, step):
        block = np.arange(len(theta)) // 5
        norms = np.sqrt(np.bincount(block, (theta**2).sum(axis=1)))
        return theta * np.maximum(1 - step / np.maximum(norms, 1e-300), 0)[block, None]


class OverlappingSets(mx.Penalty):
    def expression(self, theta):
        return sum(cp.norm(theta[i : i + 6], "fro") for i in range(0, theta.shape[0], 3))


class LatentSets(mx.Penalty):
    """The same sets, each with a copy of its rows. θ is the sum of the copies."""

    def expression(self, theta):
        p, width = theta.shape
        members = (np.arange(0, p, 3)[:, None] + np.arange(6)).ravel()
        copies = cp.Variable((len(members) // 6, 6 * width))
        adding = sparse.csr_array(
            (members < p, (members % p, np.arange(len(members)))), dtype=float
        )
        total = adding @ cp.reshape(copies, (len(members), width), order="C")
        return cp.sum(rows(copies)), [total == theta]


class Fused(mx.Penalty):
    def expression(self, theta):
        return cp.sum(rows(theta)) + 0.3 * cp.sum(rows(theta[1:] - theta[:-1]))


class Laplacian(mx.Penalty):
    def expression(self, theta):
        return cp.sum(rows(theta)) + 0.1 * cp.sum_squares(theta[1:] - theta[:-1])


class OrdinalClasses(mx.Penalty):
    def expression(self, theta):
        return cp.sum(rows(theta)) + 0.3 * cp.sum(cp.abs(cp.diff(theta, axis=1)))


class NonNegative(mx.Penalty):
    def expression(self, theta):
        return cp.sum(rows(theta)), [theta >= 0]

    def prox(self, row, step):
        return shrink(np.maximum(row, 0.0), step)


class PerClassL1(mx.Penalty):
    def __init__(self, costs=(1.0, 1.25, 1.5)):
        self.costs = costs

    def expression(self, theta):
        return cp.sum(cp.abs(theta) @ np.array(self.costs))

    def prox(self, row, step):
        return np.sign(row) * np.maximum(np.abs(row) - step * np.array(self.costs), 0)


class Exclusive(mx.Penalty):
    def expression(self, theta):
        return cp.sum(cp.square(cp.norm(theta, 1, axis=1)))


class NuclearAndGroup(mx.Penalty):
    def expression(self, theta):
        return cp.sum(rows(theta)) + 0.5 * cp.normNuc(theta)


class LogSum(mx.ConcavePenalty):
    def __init__(self, c=1.0, ridge=0.1):
        self.c, self.ridge = c, ridge

    def value(self, norms, lam):
        return lam * np.log1p(norms / self.c)

    def derivative(self, norms, lam):
        return lam / (self.c + norms)


# For four classes. The fused and Laplacian penalties count as one.
PENALTIES = {
    "group lasso": GroupLasso(),
    "with a prox": GroupLassoWithProx(),
    "group SLOPE": SLOPE(),
    "gene sets": GeneSets(),
    "overlapping sets": OverlappingSets(),
    "latent sets": LatentSets(),
    "fused": Fused(),
    "Laplacian": Laplacian(),
    "ordinal classes": OrdinalClasses(),
    "non-negative": NonNegative(),
    "per-class l1": PerClassL1(),
    "exclusive": Exclusive(),
    "nuclear + group": NuclearAndGroup(),
    "log-sum": LogSum(),
}


def a_working_lambda(problem, penalty) -> float:
    """Three quarters of λ_max; or of the group lasso's, for a penalty that has none."""
    top = mx.lambda_max(problem, penalty)
    return 0.75 * (top if top < np.inf else mx.lambda_max(problem))
