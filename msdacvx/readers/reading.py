"""`read_table`: from a researcher's file to X and y."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from msdacvx._utils import validation as validate
from msdacvx.readers import cleaning, numbers
from msdacvx.readers.covariates import read_covariates
from msdacvx.readers.formats import read_matrix
from msdacvx.readers.names import (
    counted,
    counts_up,
    note_respelt,
    pair_names,
    refuse_ambiguous,
    some,
)
from msdacvx.readers.options import Known, Log, Options
from msdacvx.readers.orientation import orient
from msdacvx.readers.patients import find_groups, spelt_alike
from msdacvx.readers.sample_pattern import suggestion
from msdacvx.readers.sample_sheet import join, listed_names, read_sheet
from msdacvx.readers.table import Table, renamed, stripped, text_frame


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
    zero_is_missing : bool
        Whether the values are MaxQuant's intensities, in which 0 stands for a gap.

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
    zero_is_missing: bool = False

    def __repr__(self) -> str:
        count = len(self.feature_names)
        total = max(count, self._n_features_in_file or 0)
        share = f"{count:,} of " if total > count else ""
        lines = [
            f"{counted(len(self.sample_ids), 'sample')} and {share}{counted(total, 'feature')}."
        ]
        if self.y is not None:
            classes, counts = (part.tolist() for part in np.unique(self.y, return_counts=True))
            sizes = [f"{label!r} ({n})" for label, n in zip(classes, counts, strict=True)]
            more = ", ..." if len(sizes) > 30 else ""
            lines.append(f"{counted(len(sizes), 'class')}: {', '.join(sizes[:30])}{more}.")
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
    flags = {name: value for name, value in given.items() if value is not None}
    known = Known(frozenset(flags.get("features", ())))
    return read_dataset(path, Options(**flags, known=known), Log())


def read_dataset(path: str | PathLike[str], options: Options, log: Log) -> Dataset:
    """The steps of reading: read, orient, join, parse and clean."""
    table = as_read = read_matrix(validate.file_path(path, "path"), options, log)
    sheet = read_sheet(options, log)
    spelt = _spellings_in_file(table, options)
    in_file = frozenset(spelt.get(name, name) for name in options.known.features)
    hints = replace(options, known=replace(options.known, features=in_file))
    try:
        table = join(orient(table, sheet, hints), sheet, hints)
        n_features = len(table.features)
        if options.features is not None:
            wanted = {spelt.get(name, name) for name in options.features}
            table.keep_features([j for j, name in enumerate(table.names) if name in wanted])
        if table.values.dtype == object:
            table.values, table.text = numbers.parse_cells(table, options), table.values
        log.refuse_unused(options)
        cleaning.clean(table, options)
    except ValueError as error:
        advice = not options.sample_pattern and suggestion(as_read, listed_names(sheet, options))
        if advice:
            raise ValueError(f"{error} {advice}") from None
        raise
    as_known = {theirs: ours for ours, theirs in spelt.items()}
    table.features = renamed(table.features, [as_known.get(name, name) for name in table.names])
    if options.features is None:
        return _dataset(table, options, None)
    # A file with none of the model's features is the wrong file, and nothing is imputed.
    _keep_only(table, options.features, may_lack=options.known.fills_gaps and bool(spelt))
    return _dataset(table, options, n_features)


def _spellings_in_file(table: Table, options: Options) -> dict[str, str]:
    """The file's name for each of the known features that it has."""
    known = options.known.features
    if not known:
        return {}
    needed = known if options.features is None else frozenset(options.features)
    frames = table.features, table.samples
    lists = [stripped(cells) for frame in frames for _, cells in frame.items()]
    if table.genes_in is None:
        for j in table.margins:
            if j == 0 or not all(map(numbers.is_number, table.values[:200, j])):
                lists.append(table.column(j))
    exact = [known.intersection(names) for names in lists]
    most = max(exact, key=len)
    if needed <= most:
        return {name: name for name in most}
    titles = {options.label, options.groups, options.known.flag("label"), *options.all_covariates}
    # Row numbers must not pass for the features X1, X2 and so on.
    pairings = [
        pair_names(sorted(known), (name for name in names if name in known or name not in titles))
        for names, found in zip(lists, exact, strict=True)
        if len(found) == len(most) and (found or names is lists[0] or not counts_up(names))
    ]
    partners, ambiguous = max(pairings, key=lambda pairing: len(pairing[0]))
    if doubtful := sorted(needed.intersection(ambiguous)):
        refuse_ambiguous(ambiguous[doubtful[0]], "feature")
    note_respelt({name: partners[name] for name in partners if name in needed}, table.notes)
    return {name: other for name, other in partners.items() if name not in ambiguous}


def _keep_only(table: Table, features: Sequence[str], *, may_lack: bool) -> None:
    """Put the features in the order asked for. One that the file may lack is then NaN."""
    present = set(table.names)
    if absent := [name for name in dict.fromkeys(features) if name not in present]:
        lack = f"The file lacks {len(absent)} of the features needed: {some(absent, 100)}."
        if not may_lack:
            raise ValueError(lack)
        table.notes.append(f"Warning: {lack} The predictions are less reliable without them.")
        values = table.values.toarray() if validate.is_sparse(table.values) else table.values
        table.values = np.hstack([values, np.full((len(table.ids), len(absent)), np.nan)])
        table.features, table.text = text_frame([("", [*table.names, *absent])]), None
    table.keep_features(pd.Index(table.names).get_indexer(pd.Index(features)))


def _dataset(table: Table, options: Options, n_features_in_file: int | None) -> Dataset:
    ids, names, notes = table.ids, table.names, table.notes
    if not ids or not (names or options.features == []):
        raise ValueError(" ".join(["No samples with numeric features are left.", *notes]))
    X, y, annotations = table.values, None, table.in_role("other")
    if table.labels is not None:
        y = cleaning.settle_labels(table.labels, options.similar_labels, notes)
    covariates = read_covariates(table, options)
    if validate.is_sparse(X) and not covariates:
        X = X.tocsr()
    else:  # Adjusting for covariates would fill in a sparse matrix anyway.
        X = X.toarray() if validate.is_sparse(X) else np.ascontiguousarray(X)
        X = pd.DataFrame(X, ids, names, copy=False)
        for name, values in covariates.items():
            X[name] = values
    groups = None if table.groups is None else spelt_alike(table.groups, notes)
    if groups is None and y is not None and not options.known.classes:
        groups = find_groups(ids, annotations, y, notes)
    texts, others = (tuple(names), tuple(ids), tuple(notes)), pd.DataFrame(annotations, ids)
    gaps = table.low_value, table.zero_is_missing
    return Dataset(X, y, *texts, groups, n_features_in_file, others, *gaps)
