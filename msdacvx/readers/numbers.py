"""From cells of text to numbers, with a point or a comma as the decimal mark."""

import re
from collections.abc import Iterator

import numpy as np
from fastnumbers import try_array

from msdacvx._utils.types import Floats
from msdacvx.readers.cells import SEPARATOR, Cells, blocks
from msdacvx.readers.options import Options
from msdacvx.readers.table import Table

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null"])
_WHOLE = r"[1-9]\d{0,2}([ \xa0\u2009\u202f]\d{3})+|\d++"  # Spaces may set off the thousands.
NUMBER = re.compile(rf"[-+−]?(({_WHOLE})([.,]\d*+)?|[.,]\d++)([eE][-+]?\d+)?")
# Digits dressed up, such as 12%, $5 or 1'234: a damaged number rather than a word.
DRESSED_NUMBER = re.compile(r"[-+−<>~(='\"$€£\s]*\d[\d.,'’\s]*+[-%)\"$€£\s]*")
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def python_spelling(number: str) -> str:
    return "".join(number.split()).replace(",", ".").replace("−", "-")


def parse_cells(table: Table, options: Options) -> Floats:
    # Some formats fix the mark. In delimited text such as GEO's, --decimal may still override it,
    # since a spreadsheet may have saved the file with another.
    if table.decimal is not None and table.delimiter is None:
        if options.decimal == table.decimal:
            table.log.use(options, "decimal")
        return parse(table.values, table.decimal)
    cells = Cells.of(table.values)
    try:
        mark = table.log.use(options, "decimal") or table.decimal or _mark(cells, table.delimiter)
    except ValueError:
        if (mark := options.known.flag("decimal")) is None:
            raise
    return parse(cells, mark)


def _mark(cells: Cells, delimiter: str | None) -> str:
    """The decimal mark that the cells use. A mark that could also group thousands is refused."""

    def numbers_with(mark: str) -> Iterator[str]:
        return (cell.strip() for cell in cells.containing(mark) if is_number(cell))

    comma = next(numbers_with(","), None)
    if not comma and delimiter != ";":
        return "."
    point = next(numbers_with("."), None)
    if comma and point:
        raise ValueError(
            f"The table has numbers such as {point!r} and {comma!r}. Say which mark is the "
            "decimal one with --decimal . or --decimal , and the other is read as grouping "
            "thousands."
        )
    mark, example = (",", comma) if comma else (".", point)
    if example and all(map(_AMBIGUOUS.fullmatch, numbers_with(mark))):
        raise ValueError(
            f"In {example!r} the {mark!r} could mark decimals or thousands. "
            "Settle it with --decimal . or --decimal ,"
        )
    return mark


def parse(cells: Cells | np.ndarray, decimal: str) -> Floats:
    """NaN for each cell that is not a finite number."""
    cells = Cells.of(cells)
    lines, width = cells.lines[cells.kept_lines], cells.starts.shape[1] - 1
    values = np.empty(cells.shape)
    in_file_order = values.T if cells.is_transposed else values
    for block in blocks(len(lines) if values.size else 0, width):
        text = _respelt(SEPARATOR.join(lines[block]), decimal)
        parsed = try_array(text.split(SEPARATOR), on_fail=np.nan)
        parsed[np.isinf(parsed)] = np.nan
        in_file_order[block] = parsed.reshape(-1, width)[:, cells.kept_fields]
    return values


def _respelt(text: str, decimal: str) -> str:
    """Joined cells in ASCII, with a decimal point and no marks between thousands."""
    grouping = "," if decimal == "." else "."
    if not text.isascii():  # Otherwise ² and ½ would be numbers.
        text = re.sub(r"[^\S ]", " ", text).replace("−", "-").encode("ascii", "replace").decode()
    if grouping in text or " " in text:
        grouped = rf"\0 *[-+]?[1-9]\d{{0,2}}([ {grouping}])\d{{3}}(\1\d{{3}})*(?=[{decimal}]| *\0)"
        text = re.sub(grouped, lambda number: number[0].replace(number[1], ""), f"\0{text}\0")[1:-1]
    return text if decimal == "." else text.replace(".", "?").replace(",", ".")
