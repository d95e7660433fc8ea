"""Logarithms of counts. Each sample is transformed alone, so no fold learns from another."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate

TRANSFORMS = ("log2", "log-cpm")
LOGGED_ALREADY = (
    "The values look logged already: they are small, and not whole numbers. The transform takes "
    "logarithms again, so leave it out unless they are raw."
)
_LARGEST_LOGARITHM = 45  # Mass spectrometers' intensities reach about 2⁴⁰.


def apply_transform(X: Any, name: str | None, names: tuple[str, ...] | None = None) -> Any:
    """log2(1 + x), of counts per million for "log-cpm". Zeros stay zero, and NaN stays NaN."""
    if name is None:
        return X
    validate.one_of(name, "log_transform", TRANSFORMS)
    X, is_sparse = validate.as_matrix(X), validate.is_sparse(X)
    X = X.astype(float).tocsr() if is_sparse else X.astype(float)
    if is_sparse:
        X.sum_duplicates()
    values = X.data if is_sparse else X
    if (values < 0).any():
        columns = validate.describe_columns(np.unique((X < 0).nonzero()[1]), names)
        raise ValueError(  # scikit-learn's checks look for the first four words.
            f"Negative values in data: the transform {name} needs counts or intensities, but there "
            f"are negative values in {columns}. Are the data on a log scale already?"
        )
    if name == "log-cpm":
        totals = np.ravel(X.sum(axis=1)) if is_sparse else np.nansum(X, axis=1)
        if not totals.all():
            raise ValueError(
                f"Sample number {(totals == 0).argmax() + 1} has no counts at all, and so no "
                "counts per million. Leave it out."
            )
        values *= 1e6 / (totals.repeat(np.diff(X.indptr)) if is_sparse else totals[:, None])
    np.log1p(values, out=values)
    values /= np.log(2)
    return X


def looks_like_counts(X: Any) -> bool:
    """Whole numbers from zero up, too large to be genotypes or ratings."""
    values = X.data if validate.is_sparse(X) else np.asarray(X)
    if (values[:1] % 1).any():
        return False
    return bool(values.max(initial=0) > 10 and values.min() >= 0 and not (values % 1).any())


def looks_logged(X: Any) -> bool:
    """Fractional values, with the range of logarithms and without the long tail of abundances."""
    values = X.data if validate.is_sparse(X) else np.asarray(X)
    if not 2 < (largest := values.max(initial=0)) < _LARGEST_LOGARITHM:
        return False
    return bool((values % 1).any() and values[values > 0].mean() > largest / 10)
