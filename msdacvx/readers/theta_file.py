"""A θ from another program: a table with one row a feature and K-1 columns."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.readers.cells import Cells
from msdacvx.readers.delimited import find_delimiter, lines_of, split
from msdacvx.readers.names import some
from msdacvx.readers.numbers import is_number, parse
from msdacvx.readers.options import Log, Options
from msdacvx.readers.source import decode, read_bytes

_NOT_FINITE = re.compile(r"NA|(?i:[-+]?(nan|inf|infinity))")


def read_cells(path: Path) -> np.ndarray:
    """A table's cells as text. A header is left out, unless it could be a row of numbers."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"PAR1")) and b"\0" in data:  # A workbook, or Parquet.
        from msdacvx.readers.formats import read_matrix  # Slow to import.

        table = read_matrix(path, Options(), Log())
        header, cells = np.array([table.names], dtype=object), np.array(table.values)
        return np.vstack([header, cells]) if _is_number(header[0, -1]) else cells
    lines = [line for line in lines_of(decode(data, None, [])) if line.strip(" \t,;")]
    lines = [line for line in lines if not line.lstrip().startswith("#")]
    rows = [line.cells for line in split(path, lines, find_delimiter(lines[-1:]))]
    if not rows:
        raise ValueError(f"{path.name} is empty.")
    # The numbers start at a row of full width: R's write.table gives the header one cell fewer.
    width = len(rows[-1])
    starts = (i for i, row in enumerate(rows) if len(row) >= width and any(map(_is_number, row)))
    rows = rows[next(starts, -1) :]
    if any(len(row) != width for row in rows):
        raise ValueError(f"The lines of {path.name} are not all of one length.")
    cells = np.array([[cell.strip() for cell in row] for row in rows], dtype=object)
    ends_with_delimiter = cells.shape[1] > 1 and not any(cells[:, -1])
    return cells[:, :-1] if ends_with_delimiter else cells


def _is_number(cell: str) -> bool:
    return is_number(cell) or _NOT_FINITE.fullmatch(cell.strip()) is not None


def as_numbers(cells: np.ndarray) -> Floats:
    """Cells with a point or a comma as the decimal mark. Those that are not finite are NaN."""
    text = Cells.of(cells)
    numbers = parse(text, "," if any(text.containing(",")) else ".")
    for i, j in np.argwhere(np.isnan(numbers)):
        if not _NOT_FINITE.fullmatch(cells[i, j].strip()):
            raise ValueError(f"Row {i + 1} of θ holds {cells[i, j][:30]!r}, and not a number.")
    return numbers


def read_theta(path: Path, names: Sequence[str], n_contrasts: int) -> Floats:
    """Read θ. Rows named by feature may come in any order, and rows of zeros may be left out."""
    cells, positions = read_cells(path), {name: j for j, name in enumerate(names)}
    if cells.shape[1] not in (n_contrasts, n_contrasts + 1):
        raise ValueError(
            f"{path.name} has {cells.shape[1]} columns. θ needs {n_contrasts}, one for each class "
            "but the reference, after an optional column of feature names."
        )
    is_named = [cells.shape[1] > n_contrasts and cell in positions for cell in cells[:2, 0]]
    if len(cells) == len(names) + 1 or is_named == [False, True]:
        cells = cells[1:]  # A header of numbers, such as the classes' labels.
    rows = as_numbers(cells[:, -n_contrasts:])
    if len(gaps := np.argwhere(~np.isfinite(rows))):
        raise ValueError(f"Row {gaps[0, 0] + 1} of {path.name} is not all numbers.")
    given = [cell.strip() for cell in cells[:, 0]] if cells.shape[1] > n_contrasts else []
    numbered = [[f"{prefix}{j + 1}" for j in range(len(names))] for prefix in ("", "V")]
    unknown = [name for name in given if name not in positions]
    if not given or (unknown and given in numbered):
        if len(rows) != len(names):
            raise ValueError(
                f"{path.name} has {len(rows)} unnamed rows, for {len(names)} features."
            )
        return rows
    if unknown or len(set(given)) < len(given):
        raise ValueError(
            f"{path.name} repeats a feature, or names ones that the data lack: {some(unknown)}."
        )
    theta = np.zeros((len(names), n_contrasts))
    theta[[positions[name] for name in given]] = rows
    return theta
