"""Checks of users' arguments. Each refusal names the cause and the place.

A dict, or a pandas object, is matched to classes or features by its labels and not by its order.
"""

import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx._utils.thresholds import EXACT_INTEGERS
from msdacvx._utils.types import Floats, Indices

A_SOLUTION = "a Solution: what solve returns, path[i], or a fitted classifier's solution_"
A_PROBLEM = (
    "a Problem, from Problem.from_data(X, y), Problem.from_moments(sigma, delta) or a classifier's "
    "training_problem(X, y)"
)


class NotNumericError(ValueError, TypeError):
    """Bad input is a ValueError here, and scikit-learn expects a TypeError for this kind."""


def is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsc")


def column_names(X: Any) -> tuple[str, ...] | None:
    return tuple(map(str, X.columns)) if hasattr(X, "columns") else None


def from_polars(X: Any) -> Any:
    """A polars frame as a pandas one, and anything else as it is. This needs no pyarrow."""
    if not hasattr(X, "get_columns"):
        return X
    import pandas as pd

    return pd.DataFrame({column.name: column.to_numpy() for column in X.get_columns()})


def refuse_moved_columns(X: Any, names: Sequence[str] | None) -> None:
    """Refuse a DataFrame that has a column of the training data, called ``names``, elsewhere."""
    known = set(names or ())
    for given, trained in zip(column_names(X) or (), names or (), strict=False):
        if given != trained and given in known:
            raise ValueError(
                f"X has the column {given!r} where the training data had {trained!r}. Put its "
                "columns in the same order."
            )


def describe_columns(columns: Sequence[int] | Indices, names: Sequence[str] | None) -> str:
    shown = ", ".join(repr(names[j]) if names else str(j) for j in columns[:5])
    more = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    return f"column{'s' if len(columns) > 1 else ''} {shown}{more}"


def refuse_masked(values: Any, name: str) -> None:
    """Refuse masked entries, since np.asarray would drop the mask and use the values under it."""
    for part in values if isinstance(values, list | tuple) else [values]:
        if isinstance(part, np.ndarray) and hasattr(part, "mask") and np.ma.is_masked(part):
            raise ValueError(
                f"{name} has masked entries, which are missing values. Impute or drop them first."
            )


def as_matrix(X: Any) -> Any:
    """Return a real two-dimensional array or sparse matrix, copying as little as possible."""
    refuse_masked(X, "X")
    names, X = column_names(X), from_polars(X)
    matrix = X if is_sparse(X) else np.asarray(X)
    # scikit-learn's checks look for the first words of two of these messages.
    if matrix.ndim == 2 and matrix.shape[0] and not matrix.shape[1]:
        raise ValueError(
            f"X has 0 feature(s) (shape={matrix.shape}) while a minimum of 1 is required. It needs "
            "one row per sample and one column per feature."
        )
    if matrix.ndim != 2 or 0 in matrix.shape:
        found = f"X has shape {matrix.shape}" if matrix.ndim else f"X is a {type(X).__name__}"
        raise ValueError(f"{found}; it needs one row per sample and one column per feature.")
    if matrix.dtype.kind == "c":
        raise ValueError("Complex data not supported: X is complex; pass real numbers.")
    matrix = summed_duplicates(matrix)
    if np.can_cast(matrix.dtype, float):
        return matrix
    if is_sparse(matrix):
        return matrix.astype(float)
    converted = np.empty(matrix.shape)
    for j in range(matrix.shape[1]):
        place = describe_columns([j], names)
        try:
            converted[:, j] = matrix[:, j]
        except OverflowError:
            raise ValueError(
                f"X is too large for double precision in {place}; rescale it."
            ) from None
        except (TypeError, ValueError) as error:
            raise NotNumericError(
                f"X is not numeric in {place} ({error}). "
                "Drop that column, or replace its text and missing values."
            ) from None
    return converted


def summed_duplicates(X: Any) -> Any:
    """Add a sparse matrix's repeated entries in its own type, as ``toarray`` does, in a copy."""
    if getattr(X, "has_canonical_format", True):
        return X
    X = X.copy() if X.format == "csc" else X.tocsr(copy=True)
    X.sum_duplicates()
    return X


