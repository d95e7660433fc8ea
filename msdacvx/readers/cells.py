"""A table's text, kept as one string a line: a string for each cell would take 60 bytes a cell."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msdacvx._utils.types import Indices

SEPARATOR = "\0"  # Between the cells of a line. A file that holds one is not text.
_BLOCK = 2**14  # Cells are worked on about this many at a time, which fit in the cache.


def joined(cells: list[str]) -> str:
    line = SEPARATOR.join(cells)
    if line.count(SEPARATOR) >= len(cells) > 0:
        raise ValueError(f"A cell holds a null character, in the row of {cells[0][:40]!r}.")
    return line


def blocks(n_lines: int, width: int) -> Iterator[slice]:
    step = 1 + _BLOCK // (width + 1)
    return (slice(start, start + step) for start in range(0, n_lines, step))


@dataclass(frozen=True, eq=False)
class Cells:
    """A rectangle of text, indexed like an array but for one thing: two lists select a rectangle.

    One cell is a string, and one row or column is an array of strings. Anything larger is `Cells`
    again, and copies no text.
    """

    lines: np.ndarray  # All the lines of the file's table.
    starts: np.ndarray  # Where each cell of each line starts, and where one more would.
    kept_lines: Indices
    kept_fields: Indices
    is_transposed: bool = False
    dtype = np.dtype(object)

    @classmethod
    def of_lines(cls, lines: list[str], width: int) -> "Cells":
        """Each line has ``width`` cells, joined by `SEPARATOR`."""
        longest = max(map(len, lines), default=0)
        starts = np.zeros((len(lines), width + 1), np.min_scalar_type(longest + 1))
        for block in blocks(len(lines) if width else 0, width):
            # As ASCII, each character is one byte.
            text = SEPARATOR.join([*lines[block], ""]).encode("ascii", "replace")
            ends = np.flatnonzero(np.frombuffer(text, np.uint8) == 0).reshape(-1, width) + 1
            starts[block, 1:] = ends - np.append(0, ends[:-1, -1])[:, None]
        return cls(np.array(lines, dtype=object), starts, np.arange(len(lines)), np.arange(width))

    @classmethod
    def of(cls, cells: "np.ndarray | Cells") -> "Cells":
        if isinstance(cells, Cells):
            return cells
        return cls.of_lines([joined(row) for row in cells.tolist()], cells.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        n_lines, n_fields = len(self.kept_lines), len(self.kept_fields)
        return (n_fields, n_lines) if self.is_transposed else (n_lines, n_fields)

    @property
    def T(self) -> "Cells":  # noqa: N802
        return replace(self, is_transposed=not self.is_transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(list(self), dtype=dtype or object).reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key, slice(None))
        of_lines, of_fields = key[::-1] if self.is_transposed else key
        i, j = self.kept_lines[of_lines], self.kept_fields[of_fields]
        if i.ndim and j.ndim:
            return replace(self, kept_lines=i, kept_fields=j)
        if not i.ndim and not j.ndim:
            return self.lines[i][self.starts[i, j] : self.starts[i, j + 1] - 1]
        if not i.ndim and len(j) > self.starts.shape[1] // 4:
            return np.array(self.lines[i].split(SEPARATOR), dtype=object)[j]
        lines: Iterable[str] = self.lines[i] if i.ndim else [self.lines[i]] * len(j)
        starts, ends = self.starts[i, j].tolist(), (self.starts[i, j + 1] - 1).tolist()
        texts = [line[start:end] for line, start, end in zip(lines, starts, ends, strict=True)]
        return np.array(texts, dtype=object)

    def containing(self, part: str) -> Iterator[str]:
        """The cells that have this in them, in the order of the file."""
        in_file = self.T if self.is_transposed else self
        for i, line in enumerate(self.lines[self.kept_lines]):
            if part in line:
                yield from (cell for cell in in_file[i] if part in cell)
