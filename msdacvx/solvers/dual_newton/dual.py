"""Newton's method on the scores R, with a working set and a preconditioner that outlast a λ."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from msdacvx._jit.lanes import aligned
from msdacvx._rows import lengths
from msdacvx._types import Floats, Indices
from msdacvx.penalties.base import thresholds
from msdacvx.solvers.base import Request
from msdacvx.solvers.dual_newton import kernels
from msdacvx.solvers.presolve import Presolved
from msdacvx.solvers.settings import settings


class Columns:
    """Copies of the columns of Z that have been asked for, laid out as `kernels` reads them."""

    def __init__(self, presolved: Presolved) -> None:
        self._factor, self._ridge = presolved.problem.factor, presolved.penalty.ridge
        n, p = self._factor.shape
        self._rows, self._count = np.zeros(p, np.intp), 1  # Row 0 holds zeros, to pad with.
        self.exact, self.rough = (aligned((1, n + -n % 8), kind) for kind in ("f8", "f4"))
        self._variance = 0.0

    def rows_of(self, features: Indices) -> Indices:
        new = features[self._rows[features] == 0]
        if len(new):
            start, stop = self._count, self._count + len(new)
            self._rows[new], self._count = np.arange(start, stop), stop
            # A step needs few digits, so single precision serves while it can hold I beside ZZ'/ρ.
            self._variance += self._factor.variances[new].sum()
            kind = "f4" if self._variance < 1e5 * self._ridge else "f8"
            if stop > len(self.exact) or kind != self.rough.dtype:
                shape = min(3 * stop, len(self._rows) + 1), self.exact.shape[1]
                old, self.exact = self.exact[:start], aligned(shape, "f8")
                self.exact[:start], self.rough, start = old, aligned(shape, kind), 0
            self.exact[stop - len(new) : stop, : self._factor.shape[0]] = self._factor.columns(
                new
            ).T
            self.rough[start:stop] = self.exact[start:stop] * self._ridge**-0.5
        return self._rows[features]


class Dual:
    def __init__(self, presolved: Presolved, columns: Columns) -> None:
        self.presolved, self.ridge, self._columns = presolved, presolved.penalty.ridge, columns
        self._serves_above = np.inf  # The working set is chosen afresh below this λ.
        self._preconditioner: tuple[Floats, Indices, Floats] | None = None
        self._all_delta = np.ascontiguousarray(presolved.problem.delta.T)
        self._deviation = np.sqrt(presolved.problem.squared_units.max())

    def solve(
        self, lam: float, scores: Floats, request: Request, thorough: bool
    ) -> tuple[Floats, Indices, Floats]:
        """Unless ``thorough``, a feature that the working set misses is left to the checker."""
        # Row j's KKT residual is Z_j'(R − Zθ). A little of the accuracy is left for the gap.
        allowed = request.accuracy * (lam or self.presolved.problem.delta_size) / self._deviation
        allowed *= 0.05 if thorough else 0.9
        limits = thresholds(lam, self.presolved.penalty.weights)
        if thorough or lam < self._serves_above:
            self._choose_features(self._beyond(settings.dual_near_entry * limits, scores))
            self._serves_above = lam * settings.dual_near_entry**0.2
        while True:
            scores, support, rows = self._newton(limits, scores, allowed, request.max_iter)
            if not thorough or not (missed := self._beyond(limits, scores) & ~self._chosen).any():
                return scores, support, rows
            self._choose_features(self._chosen | missed)

    def _beyond(self, limits: Floats, scores: Floats) -> Any:
        """Which rows of δ − Z'R reach their limits."""
        gradient = self.presolved.problem.factor.correlate(scores)
        gradient -= self._all_delta
        return lengths(gradient.T) >= limits

    def _choose_features(self, chosen: Any) -> None:
        self._chosen, self._features = chosen, chosen.nonzero()[0]
        self._rows = _padded(self._columns.rows_of(self._features))
        self._delta = _padded(self._all_delta.take(self._features, 1))

    def _newton(
        self, limits: Floats, start: Floats, allowed: float, max_steps: int
    ) -> tuple[Floats, Indices, Floats]:
        exact, rough, ridge = self._columns.exact, self._columns.rough, self.ridge
        kind, shape, size = rough.dtype, self._delta.shape, len(self._rows)
        scores = _padded(start)
        error, (step, *room) = np.empty(scores.shape), aligned((5, *scores.shape), kind)
        (positions, rows), (shares, along) = np.empty((2, size), np.intp), np.empty((2, size), kind)
        (theta, gradient), (radial, moves) = np.empty((2, *shape)), np.empty((2, *shape), kind)
        given = (
            exact,
            self._rows,
            _lanes(exact),
            self._delta,
            _padded(limits[self._features]),
            ridge,
        )
        found = scores, error, positions, theta, rows, shares, radial, gradient, np.empty(size)
        count, norm, _ = kernels.evaluate(*given, step, 0.0, *found)
        for _ in range(min(max_steps, settings.dual_newton_steps)):
            if norm <= allowed:
                break
            if self._preconditioner is None or self._preconditioner[0].dtype != kind:
                columns = rough.take(rows[:count], 0)
                self._preconditioner = _preconditioner(columns, shares[:count], radial[:, :count])
            system = rough, count, _lanes(rough), rows, shares, radial, *self._preconditioner
            accuracy = min(max(allowed / norm / 2, settings.dual_newton_cg_accuracy), 0.3)
            iterations, descent = kernels.conjugate_gradients(
                *system, accuracy, error, norm, step, *room, moves, along
            )
            if iterations > settings.dual_newton_stale_after:
                self._preconditioner = None
            move = norm
            for _ in range(40):  # Halve the step until any overshoot has half the starting slope.
                count, norm, slope = kernels.evaluate(*given, step, move, *found)
                if slope <= -0.5 * descent:
                    break
                move = -abs(move) / 2
        return scores[:, : start.shape[1]], self._features[positions[:count]], theta[:, :count].T


def _lanes(columns: Floats) -> kernels.Lanes:
    return (0,) * (32 // columns.itemsize)


def _padded(array: Any) -> Any:
    """A copy, with zeros along the last axis up to a multiple of eight."""
    size = array.shape[-1]
    padded = np.zeros((*array.shape[:-1], size + -size % 8), array.dtype)
    padded[..., :size] = array
    return padded


def _preconditioner(
    columns: Floats, shares: Floats, radial: Floats
) -> tuple[Floats, Indices, Floats]:
    """For the samples, each J_j is replaced by its mean eigenvalue, which is exact for K = 2. For
    the classes, the J_j are averaged. It overwrites ``columns``.
    """
    n_contrasts, n, squares = len(radial), columns.shape[1], lengths(columns) ** 2
    classes = (radial * squares) @ radial.T + (n + shares @ squares) * np.eye(n_contrasts)
    mixing = np.linalg.inv(classes / np.trace(classes))
    columns *= np.sqrt(shares + (1 - shares) / n_contrasts)[:, None]
    inverse = _inverse_of_shifted((columns.T @ columns).astype(float))
    return inverse.astype(columns.dtype), np.arange(n), mixing.astype(columns.dtype)


def _inverse_of_shifted(gram: Floats) -> Floats:
    """(I + gram)⁻¹, near enough to precondition. The shift grows where rounding would swamp I."""
    gram.flat[:: len(gram) + 1] += max(1, 1e-14 * np.trace(gram))
    root = lapack.dtrtri(lapack.dpotrf(gram.T, lower=True, overwrite_a=True)[0], lower=True)[0]
    return root.T @ root
