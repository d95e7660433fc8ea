"""AnnData files. A sparse matrix stays sparse."""

from pathlib import Path

import numpy as np
from scipy import sparse

from msdacvx import _validation as validate
from msdacvx.files.layout import join_sheet, read_sheet
from msdacvx.files.source import refuse_oversize
from msdacvx.files.table import Options, Table, find


def is_h5ad(path: Path) -> bool:
    if not path.is_file():  # Peeking would consume a pipe.
        return False
    with path.open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n"


def read_h5ad(path: Path, options: Options, notes: list[str]) -> Table:
    try:
        import h5py
        from anndata.io import read_elem
    except ImportError:
        raise ValueError("Reading .h5ad needs msdacvx's h5ad extra: pip install anndata.") from None

    try:
        with h5py.File(path, "r") as file:
            stored = file["X"]["data"] if isinstance(file["X"], h5py.Group) else file["X"]
            refuse_oversize(
                path, cells=stored.size // 5
            )  # Binary values need a fifth of the memory.
            X, obs, var = (read_elem(file[name]) for name in ("X", "obs", "var"))
            names, ids = list(map(str, var.index)), list(map(str, obs.index))
    except (KeyError, OSError, AttributeError, TypeError) as error:
        raise ValueError(f"{path.name} is not a readable AnnData file ({error}).") from None
    notes.append("An AnnData file: samples are in rows, and the values are its X.")
    if sparse.issparse(X) and np.isfinite((X := sparse.csr_array(X)).data).all():
        table = Table(X, names, ids, notes=notes)
    else:
        refuse_oversize(path, cells=X.shape[0] * X.shape[1] // 5)
        X = X.toarray() if sparse.issparse(X) else X
        values = np.array(validate.as_matrix(X) if X.size else X, dtype=float)
        values[np.isinf(values)] = np.nan
        table = Table(values, names, ids, notes=notes)
    if (sheet := read_sheet(options, notes)) is not None:
        join_sheet(table, sheet, options)
    elif options.label is not None:
        column = obs.iloc[:, find(options.label, list(map(str, obs.columns)), "column in obs")]
        table.labels = [
            "" if absent else str(v) for v, absent in zip(column, column.isna(), strict=True)
        ]
    return table
