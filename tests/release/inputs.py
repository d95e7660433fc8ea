"""The data and the user's penalties behind the saved model files."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import msdacvx as mx

SAVED = Path(__file__).with_name("saved")
RELEASES = ("cb4b581", "b829b0a", "ed0d006")  # Oldest first. Each has a folder in SAVED.


def table(name):
    """X as a DataFrame and y as text, from "tall", "wide" or "two"."""
    frame = pd.read_csv(SAVED / f"{name}.csv", dtype=object)  # Python's float reads exactly.
    return frame.drop(columns="label").astype(float), frame["label"].to_numpy(dtype=str)


def arrays(name):
    X, y = table(name)
    return X.to_numpy(copy=True), y


class Lasso(mx.Penalty):
    def __init__(self, scale=1.0):
        self.scale = scale

    def expression(self, theta):
        return self.scale * cp.sum(cp.abs(theta))


class LassoWithProx(Lasso):
    def prox(self, row, step):
        return np.sign(row) * np.maximum(np.abs(row) - step * self.scale, 0)


class LogSum(mx.ConcavePenalty):
    def value(self, norms, lam):
        return 10 * lam * np.log1p(norms / 10)

    def derivative(self, norms, lam):
        return lam / (1 + norms / 10)


class Fused(mx.Penalty):
    def expression(self, theta):
        return cp.mixed_norm(cp.diff(theta), 2, 1)
