"""Permutation p-values for many features, refined only where they are small.

One matrix product compares A permutations of a feature with B permutations of the design, which
gives A·B statistics for the price of drawing A + B permutations. The first of each is the identity.
Under the null hypothesis the rows of that table are exchangeable, and so are its columns. So the
observed statistic is no likelier to rank high than any other, and its rank is a valid p-value.
As in Besag and Clifford (1991), a feature gets more rows only while few statistics reach its own.
"""

import numpy as np

from msdacvx._utils.types import Floats, Indices
from msdacvx.inference.units import Units

_COLUMNS = 1000  # B
_MAX_ROWS = 10_000  # The largest A, so that no p-value is below 1e-7.
_ENOUGH = 50  # So many statistics that reach the observed one give its p-value to about 15%.
# A round fills this many rows for each feature of X, shared among those that are still refined.
# However many those are, their q-values can then come down to 1/(2B).
_ROWS_PER_FEATURE = 2
_ROWS_AT_ONCE = 500
_ROUNDING = 1e-5  # Of a product of unit vectors, in single precision.


def permutation_p_values(
    features: np.ndarray,
    contrasts: Floats,
    covariates: Floats,
    units: Units,
    generator: np.random.Generator,
) -> Floats:
    """The p-values of the F statistics, with residuals permuted as in Freedman and Lane (1983).

    ``features`` has a row for each feature: its residuals on the blocks and the covariates, of
    length 1 or 0. The columns of ``contrasts`` and ``covariates`` together are orthonormal.
    """
    # F increases with the share of the residual sum of squares that the contrasts explain.
    observed = np.linalg.norm(features @ contrasts.astype(np.float32), axis=1)
    shares = np.maximum(observed - _ROUNDING, 0)[:, None] ** 2
    identity = np.arange(features.shape[1])[None]
    columns = np.vstack([identity, units.permutations(_COLUMNS - 1, generator)]).T
    contrasts_32, covariates_32 = (each.T.astype(np.float32) for each in (contrasts, covariates))

    def explained(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return sum((np.square(values @ each[columns]) for each in basis), np.zeros((1, 1), "f"))

    def count_reaching(chosen: Indices, orders: Indices) -> Indices:
        values = features[chosen][:, orders].reshape(-1, features.shape[1])
        needed = shares[chosen].repeat(len(orders), axis=0) * (1 - explained(values, covariates_32))
        reaches = explained(values, contrasts_32) >= needed
        return np.count_nonzero(reaches.reshape(len(chosen), -1), axis=1)

    budget = _ROWS_PER_FEATURE * max(len(features), 2000)
    counts, p_values = np.zeros(len(features), int), np.ones(len(features))
    refined, done, wanted = np.flatnonzero(shares), 0, 1
    while len(refined) and wanted >= 2 * done:
        while done < wanted:
            step = min(wanted - done, max(1, _ROWS_AT_ONCE // len(refined)))
            orders = units.permutations(step, generator) if done else identity
            for start in range(0, len(refined), _ROWS_AT_ONCE):
                chosen = refined[start : start + _ROWS_AT_ONCE]
                counts[chosen] += count_reaching(chosen, orders)
            done += step
        p_values[refined] = counts[refined] / (done * _COLUMNS)
        refined = refined[counts[refined] <= _ENOUGH]
        wanted = min(10 * done, budget // max(len(refined), 1), _MAX_ROWS)
    return p_values
