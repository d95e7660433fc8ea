"""What every format is read into, and the options that say how."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from msdacvx.files.grid import folded


@dataclass(frozen=True)
class Options:
    label: str | None = None
    samples: str | PathLike[str] | None = None
    genes_in: str | None = None
    id_column: str | None = None
    ignore: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    features: Sequence[str] | None = None


@dataclass
class Table:
    """One row a sample. ``values`` is NaN where a cell of ``text`` is not a number."""

    values: Any
    names: list[str]
    ids: list[str]
    labels: list[str] | None = None
    text: Any = None
    places: list[str] | None = None
    notes: list[str] = field(default_factory=list)

    def keep_samples(self, kept: Any) -> None:
        self.values = self.values[kept]
        self.text = None if self.text is None else self.text[kept]
        for name in ("ids", "labels", "places"):
            if (items := getattr(self, name)) is not None:
                setattr(self, name, [items[i] for i in kept])

    def keep_features(self, kept: Any) -> None:
        self.values, self.names = self.values[:, kept], [self.names[j] for j in kept]
        self.text = None if self.text is None else self.text[:, kept]

    def sample(self, i: int) -> str:
        return f"sample {self.ids[i]!r}" + (f" ({self.places[i]})" if self.places else "")


def some(items: Sequence[Any], limit: int = 5) -> str:
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(item)[:60] for item in items[:limit]) + more


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of a name, or else of those that differ from it only in case or spaces."""
    exact = [j for j, other in enumerate(names) if other == name]
    return exact or [j for j, other in enumerate(names) if folded(other) == folded(name)]


def find(name: str, names: Sequence[str], kind: str) -> int:
    found = matches(name, names)
    if len(found) > 1:
        raise ValueError(f"More than one {kind} is named {name!r}. Rename all but one.")
    if not found:
        raise ValueError(f"There is no {kind} {name!r}. There are: {some(names, 12) or 'none'}.")
    return found[0]
