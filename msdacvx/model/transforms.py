"""Logarithms of counts. Each sample is transformed alone, so no fold learns from another."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate

TRANSFORMS = ("log2", "log-cpm")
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


def refuse_needless_transform(X: Any, name: str | None) -> None:
    """Refuse a logarithm of logarithms, and log2(1 + x) of proportions, which barely changes them.

    X is all of the training features, untransformed. A fold or a new sample is too little to judge.
    """
    if name is None:
        return
    X = validate.as_matrix(X)
    values = _stored(X)
    if values.min(initial=0) < 0 or not (values % 1).any():  # apply_transform refuses negatives.
        return
    totals = np.ravel(X.sum(axis=1))
    are_shares = any(np.allclose(totals, whole, rtol=0.01) for whole in (1, 100))
    if name == "log2" and (are_shares or values.max() <= 1):
        raise ValueError(
            "The values look like proportions, which log2(1 + x) barely changes. Leave the "
            "transform out, or use log-cpm if they are shares of each sample's total."
        )
    if not are_shares and looks_logged(X):
        raise ValueError(
            "The values look logged already: they are small, not whole numbers, and have no long "
            f"tail. Leave out the transform {name}. If they are raw, take their logarithms first."
        )


def _stored(X: Any) -> Any:
    return X.data if validate.is_sparse(X) else np.asarray(X)


def looks_logged(X: Any) -> bool:
    """Fractional values, with the range of logarithms and without the long tail of abundances."""
    values = _stored(X)
    if not 0 < (largest := values.max(initial=0)) < _LARGEST_LOGARITHM:
        return False
    return bool((values % 1).any() and values[values > 0].mean() > largest / 10)


def looks_like_counts(X: Any) -> bool:
    """Whole numbers from zero up, with no ceiling such as genotypes, ratings and pixels have.

    Programs that share a read among genes give fractions, but leave many counts whole.
    """
    values = _stored(X)
    if values.min(initial=0) < 0 or not (positive := values[values > 0]).size:
        return False
    is_whole = np.mean(positive % 1 == 0) >= (0.3 if X.shape[1] >= 200 else 1)
    has_ceiling = np.count_nonzero(positive == positive.max()) > max(3, positive.size / 200)
    n_large = np.count_nonzero((X > 4).sum(axis=0))
    return bool(is_whole and not has_ceiling and n_large >= 10)


def looks_sequenced(X: Any) -> bool:
    """Whether counts are many, as reads are and a message's words are not, and are no intensities.

    Intensities that were cut off at zero have many zeros, hardly any ones, and no long tail.
    """
    values, n_cells = _stored(X), X.shape[0] * X.shape[1]
    positive = values[values > 0]
    n_zeros = n_cells - positive.size
    is_cut_off = n_zeros > max(n_cells / 5, 20 * np.count_nonzero(positive == 1))
    are_intensities = is_cut_off and positive.max() < 20 * positive.mean()
    is_deep = X.shape[1] >= 20 and np.median(np.asarray(X.sum(axis=1))) >= 500
    return bool(is_deep and not are_intensities)
