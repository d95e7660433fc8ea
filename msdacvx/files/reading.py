"""`read_table`: from a researcher's file to X and y."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msdacvx import _validation as validate
from msdacvx.files import cleaning
from msdacvx.files.geo import is_geo, read_geo
from msdacvx.files.grid import load, to_grid
from msdacvx.files.h5ad import is_h5ad, read_h5ad
from msdacvx.files.layout import from_grid
from msdacvx.files.table import Options, Table, some


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """What `read_table` read. Its ``repr`` says what was understood.

    Attributes
    ----------
    X : DataFrame of shape (n, p)
        A sparse matrix instead, from a sparse .h5ad file.
    y : ndarray of shape (n,) or None
        The labels, if any were read.
    feature_names, sample_ids : tuple of str
        The names of X's columns, and of its rows.
    notes : tuple of str
        What was assumed, changed or set aside.
    groups : ndarray of shape (n,) or None
        Each sample's group, if they were asked for.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import msdacvx as mx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "data.csv")
    ...     pd.DataFrame({"kind": ["a", "b"], "g1": [1.5, 3.5]}, ["s1", "s2"]).to_csv(path)
    ...     data = mx.read_table(path, label="kind")
    >>> data.sample_ids, data.feature_names
    (('s1', 's2'), ('g1',))
    """

    X: Any
    y: Any
    feature_names: tuple[str, ...]
    sample_ids: tuple[str, ...]
    notes: tuple[str, ...]
    groups: Any = None

    def __repr__(self) -> str:
        lines = [f"{len(self.sample_ids):,} samples and {len(self.feature_names):,} features."]
        if self.y is not None:
            classes, counts = (part.tolist() for part in np.unique(self.y, return_counts=True))
            shown = [
                f"{label!r} ({count})" for label, count in zip(classes[:30], counts, strict=False)
            ]
            lines.append(
                f"{len(classes)} classes: {', '.join(shown)}{', ...' * (len(classes) > 30)}."
            )
        return "\n".join([*lines, *self.notes])


def read_table(
    path: str | PathLike[str],
    label: str | None = None,
    *,
    samples: str | PathLike[str] | None = None,
    genes_in: str | None = None,
    id_column: str | None = None,
    ignore: Sequence[str] = (),
    missing: str = "refuse",
    repeats: str = "refuse",
    similar_labels: str = "refuse",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    features: Sequence[str] | None = None,
) -> Dataset:
    """Read delimited text (also gzipped), xlsx, a GEO series matrix or GDS SOFT file, or .h5ad.

    Parameters
    ----------
    path : str or path
        The file.
    label : str, optional
        The column of class labels; for GEO, the characteristic or subset type.
    samples : str or path, optional
        A sample sheet that holds the label column. It is joined by sample name.
    genes_in : {"rows", "columns"}, optional
        Where the features lie. By default it is inferred.
    id_column : str, optional
        The column that names the rows.
    ignore : list of str, optional
        Columns to set aside.
    missing : {"refuse", "impute", "drop-features", "drop-samples", "keep"}, default "refuse"
        For cells that are not numbers. "impute" uses the feature's mean, and "keep" leaves NaN.
    repeats : {"refuse", "first", "mean"}, default "refuse"
        For repeated feature names.
    similar_labels : {"refuse", "merge", "keep"}, default "refuse"
        For labels such as 01 and 1, or that differ only in case or spaces.
    decimal : {".", ","}, optional
        The decimal mark. By default it is inferred.
    encoding, sheet : str, optional
        The text encoding, and the worksheet of a workbook.
    features : list of str, optional
        Return only these, in this order. Faults in other features are then ignored.

    Returns
    -------
    Dataset
        With one row of X for each sample, whichever way round the file is.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large. Where the message names a command-line flag
        that settles it, use the keyword of that name.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import msdacvx as mx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "data.csv")
    ...     pd.DataFrame({"kind": list("aab"), "g1": [1.5, None, 3.5]}).to_csv(path, index=False)
    ...     data = mx.read_table(path, label="kind", missing="impute")
    >>> data.X["g1"].tolist(), data.y.tolist()
    ([1.5, 2.5, 3.5], ['a', 'a', 'b'])
    """
    validate.one_of(
        missing, "missing", ("refuse", "impute", "drop-features", "drop-samples", "keep")
    )
    validate.one_of(repeats, "repeats", ("refuse", "first", "mean"))
    validate.one_of(similar_labels, "similar_labels", ("refuse", "merge", "keep"))
    validate.one_of(genes_in or "rows", "genes_in", ("rows", "columns"))
    validate.one_of(decimal or ".", "decimal", (".", ","))
    ignore = [ignore] if isinstance(ignore, str) else ignore
    features = None if features is None else list(features)
    options = Options(label, samples, genes_in, id_column, ignore, decimal, encoding, features)
    table = _read(validate.file_path(path, "path"), sheet, options)

    if features is not None:
        wanted = set(features)
        table.keep_features([j for j, name in enumerate(table.names) if name in wanted])
    cleaning.refuse_rounded_integers(table)
    cleaning.settle_missing_labels(table, missing)
    cleaning.settle_missing_values(table, missing, keep_empty=features is not None)
    cleaning.settle_repeats(table, repeats)
    if features is not None:
        positions = {name: j for j, name in enumerate(table.names)}
        if absent := [name for name in features if name not in positions]:
            raise ValueError(
                f"The file lacks {len(absent)} of the features needed: {some(absent, 100)}."
            )
        table.keep_features([positions[name] for name in features])
    if not table.ids or not (table.names or features == []):
        raise ValueError(" ".join(["No samples with numeric features are left.", *table.notes]))
    y = (
        None
        if table.labels is None
        else cleaning.settle_labels(table.labels, similar_labels, table.notes)
    )
    X = table.values
    if not validate.is_sparse(X):
        X = pd.DataFrame(np.ascontiguousarray(X), table.ids, table.names)
    return Dataset(X, y, tuple(table.names), tuple(table.ids), tuple(table.notes))


def _read(path: Path, sheet: str | None, options: Options) -> Table:
    notes: list[str] = []
    if is_h5ad(path):
        table = read_h5ad(path, options, notes)
    elif isinstance(content := load(path, options.encoding, sheet, notes), str) and is_geo(content):
        table = read_geo(path, content, options, notes)
    else:
        # A name that should be in the header helps to find it.
        clue = options.label if options.samples is None else None
        clue = clue or next(iter(options.features or ()), None)
        return from_grid(to_grid(path, content, clue, notes), options, notes)
    if ignored := [name for name in table.names if name in options.ignore]:
        table.notes.append(f"Set aside: {some(ignored)}.")
        table.keep_features([j for j, name in enumerate(table.names) if name not in ignored])
    return table
