"""Samples by features, on their way to a `Dataset`."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Table:
    """One row a sample. ``values`` is NaN where a cell of ``text`` is not a number."""

    values: Any
    names: list[str]
    ids: list[str]
    notes: list[str]
    n_features_in_file: int
    text: Any = None
    labels: list[str] | None = None
    groups: list[str] | None = None
    places: list[str] | None = None

    def keep_samples(self, kept: Any) -> None:
        self.values = self.values[kept]
        self.text = None if self.text is None else self.text[kept]
        for name in ("ids", "labels", "groups", "places"):
            if (items := getattr(self, name)) is not None:
                setattr(self, name, [items[i] for i in kept])

    def keep_features(self, kept: Any) -> None:
        self.values, self.names = self.values[:, kept], [self.names[j] for j in kept]
        self.text = None if self.text is None else self.text[:, kept]

    def sample(self, i: int) -> str:
        return f"sample {self.ids[i]!r}" + (f" ({self.places[i]})" if self.places else "")
