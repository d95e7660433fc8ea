"""Which columns of X are covariates, and how they are turned into numbers."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.covariates import Covariate, are_batch_codes


def find_covariates(
    X: Any, names: tuple[str, ...] | None, covariates: Any, adjust_for: Any
) -> tuple[Covariate, ...]:
    """Look up the columns that the two options name, and find the levels of categorical ones."""
    wanted = [(column, True) for column in _listed(covariates)]
    wanted += [(column, False) for column in _listed(adjust_for)]
    if not wanted:
        return ()
    X, found = as_table(X), dict[int, Covariate]()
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
    if len(found) == X.shape[1]:
        raise ValueError("Every column of X is a covariate, so there are no features to select.")
    return tuple(found.values())


def feature_columns(covariates: tuple[Covariate, ...], n_columns: int) -> Indices:
    """The positions in X of the features, which are the rows of θ."""
    return np.delete(np.arange(n_columns), [covariate.position for covariate in covariates])


def split_columns(X: Any, covariates: tuple[Covariate, ...]) -> tuple[Any, Floats]:
    """X's features, unchecked, and its covariates as numbers. A new level gets no indicator."""
    X, blocks = as_table(X), []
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
    kept = feature_columns(covariates, X.shape[1])
    features = X.iloc[:, kept] if hasattr(X, "iloc") else X[:, kept]
    return features, np.column_stack(blocks).astype(float)


def as_table(X: Any) -> Any:
    """X in a form whose rows and columns can be taken. Its values may be of any type."""
    if validate.is_sparse(X):
        return X.tocsr()
    validate.refuse_masked(X, "X")
    X = validate.from_polars(X)
    X = X if hasattr(X, "iloc") or isinstance(X, np.ndarray) else np.array(X, dtype=object)
    if X.ndim != 2:
        raise ValueError(f"X has shape {X.shape}; it needs one row for each sample.")
    return X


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
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value)) if is_whole else str(value)
