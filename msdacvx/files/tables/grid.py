"""Find the header and the rectangle of cells in a plain table's rows."""

from collections import Counter
from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx.files.tables.delimited import Row
from msdacvx.files.tables.matrix import Matrix, plain_table
from msdacvx.files.tables.names import ANY_ID, GENE_ID, STRANDS, UNASSIGNED, folded, is_named
from msdacvx.files.tables.numbers import NUMBER


def cells_of(rows: list[Row], width: int) -> tuple[Any, list[str]]:
    """An array of text, and where each of its rows is in the file."""
    for number, row in rows:
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"Line {number} has {len(row)} fields, where the other rows have {width}. "
                "Mend or remove that line."
            )
    cells = np.empty((len(rows), width), dtype=object)
    for target, (_, row) in zip(cells, rows, strict=True):
        target[:] = row[:width]
    return cells, [f"line {number}" for number, _ in rows]


def with_count_header(path: Path, rows: list[Row], notes: list[str]) -> list[Row]:
    """HTSeq and STAR write no header, so the first gene would be taken for one."""
    if not rows or not any(is_named(UNASSIGNED, row[0]) for _, row in (rows[0], rows[-1])):
        return rows
    name, *counts = rows[0][1]
    if is_named(GENE_ID, name) or is_named(ANY_ID, name) or not all(map(str.isdecimal, counts)):
        return rows
    if len(counts) != len(rows[-1][1]) - 1:
        return rows
    samples = [f"{path.name.split('.')[0]} {j + 1}" for j in range(len(counts))]
    if len(counts) == 1:
        samples = [path.name.split(".")[0]]
    elif len(counts) == 3 and name.startswith("N_"):
        samples = list(STRANDS)
    notes.append("These counts have no header, so their columns were given names.")
    return [(0, ["gene", *samples]), *rows]


def rectangle(rows: list[Row], label: str | None, features: Set[str], notes: list[str]) -> Matrix:
    if len(rows) < 2:
        raise ValueError("The file has no table: it needs a header and at least one row.")
    body = [row for _, row in rows if not row[0].startswith("#")] or [rows[-1][1]]
    width = Counter(len(row) for row in body[::-1]).most_common(1)[0][0]
    start = _header_position(rows, width, label, features)
    if start:
        notes.append(f"Skipped {start} line{'s' * (start > 1)} above the header.")
    header = [name.strip() for name in rows[start][1]]
    header[0] = header[0].removeprefix("#").strip()
    data = [
        (n, row) for n, row in rows[start + 1 :] if len(row) == width or not row[0].startswith("#")
    ]
    if not data:
        raise ValueError("The file has a header but no rows.")
    cells, places = cells_of(data, width)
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
    return plain_table(header[margin:], cells[:, margin:width], places)


def _n_filled(row: list[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def _header_position(rows: list[Row], width: int, label: str | None, features: Set[str]) -> int:
    """The first full row with the label or the features, or else the first uncommented one."""
    used = max(_n_filled(row) for _, row in rows[-20:])
    full = [
        (position, row)
        for position, (_, row) in enumerate(rows[: max(20, min(500, 10**5 // width))])
        if len(row) >= width - 1 and 2 * _n_filled(row) + (not row[0]) > used
    ]
    for position, row in full if label is not None or features else ():
        names = [name.removeprefix("#").strip() for name in row]
        # Lower down, repeats or numbers after the name make this a row of a transposed table.
        has_values = len(set(names)) < len(names) or all(map(NUMBER.fullmatch, names[1:]))
        first = int(position > full[0][0] and has_values)
        if label is not None and folded(label) in map(folded, names[first:]):
            return position
        genes = [name for name in names if name in features and not NUMBER.fullmatch(name)]
        if 2 * len(genes) > len(row) or (genes and row[0].startswith("#")):
            return position
    first = next((position for position, row in full if not row[0].startswith("#")), 0)
    above = dict(full).get(first - 1)
    if above and _n_numbers(above) < width / 2 <= _n_numbers(rows[first][1]):
        return first - 1  # A header that starts with #, as BIOM's does.
    return first


def _n_numbers(row: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell.strip())) for cell in row)
