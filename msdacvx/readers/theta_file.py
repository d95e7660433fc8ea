"""A θ from another program: a table with one row a feature and K-1 columns."""

import re
from collections.abc import Collection, Sequence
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
_WITH_COMMA = r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?"
_SPACED = re.compile(rf'("[^"]*"|{_WITH_COMMA})( +{_WITH_COMMA})+')
_ROW_PREFIXES = ("", "V", "X", "x")  # Of the names that programs make up, such as R's V1.


def read_theta(
    path: Path, shape: tuple[int, ...], classes: Sequence[str], features: Sequence[str] = ()
) -> Floats | None:
    """Read θ, or None for the word none. A table of another ``shape`` is the caller's to refuse.

    Columns named by ``classes``, of which the first is the reference, may come in any order. So may
    rows named by ``features``, and their rows of zeros may be left out.
    """
    positions, (n_rows, n_columns) = {name: j for j, name in enumerate(features)}, shape
    rows = _read_rows(path, n_columns, positions)
    if len(rows) <= 2 and rows[-1][-1].lower() == "none":
        return None
    header, rows = _split_header(rows, shape, classes, positions)
    if any(len(row) != len(rows[0]) for row in rows):
        raise ValueError(f"The lines of {path.name} are not all of one length.")
    cells, labels = np.array(rows, dtype=object), [row[0] for row in rows]
    is_numbered = _count_up(labels, _ROW_PREFIXES) and cells.shape != (n_columns, n_rows)
    is_labelled = is_numbered or not all(map(_is_number, labels)) or labels[0] in positions
    is_labelled &= cells.shape[1] > n_columns
    values = _as_numbers(cells[:, int(is_labelled) :])
    if values.shape[1] != n_columns:
        return values
    values = values[:, _column_order(path, header, classes, n_columns)]
    unknown = [label for label in labels if label not in positions]
    if not is_labelled or (unknown and is_numbered):
        return values
    if unknown:
        wanted = "by the data's features" if positions else "1, 2, … or V1, V2, … in order"
        raise ValueError(f"The rows of {path.name} must be named {wanted}, not {some(unknown)}.")
    if len(set(labels)) < len(labels):
        raise ValueError(f"{path.name} repeats a feature.")
    theta = np.zeros(shape)
    theta[[positions[label] for label in labels]] = values
    return theta


def _read_rows(path: Path, n_columns: int, features: Collection[str]) -> list[list[str]]:
    """The cells of each line that is not a comment, less the empty one after a final delimiter."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"PAR1")) and b"\0" in data:  # A workbook, or Parquet.
        from msdacvx.readers.formats import read_matrix  # Slow to import.

        table = read_matrix(path, Options(), Log())
        rows = [table.names, *np.array(table.values).tolist()]
    else:
        lines = [line for line in lines_of(decode(data, None, [])) if line.strip(" \t,;")]
        lines = [line for line in lines if not line.lstrip().startswith("#")]
        has_comma_marks = n_columns == 1 and _is_one_column(path, lines, features)
        is_spaced = has_comma_marks or (lines and _SPACED.fullmatch(lines[-1].strip()))
        delimiter = " " if is_spaced else find_delimiter(lines[-1:])
        rows = [line.cells for line in split(path, lines, delimiter)]
    if not rows:
        raise ValueError(f"{path.name} is empty.")
    rows = [[cell.strip() for cell in row] for row in rows]
    return [row if row[-1] or len(row) == 1 else row[:-1] for row in rows]


def _is_one_column(path: Path, lines: list[str], features: Collection[str]) -> bool:
    """Whether a line such as 1,5 is one number, and not a row's label and a whole number."""
    lines = [line.strip() for line in lines if "," in line or _is_number(line)]
    if not any("," in line for line in lines):
        return False
    if not all(re.fullmatch(_WITH_COMMA, line) for line in lines):
        return False
    labels, commas, rests = zip(*(line.partition(",") for line in lines), strict=True)
    are_features = len(set(labels)) == len(labels) and all(label in features for label in labels)
    if not all(commas) or not (are_features or _count_up(labels)):
        return True
    # One or two numbers can look labelled by chance. Only many digits then show a fraction.
    if len(lines) <= 2 and max(map(len, rests)) <= 6:
        raise ValueError(
            f"In {path.name}, {lines[0]!r} could be one number, or a row's label and its value. "
            "Write the numbers with decimal points."
        )
    return len(lines) <= 2


def _split_header(
    rows: list[list[str]], shape: tuple[int, ...], classes: Sequence[str], features: Collection[str]
) -> tuple[list[str], list[list[str]]]:
    """The names of θ's columns, if it has any, and the rows below them."""
    (n_rows, n_columns), width = shape, len(rows[-1])

    def is_data(row: list[str]) -> bool:
        is_feature = row[0] in features and row[0] not in classes and not _is_number(row[0])
        # The numbers start at a row of full width: R's write.table gives the header one cell fewer.
        return is_feature or (len(row) >= width and any(map(_is_number, row)))

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows) - 1)
    if start == 0 and len(rows) > 1:  # A header of numbers differs from data only by these signs.
        names, has_labels = rows[0][-n_columns:], width > n_columns
        is_named = [has_labels and row[0] in features for row in rows[:2]]
        is_spare = len(rows) == n_rows + 1 or is_named == [False, True]
        could_head = set(names) <= set(classes) or _count_up(names, starts=(0, 1, 2))
        start = int((is_spare and could_head) or (has_labels and not rows[0][0]))
    headers = [row[-n_columns:] for row in rows[:start] if len(row) >= n_columns and row[-1]]
    return headers[-1] if headers else [], rows[start:]


def _column_order(path: Path, header: list[str], classes: Sequence[str], count: int) -> list[int]:
    """Where each class's column is. Columns with made-up names, or none, are taken as they come."""
    if header and sorted(header) == sorted(classes[1:]):
        return [header.index(name) for name in classes[1:]]
    names_classes = any(name in classes or is_number(name) for name in header)
    if classes and names_classes and not _count_up(header, starts=(0, 1, 2)):
        raise ValueError(
            f"The columns of {path.name} are headed {some(header)}, and θ's are for the classes "
            f"{some(classes[1:])}, since the reference is {classes[0]!r}."
        )
    return list(range(count))


def _count_up(
    labels: Sequence[str], prefixes: Sequence[str] = ("",), starts: Sequence[int] = (0, 1)
) -> bool:
    """Whether the labels only number their rows or columns, as 1, 2, 3 and V1, V2, V3 do."""
    return any(
        all(label == f"{prefix}{j}" for j, label in enumerate(labels, start))
        for prefix in prefixes
        for start in starts
    )


def _is_number(cell: str) -> bool:
    return is_number(cell) or _NOT_FINITE.fullmatch(cell) is not None


def _as_numbers(cells: np.ndarray) -> Floats:
    """Cells with a point or a comma as the decimal mark. Each must be a finite number."""
    text = Cells.of(cells)
    mark = "," if any(text.containing(",")) else "."
    numbers = parse(text, mark)
    for i, j in np.argwhere(np.isnan(numbers))[:1]:
        if mark == "," and "." in cells[i, j] and is_number(cells[i, j]):
            raise ValueError("θ's numbers hold both points and commas. Write them in one way.")
        raise ValueError(f"Row {i + 1} of θ holds {cells[i, j][:30]!r}, and not a finite number.")
    return numbers
