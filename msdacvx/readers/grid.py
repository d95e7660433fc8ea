"""Find the header and the rectangle of cells in a plain table's rows."""

import re
from collections import Counter
from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from msdacvx.readers.delimited import Row
from msdacvx.readers.headings import ANY_ID, GENE_ID, STRANDS, UNASSIGNED, is_named
from msdacvx.readers.matrix import Matrix, plain_table
from msdacvx.readers.names import counts_up, folded, matches, some
from msdacvx.readers.numbers import NUMBER, is_missing, is_number

_ID_HEADINGS = GENE_ID, ANY_ID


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


def _made_up_header(
    path: Path, rows: list[Row], notes: list[str], *, is_positional: bool
) -> list[str] | None:
    """Names for the columns, if the first of ``rows`` is data rather than a header.

    Numbers may name samples, so they are not enough. The table must also have HTSeq's or STAR's
    summary rows, or its first name must differ from the next ones only in its digits. Otherwise
    the samples' names settle it, by matching a sheet's. If labels go by position, nothing does.
    """
    line, top = rows[0]
    below = [row for _, row in rows[1:21]]
    if not below or len(top) != len(below[0]) or any(is_named(p, top[0]) for p in _ID_HEADINGS):
        return None
    below = [row for row in below if len(row) == len(top)]
    summaries = [row for _, row in (rows[0], *rows[-10:]) if is_named(UNASSIGNED, row[0])]
    # A summary row is blank under HTSeq's further names for a gene, even if those are numbers.
    values = summaries[0] if summaries and len(summaries[0]) == len(top) else None
    numeric = [
        j
        for j in range(1, len(top))
        if any(is_number(r[j]) for r in ([values] if values else below))
    ]
    cells = [top[j] for j in numeric if not is_missing(top[j])]
    if 2 * sum(map(is_number, cells)) <= len(cells):
        return None
    shape, *shapes = (re.sub(r"\d+", "0", row[0]) for row in (top, *below))
    is_like_the_rest = not is_number(top[0]) and 2 * shapes.count(shape) > len(shapes)
    if not (is_like_the_rest or (summaries and all(map(is_number, cells)))):
        if counts_up(cells):
            return None
        if is_positional:
            raise ValueError(
                f"Line {line} of {path.name} could be a header or a gene's values: {some(top, 4)}. "
                "If it is a gene, add a header above it. If it is the header, pass "
                f"{top[0]!r} as --id-column."
            )
        notes.append(f"Line {line} of {path.name} was taken for the header: {some(top, 4)}.")
        return None
    stem = path.name.split(".")[0]
    names = [stem] if len(numeric) == 1 else [f"{stem} {k + 1}" for k in range(len(numeric))]
    if len(numeric) == 3 and summaries and top[0].startswith("N_"):
        names = list(STRANDS)
    notes.append(f"{path.name} has no header, so its columns were given names.")
    named = dict(zip(numeric, names, strict=True))
    return ["gene" if summaries else "", *(named.get(j, "description") for j in range(1, len(top)))]


def rectangle(
    path: Path,
    rows: list[Row],
    label: str | None,
    features: Set[str],
    notes: list[str],
    *,
    is_positional: bool = False,
) -> Matrix:
    """A plain table, without the comments above it or the empty columns at its sides.

    ``is_positional`` says that the labels go by position, so that no sheet confirms the header.
    """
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
    is_known = (label is not None and matches(label, header)) or features & set(header[2:])
    top = (rows[start][0], header)
    if not is_known and (
        names := _made_up_header(path, [top, *data], notes, is_positional=is_positional)
    ):
        header, data = names, [rows[start], *data]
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
        # cell may be the label's name, or any cell if most are repeats, and yet it is no header.
        repeats = sum(n for name, n in Counter(names).items() if name and n > 1)
        if position > full[0][0] and 2 * repeats > len(names) and not features & set(names):
            continue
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
