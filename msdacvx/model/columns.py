"""From a user's table to numbers. Fitting, prediction and inference all read X through `Columns`.

An *encoded* X holds the features first, after any log transform, and then the covariates' columns.
"""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.model.covariates import Covariate, are_batch_codes, refuse_confounded
from msdacvx.problem.factor import dense_columns
from msdacvx.problem.problem import weighted_labels

TRANSFORMS = ("log2", "log-cpm")
_LARGEST_LOGARITHM = 45  # Mass spectrometers' intensities reach about 2⁴⁰.


@dataclass(frozen=True, eq=False)
class Columns:
    """What each column of X is. Each sample is encoded alone, so nothing leaks to a fold."""

    n_columns: int
    names: tuple[str, ...] | None = None  # Only if they are all text, as in scikit-learn.
    covariates: tuple[Covariate, ...] = ()
    log_transform: str | None = None
    numbers: tuple[str, ...] | None = None  # As text, for a DataFrame whose labels are not names.

    @classmethod
    def of(
        cls, X: Any, covariates: Any = None, adjust_for: Any = None, log_transform: Any = None
    ) -> "Columns":
        """The columns of all the training data, under the classifiers' options of these names."""
        X = as_table(X)
        labels = validate.column_names(X)
        found = _find_covariates(X, labels, covariates, adjust_for)
        if labels is not None and all(isinstance(label, str) for label in X.columns.tolist()):
            return cls(X.shape[1], labels, found, log_transform)
        return cls(X.shape[1], None, found, log_transform, labels)

    @property
    def labels(self) -> tuple[str, ...] | None:
        """What a user can call the columns, as in a penalty's weights."""
        return self.names or self.numbers

    @cached_property
    def features(self) -> Indices:
        """The positions in X of the features, which are the rows of θ."""
        return np.delete(np.arange(self.n_columns), [each.position for each in self.covariates])

    @cached_property
    def feature_names(self) -> tuple[str, ...] | None:
        if self.names is None or not self.covariates:
            return self.names
        return tuple(self.names[j] for j in self.features)

    def names_at(self, positions: Iterable[int]) -> list[str]:
        return [self.names[j] if self.names else f"x{j}" for j in positions]

    def covariate_positions(self, *, predicts: bool) -> list[int]:
        return [each.position for each in self.covariates if each.predicts == predicts]

    def encode(self, X: Any) -> Any:
        """X as checked numbers. It stays sparse if it is, unless there are covariates."""
        features, C = self.split(X)
        names = self.feature_names or validate.column_names(features)
        features = _as_numbers(features)
        validate.refuse_non_finite(features, names)
        features = apply_transform(features, self.log_transform, names)
        if not self.covariates:
            return features
        return np.hstack([features.toarray() if validate.is_sparse(features) else features, C])

    def split(self, X: Any) -> tuple[Any, Floats]:
        """X's features as they were given, and its covariates as numbers."""
        X = as_table(X)
        if X.shape[1] != self.n_columns:
            raise ValueError(f"X has {X.shape[1]} columns, but the fit had {self.n_columns}.")
        C = encode_covariates(X, self.covariates)
        if self.covariates:
            X = X.iloc[:, self.features] if hasattr(X, "iloc") else X[:, self.features]
        return X, C

    def samples(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "Samples":
        """Encode labelled samples. Those of weight 0 are left out."""
        X = self.encode(X)
        rows, classes, codes, weights = weighted_labels(y, sample_weight, X.shape[0])
        if (groups := checked_groups(groups, X.shape[0])) is not None:
            groups = groups[rows]
        X = X[rows] if len(rows) < X.shape[0] else X
        return Samples(self, X, classes, codes, rows, weights, groups)


@dataclass(frozen=True, eq=False)
class Samples:
    """Encoded training data. Every class has a sample, and every weight is positive."""

    columns: Columns
    X: Any
    classes: Any
    codes: Indices  # Each sample's position in ``classes``.
    rows: Indices  # Each sample's position in the user's X.
    weights: Floats | None = None
    groups: Any = None

    @property
    def each_weight(self) -> Floats:
        return np.ones(len(self.codes)) if self.weights is None else self.weights

    @property
    def covariate_values(self) -> Floats:
        return dense_columns(self.X, np.arange(len(self.columns.features), self.X.shape[1]))

    def take(self, part: Indices) -> "Samples":
        """Some of the samples, which may lack some classes. The columns stay those of the whole."""
        classes, codes = validate.encode_labels(self.classes[self.codes[part]], len(part))
        weights = validate.sample_weights(self.each_weight[part], len(part))
        groups = None if self.groups is None else self.groups[part]
        return Samples(self.columns, self.X[part], classes, codes, self.rows[part], weights, groups)

    def by_row(self) -> "Samples":
        """With X stored so that taking rows is quick."""
        X = self.X.tocsr() if validate.is_sparse(self.X) else np.ascontiguousarray(self.X)
        return replace(self, X=X)

    def refuse_confounded(self) -> None:
        """For all of the samples. A fold may confound a covariate with the classes by chance."""
        if covariates := self.columns.covariates:
            refuse_confounded(covariates, self.covariate_values, self.codes, self.each_weight)


def as_table(X: Any) -> Any:
    """X in a form whose rows and columns can be taken. Its values may be of any type."""
    validate.refuse_masked(X, "X")
    table = X = validate.from_polars(X)
    if not (hasattr(X, "iloc") or validate.is_sparse(X)):
        table = np.asarray(X)
        if table.dtype.kind in "US" and not isinstance(X, np.ndarray):  # Numbers beside text.
            table = np.array(X, dtype=object)
    if table.ndim != 2:
        found = f"X has shape {table.shape}" if table.ndim else f"X is a {type(X).__name__}"
        raise ValueError(  # scikit-learn's checks look for the words of the advice.
            f"{found}; it needs one row for each sample. Reshape your data."
        )
    return table.tocsr() if validate.is_sparse(X) and X.format != "csc" else table


def checked_groups(groups: Any, n_samples: int) -> Any:
    validate.refuse_masked(groups, "groups")
    if groups is not None and np.shape(groups) != (n_samples,):
        raise ValueError(f"groups has shape {np.shape(groups)}; it needs one entry per sample.")
    return None if groups is None else np.asarray(groups)


def encode_covariates(X: Any, covariates: tuple[Covariate, ...]) -> Floats:
    """A column for each number, and an indicator for each level. A new level gets no indicator."""
    blocks = [np.empty((X.shape[0], 0))]
    for name, position, levels, _ in covariates:
        values = _column(X, position, name)
        if levels is None:
            if not _is_numeric(values):
                raise ValueError(f"The covariate {name} was numeric in training, but is not here.")
            blocks.append(validate.finite_array(values.to_numpy(float), f"The covariate {name}"))
            continue
        given = np.array([_level(value) for value in values])
        blocks.append(given[:, None] == np.array(levels))
        if unseen := sorted(set(given.tolist()) - set(levels)):
            warn(
                f"The covariate {name} has {len(unseen)} level(s) that training did not, such as "
                f"{unseen[0]!r}. Each is treated as the average level, so its effect remains."
            )
    return np.column_stack(blocks)


def _as_numbers(X: Any) -> Any:
    """`as_matrix` would make a DataFrame of sparse columns dense, so that is converted first."""
    if hasattr(X, "iloc") and X.size and hasattr(X, "sparse"):
        X = X.sparse.to_coo().tocsr()
    return validate.as_matrix(X)


def _find_covariates(
    X: Any, names: tuple[str, ...] | None, covariates: Any, adjust_for: Any
) -> tuple[Covariate, ...]:
    """Look up the columns that the two options name, and find the levels of categorical ones."""
    wanted = [(column, True) for column in _listed(covariates)]
    wanted += [(column, False) for column in _listed(adjust_for)]
    found = dict[int, Covariate]()
    for column, predicts in wanted:
        position = _position(column, names, X.shape[1])
        name = f"in column {position}" if names is None else repr(names[position])
        if position in found:
            raise ValueError(f"The covariate {name} is given twice. Name it once, in one option.")
        values = _column(X, position, name)
        is_number = _is_numeric(values)
        if is_number and not predicts and values.dtype.kind != "b":
            given = values.to_numpy(float)
            is_number = not (np.isfinite(given).all() and are_batch_codes(given, name))
        levels = None if is_number else tuple(sorted(set(map(_level, values))))
        found[position] = Covariate(name, position, levels, predicts)
    if found and len(found) == X.shape[1]:
        raise ValueError("Every column of X is a covariate, so there are no features to select.")
    return tuple(found.values())


def _listed(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return (
        list(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else [columns]
    )


def _position(column: Any, names: tuple[str, ...] | None, n_columns: int) -> int:
    if isinstance(column, numbers.Integral) and not isinstance(column, bool):
        if not -n_columns <= int(column) < n_columns:
            raise ValueError(
                f"There is no covariate in column {column}: X has {n_columns} columns."
            )
        return int(column) % n_columns
    if names is None:
        raise ValueError(f"X has no column names, so give the covariate {column!r} by position.")
    if names.count(column) != 1:
        raise ValueError(f"X has {names.count(column)} columns named {column!r}; one is needed.")
    return names.index(column)


def _column(X: Any, position: int, name: str) -> Any:
    """As a pandas Series, whose type says whether it is categorical."""
    import pandas as pd

    if hasattr(X, "iloc"):
        values = X.iloc[:, position]
    else:
        column = X[:, [position]]
        values = pd.Series((column.toarray() if validate.is_sparse(X) else column)[:, 0])
    if values.isna().any():
        raise ValueError(f"The covariate {name} has no value for sample {values.isna().argmax()}.")
    return values.infer_objects()


def _is_numeric(values: Any) -> bool:
    return bool(values.dtype.kind in "biuf")


def _level(value: Any) -> str:
    """Levels are compared as text, in which the numbers 1 and 1.0 are the same."""
    return str(value) if isinstance(value, str) else validate.label_text(value)


def apply_transform(X: Any, name: str | None, names: tuple[str, ...] | None = None) -> Any:
    """log2(1 + x), of counts per million for "log-cpm". Zeros stay zero, and NaN stays NaN."""
    if name is None:
        return X
    validate.one_of(name, "log_transform", TRANSFORMS)
    X, is_sparse = validate.as_matrix(X), validate.is_sparse(X)
    X = X.astype(float).tocsr() if is_sparse else X.astype(float)
    if is_sparse:
        X.sum_duplicates()
    values = X.data if is_sparse else X
    if (values < 0).any():
        columns = validate.describe_columns(np.unique((X < 0).nonzero()[1]), names)
        raise ValueError(  # scikit-learn's checks look for the first four words.
            f"Negative values in data: the transform {name} needs counts or intensities, but there "
            f"are negative values in {columns}. Are the data on a log scale already?"
        )
    if name == "log-cpm":
        totals = np.ravel(X.sum(axis=1)) if is_sparse else np.nansum(X, axis=1)
        if not totals.all():
            raise ValueError(
                f"Sample number {(totals == 0).argmax() + 1} has no counts at all, and so no "
                "counts per million. Leave it out."
            )
        values *= 1e6 / (totals.repeat(np.diff(X.indptr)) if is_sparse else totals[:, None])
    np.log1p(values, out=values)
    values /= np.log(2)
    return X


def refuse_needless_transform(X: Any, name: str | None) -> None:
    """Refuse a logarithm of logarithms, and log2(1 + x) of proportions, which barely changes them.

    X is all of the training features, untransformed. A fold or a new sample is too little to judge.
    """
    if name is None:
        return
    X = validate.as_matrix(X)
    values = _stored(X)
    if values.min(initial=0) < 0 or not (values % 1).any():  # apply_transform refuses negatives.
        return
    are_shares = _are_shares(X)
    if name == "log2" and (are_shares or values.max() <= 1):
        raise ValueError(
            "The values look like proportions, which log2(1 + x) barely changes. Leave the "
            "transform out, or use log-cpm if they are shares of each sample's total."
        )
    if not are_shares and looks_logged(X):
        raise ValueError(
            "The values look logged already: they are small, not whole numbers, and have no long "
            f"tail. Leave out the transform {name}. If they are raw, take their logarithms first."
        )


def _stored(X: Any) -> Any:
    return X.data if validate.is_sparse(X) else np.asarray(X)


def _are_shares(X: Any) -> bool:
    return any(np.allclose(X.sum(axis=1), whole, rtol=0.01) for whole in (1, 100))


def looks_logged(X: Any) -> bool:
    """Fractional values, with the range of logarithms and without the long tail of abundances."""
    values = _stored(X)
    if not 0 < (largest := values.max(initial=0)) < _LARGEST_LOGARITHM:
        return False
    return bool((values % 1).any() and values[values > 0].mean() > largest / 10)


def looks_like_counts(X: Any) -> bool:
    """Whole numbers from zero up, with no ceiling such as genotypes, ratings and pixels have.

    Programs that share a read among genes give fractions, but leave many counts whole.
    """
    values = _stored(X)
    if values.min(initial=0) < 0 or not (positive := values[values > 0]).size:
        return False
    is_whole = np.mean(positive % 1 == 0) >= (0.3 if X.shape[1] >= 200 else 1)
    has_ceiling = np.count_nonzero(positive == positive.max()) > max(3, positive.size / 200)
    n_large = np.count_nonzero((X > 4).sum(axis=0))
    return bool(is_whole and not has_ceiling and n_large >= 10)


def looks_like_amounts(X: Any) -> bool:
    """Whether ratios make sense: of counts, of proportions, or of values too large to be logs."""
    if X.min() < 0:
        return False
    largest = np.ravel(X.max(axis=0).toarray() if validate.is_sparse(X) else X.max(axis=0))
    # One large column among logarithms, such as an age, must not decide.
    are_large = np.quantile(largest.astype(float), 0.9, method="lower") > _LARGEST_LOGARITHM
    are_shares = _are_shares(X) and X.min() < 0.01 * X.max()
    return bool(are_large or looks_like_counts(X) or are_shares)


def looks_sequenced(X: Any) -> bool:
    """Whether counts are many, as reads are and a message's words are not, and are no intensities.

    Intensities that were cut off at zero have many zeros, hardly any ones, and no long tail.
    """
    values, n_cells = _stored(X), X.shape[0] * X.shape[1]
    positive = values[values > 0]
    n_zeros = n_cells - positive.size
    is_cut_off = n_zeros > max(n_cells / 5, 20 * np.count_nonzero(positive == 1))
    are_intensities = is_cut_off and positive.max() < 20 * positive.mean()
    is_deep = X.shape[1] >= 20 and np.median(np.asarray(X.sum(axis=1))) >= 500
    return bool(is_deep and not are_intensities)
