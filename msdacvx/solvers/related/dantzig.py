"""LPD (Cai and Liu, 2011) on a working set: what the linear and the cone program share.

Each feature gives the program one row of θ and one constraint, and a single working set F selects
both. Σ[F, F] has the range of Σ[F, :], so the restriction to F is infeasible only if the whole
program is.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from msdacvx._utils.errors import InfeasibleError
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
from msdacvx.solvers.constraint_generation import compact, grow

NEAR = 0.1  # A constraint with less than this share of its bound to spare may soon bind.
_NO_POINT = (
    "No feasible θ was found, and no proof that there is none: Σ is singular to working "
    "precision, or λ is at the floor. Drop redundant columns, or use a larger λ."
)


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
            idle = ((violations < -NEAR) & ~dropped & ~used & ~tight)[self.features]
            dropped[self.features[idle]] = True
            self.features = grow(self.features[~idle], violations, -NEAR, int(used.sum()))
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