def refuse_non_finite(X: Any, names: Sequence[str] | None) -> None:
    if np.isfinite(X.tocsr().data if is_sparse(X) else X).all():
        return
    if is_sparse(X):
        entries = X.tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        row, column, value = entries.row[first], entries.col[first], entries.data[first]
    else:
        row, column = np.argwhere(~np.isfinite(X))[0]
        value = X[row, column]
    raise ValueError(
        f"X contains {'NaN' if np.isnan(value) else 'infinity'} at row {row}, "
        f"{describe_columns([column], names)}. Impute or drop such values first."
    )


def encode_labels(y: Any, n_samples: int) -> tuple[Any, Indices]:
    """Return the sorted classes, and each sample's position among them."""
    refuse_masked(y, "y")
    # Left to itself numpy would turn a list such as [1, "1", nan] into text.
    mixed = isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1
    labels = np.asarray(y, dtype=object if mixed else None)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"y has shape {labels.shape}; it needs one label per sample.")
    if len(labels) != n_samples:
        raise ValueError(
            f"X and y differ in length: {n_samples} rows but {len(labels)} labels. "
            "X needs one row per sample."
        )
    if labels.dtype.kind in "fO":
        labels = _checked_labels(labels)
    classes, codes = np.unique(labels, return_inverse=True)
    merged = classes.dtype.kind == "f" and np.abs(classes).max() >= EXACT_INTEGERS
    if merged and len(set(np.asarray(y, dtype=object).flat)) > len(classes):
        raise ValueError("y has labels that double precision cannot tell apart. Pass them as text.")
    if len(classes) < 2:
        raise ValueError(f"y has only one class ({classes[0]}); at least two are needed.")
    if n_samples <= len(classes):
        raise ValueError(
            f"There are {n_samples} samples in {len(classes)} classes. The pooled covariance "
            "needs more samples than classes."
        )
    return classes, codes


def label_text(label: Any) -> str:
    """One spelling for the labels 1, 1.0, "1" and "1.0"."""
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return re.sub(r"^([+-]?\d+)\.0$", r"\1", str(label))


def _checked_labels(labels: Any) -> Any:
    """Refuse missing, fractional and mixed labels in an array of floats or objects."""
    for row, label in enumerate(labels.tolist()):
        if isinstance(label, str | bytes | numbers.Integral | np.bool_):
            continue
        if not isinstance(label, numbers.Real) or not math.isfinite(label):
            raise ValueError(f"y is missing (NaN or infinity) at row {row}. Drop that sample.")
        if label != math.floor(label):
            raise ValueError(
                f"Unknown label type: y is continuous ({label} at row {row}). Pass class labels."
            )
    kinds = {isinstance(label, str) for label in labels.tolist()}
    if len(kinds) > 1:
        raise ValueError("y mixes text and numbers. Convert the labels to one type.")
    return labels if True in kinds or labels.dtype.kind == "f" else np.array(labels.tolist())


def finite_array(values: Any, name: str) -> Floats:
    refuse_masked(values, name)
    try:
        given = np.asarray(values)
        if given.dtype.kind == "c":
            raise TypeError("it is complex")
        array = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be numeric ({error}).") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return array


def real(value: Any) -> float:
    """Convert to a float. A non-number or an overflow gives NaN, which fails any range check."""
    try:
        return float(value) if isinstance(value, numbers.Real) else math.nan
    except OverflowError:
        return math.nan


def instance(value: Any, kind: Any, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise ValueError(f"{name} must be {wanted}; got {found}.")


def file_path(value: Any, name: str) -> Path:
    instance(value, str | os.PathLike, name, "a path, as text or a pathlib.Path")
    return Path(value)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a non-negative whole number, a numpy Generator or None, not {seed!r}."
        ) from None


