"""LPD by HiGHS's simplex method, on a growing set of rows and columns.

One set of features serves for both. Σ[F, F] has the range of Σ[F, :], so the restriction to F is
infeasible only if the whole program is.
"""

import cvxpy as cp
import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.certificates.certificate import Certificate
from msdacvx.certificates.two_class import Columns, check_lpd, lpd_excess
from msdacvx.two_class.working_set import compact, most_violated

_ACCURACY = 1e-10  # The finest that HiGHS accepts.
_LARGEST = 1e15  # HiGHS reads much larger costs and bounds as infinite.


def solve_lpd(Z: Floats, delta: Floats, lam: float, tol: float) -> tuple[Floats, Certificate]:
    """The best θ found. The gap is infinite if no feasible one was."""
    program = _Program(Columns(Z), delta, lam)
    theta = dual = np.zeros(len(delta))
    best = theta, check_lpd(Z, delta, lam, theta, dual, tol)
    if best[1].ok or (np.abs(delta) > lam)[program.columns.norms == 0].any():
        return best
    margin = 0.0
    for _attempt in range(3):
        if (vertex := program.grow(theta, dual, margin)) is None:
            break
        theta, dual = vertex
        for point in program.polish(theta, dual, margin), vertex:
            certificate = check_lpd(Z, delta, lam, *point, tol)
            if certificate.ok:
                return point[0], certificate
            if _shortfall(certificate) < _shortfall(best[1]):
                best = point[0], certificate
        # Ties can leave a row violated by rounding. Spend some of the gap on room for them.
        margin = min(lam / 2, 0.2 * tol * np.abs(theta).sum() / (np.abs(dual).sum() or np.inf))
    return best


def _shortfall(certificate: Certificate) -> tuple[float, float]:
    return max(certificate.relative_gap, certificate.kkt_residual), certificate.kkt_residual


class _Program:
    def __init__(self, columns: Columns, delta: Floats, lam: float) -> None:
        self.columns, self.delta, self.lam = columns, delta, lam
        self.features: Indices = np.empty(0, np.intp)

    def grow(self, theta: Floats, dual: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """A primal and dual vertex for λ − margin, or None if HiGHS finds none."""
        solved, norms = False, self.columns.norms
        while True:
            excess, error = lpd_excess(self.columns, self.delta, self.lam, theta)
            rows = np.where(norms > 0, excess + error + margin, 0)
            prices = np.add(*np.abs(self.columns.gram_times(dual))) - 1
            size = int(np.count_nonzero(theta))
            entering = np.union1d(*(most_violated(v, self.features, size) for v in (rows, prices)))
            if solved and len(entering) == 0:
                return theta, dual
            self.features = np.concatenate([self.features, entering])
            if (vertex := self._solve(theta, margin)) is None:
                return None
            (theta, dual), solved = vertex, True

    def _solve(self, guess: Floats, margin: float) -> tuple[Floats, Floats] | None:
        """Solve on the features, in units that give Σ a unit diagonal and θ a size near 1."""
        features = self.features
        norms, delta = self.columns.norms[features], self.delta[features]
        Z = compact(self.columns.matrix[:, features] / norms)
        lower, upper = (delta - self.lam + margin) / norms, (delta + self.lam - margin) / norms
        needs = np.maximum(lower, -upper)
        size = needs.max()
        # HiGHS's tolerance on costs is absolute, so those that matter must be near 1.
        weights = np.abs(guess[features]) if guess.any() else needs == size
        unit = norms @ weights / weights.sum()
        costs = np.minimum(unit / norms, _LARGEST)
        bounds = np.clip(np.array([lower, upper]) / size, -_LARGEST, _LARGEST)
        if not (np.isfinite(bounds).all() and np.isfinite(costs).all()):
            return None

        positive, negative = (cp.Variable(len(features), nonneg=True) for _ in range(2))
        scores, fitted = cp.Variable(len(Z)), cp.Variable(len(features), bounds=list(bounds))
        rows = fitted == Z.T @ scores
        objective = cp.Minimize(costs @ (positive + negative))
        if not _run_highs(cp.Problem(objective, [rows, scores == Z @ (positive - negative)])):
            return None
        theta, dual = np.zeros((2, len(self.delta)))
        theta[features] = (positive.value - negative.value) * size / norms
        tight = (fitted.value <= bounds[0]) | (fitted.value >= bounds[1])
        dual[features] = tight * rows.dual_value / unit / norms  # Elsewhere it is only rounding.
        return theta, dual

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


def _run_highs(problem: cp.Problem) -> bool:
    """Whether HiGHS reached an optimum. In steps, since ``Problem.solve`` would warn if not."""
    data, chain, inverse = problem.get_problem_data(cp.HIGHS, solver_opts={})
    for accuracy in _ACCURACY, 1e-7:
        options = {
            "presolve": "off",  # The blocks are dense, so there is nothing to remove.
            "primal_feasibility_tolerance": accuracy,
            "dual_feasibility_tolerance": accuracy,
            "simplex_iteration_limit": 100 * len(data["c"]),
        }
        answer = chain.solve_via_data(problem, data, solver_opts=options)
        if answer["model_status"] == "kOptimal":
            problem.unpack(chain.invert(answer, inverse))
            return True
    return False
