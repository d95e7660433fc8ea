"""ROAD (Fan, Feng and Tong, 2012) and DSDA (Mai, Zou and Yuan, 2012), as lasso problems.

Both minimise ‖y − Aθ‖² + λ‖θ‖₁, and ROAD adds the constraint δ'θ = 1. Clarabel solves this on a
growing working set, but its answer has no exact zeros. The optimality conditions then propose a
support, and an active-set method corrects that support and supplies the last digits.
"""

import cvxpy as cp
import numpy as np

from msdacvx._utils.errors import InfeasibleError, SolverError, UnboundedError
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.lpd_road_dsda import Dual, LeastSquares, check_least_squares
from msdacvx.formulations import run_clarabel
from msdacvx.solvers.base import compact, grow


def solve_least_squares(problem: LeastSquares, tol: float) -> tuple[Floats, Certificate]:
    scaled = _Scaled(problem)
    if not (0 < scaled.size < np.inf and np.isfinite(scaled.weights).all()):
        return problem.start, check_least_squares(problem, problem.start, tol)
    # Without a penalty the problem is linear, and the polish alone solves it.
    rough = scaled.solve_by_clarabel() if problem.lam else problem.start
    theta = scaled.polish(scaled.sparsify(rough))
    certificate = check_least_squares(problem, theta, tol)
    if not certificate.ok:
        certificate = check_least_squares(problem, theta, tol, scaled.witness(theta))
    if certificate.ok or problem.objective(theta) <= problem.objective(rough):
        return theta, certificate
    return rough, check_least_squares(problem, rough, tol)


class _Scaled:
    """The problem in φ = θ·units/size, whose columns and starting objective are of order 1."""

    def __init__(self, problem: LeastSquares) -> None:
        self.problem, self.size = problem, np.sqrt(problem.objective(problem.start))
        normal = np.zeros(problem.A.shape[1]) if problem.normal is None else problem.normal
        units = np.hypot(problem.columns.norms, self.size * normal)
        self.usable, self.units = units > 0, np.where(units > 0, units, 1)
        self.normal = self.size * normal / self.units
        self.weights = problem.lam / self.size / self.units

    def _columns(self, features: Indices) -> Floats:
        return self.problem.A[:, features] / self.units[features]

    def _feasible(self, theta: Floats) -> Floats:
        if self.problem.normal is None:
            return theta
        reach = self.problem.normal @ theta
        return theta / reach if reach > 0 else self.problem.start

    def solve_by_clarabel(self) -> Floats:
        """Clarabel's θ, once no column outside its set breaks the optimality conditions."""
        problem, theta = self.problem, self.problem.start
        features = np.flatnonzero(theta)
        while True:
            slopes = np.abs(problem.gradient(problem.dual_at(theta))[0]) / problem.lam
            wider = grow(features, slopes, 1 + 1e-6, len(features) // 2)
            if len(wider) == len(features):
                return theta
            features = wider
            try:
                found = self._solve(features)
            except (InfeasibleError, SolverError, UnboundedError):
                return theta  # There always is a minimum, and the polish reaches it from anywhere.
            if not problem.objective(found) < problem.objective(theta):
                return theta
            theta = found

    def _solve(self, features: Indices) -> Floats:
        table = compact(np.column_stack([self._columns(features), self.problem.y / self.size]))
        phi = cp.Variable(len(features))
        loss = cp.sum_squares(table[:, -1] - table[:, :-1] @ phi)
        constraints = [] if self.problem.normal is None else [self.normal[features] @ phi == 1]
        objective = cp.Minimize(loss + self.weights[features] @ cp.abs(phi))
        run_clarabel(cp.Problem(objective, constraints), (1e-9, 1e-6))
        theta = np.zeros(len(self.units))
        theta[features] = phi.value * self.size / self.units[features]
        return self._feasible(theta)

    def sparsify(self, theta: Floats) -> Floats:
        """Zero the coefficients that a step of coordinate descent would."""
        problem = self.problem
        pull = problem.gradient(problem.dual_at(theta))[0] + 2 * self.units * (self.units * theta)
        return self._feasible(np.where(pull * np.sign(theta) > problem.lam, theta, 0))

    def polish(self, theta: Floats) -> Floats:
        """Minimise with the signs held, drop what reaches zero, and add the worst violator."""
        problem, theta, signs = self.problem, theta.copy(), np.sign(theta)
        if problem.lam == 0:
            for _ in range(2):
                theta = theta + self._direction(theta, self.usable * 1.0)[0]
            return self._feasible(theta)
        seen = set()
        for _ in range(100 + 20 * min(problem.A.shape) + np.count_nonzero(theta)):
            direction, limit = self._direction(theta, signs)
            steps = np.where(direction * signs < 0, -theta / direction, np.inf)
            first = steps.argmin()
            if steps[first] < limit:
                theta += steps[first] * direction
                theta[first] = signs[first] = 0
                continue
            if limit == np.inf or signs.tobytes() in seen:  # Both arise only from rounding.
                break
            seen.add(signs.tobytes())
            theta += direction
            gradient, error = problem.gradient(self.witness(theta, room=0))
            violations = np.where(signs == 0, np.abs(gradient) - 4 * error - problem.lam, 0)
            worst = (violations / self.units).argmax()
            if not violations[worst] > 0:
                break
            signs[worst] = np.sign(gradient[worst])
        return self._feasible(theta)

    def _direction(self, theta: Floats, signs: Floats) -> tuple[Floats, float]:
        """A descent direction with the signs held, and the longest step to take along it.

        Usually this is Newton's step, of length 1. If the active columns are collinear, a direction
        may lower the penalty without changing the fit; the step along that one has no limit.
        """
        problem, active, direction = self.problem, np.flatnonzero(signs), np.zeros(len(theta))
        columns, slope = self._columns(active), (self.weights * signs)[active]
        noise, steepness = problem.columns.rounding(), np.linalg.norm(slope)
        normal = self.normal[active] / (np.linalg.norm(self.normal[active]) or 1)
        left, values, right = np.linalg.svd(
            columns - np.outer(columns @ normal, normal), full_matrices=False
        )
        kept = values > noise * np.linalg.norm(columns)
        left, values, right = left[:, kept], values[kept], right[kept]
        slope = slope - normal * (normal @ slope)
        step, limit = right.T @ (right @ slope) - slope, np.inf
        spare = len(active) - len(values) - normal.any()
        if spare <= 0 or np.linalg.norm(step) <= 1e-10 * steepness:
            residual = (problem.y - problem.A @ theta) / self.size
            step, limit = right.T @ ((left.T @ residual - right @ slope / values / 2) / values), 1.0
        direction[active] = (step - normal * (normal @ step)) * self.size / self.units[active]
        return direction, limit

    def witness(self, theta: Floats, room: float = 1.5) -> Dual:
        """A dual point for θ that meets the support's optimality conditions accurately.

        The residual y − Aθ loses digits to cancellation, so it is corrected by least squares. The
        correction aims inside each bound by ``room`` times the gradient's rounding error.
        """
        problem, support = self.problem, np.flatnonzero(theta)
        dual = problem.dual_at(theta)
        system = np.column_stack([2 * self._columns(support).T, self.normal[support]])
        gradient, error = problem.gradient(dual)
        miss = np.sign(theta) * np.maximum(problem.lam - room * error, 0) - gradient
        if not np.isfinite(miss).all():
            return dual
        shift = np.linalg.lstsq(system, (miss / self.units)[support])[0]
        return Dual(dual.residual + shift[:-1], dual.multiplier + shift[-1] * self.size)
