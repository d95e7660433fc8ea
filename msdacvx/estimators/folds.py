"""Splitting samples into folds, and choosing λ from the errors on them."""

import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedKFold, check_cv

from msdacvx import _validation as validate
from msdacvx._types import Floats, Indices
from msdacvx.errors import FloorWarning, warn


def split(
    cv: Any, X: Any, codes: Indices, groups: Any, random_state: Any
) -> list[tuple[Indices, Indices]]:
    """(train, test) positions. An integer asks for stratified folds, shuffled if seeded."""
    if not isinstance(cv, numbers.Integral):
        positions = np.arange(len(codes))
        splits = check_cv(cv, codes, classifier=True).split(X, codes, groups)
        return [(positions[train], positions[test]) for train, test in splits]
    if groups is not None:
        raise ValueError(
            "groups needs a splitter that uses them, such as cv=StratifiedGroupKFold()."
        )
    counts = np.bincount(codes)
    # A class's only sample stays in every training set: held out, it could never be predicted.
    testable = np.flatnonzero(counts[codes] > 1)
    n_splits = min(validate.count(cv, "cv", 2), counts.max())
    folds = StratifiedKFold(n_splits, shuffle=random_state is not None, random_state=random_state)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        tests = [testable[test] for _, test in folds.split(testable, codes[testable])]
    return [(np.delete(np.arange(len(codes)), test), test) for test in tests]


def summarise(errors: Floats) -> tuple[Floats, Floats]:
    """The mean over folds and its standard error; infinite where a fold has no solution."""
    solved = np.isfinite(errors).all(axis=0)
    known = np.where(solved, errors, 0)
    spread = known.std(axis=0, ddof=1) / np.sqrt(len(errors)) if len(errors) > 1 else 0
    return np.where(solved, known.mean(axis=0), np.inf), np.where(solved, spread, np.inf)


def choose(errors: Floats, test_size: int, rule: str, tie_break: str) -> int:
    """The position of the chosen λ, given each fold's errors with the largest λ first."""
    if not np.isfinite(errors).all(axis=0).any():
        usable = np.isfinite(errors).any(axis=1)
        warn(
            f"{np.count_nonzero(~usable)} of {len(errors)} folds have no solution at any λ of the "
            "path, and play no part in choosing it.",
            FloorWarning,
        )
        if not usable.any():
            return 0
        errors = errors[usable]
    mean, spread = summarise(errors)
    best = np.flatnonzero(mean <= mean.min() + 1e-12)
    index = int(best[0] if tie_break == "largest" else best[-1])
    if rule == "min":
        return index
    # One validation set has no spread between folds; the binomial standard error stands in.
    slack = (
        spread[index] if len(errors) > 1 else np.sqrt(mean[index] * (1 - mean[index]) / test_size)
    )
    return int(np.flatnonzero(mean <= mean[index] + slack + 1e-12)[0])
