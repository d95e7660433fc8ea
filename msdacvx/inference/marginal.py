"""Does each feature differ between the classes? A permutation F test on normal scores."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.inference.halves import Table, unit_columns
from msdacvx.inference.permutation import Units, permutation_p_values
from msdacvx.model.columns import Columns
from msdacvx.model.covariates import owners
from msdacvx.model.normal_scores import NormalScores
from msdacvx.problem.factor import dense_columns
from msdacvx.problem.rank import ROUNDING, is_constant

_NEGLIGIBLE = 1e-7  # A shorter column of scores, or of unit vectors' residuals, is only rounding.
_VALUES_AT_ONCE = 10**6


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
    is_numeric = np.array([each.levels is None for each in table.samples.columns.covariates], bool)
    numeric = C[:, is_numeric[owners(table.samples.columns.covariates)]]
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
