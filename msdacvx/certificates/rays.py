"""The witness of unboundedness: a ray V with ZV = 0 along which the objective falls."""

import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import SparseRows
from msdacvx.penalties.base import lengths
from msdacvx.problem import Problem

# ‖ZV‖ counts as zero below this share of what it would be without cancellation.
NULL_ROUNDING = 1e-11


def ray_gain(problem: Problem, ray: SparseRows) -> float:
    """⟨δ, V⟩; or 0 if ZV is not zero, or the gain could be rounding."""
    scores = problem.factor.project(ray.support, ray.rows.T)
    # A constant column has no unit, so its row of V must not be able to inflate the allowance.
    counts = (problem.factor.variances[ray.support] > 0) | problem.delta[ray.support].any(axis=1)
    size = np.sqrt(problem.squared_units[ray.support]) * counts @ lengths(ray.rows)
    terms = problem.delta[ray.support] * ray.rows
    valid = np.linalg.norm(scores) <= NULL_ROUNDING * size
    return float(terms.sum()) if valid and terms.sum() > 1e-10 * np.abs(terms).sum() else 0.0


def ray_level(problem: Problem, ray: SparseRows, cost: float) -> float:
    """The λ below which the ray shows the objective to be unbounded, if Ω(V) = ``cost``."""
    gain = ray_gain(problem, ray)
    if gain == 0:
        return 0.0
    return gain / cost if cost > 0 else np.inf


def row_space(columns: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of a matrix's row space, and its singular values as a column."""
    vectors, values, _ = np.linalg.svd(columns.T, full_matrices=False)
    kept = values > NULL_ROUNDING / 10 * values.max(initial=0)
    return vectors[:, kept], values[kept, None]


def nearest_ray(problem: Problem, direction: SparseRows) -> SparseRows:
    """Project a direction on the null space of its own columns of Z."""
    scale = np.sqrt(problem.squared_units[direction.support])
    columns = problem.factor.compact_columns(direction.support) / scale
    basis = row_space(columns)[0]
    rows = direction.rows * scale[:, None]
    for _ in range(2):  # The second pass removes the rounding of the first.
        rows = rows - basis @ (basis.T @ rows)
    return direction._replace(rows=rows / scale[:, None])
