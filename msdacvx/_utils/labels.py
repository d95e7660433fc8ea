"""Match a dict, or a pandas object, to classes or features by its labels and not by its order."""

from collections.abc import Mapping, Sequence
from typing import Any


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
