"""Does each feature differ between the classes? A permutation F test on normal scores.

A unit is one patient's samples of one class. Units swap labels only within a block, and the blocks
are made so that their units are alike in everything but the class. A patient with several classes
is a block. The other patients share a block if they share a batch, have equally many samples, and
are neighbours in the numeric covariates.

One matrix product compares A permutations of a feature with B permutations of the design, which
gives A·B statistics for the price of drawing A + B permutations. The first of each is the identity.
Under the null hypothesis the rows of that table are exchangeable, and so are its columns. So the
observed statistic is no likelier to rank high than any other, and its rank is a valid p-value.
As in Besag and Clifford (1991), a feature gets more rows only while few statistics reach its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.inference.halves import Table, unit_columns
from msdacvx.model.columns import Columns
from msdacvx.model.covariates import are_numbers, owners
from msdacvx.model.normal_scores import NormalScores
from msdacvx.problem.factor import dense_columns
from msdacvx.problem.rank import ROUNDING, is_constant

_NEGLIGIBLE = 1e-7  # A shorter column of scores, or of unit vectors' residuals, is only rounding.
_VALUES_AT_ONCE = 10**6
_SAMPLES_PER_STRATUM = 5  # Crossing covariates more finely would leave too little to permute.
_NEIGHBOURS = 8  # The fewest units in a block that was cut by the numeric covariates.
_COLUMNS = 1000  # B
_MAX_ROWS = 10_000  # The largest A, so that no p-value is below 1e-7.
_ENOUGH = 50  # So many statistics that reach the observed one give its p-value to about 15%.
# A round fills this many rows for each feature of X, shared among those that are still refined.
# However many those are, their q-values can then come down to 1/(2B).
_ROWS_PER_FEATURE = 2
_ROWS_AT_ONCE = 500
_ROUNDING = 1e-5  # Of a product of unit vectors, in single precision.


@dataclass(frozen=True, eq=False)
class Units:
    """The units, numbered so that those of a block are consecutive."""

    rows: Indices  # The samples that are used.
    of_row: Indices  # The unit of each of them.
    codes: Indices  # Each unit's class.
    blocks: Indices
    paired: np.ndarray  # Whether the unit's patient has another class too.

    @classmethod
    def of(cls, table: Table, generator: np.random.Generator) -> "Units":
        """Means of unequal numbers of samples are not exchangeable, so some may be left out."""
        cells = np.column_stack([table.patients, table.samples.codes])
        cells, first, of_row, sizes = np.unique(
            cells, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        (patients, codes), of_row = cells.T, of_row.ravel()
        paired = np.bincount(patients)[patients] > 1
        strata, others = _strata(table)
        strata = np.where(paired, -1 - patients, strata[first])
        sizes = pd.Series(sizes).groupby(patients).transform("min").to_numpy()

        # If the number of samples follows the class, blocks by that number hold one class each.
        # Capping the number merges them again, so the cap that keeps most information is taken.
        capped = [np.where(paired, sizes, np.minimum(sizes, cap)) for cap in np.unique(sizes)[::-1]]
        sizes = max(capped, key=lambda sizes: _information(codes, _crossed(strata, sizes), sizes))
        shuffled = pd.Series(of_row).sample(frac=1, random_state=generator)
        turns = shuffled.groupby(shuffled).cumcount().sort_index().to_numpy()
        rows = np.flatnonzero(turns < sizes[of_row])

        blocks = _crossed(strata, sizes)
        if others.size:
            blocks = _crossed(blocks, _neighbourhoods(_means(others, of_row), codes, blocks))
        order = np.argsort(blocks, kind="stable")
        return cls(rows, order.argsort()[of_row[rows]], codes[order], blocks[order], paired[order])

    def means(self, X: Floats) -> Floats:
        """Each unit's mean of X, which has a row for each of ``rows``."""
        return _means(X, self.of_row)

    def centred(self, X: Floats) -> Floats:
        """X, which has a row for each unit, less the mean of each block."""
        return X - _means(X, self.blocks)[self.blocks]

    def permutations(self, count: int, generator: np.random.Generator) -> Indices:
        """A row for each random permutation of the units within their blocks."""
        return (self.blocks + generator.random((count, len(self.blocks))) / 2).argsort(axis=1)


