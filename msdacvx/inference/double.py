"""A p-value for every feature, without splitting the samples.

Rao's partial F test of a feature is the analysis of covariance that asks whether its class means
differ, given some other features. Here those others are chosen twice, in the manner of Belloni,
Chernozhukov and Hansen (2014): once for separating the classes, and once for predicting the feature
under test. The second choice keeps a feature from passing for a true neighbour that the first
choice missed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.api.solve import solve_path
from msdacvx.estimators.base import with_covariates_last
from msdacvx.estimators.columns import as_table, feature_columns, find_covariates
from msdacvx.estimators.preparation import Preparation, Samples
from msdacvx.estimators.transforms import apply_transform
from msdacvx.inference.partial_f import unit_columns
from msdacvx.problem.covariates import owners, refuse_confounded
from msdacvx.problem.normal_scores import NormalScores

_MAX_SELECTED = 30
_MAX_NEIGHBOURS = 10
_RETEST_LEVEL = 0.2  # Features with a q-value up to this are tested again, given their neighbours.
_POOL = 1000  # A repeated selection looks only at so many features, those of the largest F.
_MIN_DEGREES = 2  # Of freedom, left for the residuals.
_NEGLIGIBLE = 1e-14  # A smaller share of a feature's sum of squares is only rounding.
_BLOCK = 64  # How many features search for their neighbours at once.


def double_selection(
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    adjust_for: Any = None,
    normal_scores: bool | str = True,
    log_transform: str | None = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Test whether each feature tells the classes apart, given the other features.

    Each feature gets Rao's partial F test, given the covariates and the features that MSDA selects
    (at most n/10, and at most 30). A feature whose q-value is then at most 0.2 is tested again,
    given also up to ten features that predict it within the classes. If it was selected, it is also
    tested given a selection made without it. Each feature keeps its largest p-value.
    The same samples select and test, so control of the false discovery rate is simulated, and not
    proved. The samples must be independent.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample. A sparse X becomes dense.
    y : array of shape (n,)
        The classes.
    covariates, adjust_for : list of column names or positions, optional
        Columns that every test is adjusted for, at the cost of their degrees of freedom. They are
        not tested themselves. Nothing is predicted here, so the two options differ only in that
        ``adjust_for`` takes whole-number batch codes for categories.
    normal_scores : bool, default True
        Replace each feature by the normal scores of its ranks. Without them, an outlier in a small
        class can give a tiny p-value. They cost some power if the classes really are Gaussian.
        The classifiers' "within-class" is taken as True, because scores made from the labels
        would invalidate a test of the labels.
    log_transform : {"log2", "log-cpm"}, optional
        As in `MSDA`, for counts.
    random_state : int or Generator, default 0
        Tied values, such as the zeros of counts, have scores that are far from normal. So a
        feature's second test breaks its ties at random. This has no effect without normal scores.

    Returns
    -------
    DataFrame
        A row for each feature, in the order of X: ``feature`` (its name, or else its position in
        X), ``p_value``, and Benjamini and Hochberg's ``q_value``. A constant feature has the
        p-value 1. Copies of a feature, even in other units, count as one test and share its result.

    Raises
    ------
    ValueError
        If there are too few samples for a test, or a covariate determines the class.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> X, y = np.random.default_rng(0).normal(size=(60, 100)), np.arange(60) % 2
    >>> X[:, 7] += 3 * y
    >>> table = mx.inference.double_selection(X, y)
    >>> table.feature[table.q_value <= 0.01].tolist()
    [7]
    """
    if normal_scores not in (True, False, "within-class"):
        raise ValueError(f"normal_scores must be True or False, not {normal_scores!r}.")
    generator, names = validate.generator(random_state), validate.column_names(X)
    found = find_covariates(X, names, covariates, adjust_for)
    if found:
        columns = feature_columns(found, as_table(X).shape[1])
        X = with_covariates_last(X, found, log_transform)
    else:
        X = validate.as_matrix(X)
        validate.refuse_non_finite(X, names)
        X = apply_transform(X, log_transform, names)
        X, columns = X.toarray() if validate.is_sparse(X) else X, np.arange(X.shape[1])
    X, C = np.split(X.astype(float), [X.shape[1] - len(owners(found))], axis=1)
    codes = validate.encode_labels(y, len(X))[1]
    model = _LinearModel.of(codes, C)
    if found:
        refuse_confounded(found, C, codes, np.ones(len(X)))
    if normal_scores:
        X = NormalScores.learn(X, codes, np.ones(len(X)), within_classes=False)[1]

    p_values, q_values = np.ones((2, len(columns)))
    adjusted = model.adjusted(X)
    if len(varying := np.flatnonzero(adjusted.any(axis=0))):
        first, copy_of = _distinct(adjusted[:, varying])
        tested = _p_values(model, X[:, varying[first]], generator if normal_scores else None)
        p_values[varying] = tested[copy_of]
        q_values[varying] = stats.false_discovery_control(tested)[copy_of]
    features = columns if names is None else [names[column] for column in columns]
    return pd.DataFrame({"feature": features, "p_value": p_values, "q_value": q_values})


