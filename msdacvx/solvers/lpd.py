"""LPD (Cai and Liu, 2011) on a working set: a linear program, or a cone program for K > 2.

Each feature gives the program one row of θ and one constraint, and a single working set F selects
both. Σ[F, F] has the range of Σ[F, :], so the restriction to F is infeasible only if the whole
program is.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.lpd_road_dsda import (
    Columns,
    check_lpd,
    is_lpd_ray,
    lpd_excess,
    lpd_prices,
    row_norms,
)
from msdacvx.cones.backends import call_highs
from msdacvx.formulations import run_clarabel
from msdacvx.solvers.base import compact, grow

_NEAR = 0.1  # A constraint with less than this share of its bound to spare may soon bind.
_NO_POINT = (
    "No feasible θ was found, and no proof that there is none: Σ is singular to working "
    "precision, or λ is at the floor. Drop redundant columns, or use a larger λ."
)
_ACCURACY = 1e-10  # The finest that HiGHS accepts.
_LARGEST = 1e15  # HiGHS reads much larger costs and bounds as infinite.
_NONNEGATIVE, _FREE = np.array([[0], [np.inf]]), np.array([[-np.inf], [np.inf]])  # As bounds.
_NEWTON_STEPS = 6
_REGULARISATION = 1e-7  # With Clarabel's default, its factorisation breaks down near the floor.
_DAMPING = 1e-11  # Keeps Newton's system regular when columns repeat.


def solve_lpd(program: "DantzigProgram", tol: float) -> tuple[Floats, Certificate]:
    """The best θ found, or an `InfeasibleError` with its ray."""
    columns, delta, lam = program.columns, program.delta, program.lam
    Z, theta, dual = columns.matrix, np.zeros(delta.shape), np.zeros(delta.shape)
    constant = columns.norms == 0
    if (lpd_excess(columns, delta, lam, theta)[0][constant] > 0).any():
        gaps = constant * row_norms(delta)
        raise _infeasible(delta, lam, (delta.T / gaps.max() * (gaps == gaps.max())).T)
    best = theta, check_lpd(Z, delta, lam, theta, dual, tol)
    if best[1].ok:
        return best
    margin = 0.0
    for _attempt in range(3):
        if (found := program.solve(theta, dual, margin)) is None:
            if (ray := program.ray()) is not None:  # Only a checked ray proves infeasibility.
                raise _infeasible(delta, lam, ray)
            break
        theta, dual = found
        for point in program.polish(theta, dual, margin), found:
            certificate = check_lpd(Z, delta, lam, *point, tol)
            if certificate.ok:
                return point[0], certificate
            if _optimality_error(certificate) < _optimality_error(best[1]):
                best = point[0], certificate
        # Tied constraints can end up violated by rounding. Tightening λ by a margin gives them
        # room, and raises the objective by about a fifth of the tolerance.
        margin = min(
            lam / 2, 0.2 * tol * row_norms(theta).sum() / (row_norms(dual).sum() or np.inf)
        )
    theta, certificate = best
    if certificate.gap == np.inf and not certificate.reason:
        certificate = replace(certificate, reason=_NO_POINT)
    return theta, certificate


def _infeasible(delta: Floats, lam: float, ray: Floats) -> InfeasibleError:
    ray = ray / row_norms(ray).sum()
    return InfeasibleError(
        f"LPD is infeasible at λ = {lam:.6g}: the floor is at least {np.vdot(delta, ray):.6g}. "
        "Use a larger λ; lambda_floor gives the limit.",
        ray.reshape(len(ray), -1),
    )


def _optimality_error(certificate: Certificate) -> tuple[float, float]:
    return max(certificate.relative_gap, certificate.kkt_residual), certificate.kkt_residual


class DantzigProgram(ABC):
    """The program, and its working set of ``features``."""

    def __init__(self, columns: Columns, delta: Floats, lam: float) -> None:
        self.columns, self.delta, self.lam = columns, delta, lam
        self.features: Indices = np.empty(0, np.intp)

    def solve(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """A primal and dual solution for λ − margin, or None if the solver finds none."""
        solved, varying = False, self.columns.norms > 0
        dropped = np.zeros(len(theta), bool)
        while True:
            excess, error = lpd_excess(self.columns, self.delta, self.lam, theta)
            rows = (excess + error + margin) / (self.lam or np.abs(self.delta).max())
            prices = lpd_prices(self.columns, dual) - 1
            violations = np.where(varying, np.maximum(rows, prices), -np.inf)
            if solved and not np.delete(violations > 0, self.features).any():
                return theta, dual
            # Each round starts the solver afresh, so features that nearly violate enter too, and
            # idle ones leave. No feature leaves twice, which rules out a cycle.
            used, tight = row_norms(theta) > 0, row_norms(dual) > 0
            idle = ((violations < -_NEAR) & ~dropped & ~used & ~tight)[self.features]
            dropped[self.features[idle]] = True
            self.features = grow(self.features[~idle], violations, -_NEAR, int(used.sum()))
            if (found := self.solve_on_features(theta, margin)) is None:
                return None
            (theta, dual), solved = found, True

    def restricted(self) -> tuple[Floats, Floats, Floats]:
        """On the working set: Z with columns of length 1, their lengths before that, and δ."""
        norms = self.columns.norms[self.features]
        Z = compact(self.columns.matrix[:, self.features] / norms)
        return Z, norms, self.delta[self.features]

    def ray(self) -> Floats | None:
        """Farkas's witness on the features: V with ZV = 0 and ⟨δ, V⟩ > λ Σ_j ‖V_j‖."""
        Z, norms, delta = self.restricted()
        if (direction := self.steepest_null_direction(Z, norms, delta)) is None:
            return None
        used = np.flatnonzero(row_norms(direction))
        inverse = np.linalg.pinv(Z[:, used], rtol=self.columns.rounding())
        for _ in range(2):  # The second pass removes the rounding of the first.
            direction[used] -= inverse @ (Z @ direction)
        ray = np.zeros(self.delta.shape)
        ray[self.features] = (direction.T / norms).T
        return ray if is_lpd_ray(self.columns, self.delta, self.lam, ray) else None

    @abstractmethod
    def solve_on_features(self, guess: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """θ and the dual point for λ − margin on the working set. ``guess`` only sets the units."""

    @abstractmethod
    def steepest_null_direction(self, Z: Floats, norms: Floats, delta: Floats) -> Floats | None:
        """A proposal for the ray, in the units of `restricted`."""

    @abstractmethod
    def polish(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats]:
        """The same solution to working precision, aimed just inside each constraint."""


class LinearProgram(DantzigProgram):
    """Two classes: minimise ‖θ‖₁ subject to ‖Σθ − δ‖∞ ≤ λ, by HiGHS's simplex method.

    θ, δ and the dual point are flat.
    """

    def solve_on_features(self, guess: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """Solve on the features, in units that give Σ a unit diagonal and θ a size near 1."""
        Z, norms, delta = self.restricted()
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

    def steepest_null_direction(self, Z: Floats, norms: Floats, delta: Floats) -> Floats | None:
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
        return np.asarray(positive - negative)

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


class GroupDantzig(DantzigProgram):
    """More classes: minimise Σ_j ‖θ_j‖ subject to every ‖(Σθ − δ)_j‖ ≤ λ, by Clarabel.

    Its answer has no exact zeros and may break a constraint slightly. Newton's method on the
    optimality conditions then finds the support and supplies the last digits. θ, δ and the dual
    point u all have the shape (p, K-1).
    """

    def solve_on_features(self, guess: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """Solve in units that give Σ a unit diagonal, and θ and its costs a size near 1."""
        Z, norms, delta = self.restricted()
        lam, column = self.lam - margin, norms[:, None]
        needs = (row_norms(delta) - lam) / norms
        # Near λ_max the needs vanish, and dividing by them would make δ too large for Clarabel.
        size = max(needs.max(), 1e-3 * lam / norms[needs.argmax()])
        weights = row_norms(guess[self.features]) if guess.any() else needs == needs.max()
        unit = norms @ weights / weights.sum()
        phi, residual = cp.Variable(delta.shape), cp.Variable(delta.shape)
        scores = cp.Variable((len(Z), delta.shape[1]))
        fit = Z.T @ scores + residual == delta / column / size
        within = cp.SOC(lam / norms / size, residual, axis=1) if lam else residual == 0
        objective = cp.Minimize((unit / norms) @ cp.norm(phi, axis=1))
        program = cp.Problem(objective, [fit, within, scores == Z @ phi])
        if not _solved(program, (1e-10, 1e-9, 1e-8) if margin else (1e-8, 1e-6)):
            return None
        theta, dual = np.zeros((2, *self.delta.shape))
        theta[self.features] = phi.value * size / column
        dual[self.features] = -fit.dual_value / unit / column
        # By complementary slackness, a row whose counterpart has much slack is only noise.
        theta[row_norms(self.columns.gram_times(dual)[0]) < 1 - _NEAR] = 0
        dual[self.features[row_norms(residual.value) * size * norms < (1 - _NEAR) * lam]] = 0
        return theta, dual

    def steepest_null_direction(self, Z: Floats, norms: Floats, delta: Floats) -> Floats | None:
        direction, size = cp.Variable(delta.shape), (row_norms(delta) / norms).max()
        lengths = cp.norm(direction, axis=1)
        reward = cp.sum(cp.multiply(delta / norms[:, None] / size, direction))
        gain = cp.Maximize(reward - (self.lam / norms / size) @ lengths)
        program = cp.Problem(gain, [Z @ direction == 0, cp.sum(lengths) <= 1])
        return np.array(direction.value) if _solved(program, (1e-9, 1e-6)) else None

    def polish(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats]:
        """Solve (Σu)_j = θ_j/‖θ_j‖ where θ_j ≠ 0, and (δ − Σθ)_j = λu_j/‖u_j‖ where u_j ≠ 0.

        Before each Newton step, a proximal step decides which rows are zero. The equations aim
        inside each bound by its rounding error.
        """
        columns, delta = self.columns, self.delta
        if not (theta.any() and dual.any()):
            return theta, dual
        outside = np.ones(len(delta), bool)
        outside[self.features] = False
        for _ in range(_NEWTON_STEPS):
            room = margin + 2 * lpd_excess(columns, delta, self.lam, theta)[1]
            radii, (prices, error) = np.maximum(self.lam - room, 0), columns.gram_times(dual)
            costs, residual = 1 - 2 * error, delta - columns.gram_times(theta)[0]
            theta = self._proximal_step(theta, prices, costs)
            if self.lam:
                dual = self._proximal_step(dual, residual / self.lam, radii / self.lam)
            theta[outside] = dual[outside] = 0
            try:
                theta, dual, change = self._newton_step(theta, dual, costs, radii)
            except np.linalg.LinAlgError:
                break
            if not 1e-9 < change < 1e3:  # Either converged, or diverging.
                break
        return theta, dual

    def _proximal_step(self, point: Floats, pull: Floats, bounds: Floats) -> Floats:
        """Zero each row whose share of ``point`` is less than the slack of its ``pull``."""
        norms, sizes = self.columns.norms, row_norms(point)
        steps = np.minimum(sizes.max(), (norms * sizes).max() / np.where(norms > 0, norms, 1))
        moved = point + steps[:, None] * pull
        kept = row_norms(moved) > steps * bounds
        # A kept row stays as it is, unless it is entering or has overshot zero.
        is_aligned = (point * moved).sum(axis=1) > 0
        shrunk = moved * (1 - steps * bounds / row_norms(moved))[:, None]
        return np.where(kept[:, None], np.where(is_aligned[:, None], point, shrunk), 0)

    def _newton_step(
        self, theta: Floats, dual: Floats, costs: Floats, radii: Floats
    ) -> tuple[Floats, Floats, float]:
        """The next θ and u, and the relative size of the step."""
        columns, width = self.columns, theta.shape[1]
        support = np.flatnonzero(theta.any(axis=1))
        tight = np.flatnonzero(dual.any(axis=1)) if self.lam else self.features
        if not (len(support) and len(tight)):
            return theta, dual, 0.0
        across, down = columns.norms[support, None], columns.norms[tight, None]
        phi, psi = theta[support] * across, dual[tight] * down
        phi_size, psi_size = row_norms(phi).max(), row_norms(psi).max()
        slope, bend = _norm_derivatives(phi / phi_size, costs[support] / across[:, 0] / psi_size)
        pull, give = _norm_derivatives(psi / psi_size, radii[tight] / down[:, 0] / phi_size)
        prices = columns.gram_times(dual)[0][support] / across / psi_size
        residual = (self.delta - columns.gram_times(theta)[0])[tight] / down / phi_size
        block = (columns.matrix[:, tight] / down.T).T @ (columns.matrix[:, support] / across.T)
        block = np.kron(block, np.eye(width))
        system = np.block([[-bend, block.T], [block, give]])
        step = np.linalg.solve(system, np.append(slope - prices, residual - pull))
        theta, dual = theta.copy(), dual.copy()
        theta[support] += step[: phi.size].reshape(phi.shape) * phi_size / across
        dual[tight] += step[phi.size :].reshape(psi.shape) * psi_size / down
        return theta, dual, float(np.abs(step).max())


def _norm_derivatives(rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The gradient of Σ_j w_j‖row_j‖, and its damped Hessian."""
    sizes, identity = row_norms(rows), np.eye(rows.shape[1])
    sizes = np.where(sizes > 0, sizes, 1)
    units = rows / sizes[:, None]
    blocks = (weights / sizes)[:, None, None] * (identity - units[:, :, None] * units[:, None])
    return weights[:, None] * units, block_diag(*(blocks + _DAMPING * identity))


def _solved(program: cp.Problem, accuracies: tuple[float, ...]) -> bool:
    try:
        run_clarabel(program, accuracies, static_regularization_constant=_REGULARISATION)
    except (InfeasibleError, SolverError, UnboundedError):
        return False
    return True
