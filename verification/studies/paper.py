"""The paper's models and published figures, and ours set beside them."""

from functools import partial

import numpy as np
import pandas as pd

import msdacvx as mx

# Functions of the generator, as Models 3 and 4 draw new coefficients in each replicate.
MODELS = {f"Model {k}": partial(mx.theory.paper_model, k, 800) for k in range(1, 7)}
PROTOCOL = {"population": MODELS, "n_per_class": 75, "n_validation": 75, "n_test": 1000}
SHARES = np.geomspace(0.9, 0.01, 25)  # The competitors' λs, as shares of their lam_max_.
COMPETITORS = {
    "Witten": (mx.PenalizedFisher, SHARES),
    # Below 0.02 it keeps about 100 features or more on Models 1-6: far past its best, and slow.
    "Clemmensen": (mx.SparseOptimalScoring, SHARES[SHARES > 0.02]),
}
# The paper's medians for Models 1-6, and their standard errors.
TABLE_1 = {
    ("error", "MSDA"): ([12.4, 15.2, 9.4, 5.7, 9.5, 17.4], [0.07, 0.07, 0.09, 0.08, 0.07, 0.08]),
    ("error", "Witten"): ([15.5, 31.7, 14.1, 7, 17.9, 23.4], [0.07, 0.2, 0.06, 0.05, 0.14, 0.09]),
    ("error", "Clemmensen"): (
        [13, 17, 12.7, 7.6, 13.6, 24.8],
        [0.06, 0.08, 0.08, 0.07, 0.09, 0.09],
    ),
    ("true", "MSDA"): ([8, 12, 4, 4, 8, 8], [0] * 6),
    ("true", "Witten"): ([8, 12, 4, 4, 8, 8], [0] * 6),
    ("true", "Clemmensen"): ([8, 12, 4, 4, 8, 6], [0, 0, 0, 0, 0, 0.1]),
    ("false", "MSDA"): ([10, 15, 3, 4, 6, 0], [0.6, 0.7, 0.4, 0.5, 0.9, 0]),
    ("false", "Witten"): ([126, 19.5, 796, 796, 97, 4], [4.9, 1.5, 0, 0, 2.8, 0.5]),
    ("false", "Clemmensen"): ([5, 16, 30, 30, 4, 3], [0.4, 0.3, 0.2, 2.2, 0.5, 0.3]),
}


def median_and_error(values: pd.Series) -> tuple[float, float]:
    """The median, and its bootstrap standard error."""
    resamples = np.random.default_rng(0).choice(values, (2000, len(values)))
    return float(values.median()), float(np.median(resamples, axis=1).std())


def beside(values: pd.Series, published: tuple[float, float] | None, digits: int) -> str:
    """Our median (standard error), then the paper's. A gap over two joint errors is in bold."""
    median, error = median_and_error(values)
    ours = (
        f"{median:.{digits}f} ({error:.{digits + 1}f})" if digits else f"{median:g} ({error:.1f})"
    )
    if published is None:
        return ours
    differs = abs(median - published[0]) > 2 * np.hypot(error, published[1]) + 1e-9
    return f"{f'**{ours}**' if differs else ours} / {published[0]:g}"


def beside_table_1(records: pd.DataFrame, measure: str) -> list[dict]:
    """A row for each estimator, whose name starts with that of the paper's method."""
    rows, scale, digits = [], *((100, 1) if measure == "error" else (1, 0))
    for name, own in records.groupby("estimator"):
        published = zip(MODELS, *TABLE_1[measure, name.split(",")[0]], strict=True)
        cells = {
            model: beside(scale * own[own["population"] == model][measure], (median, error), digits)
            for model, median, error in published
        }
        rows.append({"method": name} | cells)
    return rows