def marginal_test(
    X: Any,
    y: Any,
    groups: Any = None,
    covariates: Any = None,
    adjust_for: Any = None,
    log_transform: str | None = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Test whether each feature, taken alone, differs between the classes.

    The F statistic of a feature's normal scores is compared with its values when the labels are
    permuted within batches, among whole patients, or within a patient who has several classes.
    That is exact for any distribution, apart from the Monte Carlo error. The test is approximate
    if a covariate has to be regressed out, as a numeric one has.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        Class labels.
    groups : array of shape (n,), optional
        Each sample's patient. A patient's samples of one class are averaged.
    covariates, adjust_for : list of column names or positions, optional
        Columns that every test is adjusted for, and that are not tested. The two options differ
        only in that ``adjust_for`` takes whole-number batch codes for categories.
    log_transform : {"log2", "log-cpm"}, optional
        As in `MSDA`, for counts.
    random_state : int or Generator, default 0
        Draws the permutations.

    Returns
    -------
    DataFrame
        A row for each feature, in the order of X: ``feature`` (its name, or else its position in
        X), ``p_value``, and Benjamini and Hochberg's ``q_value``. A constant feature has the
        p-value 1. The strongest features share the smallest p-value that the permutations resolve.

    Raises
    ------
    ValueError
        If there are too few patients for a test, or a covariate determines the class.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> X, y = np.random.default_rng(0).normal(size=(60, 100)), np.arange(60) % 2
    >>> X[:, 7] += 3 * y
    >>> table = mx.inference.marginal_test(X, y)
    >>> table.feature[table.q_value <= 0.01].tolist()
    [7]
    """
    columns = Columns.of(X, covariates, adjust_for, log_transform)
    table = Table.of(columns.samples(X, y, groups=groups))
    generator = validate.generator(random_state)
    units = Units.of(table, generator)
    nuisance = _covariate_basis(table, units)
    members = units.centred(np.eye(len(table.samples.classes))[units.codes])
    contrasts = _basis(members - nuisance @ (nuisance.T @ members))
    degrees = len(units.codes) - (units.blocks.max() + 1) - nuisance.shape[1] - contrasts.shape[1]
    if contrasts.shape[1] == 0 or degrees < 1:
        raise ValueError(
            f"There are too few samples for a test: once the groups, classes and covariates are "
            f"allowed for, nothing is left to compare among the {table.patients.max() + 1} "
            "independent sample(s). More patients, or fewer covariates, are needed."
        )

    p = len(table.features)
    residuals = np.empty((p, len(units.codes)), np.float32)
    for part in np.array_split(np.arange(p), min(p, 1 + p * len(units.rows) // _VALUES_AT_ONCE)):
        scores = _scores(dense_columns(table.samples.X, part, units.rows), units)
        residuals[part] = _weighted(scores - nuisance @ (nuisance.T @ scores), units).T
    p_values = permutation_p_values(residuals, contrasts, nuisance, units, generator)
    q_values = stats.false_discovery_control(p_values)
    return pd.DataFrame({"feature": table.features, "p_value": p_values, "q_value": q_values})


def _scores(X: Floats, units: Units) -> Floats:
    """Each unit's mean normal score, less its block's. The labels play no part.

    The blocks are aligned before ranking (Hodges and Lehmann, 1962). Large differences between
    patients or batches would otherwise use up the ranks.
    """
    X, blocks = X * ~is_constant(X), units.blocks[units.of_row]
    if blocks.any():
        for block in range(blocks.max() + 1):
            values = X[blocks == block]
            middle = np.median(values, axis=0)
            X[blocks == block] = (values - middle) * ~np.isclose(values, middle, ROUNDING, 0)
    scores = NormalScores.learn(X, np.zeros(len(X), int), np.ones(len(X)), within_classes=False)[1]
    return units.centred(units.means(scores))


def _covariate_basis(table: Table, units: Units) -> Floats:
    """An orthonormal basis of what the blocks leave of the covariates.

    Scoring bends a feature's line on a numeric covariate, so the covariate's own scores are added.
    Paired and unpaired units get separate slopes, because `_weighted` scales them differently.
    """
    C = table.samples.covariate_values[units.rows]
    numeric = C[:, are_numbers(table.samples.columns.covariates)]
    C = np.hstack([units.centred(units.means(unit_columns(C))), _scores(numeric, units)])
    return _basis(np.hstack([C * units.paired[:, None], C * ~units.paired[:, None]]))


def _weighted(residuals: Floats, units: Units) -> Floats:
    """Columns of length 1 or 0, in which paired and unpaired units count by their precision."""
    varies = np.linalg.norm(residuals, axis=0) > _NEGLIGIBLE
    kept = residuals[:, varies]
    # One more unit, of the overall variance, steadies the variance of a few pairs.
    overall = np.square(kept).mean(axis=0)
    for rows in units.paired, ~units.paired:
        degrees = rows.sum() - len(np.unique(units.blocks[rows]))
        kept[rows] *= (degrees + 1) / (np.square(kept[rows]).sum(axis=0) + overall)
    weighted = np.zeros(residuals.shape)
    weighted[:, varies] = kept / np.linalg.norm(kept, axis=0)
    return weighted


def _basis(X: Floats) -> Floats:
    """An orthonormal basis. The cut is absolute, since all of X may be no more than rounding."""
    left, values, _ = linalg.svd(X, full_matrices=False)
    return np.asarray(left[:, values > _NEGLIGIBLE])


def _strata(table: Table) -> tuple[Indices, Floats]:
    """Categorical covariates, crossed while the strata stay large, and the columns left over."""
    C, owner = table.samples.covariate_values, owners(table.samples.columns.covariates)
    factors = []
    for index, covariate in enumerate(table.samples.columns.covariates):
        levels = _crossed(*C[:, owner == index].T)
        if covariate.levels is not None or levels.max() == 1:
            factors.append(levels)
    strata = np.zeros(len(C), np.intp)
    for levels in sorted(factors, key=np.max, reverse=True):
        crossed = _crossed(strata, levels)
        if not strata.any() or crossed.max() < len(C) / _SAMPLES_PER_STRATUM:
            strata = crossed
    first = np.unique(strata, return_index=True)[1]
    return strata, unit_columns(C[:, (C - C[first][strata]).any(axis=0)])


def _neighbourhoods(C: Floats, codes: Indices, blocks: Indices) -> Indices:
    """Cut each block into runs, along the combination of C's columns that best follows the class.

    Regression removes a covariate's effect on a feature's mean, but not on its spread or its zeros.
    Those would pass for an effect of a small class that lies at one end of the covariate.
    """
    C, members = C - _means(C, blocks)[blocks], np.eye(codes.max() + 1)[codes]
    fitted = C @ (linalg.pinv(C, atol=1e-7) @ unit_columns(members))
    positions = pd.Series(linalg.svd(fitted, full_matrices=False)[0][:, 0].round(10))
    ranks, sizes = positions.groupby(blocks).rank().to_numpy(), np.bincount(blocks)[blocks]
    return ((ranks - 0.5) * (sizes // _NEIGHBOURS) // sizes).astype(np.intp)


def _information(codes: Indices, blocks: Indices, sizes: Indices) -> float:
    """The log precision of comparisons within blocks, summed over the classes.

    A patient's samples are taken to have a correlation of ½. That affects only the test's power.
    """
    members = np.eye(codes.max() + 1)[codes]
    precisions = sizes / (1 + sizes) @ (members - _means(members, blocks)[blocks]) ** 2
    return float(np.log(precisions + 1e-9).sum())


def _crossed(*factors: np.ndarray) -> Indices:
    return np.unique(np.column_stack(factors), axis=0, return_inverse=True)[1].ravel()


def _means(X: Floats, groups: Indices) -> Floats:
    shares = 1 / np.bincount(groups)[groups]
    return np.asarray(sparse.csr_array((shares, (groups, np.arange(len(groups))))) @ X)


def permutation_p_values(
    features: np.ndarray,
    contrasts: Floats,
    covariates: Floats,
    units: Units,
    generator: np.random.Generator,
) -> Floats:
    """The p-values of the F statistics, with residuals permuted as in Freedman and Lane (1983).

    ``features`` has a row for each feature: its residuals on the blocks and the covariates, of
    length 1 or 0. The columns of ``contrasts`` and ``covariates`` together are orthonormal.
    """
    # F increases with the share of the residual sum of squares that the contrasts explain.
    observed = np.linalg.norm(features @ contrasts.astype(np.float32), axis=1)
    shares = np.maximum(observed - _ROUNDING, 0)[:, None] ** 2
    identity = np.arange(features.shape[1])[None]
    columns = np.vstack([identity, units.permutations(_COLUMNS - 1, generator)]).T
    contrasts_32, covariates_32 = (each.T.astype(np.float32) for each in (contrasts, covariates))

    def explained(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return sum((np.square(values @ each[columns]) for each in basis), np.zeros((1, 1), "f"))

    def count_reaching(chosen: Indices, orders: Indices) -> Indices:
        values = features[chosen][:, orders].reshape(-1, features.shape[1])
        needed = shares[chosen].repeat(len(orders), axis=0) * (1 - explained(values, covariates_32))
        reaches = explained(values, contrasts_32) >= needed
        return np.count_nonzero(reaches.reshape(len(chosen), -1), axis=1)

    budget = _ROWS_PER_FEATURE * max(len(features), 2000)
    counts, p_values = np.zeros(len(features), int), np.ones(len(features))
    refined, done, wanted = np.flatnonzero(shares), 0, 1
    while len(refined) and wanted >= 2 * done:
        while done < wanted:
            step = min(wanted - done, max(1, _ROWS_AT_ONCE // len(refined)))
            orders = units.permutations(step, generator) if done else identity
            for start in range(0, len(refined), _ROWS_AT_ONCE):
                chosen = refined[start : start + _ROWS_AT_ONCE]
                counts[chosen] += count_reaching(chosen, orders)
            done += step
        p_values[refined] = counts[refined] / (done * _COLUMNS)
        refined = refined[counts[refined] <= _ENOUGH]
        wanted = min(10 * done, budget // max(len(refined), 1), _MAX_ROWS)
    return p_values
