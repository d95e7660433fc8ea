"""LPD for more than two classes: minimise Σ_j ‖θ_j‖ subject to every ‖(Σθ − δ)_j‖ ≤ λ.

This is a second-order cone program, which Clarabel solves on the working set. Its answer has no
exact zeros and may break a constraint slightly. Newton's method on the optimality conditions
then finds the support and supplies the last digits.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.types import Floats
from msdacvx.certificates.lpd_road_dsda import lpd_excess, row_norms
from msdacvx.formulations import run_clarabel
from msdacvx.solvers.related.dantzig import NEAR, DantzigProgram

_NEWTON_STEPS = 6
_REGULARISATION = 1e-7  # With Clarabel's default, its factorisation breaks down near the floor.
_DAMPING = 1e-11  # Keeps Newton's system regular when columns repeat.


class GroupDantzig(DantzigProgram):
    """The cone program. θ, δ and the dual point u all have the shape (p, K-1)."""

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
        theta[row_norms(self.columns.gram_times(dual)[0]) < 1 - NEAR] = 0
        dual[self.features[row_norms(residual.value) * size * norms < (1 - NEAR) * lam]] = 0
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
