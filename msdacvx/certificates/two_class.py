"""Objective, KKT residual and duality gap for LPD, ROAD and DSDA. Vectors here are flat."""

from typing import NamedTuple

import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import Certificate, SparseRows, relative
from msdacvx.certificates.optimality import EQUALITY_ROUNDING


class LeastSquares(NamedTuple):
    """‖y − Aθ‖² + λ‖θ‖₁: DSDA on centred data, or ROAD with y = 0 and normal'θ = 1."""

    A: Floats
    y: Floats
    lam: float
    normal: Floats | None = None

    def multiplier(self, theta: Floats) -> float:
        """The constraint's Lagrange multiplier, from θ' times the stationarity condition."""
        if self.normal is None:
            return 0.0
        return float(2 * np.sum((self.A @ theta) ** 2) + self.lam * np.abs(theta).sum())

    def gradient(self, theta: Floats) -> Floats:
        """The vector that must lie in λ∂‖θ‖₁."""
        gradient = 2 * self.A.T @ (self.y - self.A @ theta)
        return gradient if self.normal is None else gradient + self.multiplier(theta) * self.normal

    def objective(self, theta: Floats) -> float:
        return float(np.sum((self.y - self.A @ theta) ** 2) + self.lam * np.abs(theta).sum())


def check_least_squares(problem: LeastSquares, theta: Floats, tol: float) -> Certificate:
    """The dual point is the residual, shrunk until it is feasible."""
    A, y, lam, normal = problem
    residual, gradient = y - A @ theta, problem.gradient(theta)
    terms = np.abs(y) + np.abs(A) @ np.abs(theta)
    scale = lam or float((2 * np.abs(A).T @ terms).max()) or 1.0
    distances = np.where(
        theta != 0, np.abs(gradient - lam * np.sign(theta)), np.abs(gradient) - lam
    )
    kkt = max(distances.max() / scale, 0 if normal is None else abs(normal @ theta - 1), 0)
    largest = np.abs(gradient).max()
    shrinkage = 1.0 if largest <= (lam or EQUALITY_ROUNDING * scale) else lam / largest
    bound = shrinkage * (
        2 * residual @ y + problem.multiplier(theta) - shrinkage * residual @ residual
    )
    objective = problem.objective(theta)
    # An exact fit leaves an objective of pure rounding, which no gap can be measured against.
    size = max(objective + lam * np.abs(theta).sum(), 1e-12 * terms @ terms)
    return _certificate(kkt, objective - bound, size, tol, shrinkage * residual)


def check_lpd(
    Z: Floats, delta: Floats, lam: float, theta: Floats, dual: Floats, tol: float
) -> Certificate:
    """The dual of LPD maximises δ'u − λ‖u‖₁ subject to ‖Σu‖∞ ≤ 1."""
    excess = max(np.abs(Z.T @ (Z @ theta) - delta).max() - lam, 0)
    dual = dual / max(np.abs(Z.T @ (Z @ dual)).max(), 1)
    objective = np.abs(theta).sum()
    gap = objective - (delta @ dual - lam * np.abs(dual).sum())
    return _certificate(excess / (lam or np.abs(delta).max() or 1), gap, objective, tol, dual)


def _certificate(kkt: float, gap: float, size: float, tol: float, dual: Floats) -> Certificate:
    gap = abs(float(gap))  # Negative only if θ is infeasible, which must not count in its favour.
    relative_gap = float(relative(np.array([gap]), np.array([size]))[0])
    ok = bool(kkt <= tol and relative_gap <= tol)
    return Certificate(ok, float(kkt), gap, relative_gap, tol, _dual=SparseRows.of(dual[:, None]))
