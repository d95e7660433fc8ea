"""A θ from another program: a table with one row a feature and K-1 columns."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.readers.formats import read_matrix
from msdacvx.readers.names import some
from msdacvx.readers.numbers import NUMBER, parse_cells
from msdacvx.readers.options import Options


def read_theta(path: Path, names: Sequence[str], n_contrasts: int) -> Floats:
    """Read θ. Rows named by feature may come in any order, and rows of zeros may be left out."""
    matrix = read_matrix(path, Options())
    if matrix.genes_in is not None:
        raise ValueError(f"{path.name} holds data. θ must be a plain table, such as CSV.")
    cells, header = matrix.cells, matrix.columns.names
    if len(cells) == len(names) - 1 and all(map(NUMBER.fullmatch, header[-n_contrasts:])):
        cells = np.vstack([np.array(header, dtype=object), cells])  # There was no header.
    if cells.shape[1] not in (n_contrasts, n_contrasts + 1):
        raise ValueError(
            f"{path.name} has {cells.shape[1]} columns. θ needs {n_contrasts}, one for each class "
            "but the reference, after an optional column of feature names."
        )
    rows = parse_cells(replace(matrix, cells=cells[:, -n_contrasts:]), Options())
    if len(gaps := np.argwhere(np.isnan(rows))):
        raise ValueError(f"Row {gaps[0, 0] + 1} of {path.name} is not all numbers.")
    given = [cell.strip() for cell in cells[:, 0]] if cells.shape[1] > n_contrasts else []
    positions = {name: j for j, name in enumerate(names)}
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
