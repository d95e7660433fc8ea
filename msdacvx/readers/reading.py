"""`read_table`: from a researcher's file to X and y."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from msdacvx._utils import validation as validate
from msdacvx.readers import cleaning
from msdacvx.readers.assembly import assemble
from msdacvx.readers.covariates import read_covariates
from msdacvx.readers.formats import read_matrix
from msdacvx.readers.known_features import spellings_in_file
from msdacvx.readers.names import some
from msdacvx.readers.options import Options
from msdacvx.readers.patients import find_groups
from msdacvx.readers.sample_pattern import oriented_by_pattern, suggestion
from msdacvx.readers.sample_sheet import read_sheet


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """What `read_table` read. Its ``repr`` says what was understood.

    Attributes
    ----------
    X : DataFrame of shape (n, p)
        Any covariates follow the features, as further columns. Without covariates, a sparse .h5ad
        file gives a sparse matrix instead.
    y : ndarray of shape (n,) or None
        The labels, if any were read.
    feature_names, sample_ids : tuple of str
        The names of X's features, and of its rows.
    notes : tuple of str
        What was assumed, changed or set aside.
    groups : ndarray of shape (n,) or None
        Each sample's group: the column asked for, or else a patient or an id that repeats. Pass it
        to a classifier's ``fit``.
    annotations : DataFrame
        The text of the other columns that describe the samples, in the table or the sample sheet.
    low_value : float or None
        What ``missing="low"`` fills in. Fill the gaps of new samples with the same value.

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
    _n_features_in_file: int | None = None  # Set when only some features were asked for.
    annotations: Any = field(default_factory=pd.DataFrame)
    low_value: float | None = None

    def __repr__(self) -> str:
        count, total = len(self.feature_names), self._n_features_in_file
        share = f"{count:,} of {total:,}" if total and total > count else f"{count:,}"
        lines = [f"{len(self.sample_ids):,} samples and {share} features."]
        if self.y is not None:
            classes, counts = (part.tolist() for part in np.unique(self.y, return_counts=True))
            sizes = [f"{label!r} ({n})" for label, n in zip(classes, counts, strict=True)]
            more = ", ..." if len(sizes) > 30 else ""
            lines.append(f"{len(sizes)} classes: {', '.join(sizes[:30])}{more}.")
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
    groups: str | None = None,
    layer: str | None = None,
    samples_sheet: str | None = None,
    join_on: str | None = None,
    unlabelled: str = "refuse",
    unnamed: str = "refuse",
    covariates: Sequence[str] = (),
    adjust_for: Sequence[str] = (),
    sample_pattern: str | None = None,
    delimiter: str | None = None,
) -> Dataset:
    """Read a table of samples and features, whichever way round it is.

    Parameters
    ----------
    path : str or path
        Delimited text, xlsx, GCT, Parquet, ARFF, h5ad, or a GEO series matrix or GDS SOFT file. It
        may be packed by gzip, bz2, xz or zip.
    label : str, optional
        The column of class labels; for GEO, the characteristic or subset type.
    samples : str or path, optional
        A sample sheet that holds the label column. It is joined by sample name, and may be a GEO
        series matrix. A CLS file labels the samples in order, and needs no ``label``.
    genes_in : {"rows", "columns"}, optional
        Where the features lie. By default it is inferred.
    id_column : str, optional
        The column that names the rows.
    ignore : list of str, optional
        Columns, or rows, to set aside. A name that the files lack is refused.
    missing : {"refuse", "impute", "low", "drop-features", "drop-samples", "keep"}
        For cells that are not numbers. By default they are refused. "impute" uses the feature's
        mean, "low" a value just below the whole table's least, and "keep" leaves NaN.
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
    groups : str, optional
        A column to return as ``groups``. By default a patient or an id that repeats is found.
    layer : str, optional
        For h5ad: "X", "raw" or the name of a layer.
    samples_sheet, join_on : str, optional
        The worksheet of ``samples``, and its column of sample names. By default they are inferred.
    unlabelled : {"refuse", "drop", "keep"}, default "refuse"
        For samples with no label. "keep" takes a word such as unknown, None or NA for a class.
    unnamed : {"refuse", "drop"}, default "refuse"
        For features with no name.
    covariates, adjust_for : list of str, optional
        Columns of the table, of ``samples`` or of the samples' annotations. They become the last
        columns of X, ready for a classifier's options of the same names. Text is categorical, and
        so are whole-number batch codes in ``adjust_for``.
    sample_pattern : str, optional
        A regular expression that matches the whole of each sample's heading, such as
        ``"LFQ intensity (.*)"``. Its group gives the sample's name. The rest are set aside.
    delimiter : str, optional
        The character between the cells of a text table, or "tab". By default it is inferred.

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
    given = {name: value for name, value in locals().items() if name != "path"}
    for name in ("ignore", "covariates", "adjust_for"):
        columns = () if given[name] is None else given[name]
        given[name] = [columns] if isinstance(columns, str) else list(columns)
    given["features"] = None if features is None else list(features)
    return read_dataset(path, Options(**given, known_features=frozenset(given["features"] or ())))


def _read_clean_table(path: str | PathLike[str], options: Options) -> cleaning.Table:
    """The table, with its features spelt as the model or the caller knows them."""
    matrix, sheet = read_matrix(validate.file_path(path, "path"), options), read_sheet(options)
    spelt, features = spellings_in_file(matrix, options), options.features
    as_in_file = replace(
        oriented_by_pattern(matrix, sheet, options),
        known_features=frozenset(spelt.get(name, name) for name in options.known_features),
        features=features and [spelt.get(name, name) for name in features],
    )
    try:
        table = assemble(matrix, sheet, as_in_file)
        options.refuse_unused()
        cleaning.clean(table, options)
    except ValueError as error:
        if advice := suggestion(matrix, sheet, options):
            raise ValueError(f"{error} {advice}") from None
        raise
    as_known = {theirs: ours for ours, theirs in spelt.items()}
    table.names = [as_known.get(name, name) for name in table.names]
    if features is not None:
        # A file with none of the model's features is the wrong file, and nothing is imputed.
        _keep_only(table, features, may_lack=options.may_lack_features and bool(spelt))
    return table


def _keep_only(table: cleaning.Table, features: Sequence[str], *, may_lack: bool) -> None:
    present = set(table.names)
    if absent := [name for name in features if name not in present]:
        lack = f"The file lacks {len(absent)} of the features needed: {some(absent, 100)}."
        if not may_lack:
            raise ValueError(lack)
        table.notes.append(f"Warning: {lack} The predictions are less reliable without them.")
        values = table.values.toarray() if validate.is_sparse(table.values) else table.values
        table.values = np.hstack([values, np.full((len(table.ids), len(absent)), np.nan)])
        table.names, table.text = [*table.names, *absent], None
    positions = {name: j for j, name in enumerate(table.names)}
    table.keep_features([positions[name] for name in features])


def read_dataset(path: str | PathLike[str], options: Options) -> Dataset:
    table, features = _read_clean_table(path, options), options.features
    if not table.ids or not (table.names or features == []):
        raise ValueError(" ".join(["No samples with numeric features are left.", *table.notes]))
    X, y = table.values, None
    if table.labels is not None:
        y = cleaning.settle_labels(table.labels, options.policy("similar_labels"), table.notes)
    covariates = read_covariates(table, options)
    if validate.is_sparse(X) and not covariates:
        X = X.tocsr()
    else:  # Adjusting for covariates would fill in a sparse matrix anyway.
        X = X.toarray() if validate.is_sparse(X) else np.ascontiguousarray(X)
        X = pd.DataFrame(X, table.ids, table.names)
        for name, values in covariates.items():
            X[name] = values
    groups = None if table.groups is None else np.array(table.groups, dtype=object)
    if groups is None and y is not None and not options.known_classes:
        groups = find_groups(table.ids, table.annotations, y, table.notes)
    total = None if features is None else table.n_features_in_file
    names, ids, notes = tuple(table.names), tuple(table.ids), tuple(table.notes)
    annotations = pd.DataFrame(table.annotations, table.ids)
    return Dataset(X, y, names, ids, notes, groups, total, annotations, table.low_value)
