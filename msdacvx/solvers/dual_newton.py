"""The group elastic net, once it selects far more features than there are samples."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from msdacvx._rows import SparseRows, lengths
from msdacvx._types import Floats, Indices
from msdacvx.penalties.base import thresholds
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Iterates, Request, Solver, Status, with_continuation
from msdacvx.solvers.descent import CoordinateDescent
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings

_TINY = 1e-300


class DualNewton(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j‖θ_j‖ + ρ/2·‖θ‖² through its dual.

    The scores R = Zθ determine θ = shrink(δ − Z'R)/ρ, and R − Zθ is the gradient of a strongly
    convex function of R. So Newton's method works on the n × (K-1) scores, with conjugate gradients
    for each step, as in the inner loop of Tomioka, Suzuki and Sugiyama (2011). It needs no block of
    Σ. Coordinate descent is quicker while the support is small, and takes that part of a path.

    It needs the group lasso, with a ridge.
    """

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self._descent, self._by_descent = CoordinateDescent(presolved), False
        self._repaired, self._given = False, presolved
        problem = presolved.problem
        self._limit = max(problem.factor.shape[0], settings.dual_newton_support)  # For descent.
        self._dual = _Dual(presolved)
        self._recent: list[tuple[float, Floats]] = []  # The last two λs, and their scores.

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.is_group_lasso and penalty.ridge else "This needs an elastic net."

    def solve(self, lambdas: Floats, request: Request) -> Iterates:
        problem, limit = self.presolved.problem, self._limit
        self._descent.presolved = self.presolved
        head = self._descent.solve(
            lambdas, request._replace(max_features=min(limit, request.max_features))
        )
        self._by_descent = head.status is Status.COMPLETED or request.max_features <= limit
        if self._by_descent:
            return head
        return self.follow(lambdas, request, head.points(problem.n_features))

    def repair(
        self, lambdas: Floats, iterates: Iterates, failed: Indices, request: Request
    ) -> Iterates | None:
        if self._by_descent:
            return self._descent.repair(lambdas, iterates, failed, request)
        if self._repaired:
            return None
        self._repaired = True
        return self.solve_again(lambdas, iterates, failed, request)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        presolved, recent = self.presolved, self._recent
        if presolved is not self._given:
            return self._solve_reweighted(lam, start, request)
        if not recent or recent[-1][0] <= lam or self._repaired:
            # The λ that the start solves is about its gradient's dual norm.
            gradient = presolved.problem.gradient(start.support, start.rows)
            gradient[start.support] -= presolved.penalty.ridge * start.rows
            top = float(presolved.penalty.dual_norms(gradient).max())
            recent[:] = [
                (max(top, lam), presolved.problem.factor.project(start.support, start.rows.T))
            ]
        for step in with_continuation(recent[-1][0], np.array([lam]), 0.0)[0]:
            (earlier, before), (last, guess) = recent[0], recent[-1]
            # Extrapolate, but no further than twice the last step.
            if last - step < 2 * (earlier - last) < np.inf:
                guess = guess + (last - step) / (earlier - last) * (guess - before)
            scores, support, rows = self._dual.solve(step, guess, request, self._repaired)
            recent[:] = [recent[-1], (step, scores)]
        return SparseRows(support, rows, start.n_features)

    def _solve_reweighted(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        """The start solves the same λ under other weights, so it is near, and of about the size."""
        if len(start.support) <= self._limit:
            self._descent.presolved = self.presolved
            return self._descent.solve_at(lam, start, request)
        guess = self.presolved.problem.factor.project(start.support, start.rows.T)
        return SparseRows(
            *_Dual(self.presolved).solve(lam, guess, request, True)[1:], start.n_features
        )


class _Dual:
    """Newton's method on the scores, with a working set and a preconditioner that outlast a λ."""

    def __init__(self, presolved: Presolved) -> None:
        self.presolved, self.ridge = presolved, presolved.penalty.ridge
        self._serves_above = np.inf  # The working set is chosen afresh below this λ.
        self._inverse: Floats | None = None

    def solve(
        self, lam: float, scores: Floats, request: Request, thorough: bool
    ) -> tuple[Floats, Indices, Floats]:
        """Unless ``thorough``, a feature that the working set misses is left to the checker."""
        problem = self.presolved.problem
        # Row j's KKT residual is Z_j'(R − Zθ). Half of the accuracy is left for the gap.
        allowed = request.accuracy * (lam or problem.delta_size) * (0.05 if thorough else 0.5)
        allowed /= np.sqrt(problem.squared_units.max())
        if thorough or lam < self._serves_above:
            self._choose_features(self._entry_ratios(lam, scores) > settings.dual_near_entry)
            self._serves_above = lam * settings.dual_near_entry**0.2
        while True:
            scores, support, rows = self._newton(lam, scores, allowed, request.max_iter)
            missed = thorough and (self._entry_ratios(lam, scores) > 1) & ~self._chosen
            if not np.any(missed):
                return scores, support, rows
            self._choose_features(self._chosen | missed)

    def _entry_ratios(self, lam: float, scores: Floats) -> Floats:
        problem, limits = self.presolved.problem, thresholds(lam, self.presolved.penalty.weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = lengths((problem.delta.T - problem.factor.correlate(scores)).T)
            return np.where(limits > 0, sizes / limits, np.inf)

    def _choose_features(self, chosen: Any) -> None:
        problem, self._chosen = self.presolved.problem, chosen
        self._features = np.flatnonzero(chosen)
        self._columns = problem.factor.transposed(self._features)
        # A step needs few digits, so single precision serves while it can hold I beside ZZ'/ρ.
        is_mild = problem.factor.variances[self._features].sum() < 1e5 * self.ridge
        self._rough_columns = (self._columns * self.ridge**-0.5).astype("f4" if is_mild else "f8")
        self._inverse = (
            None if self._inverse is None else self._inverse.astype(self._rough_columns.dtype)
        )
        self._delta = np.ascontiguousarray(problem.delta[self._features].T)

    def _newton(
        self, lam: float, scores: Floats, allowed: float, max_steps: int
    ) -> tuple[Floats, Indices, Floats]:
        columns, delta = self._columns, self._delta
        limits = thresholds(lam, self.presolved.penalty.weights[self._features])

        def evaluate(scores: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            gradient = delta - scores @ columns.T
            sizes = np.maximum(np.sqrt(np.einsum("kj,kj->j", gradient, gradient)), _TINY)
            shares = np.maximum(sizes - limits, 0) / sizes
            theta = gradient * (shares / self.ridge)
            return scores - theta @ columns, theta, shares, gradient / sizes

        error, theta, shares, units = evaluate(scores)
        for _ in range(min(max_steps, settings.dual_newton_steps)):
            if (size := np.sqrt(np.vdot(error, error))) <= allowed:
                break
            accuracy = min(max(allowed / size / 2, settings.dual_newton_cg_accuracy), 0.3)
            step = self._step(shares, units, error, accuracy)
            descent, length = np.vdot(error, step), 1.0
            for _ in range(40):  # Halve the step until any overshoot has half the starting slope.
                error, theta, shares, units = evaluate(moved := scores + length * step)
                if np.vdot(error, step) <= -0.5 * descent:
                    break
                length /= 2
            scores = moved
        active = shares.nonzero()[0]
        return scores, self._features[active], theta[:, active].T

    def _step(self, shares: Floats, units: Floats, error: Floats, accuracy: float) -> Floats:
        """Solve (I + ZJZ'/ρ) step = −error, where J_j is shares[j] across row j and 1 along it."""
        columns, n_contrasts = self._rough_columns, len(error)
        if 3 * np.count_nonzero(shares) < 2 * len(shares):
            active = shares.nonzero()[0]
            columns, shares, units = columns[active], shares[active], units[:, active]
        across, along, kind = shares, (shares > 0) * (1 - shares), columns.dtype
        if self._inverse is None:
            # Each J_j is replaced by its mean eigenvalue, which is exact for K = 2.
            weighted = columns * np.sqrt(across + along / n_contrasts).astype(kind)[:, None]
            self._inverse = _inverse_of_shifted((weighted.T @ weighted).astype(float)).astype(kind)
        size = np.sqrt(np.vdot(error, error))
        across, along, units, residual = (
            part.astype(kind) for part in (across, along * units, units, -error / size)
        )
        step, direction = np.zeros_like(residual), residual @ self._inverse
        product = np.vdot(residual, direction)
        for count in range(1, 2 * error.size + 2):  # noqa: B007  Conjugate gradients.
            moves = direction @ columns.T
            moves = across * moves + np.einsum("kj,kj->j", units, moves) * along
            image = direction + moves @ columns
            length = product / np.vdot(direction, image)
            step += length * direction
            residual -= length * image
            if not np.vdot(residual, residual) > accuracy**2:
                break
            smoothed = residual @ self._inverse
            product, previous = np.vdot(residual, smoothed), product
            direction = smoothed + product / previous * direction
        if count > settings.dual_newton_stale_after:
            self._inverse = None
        return size * step.astype(float)


def _inverse_of_shifted(gram: Floats) -> Floats:
    """(I + gram)⁻¹, near enough to precondition. The shift grows where rounding would swamp I."""
    gram[np.diag_indices_from(gram)] += max(1, 1e-14 * np.trace(gram))
    root = lapack.dtrtri(lapack.dpotrf(gram.T, lower=True, overwrite_a=True)[0], lower=True)[0]
    return root.T @ root
