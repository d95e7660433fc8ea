"""Delimited text or a worksheet, as a header and a rectangle of text cells."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msdacvx.files.numbers import NUMBER
from msdacvx.files.source import decode, read_bytes, refuse_oversize

Row = tuple[int, list[str]]  # With its line number.
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Grid(NamedTuple):
    header: list[str]
    cells: np.ndarray  # Of str.
    places: list[str]  # Where each row is in the file.
    delimiter: str | None = None

    def transposed(self) -> "Grid":
        """The first column becomes the header, and the header the first column."""
        header = ["", *(name.strip() for name in self.cells[:, 0])]
        names = np.array(self.header[1:], dtype=object)[:, None]
        places = [f"column {number}" for number in range(2, len(self.header) + 1)]
        return Grid(header, np.hstack([names, self.cells[:, 1:].T]), places, self.delimiter)

    def rows(self, kept: np.ndarray) -> "Grid":
        return self._replace(cells=self.cells[kept], places=np.array(self.places)[kept].tolist())


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def load(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> str | list[Row]:
    """A text file's text, or a workbook's rows."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _worksheet_rows(path, data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return decode(data, encoding, notes)


def to_grid(path: Path, content: str | list[Row], label: str | None, notes: list[str]) -> Grid:
    delimiter = None
    if isinstance(content, str):
        delimiter = _delimiter(content)
        content = split(path, content, delimiter)
    return rectangle(content, label, notes)._replace(delimiter=delimiter)


def split(path: Path, text: str, delimiter: str, *, quoted: bool = True) -> list[Row]:
    refuse_oversize(path, cells=0 if delimiter == " " else text.count(delimiter))
    # A comment may hold a stray quote, which would swallow the lines after it.
    lines = (match[0] for match in _LINE.finditer(text))
    lines = (
        line.replace('"', "") if line[0] == "#" and line.count('"') % 2 else line for line in lines
    )
    reader = _reader(lines, delimiter, quoted)
    try:
        return _filled(path, ((reader.line_num, row) for row in reader))
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read: {error}. Is a quote left open?"
        ) from None


def _reader(lines: Iterable[str], delimiter: str, quoted: bool = True) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    return csv.reader(
        lines, delimiter=delimiter, skipinitialspace=delimiter == " " or quoted, quoting=quoting
    )


def _filled(path: Path, rows: Iterable[Row]) -> list[Row]:
    kept, cells = [], 0
    for number, row in rows:
        refuse_oversize(path, cells=(cells := cells + len(row)))
        if any(cell.strip() for cell in row):
            kept.append((number, row))
    return kept


def _delimiter(text: str) -> str:
    """The first of the usual ones that splits the last few lines into about the most numbers."""
    lines = [
        line
        for line in _LINE.findall(text[-(2**22) :])
        if line.strip(" \t\r\n,;") and line[0] != "#"
    ]
    counts, splits = {}, {}
    for delimiter in "\t;|, ":
        try:
            rows = [next(_reader([line[:20_000]], delimiter)) for line in lines[-8:]]
        except csv.Error:
            continue
        rows = [row for row in rows if len(row) > 1]
        if 2 * len(rows) > len(lines[-8:]):
            splits[delimiter] = len(rows)
            counts[delimiter] = sum(
                bool(NUMBER.fullmatch(cell.strip())) for row in rows for cell in row
            )
    if not counts:
        return ","
    # Names such as "patient 7" give spaces a few numbers, so spaces must win clearly.
    best = max(
        count if delimiter != " " else count - splits[" "] for delimiter, count in counts.items()
    )
    return next(delimiter for delimiter, count in counts.items() if 2 * count >= best)


def rectangle(rows: list[Row], label: str | None, notes: list[str]) -> Grid:
    if len(rows) < 2:
        raise ValueError("The file has no table: it needs a header and at least one row.")
    body = [row for _, row in rows if not row[0].startswith("#")] or [rows[-1][1]]
    width = Counter(len(row) for row in body[::-1]).most_common(1)[0][0]
    start = _header_position(rows, width, label)
    if start:
        notes.append(f"Skipped {start} line{'s' * (start > 1)} above the header.")
    header = [name.strip() for name in rows[start][1]]
    header[0] = header[0].removeprefix("#").strip()
    data = [
        (n, row) for n, row in rows[start + 1 :] if len(row) == width or not row[0].startswith("#")
    ]
    if not data:
        raise ValueError("The file has a header but no rows.")
    for number, row in data:
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"Line {number} has {len(row)} fields, where the other rows have {width}. "
                "Mend or remove that line."
            )
    cells = np.empty((len(data), width), dtype=object)
    for target, (_, row) in zip(cells, data, strict=True):
        target[:] = row[:width]
    while width > 1 and not "".join(cells[:, width - 1]).strip() and not any(header[width - 1 :]):
        width -= 1  # A delimiter at the end of each line.
    while len(header) > width and not header[-1]:
        header.pop()
    if len(header) == width - 1:
        header.insert(0, "")  # R's write.table leaves the column of row names unnamed.
    if len(header) != width:
        raise ValueError(
            f"The header (line {rows[start][0]}) has {len(header)} fields, but the rows "
            f"have {width}."
        )
    margin = 0
    while margin < width - 1 and not header[margin] and not "".join(cells[:, margin]).strip():
        margin += 1
    return Grid(header[margin:], cells[:, margin:width], [f"line {number}" for number, _ in data])


def _header_position(rows: list[Row], width: int, label: str | None) -> int:
    """The first full row with the label in it, or else the first that is not a comment."""
    used = max(sum(bool(cell.strip()) for cell in row) for _, row in rows[-20:])
    full = [
        (position, row)
        for position, (_, row) in enumerate(rows[:500])
        if len(row) >= width - 1
        and 2 * sum(bool(cell.strip()) for cell in row) + (not row[0]) > used
    ]
    for position, row in full:
        names = [folded(name.removeprefix("#")) for name in row]
        # Lower down, repeats or numbers after the name make this a row of a transposed table.
        has_values = len(set(names)) < len(names) or all(map(NUMBER.fullmatch, names[1:]))
        if label is not None and folded(label) in names[position > full[0][0] and has_values :]:
            return position
    return next((position for position, row in full if not row[0].startswith("#")), 0)


def _worksheet_rows(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist)
        refuse_oversize(path, size=size, packed=len(data))
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore"
            )  # About styles and extensions, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                if sheet in (None, page.title):
                    page.reset_dimensions()  # Some writers declare them wrongly.
                    texts = (["" if v is None else str(v) for v in row] for row in page.values)
                    sheets[page.title] = _filled(path, enumerate(texts, 1))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError, zlib.error) as error:
        raise ValueError(f"{path.name} is not a readable xlsx workbook ({error}).") from None
    filled = [rows for rows in sheets.values() if rows]
    if len(filled) != 1:
        raise ValueError(f"Choose a worksheet that has data with --sheet: {book.sheetnames}.")
    width = max(len(row) for _, row in filled[0])
    refuse_oversize(path, cells=width * len(filled[0]))
    return [(number, row + [""] * (width - len(row))) for number, row in filled[0]]
