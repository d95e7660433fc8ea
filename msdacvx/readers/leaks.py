"""Refuse training data in which something besides the measurements gives the class away.

Held-out error cannot expose such a leak, because the held-out samples have it too.
docs/reading-files.md states each rule.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import looks_like_counts, looks_sequenced
from msdacvx.model.covariates import are_batch_codes
from msdacvx.readers import headings
from msdacvx.readers.headings import is_named
from msdacvx.readers.names import find, matches, some
from msdacvx.readers.numbers import is_missing
from msdacvx.readers.patients import is_within, levels_of, names_patients
from msdacvx.readers.reading import Dataset

_LEVEL = 0.01  # Something follows the class if a test of independence rejects at this level.
_STRONG = 0.5  # Cramér's V, as when three quarters of each of two classes has its own batch.
_MANY_FEATURES = 20  # Among fewer, a column of another kind is no surprise.
_MOST_ODD_COLUMNS = 10  # More columns of another kind are data of that kind, such as mutations.
_FEW_VALUES = 5  # Genotypes and discretised data have no more.
_WIDE = 100  # Fewer features may well all be higher in one class, as sizes are.
_DEPTH = "depth"  # What --keep calls the sequencing depth.
_MOST_EXTRA_ZEROS = 0.05  # The share of features that only a deeper class may detect.
# The median F statistic of a column that shifts the features. With no shift it is below 1. Subtypes
# of a class shift them too, so a column that lies within the classes needs more.
_SHIFT, _NESTED_SHIFT = 2.5, 5.0
_ROWS_OF_A_TRAIT = 1.5  # Values per group. Above 1, as an age may change between visits.
_MOST_TESTED = 2000  # Features, for that median.
_BLOCK = 10**6  # Cells of a sparse matrix that are made dense at once.


def features_of(dataset: Dataset) -> Any:
    """X as an array or a sparse matrix, without the covariates that follow its features."""
    X = dataset.X
    return X if validate.is_sparse(X) else X.iloc[:, : len(dataset.feature_names)].to_numpy(float)


def refuse_leaking_columns(
    dataset: Dataset, keep: Sequence[str], adjust_for: Sequence[str]
) -> None:
    """Refuse split patients, a batch that follows the class, and a feature that stands for it."""
    names, codes = dataset.feature_names, np.unique(dataset.y, return_inverse=True)[1]
    features = [name for name in keep if name != _DEPTH or name in names]
    kept = {find(name, names, "feature", "Check the name given to --keep.") for name in features}
    batches = [dataset.X[name] for name in adjust_for if dataset.X[name].dtype.kind != "f"]
    strata = pd.MultiIndex.from_arrays([0 * codes, *batches]).factorize()[0]
    X, covariates = features_of(dataset), list(getattr(dataset.X, "columns", ()))[len(names) :]
    for title, cells in dataset.annotations.items():
        _refuse_split_patients(title, list(cells), codes, dataset.groups)
        if not matches(title, covariates):
            _refuse_batch(title, list(cells), X, codes, strata, dataset.groups)
    for j, fault, flag in _stand_ins(X, names, codes, strata):
        if j not in kept:
            name = repr(names[j])
            raise ValueError(
                f"The feature {name} {fault}, so even noise would seem to predict the class. Pass "
                f"{name} {flag and f'to {flag}, or '}to --ignore to leave it out, or to --keep if "
                "it is a real measurement."
            )


def _refuse_split_patients(title: str, cells: list[str], codes: Indices, groups: Any) -> None:
    if groups is not None and names_patients(title, cells, codes):
        units = pd.factorize(groups)[0]
        if not is_within(levels_of(cells), units):
            raise ValueError(
                f"Samples with the same {title!r} lie in different --groups, so a fold would test "
                f"on a patient that it trained on. Pass {title!r} to --groups instead, or to "
                "--ignore if it does not name patients."
            )
        if units.max() == 0 or is_within(codes, units):
            raise ValueError(
                f"Each class lies in one group of {title!r}, so nothing can tell the classes from "
                f"the patients. If {title!r} does not name patients, pass it to --ignore."
            )


def _refuse_batch(
    title: str, cells: list[str], X: Any, codes: Indices, strata: Indices, groups: Any
) -> None:
    filled = np.array([not is_missing(cell) for cell in cells])
    if groups is not None and not is_named(headings.BATCH, title):
        # A trait of the patients, such as age, would be credited with all that sets them apart.
        is_first = ~pd.MultiIndex.from_arrays([groups, cells, codes]).duplicated()
        if is_first.sum() < _ROWS_OF_A_TRAIT * len(set(groups)):
            filled &= is_first
    levels, codes, strata = pd.factorize(np.array(cells)[filled])[0], codes[filled], strata[filled]
    is_held_out_whole = groups is not None and is_within(levels, pd.factorize(groups)[0][filled])
    if not filled.any() or is_held_out_whole or 2 * levels.max() >= len(levels):
        return
    by_values = all(is_named(headings.BATCH_VALUE, cell) for cell in np.array(cells)[filled])
    is_batch, is_nested = by_values or is_named(headings.BATCH, title), is_within(levels, codes)
    if _association(levels, codes, strata) == 0:
        return
    if not is_batch:  # Under any other name, the evidence is that it shifts most of the features.
        shift = _median_f(X, np.flatnonzero(filled), levels, codes, strata)
        if shift < (_NESTED_SHIFT if is_nested else _SHIFT):
            return
    remedy = "--adjust-for, or to "
    if is_nested:  # Each level has only one class, so there is nothing to estimate its shift from.
        remedy = "--groups, or to " if levels.max() > codes.max() else ""
    raise ValueError(
        f"The column {title!r} looks like a batch, and it predicts the class, so a difference "
        f"between the batches would pass for one between the classes. Pass {title!r} to "
        f"{remedy}--ignore if it cannot have affected the measurements."
    )


def _median_f(X: Any, rows: Indices, levels: Indices, codes: Indices, strata: Indices) -> float:
    """The features' median F statistic for the levels, given the class and the known batches."""
    values = _dense(X[:, :: 1 + X.shape[1] // _MOST_TESTED])[rows].astype(float)
    values = values[:, np.ptp(values, axis=0) > 0]
    sums, ranks = [], []
    for factors in ((codes, strata), (codes, strata, levels)):
        indicators = np.hstack([each[:, None] == np.unique(each) for each in factors]) * 1.0
        slopes, _, rank, _ = np.linalg.lstsq(indicators, values)
        sums.append(((values - indicators @ slopes) ** 2).sum(axis=0))
        ranks.append(rank)
    if values.shape[1] < _MANY_FEATURES or not ranks[0] < ranks[1] < len(rows):
        return 0.0
    ratios = (sums[0] - sums[1]) / np.maximum(sums[1], 1e-12 * values.var(axis=0))
    return float(np.median(ratios) * (len(rows) - ranks[1]) / (ranks[1] - ranks[0]))


def _association(levels: Indices, codes: Indices, strata: Indices) -> float:
    """Cramér's V within the strata, or 0 if Pearson's χ² test finds no association."""
    statistic = freedom = largest = 0.0
    for stratum in np.unique(strata):
        counts = stats.contingency.crosstab(levels[strata == stratum], codes[strata == stratum])[1]
        result = stats.chi2_contingency(counts, correction=False)
        statistic, freedom = statistic + result.statistic, freedom + result.dof
        largest += counts.sum() * (min(counts.shape) - 1)
    is_found = freedom > 0 and stats.chi2.sf(statistic, freedom) < _LEVEL
    return float(np.sqrt(statistic / largest)) if is_found else 0.0


def _follows_class(values: Floats, codes: Indices) -> bool:
    """Kruskal and Wallis's test."""
    by_class = [values[codes == k] for k in range(codes.max() + 1)]
    return bool(np.ptp(values) > 0 and stats.kruskal(*by_class).pvalue < _LEVEL)


def _dense(X: Any) -> Floats:
    return np.asarray(X.toarray() if validate.is_sparse(X) else X)


def _profile(X: Any, codes: Indices) -> pd.DataFrame:
    """What kind of values each feature has."""
    first_of_class, parts = np.unique(codes, return_index=True)[1], []
    width = max(1, _BLOCK // len(codes))
    for start in range(0, X.shape[1], width):
        block = _dense(X[:, start : start + width])
        steps, ordered = np.diff(block, axis=0), np.sort(block, axis=0)
        part = {
            "n_values": 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0),
            "span": ordered[-1] - ordered[0],
            "whole": (block == block.round()).all(axis=0),
            "monotone": (steps > 0).all(axis=0) | (steps < 0).all(axis=0),
            "mostly_zero": (block == 0).mean(axis=0) > 0.5,
            "set_by_class": (block == block[first_of_class[codes]]).all(axis=0),
        }
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def _are_odd(marked: Any) -> Any:
    """The marked features, if they are a few exceptions in a wide table. Otherwise none."""
    are_few = marked.sum() <= min(_MOST_ODD_COLUMNS, len(marked) / 5)
    return marked & (are_few and len(marked) >= _MANY_FEATURES)


def _stand_ins(
    X: Any, names: Sequence[str], codes: Indices, strata: Indices
) -> Iterator[tuple[int, str, str]]:
    """The features that are no measurements: each one's position, its fault and a flag for it.

    How well a feature separates the classes is no evidence, since a real marker may do so
    perfectly. The evidence is that its values, or its name, are not of the table's kind.
    """
    X = X.tocsc() if validate.is_sparse(X) else X
    kind, n = _profile(X, codes), len(codes)
    varies, few_values = kind.n_values > 1, kind.n_values <= _FEW_VALUES
    shapes = [re.sub(r"\d+", "0", name) for name in names]
    shape_counts = Counter(shapes)
    odd_name = _are_odd(np.array([shape_counts[shape] == 1 for shape in shapes]))
    odd_values = _are_odd(kind.whole & varies)

    # Among features with few values, as low counts have, one may match the labels by chance.
    log_chance = gammaln(np.bincount(codes) + 1).sum() + gammaln(codes.max() + 2) - gammaln(n + 1)
    by_chance = ((varies & few_values).sum() - 1) * np.exp(log_chance) > _LEVEL
    is_discrete = few_values[varies].mean() > 0.5
    copies = kind.set_by_class & varies & (odd_name | odd_values | (not (is_discrete or by_chance)))
    for j in np.flatnonzero(copies).tolist():
        yield j, "has one value in each class, which not even --adjust-for could undo", ""

    # In a table of ranks every feature is a numbering of the samples.
    consecutive = (kind.span == n - 1) | (odd_values & (kind.span < 10 * n))
    numbering = kind.whole & (kind.n_values == n) & (kind.monotone | consecutive)
    for j in np.flatnonzero(numbering & (numbering.sum() <= _MOST_ODD_COLUMNS)).tolist():
        if _follows_class(_dense(X[:, [j]]).ravel(), codes):
            yield j, "is a running number that follows the class", "--adjust-for if a run order"

    # In a table of word counts, "chip" and "site" are words.
    are_words = kind.mostly_zero & (kind.mostly_zero.mean() > 0.5) & ~odd_name
    patterns = headings.BATCH, headings.PATIENT
    named = np.array([any(is_named(pattern, name) for pattern in patterns) for name in names])
    named &= ~are_words.to_numpy() | np.array(["batch" in name.lower() for name in names])
    for j in np.flatnonzero(varies & (named | (kind.whole & (odd_name | odd_values)))).tolist():
        values = _dense(X[:, [j]]).ravel()
        is_code = named[j] or are_batch_codes(values, names[j])
        if is_code and kind.whole[j] and names_patients(names[j], list(map(str, values)), codes):
            yield j, "repeats like a patient's number", "--groups"
        elif is_code and 2 * kind.n_values[j] <= n:
            # A few whole numbers with a name of their own may be a marker among genotypes.
            least = 0 if named[j] else _STRONG if odd_values[j] or not is_discrete else 1
            if _association(pd.factorize(values)[0], codes, strata) > least:
                yield j, "holds codes that follow the class, as a batch may", "--adjust-for"


def refuse_uneven_counts(dataset: Dataset, transform: str | None, keep: Sequence[str] = ()) -> None:
    """Refuse counts with no transform chosen, or with one that leaves the class in their depth."""
    X, codes = features_of(dataset), np.unique(dataset.y, return_inverse=True)[1]
    if not looks_like_counts(X):
        _refuse_uneven_intensities(dataset, X, codes, transform, keep)
        return
    advice = (
        "Pass --transform log-cpm, which allows for each sample's depth, or --transform none if "
        "the samples' totals are part of what was measured."
    )
    is_sequenced = looks_sequenced(X)
    if is_sequenced and transform is None:
        raise ValueError(
            f"These look like raw counts, whose sequencing depth can pass for the class. {advice} "
            "If they are intensities in whole numbers, as MaxQuant's are, pass --transform log2."
        )
    depths = _depths(X, codes)
    is_uneven = depths.max() > (1.05 if is_sequenced else 1.25) * depths.min()
    if _DEPTH in keep or not (is_uneven and _follows_class(np.ravel(X.sum(axis=1)), codes)):
        return
    if transform == "log-cpm":  # Dividing by the depth does not fill in a shallow sample's zeros.
        detected = np.ravel((X > 0).sum(axis=1)) / np.count_nonzero(X.sum(axis=0))
        if np.ptp(np.bincount(codes, detected) / np.bincount(codes)) <= _MOST_EXTRA_ZEROS:
            return
        advice = (
            "The counts are so low that their zeros show the depth even after log-cpm. Subsample "
            f"the reads to one depth, or pass --keep {_DEPTH} if the classes truly differ in it."
        )
    deepest = np.unique(dataset.y)[[depths.argmax()]].tolist()
    raise ValueError(
        f"These look like raw counts whose depth follows the class: {some(deepest)} has more of "
        f"the typical feature, so even noise would seem to predict the class. {advice}"
    )


def _depths(X: Any, codes: Indices) -> Floats:
    """Each class's level in the typical feature. A few strong markers would change a total too."""
    means = np.vstack([np.ravel(X[codes == k].mean(axis=0)) for k in range(codes.max() + 1)])
    overall = np.ravel(X.mean(axis=0))
    common = overall >= np.median(overall[overall > 0])
    return np.median(means[:, common] / overall[common], axis=1)


def _refuse_uneven_intensities(
    dataset: Dataset, X: Any, codes: Indices, transform: str | None, keep: Sequence[str]
) -> None:
    """Amounts that are not whole, such as intensities, can be loaded or scaled by class too."""
    if _DEPTH in keep or transform == "log-cpm" or X.shape[1] < _WIDE or not X.min() >= 0 < X.max():
        return
    depths, totals = _depths(X, codes), np.ravel(X.sum(axis=1))
    by_class = np.bincount(codes, totals) / np.bincount(codes)  # For proportions, these are equal.
    is_uneven = all(each.max() > 1.25 * each.min() for each in (depths, by_class))
    if is_uneven and _follows_class(totals, codes):
        highest = np.unique(dataset.y)[[depths.argmax()]].tolist()
        raise ValueError(
            f"The typical feature is {depths.max() / depths.min():.2g} times as high in "
            f"{some(highest)} as in another class, so even noise would seem to predict the class. "
            "Pass --transform log-cpm, which divides each sample by its total, or --transform "
            "none if the totals are part of what was measured."
        )
