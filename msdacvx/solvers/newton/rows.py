"""The group lasso on a working set, by Newton's method on one multiplier for each row.

See `penalties.multipliers` for the method. Given the multipliers, the best θ solves (Σ + R)θ = δ on
the rows where η > 0, for the ridges R = diag(t²/η). With M = (Σ + R)⁻¹ and g = δ − Σθ, the Hessian
in η is (Σ − ΣMΣ) ∘ hh', where h_j = g_j/t_j². A λ takes a few Cholesky factorisations, and their
number hardly depends on how Σ is conditioned.
"""

from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.multipliers import Fit, Outcome, QuadraticModel, minimise
from msdacvx.solvers.descent.sweeps import RUNAWAY
from msdacvx.solvers.newton.any_prox import Subproblem


def solve_group_lasso(
    problem: Subproblem,
    theta: Floats,
    allowed: Floats,
    max_steps: int,
    model: QuadraticModel | None,
) -> Outcome:
    """Improve θ in place, until no row's residual is over ``allowed``."""
    penalised = problem.thresholds > 0
    thresholds = problem.thresholds[penalised]
    outcome = minimise(
        partial(_ridge_fit, problem, penalised.nonzero()[0], (~penalised).nonzero()[0]),
        thresholds * lengths(theta[penalised]),
        allowed[penalised] / thresholds,
        max_steps,
        ceiling=RUNAWAY * (thresholds**2 / problem.curvature[penalised]),
        model=model,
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
        system = _principal_block(problem.gram, used)
        system.flat[:: len(used) + 1] += ridges + guard * problem.curvature[used]
        root, failed = lapack.dpotrf(system.T, lower=True, overwrite_a=True)
        if not failed:
            break
    return np.asarray(root)


def _principal_block(matrix: Floats, rows: Indices) -> Floats:
    block = np.empty((len(rows), len(rows)))
    for start in range(0, len(rows), 32):  # So few whole rows stay in the cache.
        part = slice(start, start + 32)
        matrix[rows[part]].take(rows, axis=1, out=block[part], mode="clip")
    return block
