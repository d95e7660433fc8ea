"""From cells of text to numbers."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from msdacvx._types import Floats

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null"])
NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# Digits dressed up, such as 12%, $5 or 1 234,5: a damaged number rather than a word.
DRESSED_NUMBER = re.compile(r"[-+−<>~(='\"$€£\s]*\d[\d.,'’\s]*[-%)\"$€£\s]*")
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def decimal_mark(cells: np.ndarray, delimiter: str | None) -> str:
    """The mark that these cells use. Refuses to choose where it could also group thousands."""
    rows = [row for row in cells if "," in "".join(row)]
    commas = [
        cell
        for row in rows
        for cell in map(str.strip, row)
        if "," in cell and NUMBER.fullmatch(cell)
    ]
    if not commas and delimiter != ";":
        return "."
    points = [cell for cell in map(str.strip, cells.flat) if "." in cell and NUMBER.fullmatch(cell)]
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


def parse(cells: Sequence[str], decimal: str) -> Floats:
    """NaN for each cell that is not a finite number."""
    joined = "".join(cells)
    if decimal == "." and "_" not in joined:  # Python would read 1_2 as 12.
        with suppress(ValueError):
            values = np.array(cells, dtype=float)
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([_parse_cell(cell.strip(), decimal) for cell in cells])


def _parse_cell(cell: str, decimal: str) -> float:
    whole, mark, rest = cell.partition(decimal)
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        if grouping in rest or not _GROUPED[grouping].fullmatch(whole):
            return math.nan
        cell = whole.replace(grouping, "") + mark + rest
    if not NUMBER.fullmatch(cell):
        return math.nan
    value = float(cell.replace(",", ".").replace("−", "-"))
    return value if math.isfinite(value) else math.nan
