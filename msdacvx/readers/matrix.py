"""The form that every reader returns: a file's cells, with annotations of its rows and columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from msdacvx.readers.headings import are_row_numbers
from msdacvx.readers.names import find, matches


class Annotation(NamedTuple):
    """A value for each row, or for each column."""

    name: str
    values: list[str]
    optional: bool = False  # A blank then means "does not apply", rather than "missing".
    fault: str = ""  # Why the annotation is unusable. It is raised only if the user asks for it.
    is_row_numbers: bool = False

    def stripped(self) -> list[str]:
        return [value.strip() for value in self.values]


@dataclass(frozen=True)
class Axis:
    """A matrix's rows, or its columns. The first annotation, if there is one, names them."""

    annotations: list[Annotation] = field(default_factory=list)
    places: list[str] | None = None  # Where each row or column is in the file, such as "line 7".
    kind: str = "column"  # What the format calls an annotation.

    @property
    def names(self) -> list[str]:
        return self.annotations[0].stripped()

    @property
    def titles(self) -> list[str]:
        return [annotation.name for annotation in self.annotations]

    def get(self, name: str, advice: str = "") -> Annotation:
        found = self.annotations[find(name, self.titles, self.kind, advice)]
        if found.fault:
            raise ValueError(found.fault)
        return found

    def besides(self, *titles: str | None) -> list[Annotation]:
        """Every annotation but those with these titles."""
        excluded = {j for title in titles if title for j in matches(title, self.titles)}
        return [each for j, each in enumerate(self.annotations) if j not in excluded]

    def named_by(self, first: Annotation) -> "Axis":
        return replace(self, annotations=[first, *(a for a in self.annotations if a is not first)])

    def take(self, kept: Sequence[int]) -> "Axis":
        annotations = [a._replace(values=[a.values[i] for i in kept]) for a in self.annotations]
        return Axis(annotations, self.places and [self.places[i] for i in kept], self.kind)


@dataclass(frozen=True)
class Matrix:
    """A table, the same way round as in its file.

    A plain table, such as CSV, does not say which rows and columns are annotations. They stay among
    the cells until the module `annotations` finds them.
    """

    cells: Any  # An array of str or of float, or a sparse matrix.
    rows: Axis
    columns: Axis
    genes_in: str | None = None  # "rows" or "columns", or None for a plain table.
    delimiter: str | None = None
    decimal: str | None = None  # The decimal mark, if the format fixes one.
    index_columns: tuple[str, ...] = ()  # The columns that a Parquet file marks as its index.
    text_columns: frozenset[str] = frozenset()  # Those declared as text, dates or categories.
    boolean_columns: frozenset[str] = frozenset()  # Those declared as Boolean: "true" or "false".

    def transposed(self, when: bool = True) -> "Matrix":
        flipped = replace(self, cells=self.cells.T, rows=self.columns, columns=self.rows)
        return flipped if when else self

    def column(self, position: int) -> list[str]:
        return [cell.strip() for cell in self.cells[:, position]]

    def without_columns(self, positions: Iterable[int]) -> "Matrix":
        kept = np.delete(np.arange(self.cells.shape[1]), list(positions)).tolist()
        if len(kept) == self.cells.shape[1]:
            return self
        in_a_run = kept and kept[-1] - kept[0] == len(kept) - 1  # Then nothing need be copied.
        cells = self.cells[:, slice(kept[0], kept[-1] + 1) if in_a_run else kept]
        return replace(self, cells=cells, columns=self.columns.take(kept))

    def without_rows(self, positions: Iterable[int]) -> "Matrix":
        return self.transposed().without_columns(positions).transposed()

    def annotating_rows(self, positions: Sequence[int]) -> "Matrix":
        """Turn some columns of text cells into annotations of the rows, in the order given."""
        header = self.columns.names
        moved = [Annotation(header[j], self.cells[:, j].tolist()) for j in positions]
        moved = [a._replace(is_row_numbers=are_row_numbers(a.name, a.stripped())) for a in moved]
        rows = replace(self.rows, annotations=[*self.rows.annotations, *moved])
        return replace(self.without_columns(positions), rows=rows)


def plain_table(header: list[str], cells: Any, places: list[str] | None, **known: Any) -> Matrix:
    columns = Axis([Annotation("", header)], [f"column {j + 1}" for j in range(len(header))], "row")
    return Matrix(cells, Axis([], places), columns, **known)
