"""Checks of users' arguments. Each refusal names the cause and the place."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from msdacvx._types import Floats, Indices


def is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsc")


def column_names(X: Any) -> tuple[str, ...] | None:
    return tuple(map(str, X.columns)) if hasattr(X, "columns") else None


def describe_columns(columns: Sequence[int] | Indices, names: Sequence[str] | None) -> str:
    shown = ", ".join(repr(names[j]) if names else str(j) for j in columns[:5])
    more = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
    return f"column{'s' if len(columns) > 1 else ''} {shown}{more}"


def as_matrix(X: Any) -> Any:
    """Return a real two-dimensional array or sparse matrix, copying as little as possible."""
    names = column_names(X)
    matrix = X if is_sparse(X) else np.asarray(X)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"X has shape {matrix.shape}; it needs one row per sample and one column per feature."
        )
    if matrix.dtype.kind == "c":
        raise ValueError("X is complex; pass real numbers.")
    if matrix.dtype.kind in "fiub":
        return matrix
    converted = np.empty(matrix.shape)
    for j in range(matrix.shape[1]):
        try:
            converted[:, j] = matrix[:, j]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"X is not numeric in {describe_columns([j], names)} ({error}). "
                "Drop that column, or replace its text and missing values."
            ) from None
    return converted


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
    if len(classes) < 2:
        raise ValueError(f"y has only one class ({classes[0]}); at least two are needed.")
    if n_samples <= len(classes):
        raise ValueError(
            f"There are {n_samples} samples in {len(classes)} classes. The pooled covariance "
            "needs more samples than classes."
        )
    return classes, codes


def _checked_labels(labels: Any) -> Any:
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
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric ({error}).") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return array


def non_negative(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite, non-negative number, not {value!r}.")
    return float(value)


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def count(value: Any, name: str, minimum: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def one_of(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def class_priors(priors: Any, n_classes: int) -> Floats:
    values = finite_array(priors, "priors")
    if values.shape != (n_classes,) or (values <= 0).any() or abs(values.sum() - 1) > 1e-6:
        raise ValueError(
            f"priors must be {n_classes} positive numbers, one per class, that sum to 1; "
            f"got {values.tolist()}."
        )
    return values / values.sum()