@dataclass(frozen=True, eq=False)
class _LinearModel:
    """The regression of a feature on the covariates and the classes."""

    codes: Indices
    covariates: Floats  # An orthonormal basis of the centred covariates.
    contrasts: Floats  # An orthonormal basis of what the classes add to the covariates.
    degrees: int  # Of freedom, of the residuals.

    @classmethod
    def of(cls, codes: Indices, C: Floats) -> "_LinearModel":
        n, K = len(codes), codes.max() + 1
        covariates = _basis(unit_columns(C))
        degrees = n - K - covariates.shape[1]
        if degrees < _MIN_DEGREES:
            raise ValueError(
                f"There are too few samples for a test: {n} are given, and these classes and "
                f"covariates need at least {n - degrees + _MIN_DEGREES}."
            )
        contrasts = _basis(_residuals(unit_columns(np.eye(K)[codes]), covariates))
        return cls(codes, covariates, contrasts, degrees)

    def adjusted(self, X: Floats) -> Floats:
        """X less its regression on the covariates, in columns of length 1 or 0."""
        residuals = _residuals(unit_columns(X), self.covariates)
        return unit_columns(residuals * (_squares(residuals) > _NEGLIGIBLE))

    def partial_f_test(self, targets: Floats, given: Floats) -> Floats:
        """The p-value of each column of ``targets``. Both arguments are adjusted."""
        basis = _basis(given)
        contrasts = _basis(_residuals(self.contrasts, basis))
        targets, q = _residuals(targets, basis), contrasts.shape[1]
        if q == 0:  # The given features determine the class, so no other can add to them.
            return np.ones(targets.shape[1])
        between, within = _squares(contrasts.T @ targets), _squares(_residuals(targets, contrasts))
        degrees = self.degrees + self.contrasts.shape[1] - q - basis.shape[1]
        F = between / q / (np.maximum(within, _NEGLIGIBLE) / degrees)
        return np.where(between > _NEGLIGIBLE, stats.f.sf(F, q, degrees), 1.0)


