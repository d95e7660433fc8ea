"""Splitting samples into training and test parts, for the tuned classifiers and for `compare`.

Both accept the same ``cv``, and differ on what a whole number means. `split` serves tuning, which
must work on any data, so it adapts the folds to small classes. `split_repeatedly` serves `compare`,
whose errors are reported, so it gives exactly scikit-learn's folds or refuses.

Held out from its copy, a sample is no test, so copies are found and kept on one side.
"""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import Samples, checked_groups

Splits = list[tuple[Indices, Indices]]
_FEWEST_FEATURES = 20  # With fewer, different samples can agree by chance.
_DIMENSIONS = 32  # Of the random projection in which samples are compared.
_MOST_COMPARED = 2000  # Among more samples than this, only exact copies are sought.
# Two samples of a class are copies if their distance is below this share of the usual one there,
# and of that to their tenth neighbours. The second test spares data that lie along a curve.
_NEAR, _NEIGHBOUR = 0.2, 10


def split(
    cv: Any, X: Any, codes: Indices, groups: Any, random_state: Any, copies: Indices | None = None
) -> Splits:
    """(train, test) positions that share no group and no copy.

    An integer asks for stratified folds, shuffled if seeded. ``copies`` is from `copy_numbers`.
    """
    groups = checked_groups(groups, len(codes))
    if isinstance(cv, numbers.Integral):
        units = with_copies(groups, copies)
        splits = stratified(validate.count(cv, "cv", 2), codes, units, random_state)
    else:
        splits = _kept_apart(_positions(cv, X, codes, groups), groups, copies)
    for train, test in splits:
        if not _can_fit(codes[train]) or len(test) == 0:
            raise ValueError(
                f"A fold trains on {len(train)} samples in {len(set(codes[train]))} classes and "
                f"tests on {len(test)}, which is too few. Use other folds, or MSDA with a fixed λ."
            )
    return splits


def among(rows: Indices, cv: Any, X: Any, y: Any, groups: Any) -> Any:
    """``cv`` for the samples ``rows`` alone, as positions among them.

    A splitter, or a list of splits, refers to all of X. The other rows are then taken out of it.
    """
    if isinstance(cv, numbers.Integral) or len(rows) == len(y):
        return cv
    given = _positions(cv, X, np.unique(np.ravel(y), return_inverse=True)[1], groups)
    parts = [[rows.searchsorted(part[np.isin(part, rows)]) for part in pair] for pair in given]
    return [(train, test) for train, test in parts if len(test)]


def split_repeatedly(
    cv: Any, n_repeats: int, X: Any, y: Any, groups: Any, random_state: Any
) -> Splits:
    """(train, test) positions that share no sample or group. Each repeat takes the next seed."""
    copies = copy_numbers(X, np.unique(y, return_inverse=True)[1])
    if isinstance(cv, numbers.Integral):
        seed, n_splits = random_state, validate.count(cv, "cv", 2)
        if not isinstance(seed, numbers.Integral):
            seed = validate.generator(seed).integers(2**31)
        splits, units = [], with_copies(groups, copies)
        for repeat in range(n_repeats):
            splits += _positions(_splitter(n_splits, units, int(seed) + repeat), X, y, units)
    else:
        splits = _positions(cv, X, y, groups)
        if n_repeats > 1:
            raise ValueError(
                "n_repeats needs a whole number for cv. Or pass a splitter that repeats, such as "
                "RepeatedStratifiedKFold."
            )
    for number, (train, test) in enumerate(splits):
        if not (train.size and test.size):
            raise ValueError(f"Split {number} has an empty part. Ask for fewer folds.")
    return _kept_apart(splits, groups, copies)


def with_copies(groups: Any, copies: Indices | None) -> Any:
    """The groups, merged so that each also holds its samples' copies."""
    if groups is None or copies is None:
        return copies if groups is None else groups
    # In a graph of the groups and the sets of copies, each sample links one to the other.
    units = group_numbers(groups)
    offset = units.max() + 1
    size = offset + copies.max() + 1
    links = coo_array((np.ones(len(units)), (units, offset + copies)), shape=(size, size))
    return connected_components(links, directed=False)[1][units]


def patients_of(samples: Samples) -> Indices | None:
    """A number for each sample, which its group and its copies share; None if there are neither."""
    groups = None if samples.groups is None else group_numbers(samples.groups)
    return with_copies(groups, copy_numbers(samples.X, samples.codes))


def _kept_apart(splits: Splits, groups: Any, copies: Indices | None) -> Splits:
    """Refuse splits that train on a tested sample or group, and drop copies from their training."""
    for number, (train, test) in enumerate(splits):
        trained, tested = (part if groups is None else groups[part] for part in (train, test))
        if set(trained.tolist()) & set(tested.tolist()):
            raise ValueError(
                f"Split {number} has a {'sample' if groups is None else 'group'} in both its "
                "training and its test part. Pass a whole number for cv, or a splitter that keeps "
                "them apart."
            )
    if copies is None:
        return splits
    apart = [(train[~np.isin(copies[train], copies[test])], test) for train, test in splits]
    # A split that tests on copies of all its training data is taken to do so on purpose.
    return apart if all(len(train) for train, _ in apart) else splits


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


def copy_numbers(X: Any, codes: Indices) -> Indices | None:
    """A number for each sample, which its copies share; None if there are no copies."""
    if (points := _projected(X)) is None:
        return None
    _, first, numbers = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
    numbers, points, codes = numbers.ravel(), points[first], codes[first]
    if 2 < len(first) <= _MOST_COMPARED:
        distances, rank = squareform(pdist(points)), min(_NEIGHBOUR, len(first) - 1)
        usual = np.partition(distances, rank, axis=1)[:, rank]
        for code in np.unique(codes):
            if len(members := np.flatnonzero(codes == code)) > 1:
                within = np.sqrt(2 * points[members].var(axis=0, ddof=1).sum())
                usual[members] = np.minimum(usual[members], within)
        are_copies = distances < _NEAR * np.minimum.outer(usual, usual)
        are_copies &= codes[:, None] == codes
        numbers = connected_components(coo_array(are_copies), directed=False)[1][numbers]
    return numbers if 0 < numbers.max() < len(numbers) - 1 else None


def _projected(X: Any) -> Floats | None:
    """The numeric columns, each divided by its range, in a few random directions."""
    if hasattr(X, "iloc") or X.dtype.kind not in "biuf":
        import pandas as pd

        X = pd.DataFrame(X).infer_objects().select_dtypes("number").to_numpy(float, na_value=0)
    if X.shape[1] < _FEWEST_FEATURES:
        return None
    ends = [end.toarray() if validate.is_sparse(X) else end for end in (X.min(0), X.max(0))]
    low, high = (np.ravel(end).astype(float) for end in ends)
    if np.count_nonzero(varies := np.isfinite(high - low) & (high > low)) < _FEWEST_FEATURES:
        return None
    signs = 2.0 * np.random.default_rng(0).integers(2, size=(len(low), _DIMENSIONS), dtype=bool) - 1
    signs /= np.where(varies, high - low, np.inf)[:, None]
    points = np.asarray(X @ signs)
    return points - points[0] if np.isfinite(points).all() else None
