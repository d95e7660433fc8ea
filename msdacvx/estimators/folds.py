"""Splitting samples into training and test parts, for the tuned classifiers and for `compare`.

Both accept the same ``cv``, and differ on what a whole number means. `split` serves tuning, which
must work on any data, so it adapts the folds to small classes. `split_repeatedly` serves `compare`,
whose errors are reported, so it gives exactly scikit-learn's folds or refuses.
"""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Indices

Splits = list[tuple[Indices, Indices]]


def checked_groups(groups: Any, n_samples: int) -> Any:
    validate.refuse_masked(groups, "groups")
    if groups is not None and np.shape(groups) != (n_samples,):
        raise ValueError(f"groups has shape {np.shape(groups)}; it needs one entry per sample.")
    return None if groups is None else np.asarray(groups)


def split(cv: Any, X: Any, codes: Indices, groups: Any, random_state: Any) -> Splits:
    """(train, test) positions. An integer asks for stratified folds, shuffled if seeded."""
    checked_groups(groups, len(codes))
    if isinstance(cv, numbers.Integral):
        splits = stratified(validate.count(cv, "cv", 2), codes, groups, random_state)
    else:
        splits = _positions(cv, X, codes, groups)
    for train, test in splits:
        if not _can_fit(codes[train]) or len(test) == 0:
            raise ValueError(
                f"A fold trains on {len(train)} samples in {len(set(codes[train]))} classes and "
                f"tests on {len(test)}, which is too few. Use other folds, or MSDA with a fixed λ."
            )
    return splits


def split_among(rows: Indices, cv: Any, X: Any, y: Any, groups: Any, random_state: Any) -> Splits:
    """`split` for the samples ``rows`` alone, as positions among them.

    A splitter, or a list of splits, refers to all of X. The other rows are then taken out of it.
    """
    codes, groups = np.unique(np.ravel(y), return_inverse=True)[1], checked_groups(groups, len(y))
    if not isinstance(cv, numbers.Integral):
        given = _positions(cv, X, codes, groups)
        parts = [[rows.searchsorted(part[np.isin(part, rows)]) for part in pair] for pair in given]
        cv = [(train, test) for train, test in parts if len(test)]
    return split(cv, rows, codes[rows], None if groups is None else groups[rows], random_state)


def split_repeatedly(
    cv: Any, n_repeats: int, X: Any, y: Any, groups: Any, random_state: Any
) -> Splits:
    """(train, test) positions that share no sample or group. Each repeat takes the next seed."""
    if isinstance(cv, numbers.Integral):
        seed, n_splits = random_state, validate.count(cv, "cv", 2)
        if not isinstance(seed, numbers.Integral):
            seed = validate.generator(seed).integers(2**31)
        splits = []
        for repeat in range(n_repeats):
            splits += _positions(_splitter(n_splits, groups, int(seed) + repeat), X, y, groups)
    else:
        splits = _positions(cv, X, y, groups)
        if n_repeats > 1:
            raise ValueError(
                "n_repeats needs a whole number for cv. Or pass a splitter that repeats, such as "
                "RepeatedStratifiedKFold."
            )
    units, unit = (np.arange(len(y)), "sample") if groups is None else (groups, "group")
    for number, (train, test) in enumerate(splits):
        if not (train.size and test.size):
            raise ValueError(f"Split {number} has an empty part. Ask for fewer folds.")
        if set(units[train].tolist()) & set(units[test].tolist()):
            raise ValueError(
                f"Split {number} has a {unit} in both its training and its test part. Pass a "
                "whole number for cv, or a splitter that keeps them apart."
            )
    return splits


def _splitter(n_splits: int, groups: Any, random_state: Any) -> Any:
    kind = StratifiedKFold if groups is None else StratifiedGroupKFold
    return kind(n_splits, shuffle=random_state is not None, random_state=random_state)


def _positions(cv: Any, X: Any, y: Any, groups: Any) -> Splits:
    """The splits of a splitter, or of listed pairs, as arrays of positions."""
    if isinstance(cv, str) or not (cv is None or hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(
            f"cv must be a number of folds, a splitter or (train, test) pairs, not {cv!r}."
        )
    positions = np.arange(len(y))
    try:
        pairs = check_cv(cv, y, classifier=True).split(X, y, groups)
        splits = [(positions[train], positions[test]) for train, test in pairs]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"cv cannot split these {len(y)} samples' positions: {error}") from None
    if not splits:
        raise ValueError("cv gave no splits. A generator can be used only once: pass a list.")
    return splits


def stratified(n_splits: int, codes: Indices, groups: Any, random_state: Any) -> Splits:
    """Up to ``n_splits`` stratified folds that keep groups whole.

    If a fold would leave too little to train on, one sample or group is left out at a time instead.
    """
    positions = np.arange(len(codes))
    units = positions if groups is None else group_numbers(groups)
    # A class's only sample stays in every training set: held out, it could never be predicted.
    alone = np.bincount(codes)[codes] == 1
    testable = np.flatnonzero(~alone) if groups is None else positions
    n_splits = min(n_splits, np.bincount(codes).max(), len(np.unique(units)))
    folds = _splitter(n_splits, groups, random_state)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        parts = folds.split(testable, codes[testable], None if groups is None else units)
        tests = [testable[test] for _, test in parts if len(test)]
    if not all(_can_fit(np.delete(codes, test)) for test in tests):
        tests = [np.flatnonzero(units == unit) for unit in np.unique(units[testable])]
    return [(np.delete(positions, test), test) for test in tests]


def group_numbers(groups: Any) -> Indices:
    import pandas as pd

    units = pd.factorize(np.asarray(groups, dtype=object))[0]
    if units.min() < 0:
        raise ValueError(f"groups has no value for sample {units.argmin()}.")
    if units.max() == 0:
        raise ValueError("All the samples are in one group, so none can be held out.")
    return units


def _can_fit(codes: Indices) -> bool:
    """LDA needs two classes, and more samples than classes to estimate the covariance."""
    return 2 <= len(np.unique(codes)) < len(codes)


def n_disjoint(splits: Splits, n_samples: int) -> float:
    """How many disjoint test sets of the average size the samples could fill."""
    return n_samples * len(splits) / sum(len(test) for _, test in splits)
