"""LPD (Cai and Liu, 2011): minimise ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ, by HiGHS's simplex method.

Each feature gives the linear program one variable and one constraint, and a single working set F
selects both. Σ[F, F] has the range of Σ[F, :], so the restriction to F is infeasible only if the
whole program is.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from msdacvx._utils.errors import InfeasibleError
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.lpd_road_dsda import Columns, check_lpd, is_lpd_ray, lpd_excess
from msdacvx.penalties.cone_program.backends import call_highs
from msdacvx.solvers.constraint_generation import compact, grow

_ACCURACY = 1e-10  # The finest that HiGHS accepts.
_NEAR = 0.1  # A constraint with less than this share of its bound to spare may soon bind.
_LARGEST = 1e15  # HiGHS reads much larger costs and bounds as infinite.
_NONNEGATIVE, _FREE = np.array([[0], [np.inf]]), np.array([[-np.inf], [np.inf]])  # As bounds.
_NO_POINT = (
    "No feasible θ was found, and no proof that there is none: Σ is singular to working "
    "precision, or λ is at the floor. Drop redundant columns, or use a larger λ."
)


def solve_lpd(Z: Floats, delta: Floats, lam: float, tol: float) -> tuple[Floats, Certificate]:
    """The best θ found, or an `InfeasibleError` with its ray."""
    program = _Program(Columns(Z), delta, lam)
    theta = dual = np.zeros(len(delta))
    flat = np.where(program.columns.norms == 0, delta, 0)
    if np.abs(flat).max() > lam:
        raise _infeasible(delta, lam, np.sign(flat) * (np.abs(flat) == np.abs(flat).max()))
    best = theta, check_lpd(Z, delta, lam, theta, dual, tol)
    if best[1].ok:
        return best
    margin = 0.0
    for _attempt in range(3):
        if (vertex := program.solve(theta, dual, margin)) is None:
            if (ray := program.ray()) is not None:  # Only a checked ray proves infeasibility.
                raise _infeasible(delta, lam, ray)
            break
        theta, dual = vertex
        for point in program.polish(theta, dual, margin), vertex:
            certificate = check_lpd(Z, delta, lam, *point, tol)
            if certificate.ok:
                return point[0], certificate
            if _optimality_error(certificate) < _optimality_error(best[1]):
                best = point[0], certificate
        # Tied constraints can end up violated by rounding. Tightening λ by a margin gives them
        # room, and raises the objective by about a fifth of the tolerance.
        margin = min(lam / 2, 0.2 * tol * np.abs(theta).sum() / (np.abs(dual).sum() or np.inf))
    theta, certificate = best
    if certificate.gap == np.inf and not certificate.reason:
        certificate = replace(certificate, reason=_NO_POINT)
    return theta, certificate


def _infeasible(delta: Floats, lam: float, ray: Floats) -> InfeasibleError:
    ray = ray / np.abs(ray).sum()
    return InfeasibleError(
        f"LPD is infeasible at λ = {lam:.6g}: the floor is at least {delta @ ray:.6g}. "
        "Use a larger λ; lambda_floor gives the limit.",
        ray[:, None],
    )


def _optimality_error(certificate: Certificate) -> tuple[float, float]:
    return max(certificate.relative_gap, certificate.kkt_residual), certificate.kkt_residual


class _Program:
    """The linear program, and its working set of ``features``."""

    def __init__(self, columns: Columns, delta: Floats, lam: float) -> None:
        self.columns, self.delta, self.lam = columns, delta, lam
        self.features: Indices = np.empty(0, np.intp)

    def solve(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """A primal and dual vertex for λ − margin, or None if HiGHS finds none."""
        solved, varying = False, self.columns.norms > 0
        dropped = np.zeros(len(theta), bool)
        while True:
            excess, error = lpd_excess(self.columns, self.delta, self.lam, theta)
            rows = (excess + error + margin) / (self.lam or np.abs(self.delta).max())
            prices = np.add(*np.abs(self.columns.gram_times(dual))) - 1
            violations = np.where(varying, np.maximum(rows, prices), -np.inf)
            if solved and not np.delete(violations > 0, self.features).any():
                return theta, dual
            # Each round starts HiGHS afresh, so features that nearly violate enter too, and idle
            # ones leave. No feature leaves twice, which rules out a cycle.
            idle = ((violations < -_NEAR) & ~dropped & (theta == 0) & (dual == 0))[self.features]
            dropped[self.features[idle]] = True
            self.features = grow(self.features[~idle], violations, -_NEAR, len(theta.nonzero()[0]))
            if (vertex := self._solve_on_features(theta, margin)) is None:
                return None
            (theta, dual), solved = vertex, True

    def _restricted(self) -> tuple[Floats, Floats, Floats]:
        """On the working set: Z with columns of length 1, their lengths before that, and δ."""
        norms = self.columns.norms[self.features]
        Z = compact(self.columns.matrix[:, self.features] / norms)
        return Z, norms, self.delta[self.features]

    def _solve_on_features(self, guess: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """Solve on the features, in units that give Σ a unit diagonal and θ a size near 1."""
        Z, norms, delta = self._restricted()
        lower, upper = (delta - self.lam + margin) / norms, (delta + self.lam - margin) / norms
        needs = np.maximum(lower, -upper)
        size = needs.max()
        # HiGHS's tolerance on costs is absolute, so those that matter must be near 1.
        weights = np.abs(guess[self.features]) if guess.any() else needs == size
        unit = norms @ weights / weights.sum()
        costs = np.minimum(unit / norms, _LARGEST)
        bounds = np.clip(np.array([lower, upper]) / size, -_LARGEST, _LARGEST)
        if not (np.isfinite(bounds).all() and np.isfinite(costs).all()):
            return None

        # The variables are θ's positive and negative parts, Σθ, and the scores Zθ.
        rank, count = Z.shape
        identity, block = sparse.eye_array, sparse.csc_array(Z)
        equations = sparse.block_array(
            [[None, None, identity(count), -block.T], [-block, block, None, identity(rank)]]
        )
        limits = np.hstack([np.tile(_NONNEGATIVE, 2 * count), bounds, np.tile(_FREE, rank)])
        costs = np.concatenate([costs, costs, np.zeros(count + rank)])
        if (vertex := _run_highs(costs, equations, np.zeros(count + rank), limits)) is None:
            return None
        positive, negative, fitted = vertex[0][: 3 * count].reshape(3, count)
        theta, dual = np.zeros((2, len(self.delta)))
        theta[self.features] = (positive - negative) * size / norms
        tight = (fitted <= bounds[0]) | (fitted >= bounds[1])
        # The multiplier of a constraint that is not tight is only rounding.
        dual[self.features] = tight * -vertex[1][:count] / unit / norms
        return theta, dual

    def ray(self) -> Floats | None:
        """Farkas's witness on the features: V with ZV = 0 and δ'V > λ‖V‖₁."""
        Z, norms, delta = self._restricted()
        gains = np.array([delta - self.lam, -delta - self.lam]) / norms
        gains = np.maximum(gains / gains.max(), -_LARGEST)
        if not np.isfinite(gains).all():
            return None
        # The variables are V's positive and negative parts, and the slack in ‖V‖₁ ≤ 1.
        costs = np.append(-gains, 0)
        equations = np.vstack([np.hstack([Z, -Z, np.zeros((len(Z), 1))]), np.ones(len(costs))])
        totals, limits = np.append(np.zeros(len(Z)), 1), np.tile(_NONNEGATIVE, len(costs))
        if (vertex := _run_highs(costs, equations, totals, limits)) is None:
            return None
        positive, negative = vertex[0][:-1].reshape(gains.shape)
        direction = positive - negative
        used = np.flatnonzero(direction)
        inverse = np.linalg.pinv(Z[:, used], rtol=self.columns.rounding())
        for _ in range(2):  # The second pass removes the rounding of the first.
            direction[used] -= inverse @ (Z @ direction)
        ray = np.zeros(len(self.delta))
        ray[self.features] = direction / norms
        return ray if is_lpd_ray(self.columns, self.delta, self.lam, ray) else None

    def polish(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats]:
        """Solve the vertex's equations again, aiming inside each bound by its rounding."""
        columns, lam, theta, dual = self.columns, self.lam, theta.copy(), dual.copy()
        support = np.flatnonzero(theta)
        tight = np.flatnonzero(dual) if lam else self.features
        across, down = columns.norms[support], columns.norms[tight]
        block = (columns.matrix[:, tight] / down).T @ (columns.matrix[:, support] / across)
        inverse, sides, signs = np.linalg.pinv(block), np.sign(dual[tight]), np.sign(theta[support])
        for _ in range(2):
            fitted, error = columns.gram_times(theta)
            room = np.minimum(margin + 1.5 * error[tight], lam)
            target = (self.delta[tight] - lam * sides) + room * sides
            theta[support] += inverse @ ((target - fitted[tight]) / down) / across
            prices, error = columns.gram_times(dual)
            target = signs * np.maximum(1 - 1.5 * error[support], 0)
            dual[tight] += inverse.T @ ((target - prices[support]) / across) / down
        return theta, dual


def _run_highs(costs: Floats, A: Any, b: Floats, bounds: Floats) -> tuple[Floats, Floats] | None:
    """`call_highs`, at the finest accuracy that reaches an optimum."""
    for accuracy in _ACCURACY, 1e-7:
        options = {
            "presolve": "off",  # The blocks are dense, so there is nothing to remove.
            "simplex_scale_strategy": 0,  # They are scaled already.
            "primal_feasibility_tolerance": accuracy,
            "dual_feasibility_tolerance": accuracy,
            "simplex_iteration_limit": 100 * len(costs),
        }
        if (vertex := call_highs(costs, A, b, bounds, options)) is not None:
            return vertex
    return None
