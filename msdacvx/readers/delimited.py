"""Text with a delimiter, as rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from msdacvx.readers.cells import SEPARATOR, joined
from msdacvx.readers.numbers import is_number
from msdacvx.readers.source import refuse_too_many_cells

_FILLED = re.compile(r"[^\s\0]")


class Line(NamedTuple):
    """A row whose cells are joined by `SEPARATOR`, to save memory."""

    number: int
    text: str
    width: int

    @property
    def cells(self) -> list[str]:
        return self.text.split(SEPARATOR)

    @classmethod
    def of(cls, number: int, cells: list[str]) -> "Line":
        return cls(number, joined(cells), len(cells))

    def resized(self, width: int) -> "Line":
        """The line cut short, or with empty cells added."""
        if width < self.width:
            return Line.of(self.number, self.cells[:width])
        return Line(self.number, self.text + SEPARATOR * (width - self.width), width)


def lines_of(text: str) -> list[str]:
    """Split at line endings. ``splitlines`` would also break at a form feed or U+2028."""
    return (re.sub("\r\n?", "\n", text) if "\r" in text else text).split("\n")


def split(path: Path, lines: list[str], delimiter: str) -> list[Line]:
    if delimiter != " ":  # Counting is far quicker than splitting.
        refuse_too_many_cells(path, sum(line.count(delimiter) for line in lines))
    return filled(path, _rows(lines, delimiter))


def filled(path: Path, lines: Iterable[Line]) -> list[Line]:
    """The lines that are not blank, refusing a file with too many cells."""
    kept, cells = [], 0
    for line in lines:
        refuse_too_many_cells(path, (cells := cells + line.width))
        if _FILLED.search(line.text):
            kept.append(line)
    return kept


def _rows(lines: list[str], delimiter: str) -> Iterator[Line]:
    """Split each line. A quote that would swallow a delimiter or the next row may be plain text."""
    position, usual = 0, 0
    while position < len(lines):
        line, taken = lines[position], 1
        row = _literal(line, delimiter)
        width = row.count(SEPARATOR) + 1
        # A comment may hold a stray quote, which would swallow the lines after it.
        if '"' in line and not (line[0] == "#" and line.count('"') % 2):
            quoted, taken = _quoted(lines, position, delimiter)
            following = _literal(lines[position + 1], delimiter) if taken > 1 else ""
            swallows = following.count(SEPARATOR) + 1 >= usual > 1
            if not (width >= usual and (swallows or (delimiter == "\t" and len(quoted) < usual))):
                row, width = SEPARATOR.join(quoted), len(quoted)
            elif width == usual:
                taken = 1  # The quote is part of the text, as in 3" end.
            else:
                raise ValueError(f"Line {position + 1} opens a quote and does not close it.")
        yield Line(position + 1, row, width)
        position, usual = position + taken, width if line and line[0] != "#" else usual


def _literal(line: str, delimiter: str) -> str:
    if delimiter == " ":
        return SEPARATOR.join(filter(None, line.replace("\t", " ").split(" ")))
    line = line.replace(f"{delimiter} ", delimiter) if " " in line else line
    return line.replace(delimiter, SEPARATOR)


def _quoted(lines: list[str], position: int, delimiter: str) -> tuple[list[str], int]:
    """The row that starts at a line, and the number of lines that it takes."""
    rest = (lines[i] for i in range(position, len(lines)))
    if delimiter == " ":
        rest = (line.replace("\t", " ").strip() for line in rest)
    reader = csv.reader((f"{line}\n" for line in rest), delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        if reader.line_num > 1:
            return [], reader.line_num
        raise ValueError(f"Line {position + 1} cannot be read: {error}.") from None


def stated_delimiter(name: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(name).lower(), name)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter is tab, space or one character such as ;, not {name!r}.")
    return delimiter


def find_delimiter(lines: list[str]) -> str:
    """The usual delimiter that splits the header and the rows alike.

    If several do, it is the first that finds at least half as many numbers as the best one does.
    """
    first, last = (
        list(islice((line for line in part if line.strip(' \t,;|"') and line[0] != "#"), count))
        for part, count in [(lines, 30), (reversed(lines), 8)]
    )
    numbers, scores, alike = {}, {}, {}
    for delimiter in "\t;|, ":
        rows = [_quoted([line[:20_000]], 0, delimiter)[0] for line in last]
        rows = [row for row in rows if len(row) > 1]
        if 2 * len(rows) > len(last):
            numbers[delimiter] = sum(is_number(cell) for row in rows for cell in row)
            # Names such as "patient 7" give spaces a number a row, so spaces must win by more.
            scores[delimiter] = numbers[delimiter] - (len(rows) if delimiter == " " else 0)
            alike[delimiter] = _split_alike(first, last, delimiter)
    rivals = [alike[each] for each in alike if alike[each] and (each != " " or scores[each] > 0)]
    # A mark within cells, such as the ; between exons, misses the header or splits rows unevenly.
    kept = [
        delimiter
        for delimiter, own in alike.items()
        if not any(len(rival) > len(own) and rival[0] <= min(own or rival) for rival in rivals)
    ]
    best = max((scores[delimiter] for delimiter in kept), default=0)
    return next((delimiter for delimiter in kept if 2 * numbers[delimiter] >= best), ",")


def _split_alike(first: list[str], last: list[str], delimiter: str) -> list[int]:
    """Which of the first lines have as many delimiters as the last ones do, give or take one."""
    # Spaces beside another delimiter are only padding.
    pattern = r"(?<=[^\s,;|]) +(?=[^\s,;|])" if delimiter == " " else re.escape(delimiter)

    def count(line: str) -> int:
        return len(re.findall(pattern, re.sub(r'"[^"\t]*"', "text", line)))

    usual = mode(map(count, last))
    return [i for i, n in enumerate(map(count, first)) if n and abs(n - usual) <= 1]
