"""Checking the data of a comparison, and splitting them."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Indices


def checked_data(X: Any, y: Any, groups: Any) -> tuple[Any, Any, Any]:
    """X's values are for the estimators to judge, as a pipeline may impute or encode them."""
    validate.refuse_masked(X, "X")
    validate.refuse_masked(groups, "groups")
    if validate.is_sparse(X):
        X = X if X.format in ("csr", "csc") else X.tocsr()
    elif not hasattr(X, "iloc"):
        X = np.asarray(X)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(
            f"X has shape {X.shape}; it needs one row per sample and one column per feature."
        )
    classes, codes = validate.encode_labels(y, X.shape[0])
    if groups is not None and (groups := np.asarray(groups)).shape != codes.shape:
        raise ValueError(f"groups has shape {groups.shape}; it needs one entry per sample.")
    return X, classes[codes], groups


def make_splits(
    cv: Any, n_repeats: int, X: Any, y: Any, groups: Any, random_state: Any
) -> list[tuple[Indices, Indices]]:
    if isinstance(cv, numbers.Integral):
        seed = random_state
        if not isinstance(seed, numbers.Integral):
            seed = validate.generator(seed).integers(2**31)
        kind = StratifiedKFold if groups is None else StratifiedGroupKFold
        splitters = [
            kind(validate.count(cv, "cv", 2), shuffle=True, random_state=int(seed) + repeat)
            for repeat in range(n_repeats)
        ]
    elif isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(
            f"cv must be a number of folds, a splitter or (train, test) pairs, not {cv!r}."
        )
    elif n_repeats > 1:
        raise ValueError(
            "n_repeats needs a whole number for cv. Or pass a splitter that repeats, such as "
            "RepeatedStratifiedKFold."
        )
    else:
        splitters = [check_cv(cv)]
    positions = np.arange(len(y))
    try:
        splits = [
            (positions[train], positions[test])
            for splitter in splitters
            for train, test in splitter.split(X, y, groups)
        ]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"cv cannot split these {len(y)} samples: {error}") from None
    if not splits:
        raise ValueError("cv gave no splits. If it is a generator, it may have been used up.")
    units, unit = (positions, "sample") if groups is None else (groups, "group")
    for number, (train, test) in enumerate(splits):
        if not (train.size and test.size):
            raise ValueError(f"Split {number} has an empty part. Ask for fewer folds.")
        if set(units[train].tolist()) & set(units[test].tolist()):
            raise ValueError(
                f"Split {number} has a {unit} in both its training and its test part. Pass a "
                "whole number for cv, or a splitter that keeps them apart."
            )
    return splits
