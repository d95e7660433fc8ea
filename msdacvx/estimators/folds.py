"""Splitting samples into folds, and choosing a candidate from the losses on them."""

import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices

Splits = list[tuple[Indices, Indices]]


def split(cv: Any, X: Any, codes: Indices, groups: Any, random_state: Any) -> Splits:
    """(train, test) positions. An integer asks for stratified folds, shuffled if seeded."""
    validate.refuse_masked(groups, "groups")
    if groups is not None and np.shape(groups) != codes.shape:
        raise ValueError(f"groups must have one entry for each of the {len(codes)} samples.")
    if isinstance(cv, numbers.Integral):
        splits = stratified(validate.count(cv, "cv", 2), codes, groups, random_state)
    else:
        positions = np.arange(len(codes))
        given = check_cv(cv, codes, classifier=True).split(X, codes, groups)
        try:
            splits = [(positions[train], positions[test]) for train, test in given]
        except IndexError as error:
            raise ValueError(f"cv must give arrays of the samples' positions: {error}") from None
    if not splits:
        raise ValueError("cv gave no splits. A generator can be used only once: pass a list.")
    for train, test in splits:
        if not _can_fit(codes[train]) or len(test) == 0:
            raise ValueError(
                f"A fold trains on {len(train)} samples in {len(set(codes[train]))} classes and "
                f"tests on {len(test)}, which is too few. Use other folds, or MSDA with a fixed λ."
            )
    return splits


def stratified(n_splits: int, codes: Indices, groups: Any, random_state: Any) -> Splits:
    """Where that many folds would leave too little to train on, each sample or group is one."""
    positions = np.arange(len(codes))
    units = positions if groups is None else _group_numbers(groups)
    # A class's only sample stays in every training set: held out, it could never be predicted.
    alone = np.bincount(codes)[codes] == 1
    testable = np.flatnonzero(~alone) if groups is None else positions
    n_splits = min(n_splits, np.bincount(codes).max(), len(np.unique(units)))
    kind = StratifiedKFold if groups is None else StratifiedGroupKFold
    folds = kind(n_splits, shuffle=random_state is not None, random_state=random_state)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        parts = folds.split(testable, codes[testable], None if groups is None else units)
        tests = [testable[test] for _, test in parts if len(test)]
    if not all(_can_fit(np.delete(codes, test)) for test in tests):
        tests = [np.flatnonzero(units == unit) for unit in np.unique(units[testable])]
    return [(np.delete(positions, test), test) for test in tests]


def _group_numbers(groups: Any) -> Indices:
    import pandas as pd

    units = pd.factorize(np.asarray(groups, dtype=object))[0]
    if units.min() < 0:
        raise ValueError(f"groups has no value for sample {units.argmin()}.")
    if units.max() == 0:
        raise ValueError("All the samples are in one group, so none can be held out.")
    return units


def _can_fit(codes: Indices) -> bool:
    return 2 <= len(np.unique(codes)) < len(codes)


def summarise(losses: Floats, n_independent: float = np.inf) -> tuple[Floats, Floats]:
    """The mean over folds and its standard error; infinite where a fold has no solution.

    Folds that have none anywhere play no part. No more than ``n_independent`` folds count towards
    the standard error, since repeats reuse the same samples.
    """
    usable = np.isfinite(losses).any(axis=1)
    losses = losses[usable] if usable.any() else losses
    solved = np.isfinite(losses).all(axis=0)
    known, count = np.where(solved, losses, 0), min(len(losses), n_independent)
    spread = known.std(axis=0, ddof=1) / np.sqrt(count) if len(losses) > 1 else 0
    return np.where(solved, known.mean(axis=0), np.inf), np.where(solved, spread, np.inf)


def n_disjoint(splits: Splits, n_samples: int) -> float:
    """How many test sets of the usual size the samples can fill."""
    return n_samples * len(splits) / sum(len(test) for _, test in splits)


def choose(losses: Floats, splits: Splits, n_samples: int, rule: str, tie_break: str) -> int:
    """The position of the chosen λ, given each fold's losses with the largest λ first."""
    mean, spread = summarise(losses, n_disjoint(splits, n_samples))
    if not np.isfinite(mean).any():
        return 0
    best = np.flatnonzero(mean <= mean.min() + 1e-12)
    index = int(best[0] if tie_break == "largest" else best[-1])
    if rule == "min":
        return index
    slack = spread[index]
    if len(losses) == 1:  # With no spread between folds, the binomial standard error stands in.
        share = min(abs(mean[index]), 1)
        slack = np.sqrt(share * (1 - share) / len(splits[0][1]))
    return int(np.flatnonzero(mean <= mean[index] + slack + 1e-12)[0])
