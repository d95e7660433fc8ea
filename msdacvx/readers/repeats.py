"""Find repeated samples of one patient by their values, where no column names the patients.

docs/reading-files.md states the rule, and how often it errs.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import linkage
from scipy.stats import rankdata

from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import apply_transform
from msdacvx.problem.factor import dense_columns
from msdacvx.readers.leaks import features_of
from msdacvx.readers.names import some
from msdacvx.readers.reading import Dataset

_FEWEST_FEATURES = 20  # With fewer, different samples can agree by chance.
_MOST_SAMPLES = 2000
_MOST_CELLS = 5_000_000  # A larger table is judged by evenly spaced features.
_LARGEST = 20  # A larger cluster is a subtype or a batch.
_GAP = 2  # A tight cluster's links are this many times as strong as that to its next neighbour.
_FEWEST_CLUSTERS, _LEAST_SHARE = 5, 0.2  # Unrelated samples make a few tight pairs too.


def with_hidden_groups(dataset: Dataset, transform: str | None) -> Dataset:
    """The dataset, grouped with a note if it has no groups and its samples come in clusters."""
    X, codes = features_of(dataset), pd.factorize(dataset.y)[0]
    n, p = X.shape
    can_tell = p >= _FEWEST_FEATURES and 2 * _FEWEST_CLUSTERS <= n <= _MOST_SAMPLES
    if dataset.groups is not None or not can_tell:
        return dataset
    known = np.eye(codes.max() + 1)[codes]
    if dataset.X.shape[1] > p:
        known = np.hstack([known, pd.get_dummies(dataset.X.iloc[:, p:]).to_numpy(float)])
    X = apply_transform(X, transform, dataset.feature_names)
    values = dense_columns(X, np.arange(0, p, 1 + n * p // _MOST_CELLS))
    groups = _clusters(_likeness(values, known), codes)
    if len(rows := np.flatnonzero(np.bincount(groups)[groups] > 1)) == 0:
        return dataset
    example = some([dataset.sample_ids[i] for i in rows if groups[i] == groups[rows[0]]])
    note = (
        f"Grouped by likeness: {len(rows):,} samples fall into {len(set(groups[rows]))} tight "
        f"clusters, such as {example}, as repeated samples of a patient do. Each is held out "
        "whole. Some repeats may have been missed, so give the patients to --groups if you can."
    )
    return replace(dataset, groups=groups + 1, notes=(*dataset.notes, note))


def _likeness(values: Floats, known: Floats) -> Floats:
    """The samples' correlations, in what the ``known`` columns leave of the features' ranks."""
    ranks = rankdata(values, axis=0)
    left = ranks - known @ (np.linalg.pinv(known) @ ranks)
    left -= left.mean(axis=1, keepdims=True)
    # The largest variances are those of correlated genes, and the least are those just removed.
    # Either would correlate unrelated samples, and so hide the gaps.
    variances, axes = np.linalg.eigh(left @ left.T)
    products = (axes * variances.clip(*np.quantile(variances, [0.25, 0.95]))) @ axes.T
    lengths = np.sqrt(products.diagonal().clip(1))  # A sample may have nothing left but rounding.
    return np.asarray(products / np.outer(lengths, lengths))


def _clusters(likeness: Floats, codes: Indices) -> Indices:
    """A number for each sample, which its repeats share if enough tight clusters show any."""
    n = len(codes)
    tree = linkage(1 - likeness[np.triu_indices(n, 1)], "single")
    # For each cluster of the tree: its samples, its weakest link, and its link to the rest.
    members, inner, outer = [[i] for i in range(n)], np.r_[np.ones(n), 1 - tree[:, 2]], {}
    for k, (i, j) in enumerate(tree[:, :2].astype(int).tolist(), n):
        members.append(members[i] + members[j])
        outer[i] = outer[j] = inner[k]
    small = [k for k in range(n, 2 * n - 2) if len(members[k]) <= _LARGEST]
    # Among few features chance correlations are high, and the gap shows in 1 − r rather than in r.
    tight = [
        k for k in small if inner[k] > _GAP * abs(outer[k]) or 1 - outer[k] > _GAP * (1 - inner[k])
    ]

    def numbered(clusters: list[int]) -> Indices:
        numbers = np.arange(n)
        for k in clusters:  # A cluster comes after those that it contains, and replaces them.
            numbers[members[k]] = k
        return numbers

    numbers = numbered([k for k in tight if np.ptp(codes[members[k]]) == 0])
    found = np.unique(numbers[numbers >= n]).tolist()
    if len(found) < _FEWEST_CLUSTERS or np.mean(numbers >= n) < _LEAST_SHARE:
        return np.arange(n)
    # A missed repeat leaks, whereas a needless link costs little, so weaker links now count too.
    level = np.median([(inner[k] + 3 * outer[k]) / 4 for k in found])
    return pd.factorize(numbered([k for k in small if k in tight or inner[k] > level]))[0]
