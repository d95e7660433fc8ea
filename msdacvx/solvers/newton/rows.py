"""Newton's method on a working set of rows, for when descent stalls, as it does near the floor.

Plain Newton steps on the active set fail there, because that set is still changing. So the
penalty is replaced by its Moreau envelope, shifted by a subgradient (an augmented Lagrangian).
That rounds off the kinks, needs only the prox, and has the true minimiser as its fixed point.
Below the floor the steps tend to a ray. This is the semismooth Newton augmented Lagrangian method
of Li, Sun and Toh (2018), applied to the primal problem on a working set.

The group lasso has a quicker way, `solve_group_lasso`, with one multiplier for each row.
See `penalties.multipliers` for the method. Given the multipliers, the best θ solves (Σ + R)θ = δ on
the rows where η > 0, for the ridges R = diag(t²/η). With M = (Σ + R)⁻¹ and g = δ − Σθ, the Hessian
in η is (Σ − ΣMΣ) ∘ hh', where h_j = g_j/t_j². A λ takes a few Cholesky factorisations, and their
number hardly depends on how Σ is conditioned.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, blas, cho_factor, cho_solve, lapack
from scipy.optimize import brentq

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.compiled_prox import CompiledProx
from msdacvx.penalties.multipliers import Fit, Outcome, minimise

# Kinks are rounded over this share of a row's length. More gives longer steps, but more of them.
_SMOOTHING = 0.001
# The first step's damping. More is safer for small rows, and slower.
_FIRST_DAMPING = 0.001


class Subproblem(NamedTuple):
    """½ tr(θ'·gram·θ) − ⟨delta, θ⟩ + Σ_j thresholds[j]·N(θ_j)."""

    prox: CompiledProx
    gram: Floats
    curvature: Floats
    delta: Floats
    features: Indices
    thresholds: Floats

    def on(self, rows: Indices) -> "Subproblem":
        return Subproblem(self.prox, self.gram[np.ix_(rows, rows)], *(a[rows] for a in self[2:]))

    def shrink(self, points: Floats, steps: Floats) -> Floats:
        return self.prox(points, steps * self.thresholds, self.features)

    def coordinate_step(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each row's minimiser with the others held at θ, and the subgradient there."""
        steps = 1 / self.curvature
        points = theta + steps[:, None] * (self.delta - self.gram @ theta)
        rows = self.shrink(points, steps)
        return rows, (points - rows) * self.curvature[:, None]


def newton_iterates(
    problem: Subproblem, theta: Floats, longest: float = np.inf
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield an estimate of the minimiser, its residual by row, and the step that led to it.

    The envelope's step on a row is at most ``longest`` over that row's curvature.
    """
    subgradient = problem.coordinate_step(theta)[1]
    steps, damping = _envelope_steps(problem, theta, longest), _FIRST_DAMPING
    while True:
        points = theta + steps[:, None] * subgradient
        loss_slope = problem.gram @ theta - problem.delta
        slope = loss_slope + (points - problem.shrink(points, steps)) / steps[:, None]
        if not np.isfinite(slope).all():
            return
        # Damping in inverse proportion to a row's size keeps small rows from overshooting zero.
        shifts = (
            damping * problem.thresholds / (lengths(theta) + steps * problem.thresholds + 1e-300)
        )
        direction = newton_direction(problem, points, steps, slope, shifts)
        if direction is None:
            return
        length = _line_search(problem, points, steps, loss_slope, direction)
        theta, points = theta + length * direction, points + length * direction
        rows = problem.shrink(points, steps)
        polished = problem.coordinate_step(rows)[0]
        yield polished, problem.curvature * lengths(polished - rows), direction
        damping = damping / 5 if length > 0.8 else min(1.0, damping * (4 if length < 0.3 else 1))
        if length > 0.5 or length == 0:
            subgradient = (points - rows) / steps[:, None]
            steps = _envelope_steps(problem, rows, longest)


def _envelope_steps(problem: Subproblem, theta: Floats, longest: float) -> Floats:
    """The envelope's parameter for each row, which rounds its kink over a share of its length."""
    deviations, sizes = np.sqrt(problem.curvature), lengths(theta)
    typical = (sizes * deviations).mean() or (lengths(problem.delta) / deviations).max()
    radii = _SMOOTHING * np.maximum(sizes, typical / deviations)
    steps = np.divide(
        radii, problem.thresholds, out=1 / problem.curvature, where=problem.thresholds > 0
    )
    return np.minimum(steps, longest / problem.curvature)


def _envelope_hessians(problem: Subproblem, points: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of each row's (I − prox')/step, by central differences."""
    count, n_contrasts = points.shape
    spacing = 1e-7 * np.maximum(lengths(points), 1e-150)[:, None, None]
    probes = points[:, None, :] + spacing * np.vstack([np.eye(n_contrasts), -np.eye(n_contrasts)])
    images = problem.prox(
        probes.reshape(-1, n_contrasts),
        (steps * problem.thresholds).repeat(2 * n_contrasts),
        problem.features.repeat(2 * n_contrasts),
    )
    removed = probes - images.reshape(count, 2 * n_contrasts, n_contrasts)
    derivative = (removed[:, :n_contrasts] - removed[:, n_contrasts:]) / (2 * spacing)
    values, vectors = np.linalg.eigh((derivative + derivative.swapaxes(1, 2)) / 2)
    return np.where(values > 1e-7, values, 0) / steps[:, None], vectors


def newton_direction(
    problem: Subproblem, points: Floats, steps: Floats, slope: Floats, shifts: Floats
) -> Floats | None:
    """Solve (Σ ⊗ I + the rows' Hessians) x = −slope.

    A row's Hessian is a multiple of I less a few directions: one, for the group lasso. Woodbury's
    identity then needs two systems of about one unknown per row, whatever K is.
    """
    values, vectors = _envelope_hessians(problem, points, steps)
    top = values[:, -1]
    rows, which = np.nonzero(values < 0.99 * top[:, None])
    deficits, directions = top[rows] - values[rows, which], vectors[rows, :, which]
    for guard in (1e-14, 1e-10, 1e-7, 1e-4):  # A larger ridge each time that rounding defeats us.
        shifted = problem.gram + np.diag(top + shifts + guard * (problem.curvature + top))
        try:
            factor = cho_factor(shifted, lower=True, check_finite=False)
            if len(rows):
                inverse = np.tril(lapack.dpotri(factor[0], lower=True)[0])
                coupling = inverse[np.ix_(rows, rows)]
                coupling = np.where(rows[:, None] >= rows, coupling, coupling.T)
                schur = np.diag(1 / deficits) - coupling * (directions @ directions.T)
                schur_factor = cho_factor(schur, check_finite=False)
        except LinAlgError:
            continue
        force = -slope
        if len(rows):
            along = np.einsum("ik,ik->i", directions, cho_solve(factor, force)[rows])
            np.add.at(force, rows, cho_solve(schur_factor, along)[:, None] * directions)
        return cho_solve(factor, force, check_finite=False)
    return None


def _line_search(
    problem: Subproblem, points: Floats, steps: Floats, loss_slope: Floats, direction: Floats
) -> float:
    """The minimiser over [0, 1] of the smoothed objective along ``direction``."""
    start, curvature = np.vdot(loss_slope, direction), np.vdot(direction, problem.gram @ direction)
    scaled = direction / steps[:, None]

    def slope(length: float) -> float:
        moved = points + length * direction
        return float(
            start + length * curvature + np.vdot(scaled, moved - problem.shrink(moved, steps))
        )

    initial = slope(0.0)
    if not initial < 0:
        return 0.0
    if not slope(1.0) > -0.01 * initial:
        return 1.0
    return float(brentq(slope, 0, 1, xtol=1e-300, rtol=1e-7, maxiter=200, disp=False))


def solve_group_lasso(
    problem: Subproblem, theta: Floats, allowed: Floats, max_steps: int, runaway: float
) -> Outcome:
    """Improve θ in place, until each residual is ``allowed`` or Σ_jj·θ_j/λ reaches ``runaway``."""
    penalised = problem.thresholds > 0
    thresholds = problem.thresholds[penalised]
    outcome = minimise(
        partial(_ridge_fit, problem, penalised.nonzero()[0], (~penalised).nonzero()[0]),
        thresholds * lengths(theta[penalised]),
        allowed[penalised] / thresholds,
        max_steps,
        ceiling=runaway * (thresholds**2 / problem.curvature[penalised]),
    )
    theta[:], rounding = outcome.solution
    # Sweeps could not recover digits that the linear system lost, so those are left to the checker.
    # A gross residual is different: it means that the unpenalised rows have no solution.
    is_accurate = bool((lengths(rounding) <= 1e5 * allowed).all())
    return outcome._replace(is_solved=outcome.is_solved and is_accurate)


def _ridge_fit(
    problem: Subproblem, penalised: Indices, unpenalised: Indices, multipliers: Floats
) -> Fit:
    """Its solution is θ, with the residual that rounding leaves in the linear system."""
    thresholds, is_positive = problem.thresholds, multipliers > 0
    used = np.append(unpenalised, penalised[is_positive])
    ridges = np.append(0.0 * unpenalised, thresholds[penalised][is_positive] ** 2)
    ridges[len(unpenalised) :] /= multipliers[is_positive]
    theta, rounding = np.zeros((2, *problem.delta.shape))
    if len(used):
        root = _cholesky(problem, used, ridges)
        theta[used] = lapack.dpotrs(root, problem.delta[used], lower=True)[0]
    gradient = problem.delta - (theta.T @ problem.gram).T
    # On the rows in use g equals Rθ, which has no cancellation.
    rounding[used] = gradient[used] - ridges[:, None] * theta[used]
    gradient[used] = ridges[:, None] * theta[used]

    def hessian(entering: Indices) -> Floats:
        entering, skip, size = penalised[entering], len(unpenalised), is_positive.sum()
        rows = np.append(used[skip:], entering)
        h = gradient[rows] / thresholds[rows, None] ** 2
        # Among the rows in use, Σ − ΣMΣ is R − RMR. Between them and the others it is RMΣ.
        diagonal = ridges[skip:] * lengths(h[:size]) ** 2
        h[:size] *= -ridges[skip:, None]
        result = blas.dgemm(-1.0, h, h, trans_b=True)
        schur = -problem.gram[np.ix_(entering, entering)]
        if len(used):
            inverse = lapack.dpotri(root, lower=True)[0]
            covariances = problem.gram[entering].take(used, axis=1)
            regressions = blas.dsymm(1.0, inverse, covariances.T, lower=True).T
            result[:size, :size] *= inverse[skip:, skip:]
            result[size:, :size] *= regressions[:, skip:]
            schur += regressions @ covariances.T
        result[size:, size:] *= schur
        result[range(size), range(size)] += diagonal
        return np.asarray(result)

    value = -float(np.vdot(problem.delta, theta)) / 2
    ratios = lengths(gradient[penalised]) / thresholds[penalised]
    return Fit(value, ratios, hessian, (theta, rounding))


def _cholesky(problem: Subproblem, used: Indices, ridges: Floats) -> Floats:
    """The lower factor of Σ + R on some rows, with a little more ridge if rounding demands it."""
    for guard in (0, 1e-15, 1e-12, 1e-9, 1e-6):
        system = problem.gram[used].take(used, axis=1)
        system.flat[:: len(used) + 1] += ridges + guard * problem.curvature[used]
        root, failed = lapack.dpotrf(system.T, lower=True, overwrite_a=True)
        if not failed:
            break
    return np.asarray(root)