def non_negative(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        refuse_masked(value, name)
        value = value.item()
    if not 0 <= real(value) < math.inf:
        raise ValueError(f"{name} must be a finite, non-negative number, not {value!r}.")
    return float(value)


def sample_weights(given: Any, n_samples: int) -> Any:
    """Checked weights, or None where they are all 1."""
    if given is None:
        return None
    weights = finite_array(given, "sample_weight")
    if weights.shape != (n_samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}; it needs ({n_samples},).")
    if weights.min() < 0:
        raise ValueError(f"sample_weight is negative for sample {weights.argmin()}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
    return weights if (weights != 1).any() else None


def fraction(value: Any, name: str) -> float:
    if not 0 < real(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def count(value: Any, name: str, minimum: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        given = f"the float {value}" if isinstance(value, float) else repr(value)
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {given}.")
    return int(value)


def one_of(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def class_priors(priors: Any, classes: Any) -> Floats:
    """The priors in the order of ``classes``. A dict or a Series is matched by its labels."""
    n_classes = len(classes)
    priors = in_order(priors, np.asarray(classes).tolist(), "priors", "class")
    values = finite_array(priors, "priors")
    if values.shape != (n_classes,) or (values <= 0).any() or abs(values.sum() - 1) > 1e-6:
        raise ValueError(
            f"priors must be {n_classes} positive numbers, one per class, that sum to 1; "
            f"got {values.tolist()}."
        )
    return values / values.sum()


def labels_of(values: Any) -> list[Any] | None:
    """A dict's keys or a pandas index. The default index, 0, 1, 2, ..., only numbers the rows."""
    if isinstance(values, Mapping):
        return list(values)
    if not hasattr(values, "iloc"):
        return None
    import pandas as pd

    labels = values.index.tolist()
    is_default = isinstance(values.index, pd.RangeIndex) and labels == list(range(len(labels)))
    return None if is_default else labels


def shares_labels(values: Any, wanted: Sequence[Any] | None) -> bool:
    labels = labels_of(values)
    return labels is not None and not set(map(str, labels)).isdisjoint(map(str, wanted or ()))


def in_order(
    values: Any, wanted: Sequence[Any], name: str, kind: str, *, allow_others: bool = False
) -> Any:
    """The entries, or rows, that are labelled ``wanted``. Unlabelled values are returned as given.

    ``kind`` is what a label stands for, such as "class". A number also matches its text.
    """
    if (labels := labels_of(values)) is None:
        return values
    if list(map(str, labels)) == list(map(str, wanted)):  # Even repeated labels are then clear.
        order = list(range(len(labels)))
    else:
        order = _positions(labels, wanted, name, kind)
    if not allow_others and (others := set(range(len(labels))) - set(order)):
        raise ValueError(
            f"{name} has an entry for {labels[min(others)]!r}, but there is no such {kind}. "
            "Leave it out."
        )
    return [values[labels[i]] for i in order] if isinstance(values, Mapping) else values.iloc[order]


def _positions(labels: list[Any], wanted: Sequence[Any], name: str, kind: str) -> list[int]:
    places: dict[Any, int] = {}
    for i, label in enumerate(labels):
        if places.setdefault(label, i) != i:
            raise ValueError(f"{name} has more than one entry for {label!r}. Keep one.")
    places = {str(label): i for label, i in places.items()} | places
    order = [places.get(label, places.get(str(label), -1)) for label in wanted]
    if -1 in order:
        raise ValueError(
            f"{name} is matched by label, and has no entry for the {kind} "
            f"{wanted[order.index(-1)]!r}. Its labels begin {labels[:5]}. Label an entry for each "
            f"{kind}, or pass a plain array in their order."
        )
    return order


def by_feature(values: Any, names: Sequence[str] | None, name: str) -> Any:
    """Rows in the order of the features' ``names``, if any row is labelled by one of them."""
    if names is None or not shares_labels(values, names):
        return values
    return in_order(values, names, name, "feature")


def columns_by_feature(values: Any, names: Sequence[str] | None, name: str) -> Any:
    """`by_feature` for a DataFrame's columns."""
    is_frame = hasattr(values, "iloc") and values.ndim == 2
    return by_feature(values.T, names, name).T if is_frame else values


def row_names(values: Any) -> tuple[str, ...] | None:
    labels = labels_of(values)
    return None if labels is None else tuple(map(str, labels))
