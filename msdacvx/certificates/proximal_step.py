"""The KKT residual on the support of θ, for a penalty known only by its cone program.

With g = δ − Σθ, an optimal θ is not moved by a proximal gradient step. As the step t shrinks, row
j's move over t tends to the distance from g_j to the subdifferential, which is the residual that a
closed form gives. Here each row takes a step in proportion to its own length, so the residual does
not depend on units, and a tiny row that should be zero counts in full.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import SHORTEST_STEP
from msdacvx._utils.types import Floats
from msdacvx.cones.polish import polished_minimiser
from msdacvx.cones.program import ConeProgram
from msdacvx.cones.restriction import Restriction


def step_residuals(
    program: ConeProgram, theta: Floats, gradient: Floats, slopes: Floats, units: Floats
) -> Floats | None:
    """Each row's move over its step; None if the cones are too curved to measure that.

    A row's step is its length over its entry of ``slopes``. ``units`` are the rows' likely sizes.
    """
    support, n_contrasts = np.flatnonzero(theta.any(axis=1)), theta.shape[1]
    sizes = np.where(theta.any(axis=1), lengths(theta), SHORTEST_STEP * units)
    rows = Restriction.of(program, support, sizes, n_contrasts)
    local, entries = rows.program, np.arange(theta[support].size)
    if not local.cones.is_polishable:
        return None
    # Clarabel's error in an independent part of the program is a share of that part's largest
    # term. So a short row needs a longer step if its part holds other rows, or constants.
    parts, blocks = local.components
    first = parts[entries[::n_contrasts]]
    has_constants = np.isin(first, blocks[local.cones.block_of_row[local.b != 0]])
    is_shared = has_constants | (np.bincount(parts[entries])[first] > n_contrasts)
    sizes[support] = np.maximum(sizes[support], is_shared * SHORTEST_STEP * units[support])
    if is_shared.any():
        rows = Restriction.of(program, support, sizes, n_contrasts)

    steps = (sizes / slopes)[support]
    inverse_steps = np.pad((1 / steps).repeat(n_contrasts), (0, len(local.c) - len(entries)))
    local = replace(local, P=sparse.csr_array(local.P + sparse.diags_array(inverse_steps)))
    local = local.plus_linear(-(gradient[support] + theta[support] / steps[:, None]).ravel())
    found = polished_minimiser(local.balanced(rows.magnitudes), rows.magnitudes, 1.0)
    residuals = np.zeros(len(theta))
    moves = np.inf if found is None else lengths((rows.theta(found) - theta)[support])
    residuals[support] = moves / steps
    return residuals
