"""From cells of text to numbers, with a point or a comma as the decimal mark."""

import math
import re
from contextlib import suppress

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.readers.matrix import Matrix
from msdacvx.readers.options import Options

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null"])
NUMBER = re.compile(r"[-+−]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d+)?")
# Digits dressed up, such as 12%, $5 or 1 234,5: a damaged number rather than a word.
DRESSED_NUMBER = re.compile(r"[-+−<>~(='\"$€£\s]*\d[\d.,'’\s]*+[-%)\"$€£\s]*")
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def python_spelling(number: str) -> str:
    return number.replace(",", ".").replace("−", "-")


def is_float(cell: str) -> bool:
    """A quick test for the usual case: a finite number with a decimal point."""
    try:
        return math.isfinite(float(cell)) and "_" not in cell
    except ValueError:
        return False


def parse_cells(matrix: Matrix, options: Options) -> Floats:
    # Some formats fix the mark. In delimited text such as GEO's, --decimal may still override it,
    # since a spreadsheet may have saved the file with another.
    if matrix.decimal is not None and matrix.delimiter is None:
        if options.decimal == matrix.decimal:
            options.use("decimal")
        return parse(matrix.cells, matrix.decimal)
    try:
        mark = options.use("decimal") or matrix.decimal or _mark(matrix.cells, matrix.delimiter)
    except ValueError:
        if (mark := options.recall("decimal")) is None:
            raise
    return parse(matrix.cells, mark)


def _in_file_order(cells: np.ndarray) -> np.ndarray:
    """Undo any transposition, so that each row is a line of the file and is contiguous."""
    return cells.T if cells.strides[0] < cells.strides[1] else cells


def _numbers_with(mark: str, cells: np.ndarray) -> list[str]:
    rows = (row for row in cells.tolist() if mark in "".join(row))
    return [cell.strip() for row in rows for cell in row if mark in cell and is_number(cell)]


def _mark(cells: np.ndarray, delimiter: str | None) -> str:
    """The decimal mark that the cells use. A mark that could also group thousands is refused."""
    commas = _numbers_with(",", _in_file_order(cells))
    if not commas and delimiter != ";":
        return "."
    points = _numbers_with(".", cells)
    if commas and points:
        raise ValueError(
            f"The table has numbers such as {points[0]!r} and {commas[0]!r}. Say which mark is the "
            "decimal one with --decimal . or --decimal , and the other is read as grouping "
            "thousands."
        )
    mark, marked = (",", commas) if commas else (".", points)
    if marked and all(_GROUPED[mark].fullmatch(cell) for cell in marked):
        raise ValueError(
            f"In {marked[0]!r} the {mark!r} could mark decimals or thousands. "
            "Settle it with --decimal . or --decimal ,"
        )
    return mark


def parse(cells: np.ndarray, decimal: str) -> Floats:
    """NaN for each cell that is not a finite number."""
    lines = _in_file_order(cells)
    values = np.empty(lines.shape)
    for target, line in zip(values, lines, strict=True):
        row = line.tolist()
        if decimal == "." and "_" not in "".join(row):  # Python would read 1_2 as 12.
            with suppress(ValueError):
                target[:] = np.array(row, dtype=float)
                continue
        target[:] = [_parse_cell(cell.strip(), decimal) for cell in row]
    values[np.isinf(values)] = np.nan
    return values if lines is cells else values.T


def _parse_cell(cell: str, decimal: str) -> float:
    if decimal == "." and is_float(cell):
        return float(cell)
    whole, mark, rest = cell.partition(decimal)
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        if grouping in rest or not _GROUPED[grouping].fullmatch(whole):
            return math.nan
        cell = whole.replace(grouping, "") + mark + rest
    return float(python_spelling(cell)) if NUMBER.fullmatch(cell) else math.nan