def _p_values(model: _LinearModel, X: Floats, generator: np.random.Generator | None) -> Floats:
    """X's columns vary and are distinct. Ties are broken only if there is a ``generator``."""
    adjusted = model.adjusted(X)
    within = _residuals(adjusted, model.contrasts)
    within *= _squares(within) > _NEGLIGIBLE
    limit = min(len(X) // 10, _MAX_SELECTED, model.degrees - _MIN_DEGREES)
    eligible = np.flatnonzero(within.any(axis=0))
    selected = _select(adjusted, eligible, model.codes, limit)
    p_values = model.partial_f_test(adjusted, adjusted[:, selected])
    for j in selected:
        others = selected[selected != j]
        p_values[j] = model.partial_f_test(adjusted[:, [j]], adjusted[:, others])[0]

    passed = np.flatnonzero(stats.false_discovery_control(p_values) <= _RETEST_LEVEL)
    # The other selected features were chosen for how well they complement j, which flatters j.
    strongest = eligible[np.argsort(_squares(within)[eligible], kind="stable")[:_POOL]]
    for j in np.intersect1d(passed, selected):
        pool = np.setdiff1d(np.union1d(strongest, selected), [j])
        others = _select(adjusted, pool, model.codes, limit)
        again = model.partial_f_test(adjusted[:, [j]], adjusted[:, others])
        p_values[j] = max(p_values[j], again[0])

    limit = min(_MAX_NEIGHBOURS, model.degrees - len(selected) - _MIN_DEGREES)
    within = unit_columns(within)
    for start in range(0, len(passed), _BLOCK):
        block = passed[start : start + _BLOCK]
        for j, near in zip(block, _neighbours(within, block, model.degrees, limit), strict=True):
            target = X[:, j] if generator is None else _untied(X[:, j], generator)
            others = np.setdiff1d(np.union1d(selected, near), [-1, j])
            again = model.partial_f_test(model.adjusted(target[:, None]), adjusted[:, others])
            p_values[j] = max(p_values[j], again[0])
    return p_values


def _select(X: Floats, eligible: Indices, codes: Indices, limit: int) -> Indices:
    """The last support of at most ``limit`` features on MSDA's path."""
    if limit == 0 or len(eligible) == 0:
        return eligible[:0]
    samples = Samples.of(X[:, eligible], codes)
    problem = Preparation(contrast="symmetric", standardize=True).problem(samples)
    if np.abs(problem.delta).max() ** 2 <= _NEGLIGIBLE:  # Equal class means leave no path.
        return eligible[:0]
    return eligible[solve_path(problem, max_features=limit)[-1].support]


def _neighbours(within: Floats, targets: Indices, degrees: int, limit: int) -> Indices:
    """Regress each target forwards on the other columns, for as long as t² > 2 log p.

    The columns have length 1 or 0. The result has a row for each target, padded with -1.
    """
    n, p = within.shape
    chosen, rows = np.full((len(targets), limit), -1), np.arange(len(targets))
    residuals, bases = within[:, targets].T, np.zeros((len(targets), limit, n))
    # For each target and column: their residuals' product, and the column's squared residual.
    products, squares = residuals @ within, np.ones((len(targets), p))
    squares[rows, targets] = 0
    for step in range(limit):
        gains = np.divide(products**2, squares, np.zeros(squares.shape), where=squares > 1e-10)
        best, gain = gains.argmax(axis=1), gains.max(axis=1)
        unexplained = np.maximum(_squares(residuals.T) - gain, _NEGLIGIBLE)
        goes_on = (degrees - step - 1) * gain > 2 * np.log(p) * unexplained
        if not goes_on.any():
            break
        rows, best, residuals, bases, products, squares = (
            array[goes_on] for array in (rows, best, residuals, bases, products, squares)
        )
        chosen[rows, step], new = best, within[:, best].T
        new -= np.einsum("tsn,ts->tn", bases, np.einsum("tsn,tn->ts", bases, new))
        bases[:, step] = new = new / np.linalg.norm(new, axis=1, keepdims=True)
        slopes, overlaps = (new * residuals).sum(axis=1, keepdims=True), new @ within
        residuals -= slopes * new
        products -= slopes * overlaps
        squares -= overlaps**2
    return chosen


def _untied(values: Floats, generator: np.random.Generator) -> Floats:
    """Normal scores, with ties in a random order."""
    ranks = np.lexsort((generator.random(len(values)), values)).argsort()
    return np.asarray(stats.norm.ppf((ranks + 0.5) / len(values)))


def _distinct(X: Floats) -> tuple[Indices, Indices]:
    """The first of each set of unit columns that are equal up to sign, and each column's set."""
    rounded = np.rint(X.T * 1e8).astype(np.int64)
    rounded *= np.sign(rounded[np.arange(len(rounded)), (rounded != 0).argmax(axis=1)])[:, None]
    seen: dict[bytes, int] = {}
    originals = [seen.setdefault(column.tobytes(), j) for j, column in enumerate(rounded)]
    return np.unique(originals, return_inverse=True)


def _basis(X: Floats) -> Floats:
    """An orthonormal basis. The cut is absolute, since all of X may be no more than rounding."""
    left, values, _ = linalg.svd(X, full_matrices=False)
    return np.asarray(left[:, values**2 > _NEGLIGIBLE])


def _residuals(X: Floats, basis: Floats) -> Floats:
    return X - basis @ (basis.T @ X)


def _squares(X: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", X, X))
