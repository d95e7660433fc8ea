"""Rounding a θ from a solver that leaves tiny numbers where the solution has exact zeros.

Interior-point and splitting methods do so. The rounded θ is then checked like any other.
"""

from collections.abc import Iterator

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx.problem import Problem


def roundings(
    problem: Problem, theta: SparseRows, lam: float, tol: float, *, entries: bool = True
) -> Iterator[SparseRows]:
    """θ less its negligible rows, then less its negligible entries; at ``tol``, then more strictly.

    A part is negligible if, in units of its feature's deviation, it is within that share of θ's
    longest row; or if it moves its own gradient by no more than that share of λ. Each result
    differs from θ and from those before it.
    """
    units = np.sqrt(problem.squared_units[theta.support])[:, None]
    by_row = lengths(theta.rows)[:, None]
    scale = np.maximum((units * by_row).max(initial=0), lam / units) / units
    counts = {np.count_nonzero(theta.rows)}
    for share in (tol, tol / 1000):
        for sizes in (by_row, np.abs(theta.rows)) if entries else (by_row,):
            rows = np.where(sizes <= share * scale, 0, theta.rows)
            if (count := np.count_nonzero(rows)) not in counts:
                counts.add(count)
                yield SparseRows.on(theta.support, rows, theta.n_features)


def describe_rounding(theta: SparseRows, rounded: SparseRows) -> str:
    removed, n_rows = theta.dense() - rounded.dense(), len(theta.support) - len(rounded.support)
    n_entries = np.count_nonzero(removed[rounded.support])
    parts = [f"{n_rows} row{'s' * (n_rows > 1)}"] * bool(n_rows)
    parts += [f"{n_entries} single entr{'ies' if n_entries > 1 else 'y'}"] * bool(n_entries)
    return (
        f"θ was first rounded, by setting {' and '.join(parts)} to zero; "
        f"the largest such entry was {np.abs(removed).max():.1e}."
    )
