"""The witness that the objective has no minimum: a ray V with ZV = 0 and ⟨δ, V⟩ > λΩ(V).

Along tV the quadratic term stays zero, so the objective falls without limit. ⟨δ, V⟩ is V's gain.
"""

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import EPS, GAIN_DRIFT, GAIN_ROUNDING, NULL_ROUNDING, RESOLUTION
from msdacvx._utils.types import Floats
from msdacvx.problem import Problem
from msdacvx.problem.rank import spectrum


def ray_gain(problem: Problem, ray: SparseRows) -> float:
    """⟨δ, V⟩; or 0 if ZV is not zero, or the gain could be rounding."""
    scores = problem.factor.project(ray.support, ray.rows.T)
    # A constant column has no unit, so its row of V must not be able to inflate the allowance.
    counts = (problem.factor.variances[ray.support] > 0) | problem.delta[ray.support].any(axis=1)
    units = np.sqrt(problem.squared_units[ray.support])
    size = units * counts @ lengths(ray.rows)
    terms = problem.delta[ray.support] * ray.rows
    gain, image = float(terms.sum()), np.linalg.norm(scores)
    if not (image <= NULL_ROUNDING * size and gain > GAIN_ROUNDING * np.abs(terms).sum()):
        return 0.0
    # Columns that outnumber Σ's rank surely have a null space, so ZV may be a little larger.
    rounding = 4 * EPS if len(ray.support) > problem.freedom else EPS / 2
    # A short column's share of ZV can vanish in the rounding of the others, so that V only seems
    # null. The gain must exceed the most that such columns could contribute.
    hidden_gain = 2 * rounding * size * (lengths(problem.delta[ray.support]) / units).sum()
    is_plainly_null = image <= rounding * size and gain > hidden_gain
    return gain if is_plainly_null or _is_null(problem, ray, gain) else 0.0


def _is_null(problem: Problem, ray: SparseRows, gain: float) -> bool:
    """Whether V is, but for rounding, in the null space of its columns, and gains as much there."""
    found = spectrum(problem, ray.support)
    rows = found.null_part(ray.rows * found.scale) / found.scale
    kept = np.vdot(problem.delta[ray.support], rows)
    return len(found.undecided) == 0 and bool(abs(kept - gain) <= GAIN_DRIFT * gain)


def ray_lambda(problem: Problem, ray: SparseRows, cost: float) -> float:
    """The λ below which the ray shows the objective to be unbounded, if Ω(V) = ``cost``."""
    gain = ray_gain(problem, ray)
    if gain == 0:
        return 0.0
    return gain / cost if cost > 0 else np.inf


def row_space(columns: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of a matrix's row space, and its singular values as a column."""
    vectors, values, _ = np.linalg.svd(columns.T, full_matrices=False)
    kept = values > RESOLUTION * values.max(initial=0)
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
