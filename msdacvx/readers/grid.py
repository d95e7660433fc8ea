"""Find the header and the rectangle of cells in a plain table's rows."""

import re
from collections import Counter
from collections.abc import Set
from pathlib import Path

from msdacvx.readers.cells import SEPARATOR, Cells, joined
from msdacvx.readers.delimited import Line
from msdacvx.readers.headings import ANY_ID, GENE_ID, STRANDS, UNASSIGNED, is_named
from msdacvx.readers.names import counts_up, folded, matches, some
from msdacvx.readers.numbers import NUMBER, is_missing, is_number
from msdacvx.readers.table import Table, plain_table

_ID_HEADINGS = GENE_ID, ANY_ID


def cells_of(lines: list[Line], width: int, *, pad: bool = False) -> tuple[Cells, list[str]]:
    """The lines' text, and where each is in the file. ``pad`` lets a line end early."""
    for line in lines:
        is_long = line.width > width and "".join(line.cells[width:]).strip()
        if is_long or (line.width < width and not pad):
            raise ValueError(
                f"Line {line.number} has {line.width} fields, where the other rows have {width}. "
                "Mend or remove that line."
            )
    texts = [line.text if line.width == width else line.resized(width).text for line in lines]
    return Cells.of_lines(texts, width), [f"line {line.number}" for line in lines]


def _omits_empty_ends(data: list[Line], width: int) -> bool:
    """Whether rows are short because their writer leaves off the empty cells at their ends.

    Such a writer ends no row with an empty cell. If only the last row is short, the file was cut.
    """
    widths = [line.width for line in data]
    is_ragged = max(widths) == width > min(widths[:-1], default=width)
    return is_ragged and not any(line.text.endswith(SEPARATOR) for line in data)


def _refuse_several_cutoffs(lines: list[Line]) -> None:
    if lines[0].text[:20].lower().startswith(joined(["label", "group", "numotus"])):
        labels = dict.fromkeys(line.cells[0] for line in lines[1:])
        if len(cutoffs := [cutoff for cutoff in labels if cutoff != "label"]) > 1:
            raise ValueError(
                f"This mothur file has a table for each of the cutoffs {some(cutoffs)}. Keep one "
                "cutoff: the header, and the lines that start with it."
            )


def trim_header(header: list[str], width: int) -> None:
    """Remove blank names from the end of a header that is wider than ``width``."""
    while len(header) > width and not header[-1].strip():
        header.pop()


def _made_up_header(
    path: Path, first: Line, data: list[Line], notes: list[str], *, is_positional: bool
) -> list[str] | None:
    """Names for the columns, if the ``first`` line is data rather than a header.

    Numbers may name samples, so they are not enough. The table must also have HTSeq's or STAR's
    summary rows, or its first name must differ from the next ones only in its digits. Otherwise
    the samples' names settle it, by matching a sheet's. If labels go by position, nothing does.
    """
    line, top = first.number, first.cells
    below = [each.cells for each in data[:20]]
    if not below or len(top) != len(below[0]) or any(is_named(p, top[0]) for p in _ID_HEADINGS):
        return None
    below = [row for row in below if len(row) == len(top)]
    summaries = [
        row for row in (top, *(each.cells for each in data[-10:])) if is_named(UNASSIGNED, row[0])
    ]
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
    lines: list[Line],
    label: str | None,
    features: Set[str],
    notes: list[str],
    *,
    is_positional: bool = False,
    delimiter: str | None = None,
) -> Table:
    """A plain table, without the comments above it or the empty columns at its sides.

    ``is_positional`` says that the labels go by position, so that no sheet confirms the header.
    """
    if len(lines) < 2:
        raise ValueError("The file has no table: it needs a header and at least one row.")
    _refuse_several_cutoffs(lines)
    body = [line for line in lines if not line.text.startswith("#")] or lines[-1:]
    width = Counter(line.width for line in body[::-1]).most_common(1)[0][0]
    start = _header_position(lines, width, label, features)
    if start:
        notes.append(f"Skipped {start} {'line' if start == 1 else 'lines'} above the header.")
    number, header = lines[start].number, list(map(str.strip, lines[start].cells))
    header[0] = header[0].removeprefix("#").strip()
    data = [line for line in lines[start + 1 :] if line.text[0] != "#" or line.width == width]
    is_known = (label is not None and matches(label, header)) or features & set(header[2:])
    if not is_known and (
        names := _made_up_header(
            path, Line.of(number, header), data, notes, is_positional=is_positional
        )
    ):
        header, data = names, [lines[start], *data]
    if not data:
        raise ValueError("The file has a header but no rows.")
    # Between spaces an empty cell leaves no trace, so it could be anywhere in a short row.
    short_rows = ""
    if delimiter != " " and _omits_empty_ends(data, max(width, len(header))):
        width = max(width, len(header))
        short = some([line.number for line in data if line.width < width])
        short_rows = (
            f"These lines end early: {short}. Their last cells count as missing, so check that no "
            "cell was lost from the middle. "
        )
        notes.append(short_rows.strip())
    cells, places = cells_of(data, width, pad=bool(short_rows))
    while width > 1 and not any(header[width - 1 :]) and not "".join(cells[:, width - 1]).strip():
        width -= 1  # A delimiter at the end of each line.
    trim_header(header, width)
    if len(header) == width - 1:
        header.insert(0, "")  # R's write.table leaves the column of row names unnamed.
    if len(header) != width:
        raise ValueError(
            f"The header (line {number}) has {len(header)} fields, but the rows have {width}."
        )
    margin = 0
    while margin < width - 1 and not header[margin] and not "".join(cells[:, margin]).strip():
        margin += 1
    return plain_table(
        header[margin:], cells[:, margin:width], places, delimiter=delimiter, short_rows=short_rows
    )


def _n_filled(line: Line) -> int:
    return line.width - len(re.findall(r"\0\s*+(?=\0)", f"\0{line.text}\0"))


def _header_position(lines: list[Line], width: int, label: str | None, features: Set[str]) -> int:
    """The header is the first full row that names the label or the features.

    Failing that, it is the first full row that is not a comment. A row is full if it has over half
    as many filled cells as the last rows do.
    """
    used = max(map(_n_filled, lines[-20:]))
    full = [
        (position, line)
        for position, line in enumerate(lines[: max(20, min(500, 10**5 // width))])
        if line.width >= width - 1 and 2 * _n_filled(line) + (line.text[0] == SEPARATOR) > used
    ]
    for position, line in full if label is not None or features else ():
        row = line.cells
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
    first = next((position for position, line in full if not line.text.startswith("#")), 0)
    if first - 1 in dict(full):
        above, below = (sum(map(is_number, line.cells)) for line in lines[first - 1 : first + 1])
        if above < width / 2 <= below:
            return first - 1  # A header that starts with #, as BIOM's does.
    return first
