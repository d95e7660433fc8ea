"""The one form that every format gives, and that each step of reading hands to the next."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from msdacvx.readers.names import find, matches, some
from msdacvx.readers.options import Log

_MARGIN = 12  # Names are looked for in this many columns at either side.


@dataclass
class Table:
    """Values with a row for each sample, and text that describes the samples and the features.

    In ``samples`` and ``features`` the first column holds the names, and the index says where each
    is in the file, such as "line 7". A plain table, such as CSV, does not say which way round it
    is, or which cells are annotations. Its rows stand for samples until `orient` has looked.

    Once the samples have been joined to their labels, each column of ``samples`` is headed by a
    pair: its role and its title.
    """

    values: Any  # Cells of text, an array of floats, or a sparse matrix.
    samples: pd.DataFrame
    features: pd.DataFrame
    text: Any = None  # The cells, once ``values`` holds their numbers.
    log: Log = field(default_factory=Log)
    zero_is_missing: bool = False
    low_value: float | None = None  # What --missing low filled in.
    # What gave the samples their names. "position" means that the file has none for them.
    named_by: Literal["format", "column", "flag", "position"] = "format"

    # What the format declares.
    genes_in: str | None = None  # "rows" or "columns" of the file, or None for a plain table.
    kind: str = "column"  # What it calls an annotation of the samples.
    faults: Mapping[str, str] = field(default_factory=dict)  # Why an annotation cannot be used.
    may_be_blank: bool = False  # A blank annotation then means "does not apply", not "missing".
    delimiter: str | None = None
    decimal: str | None = None
    short_rows: str = ""  # The note on rows that end early, which a refusal of their gaps repeats.
    index_columns: tuple[str, ...] = ()  # The columns that a Parquet file marks as its index.
    text_columns: frozenset[str] = frozenset()  # Those declared as text, dates or categories.
    boolean_columns: frozenset[str] = frozenset()  # Those declared as Boolean: "true" or "false".

    @property
    def notes(self) -> list[str]:
        return self.log.notes

    @property
    def ids(self) -> list[str]:
        return stripped(self.samples.iloc[:, 0])

    @property
    def names(self) -> list[str]:
        return stripped(self.features.iloc[:, 0])

    @property
    def titles(self) -> list[str]:
        """The headings of the samples' annotations."""
        return list(self.samples.columns)

    @property
    def margins(self) -> list[int]:
        """The outer columns, where a plain table may have the names of its rows."""
        width = self.values.shape[1]
        return sorted({*range(min(_MARGIN, width)), *range(max(width - _MARGIN, 0), width)})

    def column(self, position: int) -> list[str]:
        return stripped(self.values[:, position])

    def sample(self, i: int) -> str:
        """A sample's name and place, for a message."""
        place = self.samples.index[i]
        return f"sample {self.ids[i]!r}" + (f" ({place})" if isinstance(place, str) else "")

    def locate(self, title: str, advice: str = "") -> int:
        """The position of the samples' annotation that the user asked for."""
        position = find(title, self.titles, self.kind, advice)
        if fault := self.faults.get(self.titles[position]):
            raise ValueError(fault)
        return position

    def besides(self, *titles: str | None) -> list[int]:
        """The positions of the samples' usable annotations, but for those with these titles."""
        own = self.titles
        excluded = {j for title in titles if title for j in matches(title, own)}
        if self.named_by == "position":
            excluded.add(0)
        return [j for j, title in enumerate(own) if j not in excluded and title not in self.faults]

    def annotation(self, position: int) -> list[str]:
        return stripped(self.samples.iloc[:, position])

    def in_role(self, role: str) -> dict[str, list[str]]:
        """After the join: each "label", "group", "covariate" or "other" column, by its title."""
        return {key[1]: list(cells) for key, cells in self.samples.items() if key[0] == role}

    @property
    def labels(self) -> list[str] | None:
        return next(iter(self.in_role("label").values()), None)

    @property
    def groups(self) -> list[str] | None:
        return next(iter(self.in_role("group").values()), None)

    @property
    def covariates(self) -> dict[str, list[str]]:
        return self.in_role("covariate")

    def named_from(self, position: int) -> Self:
        """Name the samples by this annotation. Row numbers that stood in for names are dropped."""
        samples = moved_first(self.samples, position)
        if self.named_by != "position" or position == 0:
            return replace(self, samples=samples)
        kept = np.delete(np.arange(samples.shape[1]), 1)
        return replace(self, samples=samples.iloc[:, kept], named_by="column")

    def transposed(self, when: bool = True) -> Self:
        flipped = replace(self, values=self.values.T, samples=self.features, features=self.samples)
        return flipped if when else self

    def without_features(self, positions: Iterable[int]) -> Self:
        table, kept = replace(self), np.delete(np.arange(len(self.features)), list(positions))
        if len(kept) < len(self.features):
            table.keep_features(kept)
        return table

    def without_samples(self, positions: Iterable[int]) -> Self:
        return self.transposed().without_features(positions).transposed()

    def annotating(self, positions: Sequence[int]) -> Self:
        """Turn some columns of text cells into annotations of the rows, in the order given."""
        header = self.names
        moved = text_frame([(header[j], self.values[:, j]) for j in positions], self.samples.index)
        return replace(self.without_features(positions), samples=beside(self.samples, moved))

    # The last two change the table in place, as cleaning does.
    def keep_features(self, kept: Any) -> None:
        self.values, self.features = self.values[:, kept], self.features.iloc[kept]
        self.text = None if self.text is None else self.text[:, kept]

    def drop_samples(self, dropped: Any, reason: str) -> None:
        self.notes.append(f"{reason}: {some(stripped(self.samples.iloc[dropped, 0]))}.")
        kept = np.delete(np.arange(len(self.samples)), dropped)
        self.values, self.samples = self.values[kept], self.samples.iloc[kept]
        self.text = None if self.text is None else self.text[kept]


# A sample sheet is a table whose values do not matter. A CLS file gives only labels, in order.
Sheet = Table | pd.Series | None


def plain_table(header: list[str], cells: Any, places: list[str] | None, **declared: Any) -> Table:
    rows = pd.DataFrame(index=places or range(len(cells)))
    columns = text_frame([("", header)], [f"column {j + 1}" for j in range(len(header))])
    return Table(cells, rows, columns, **declared)


def text_frame(columns: Sequence[tuple[Any, Any]], places: Any = None) -> pd.DataFrame:
    """A frame of these titles and cells. Titles may repeat, and pandas converts nothing."""
    cells = np.array([cells for _, cells in columns], dtype=object).T if columns else None
    titles = pd.Index([title for title, _ in columns], dtype=object, tupleize_cols=False)
    return pd.DataFrame(cells, places, titles, dtype=object)


def beside(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """The columns of two frames, whose rows are in the same order."""
    return pd.concat([left, right.set_axis(left.index)], axis=1)


def moved_first(frame: pd.DataFrame, position: int) -> pd.DataFrame:
    return frame.iloc[:, [position, *(j for j in range(frame.shape[1]) if j != position)]]


def renamed(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The frame with other names in its first column."""
    return beside(text_frame([(frame.columns[0], names)], frame.index), frame.iloc[:, 1:])


def stripped(cells: Any) -> list[str]:
    return list(map(str.strip, cells.tolist()))
