"""Find the header and the rectangle of cells in a plain table's rows."""

from collections import Counter
from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx.files.tables.delimited import Row
from msdacvx.files.tables.headings import ANY_ID, GENE_ID, STRANDS, UNASSIGNED, is_named
from msdacvx.files.tables.matrix import Matrix, plain_table
from msdacvx.files.tables.names import folded
from msdacvx.files.tables.numbers import NUMBER, is_number


def cells_of(rows: list[Row], width: int) -> tuple[Any, list[str]]:
    """An array of text, and where each of its rows is in the file."""
    for number, row in rows:
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"Line {number} has {len(row)} fields, where the other rows have {width}. "
                "Mend or remove that line."
            )
    cells = np.array([row[:width] for _, row in rows], dtype=object).reshape(len(rows), width)
    return cells, [f"line {number}" for number, _ in rows]


def trim_header(header: list[str], width: int) -> None:
    """Remove blank names from the end of a header that is wider than ``width``."""
    while len(header) > width and not header[-1].strip():
        header.pop()


def with_count_header(path: Path, rows: list[Row], notes: list[str]) -> list[Row]:
    """Add a header to HTSeq's or STAR's counts, lest their first gene be taken for one."""
    if not rows or not any(is_named(UNASSIGNED, row[0]) for _, row in (rows[0], rows[-1])):
        return rows
    name, *counts = rows[0][1]
    if is_named(GENE_ID, name) or is_named(ANY_ID, name) or not all(map(str.isdecimal, counts)):
        return rows
    if len(counts) != len(rows[-1][1]) - 1:
        return rows
    stem = path.name.split(".")[0]
    samples = [stem] if len(counts) == 1 else [f"{stem} {j + 1}" for j in range(len(counts))]
    if len(counts) == 3 and name.startswith("N_"):
        samples = list(STRANDS)
    notes.append("These counts have no header, so their columns were given names.")
    return [(0, ["gene", *samples]), *rows]


def rectangle(rows: list[Row], label: str | None, features: Set[str], notes: list[str]) -> Matrix:
    """A plain table, without the comments above it or the empty columns at its sides."""
    if len(rows) < 2:
        raise ValueError("The file has no table: it needs a header and at least one row.")
    body = [row for _, row in rows if not row[0].startswith("#")] or [rows[-1][1]]
    width = Counter(len(row) for row in body[::-1]).most_common(1)[0][0]
    start = _header_position(rows, width, label, features)
    if start:
        notes.append(f"Skipped {start} line{'s' * (start > 1)} above the header.")
    header = [name.strip() for name in rows[start][1]]
    header[0] = header[0].removeprefix("#").strip()
    below = rows[start + 1 :]
    data = [(n, row) for n, row in below if len(row) == width or not row[0].startswith("#")]
    if not data:
        raise ValueError("The file has a header but no rows.")
    cells, places = cells_of(data, width)
    while width > 1 and not "".join(cells[:, width - 1]).strip() and not any(header[width - 1 :]):
        width -= 1  # A delimiter at the end of each line.
    trim_header(header, width)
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
    return plain_table(header[margin:], cells[:, margin:width], places)


def _n_filled(row: list[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def _header_position(rows: list[Row], width: int, label: str | None, features: Set[str]) -> int:
    """The header is the first full row that names the label or the features.

    Failing that, it is the first full row that is not a comment. A row is full if it has over half
    as many filled cells as the last rows do.
    """
    used = max(_n_filled(row) for _, row in rows[-20:])
    full = [
        (position, row)
        for position, (_, row) in enumerate(rows[: max(20, min(500, 10**5 // width))])
        if len(row) >= width - 1 and 2 * _n_filled(row) + (not row[0]) > used
    ]
    for position, row in full if label is not None or features else ():
        names = [name.removeprefix("#").strip() for name in row]
        # Below the first full row, repeats or numbers mark a row of a transposed table. Its first
        # cell may be the label's name, which does not make it the header.
        has_values = len(set(names)) < len(names) or all(map(NUMBER.fullmatch, names[1:]))
        first = int(position > full[0][0] and has_values)
        if label is not None and folded(label) in map(folded, names[first:]):
            return position
        genes = [name for name in names if name in features and not NUMBER.fullmatch(name)]
        if 2 * len(genes) > len(row) or (genes and row[0].startswith("#")):
            return position
    first = next((position for position, row in full if not row[0].startswith("#")), 0)
    above = dict(full).get(first - 1)
    if above and sum(map(is_number, above)) < width / 2 <= sum(map(is_number, rows[first][1])):
        return first - 1  # A header that starts with #, as BIOM's does.
    return first
