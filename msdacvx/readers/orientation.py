"""Put a table's samples in rows, name them and the features, and set aside what is not data.

The format may say which way round it is. Otherwise we look for names that we know, in the header
and down the outer columns: a saved model's features, a sample sheet's samples, or the label.
In this module ``in_rows`` says that the file has its genes in rows.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from msdacvx.readers import annotations, headings, maxquant, numbers, sample_pattern
from msdacvx.readers.headings import is_named
from msdacvx.readers.names import find, matches, sample_key, some
from msdacvx.readers.options import Options
from msdacvx.readers.sample_sheet import listed_names, may_name_samples
from msdacvx.readers.table import Sheet, Table, beside, moved_first, stripped

_NUMERAL = re.compile(r"-?\.*\d[\d.]*+")


def orient(table: Table, sheet: Sheet, options: Options) -> Table:
    """The table with a row for each sample, and a column for each feature."""
    is_plain, labels_on_top = table.genes_in is None, _has_labels_on_top(table, sheet, options)
    in_rows = not labels_on_top and _genes_are_in_rows(table, sheet, options)
    table.notes.append("Genes are in rows." if in_rows or labels_on_top else "Samples are in rows.")
    if labels_on_top:  # Once turned, it is like any table with its samples in rows.
        title, table = table.names[0], table.annotating([0]).transposed()
        table = replace(table, samples=table.samples.set_axis([title], axis=1), kind="row")
    if table.genes_in and in_rows != (table.genes_in == "rows"):  # Not as the format prescribes.
        table = replace(table.transposed(), faults={}, may_be_blank=False)
    # Until the annotations are found, the table lies as it does in the file.
    table = table if is_plain else _with_cls_labels(table, sheet).transposed(when=in_rows)
    table, unmatched = _ignore(table, _ignored(options))
    if is_plain:
        table = annotations.separate(table, sheet, in_rows, options)
    else:
        table = table.transposed(when=in_rows)
    table = _named(table, in_rows, options)
    # What --ignore did not find among the file's columns, it looks for among its rows.
    table, unmatched = _ignore(table.transposed(when=not in_rows), unmatched)
    table = table.transposed(when=not in_rows)
    titles = [*table.titles, *(sheet.titles if isinstance(sheet, Table) else ())]
    if absent := [n for n in unmatched if n in options.ignore and not matches(n, titles)]:
        raise ValueError(
            f"There is no column or row {some(absent)} to --ignore. Check its spelling."
        )
    table.zero_is_missing = maxquant.zero_is_missing(table, options)
    table = sample_pattern.choose_samples(table, listed_names(sheet, options), options)
    table = _without_summaries(maxquant.without_flagged(table, options), in_rows, options)
    return _with_cls_labels(table, sheet) if is_plain else table


def _has_labels_on_top(table: Table, sheet: Sheet, options: Options) -> bool:
    """Whether the header is a row of labels, as in LEfSe's layout.

    A column of labels has the same first cell, but there the column repeats and not the header.
    """
    label = options.label or options.known.flag("label")
    if table.genes_in or options.genes_in == "columns" or sheet is not None or label is None:
        return False
    (first, *rest), column, known = table.names, table.column(0), options.known.features
    header_repeats = 1 < len(set(rest)) <= len(rest) / 2
    if not matches(label, [first]):  # LEfSe's subclasses, and then its ids, follow the header.
        id_rows = [i for i, cell in enumerate(column[:3]) if is_named(headings.SAMPLE_ID, cell)]
        has_ids = any(len(set(table.values[i, 1:])) == len(rest) for i in id_rows)
        return bool(first and header_repeats and has_ids and matches(label, column[:3]))
    if known:
        return known.isdisjoint(rest) and not known.isdisjoint(column)
    return options.genes_in == "rows" or (header_repeats and 2 * len(set(column)) > len(column))


def _genes_are_in_rows(table: Table, sheet: Sheet, options: Options) -> bool:
    if options.genes_in is not None:
        return options.genes_in == "rows"
    header, known, label = table.names, options.known.features, options.label
    if table.genes_in is not None:
        # A model knows its genes, also in a file that has them the wrong way round.
        n_usual, n_other = (
            max(len(known.intersection(cells.tolist())) for _, cells in frame.items())
            for frame in (table.features, table.samples)
        )
        return (table.genes_in == "rows") != (n_other > 2 * n_usual)
    columns = map(table.column, table.margins)  # Each is read only if it is needed.
    if known:
        for_rows: float = max(len(known.intersection(column)) for column in columns)
        for_columns: float = len(known.intersection(header))
    elif label is not None and sheet is None:
        return not matches(label, header) and any(matches(label, c) for c in columns)
    elif options.sample_pattern is not None:
        return sample_pattern.fits_header(
            options.sample_pattern, header, columns, listed_names(sheet, options)
        )
    elif isinstance(sheet, Table):
        usable = [j for j in table.margins if not is_named(headings.GENE_ANNOTATION, header[j])]
        usable = usable or [len(header) - 1]
        if len(table.samples) > max(4 * len(sheet.samples), 1000):
            # So many numbers cannot be the sheet's samples, and matching them would be slow.
            usable[1:] = [
                j for j in usable[1:] if not all(map(numbers.is_number, table.values[:200, j]))
            ]
        for_rows, for_columns = _sample_shares(header, [*map(table.column, usable)], sheet, options)
    else:
        labels_fit_rows = sheet is None or len(sheet) == len(table.samples)
        return not labels_fit_rows or is_named(headings.GENE_ID, header[0])
    if 0 < max(for_rows, for_columns) < 2 * min(for_rows, for_columns):
        if (stated := options.known.flag("genes_in")) is not None:
            return stated == "rows"
        raise ValueError(
            "The same names are in the header and in a column. "
            "Settle it with --genes-in rows or --genes-in columns."
        )
    return for_rows > for_columns


def _sample_shares(
    header: list[str], columns: list[list[str]], sheet: Table, options: Options
) -> tuple[float, float]:
    """The shares of the header, and of the likeliest column, that are samples in the sheet.

    Names that differ in punctuation count too, so that the join's refusal can show both spellings.
    """

    def loose(names: Iterable[str]) -> set[str]:
        return {re.sub(r"^x(?=\d)|[\W_]", "", sample_key(name)) for name in set(names)} - {""}

    def share(names: list[str]) -> float:
        mine = loose(names)
        return max((len(mine & theirs) for theirs in keys), default=0) / min(len(names), 2 * size)

    keys = [
        loose(sheet.annotation(j))
        for j in sheet.besides(options.label)
        if may_name_samples(sheet, j) or sheet.titles[j] == options.join_on
    ]
    size = len(sheet.samples)
    # A column of counts holds small numbers by chance, and row numbers match any sheet's.
    plausible = [c for c in columns if len(set(c)) > len(c) / 2]
    worded = [c for c in plausible if not all(map(_NUMERAL.fullmatch, c))]
    for_rows, for_columns = share(header), max(map(share, worded), default=0)
    named = loose(header).intersection(set().union(*keys))
    if all(map(str.isdecimal, named)):
        for_columns = max([for_columns, *(share(c) for c in plausible if len(c) <= 4 * size)])
    if for_rows == for_columns == 0:
        if any(share(list(set(column))) >= 0.5 for column in columns if column not in plausible):
            return 0, 1  # A column repeats the samples' names, as in a long table.
        shown = [name for name in header[1:] if not is_named(headings.GENE_ANNOTATION, name)]
        theirs = sheet.annotation(int(np.argmax(sheet.samples.nunique())))
        raise ValueError(
            f"The sample sheet has names such as {some(theirs, 3)}. None is in the "
            f"table's header, {some(shown, 3)}, or down a column, such as {some(columns[0], 3)}."
        )
    return for_rows, for_columns


def _with_cls_labels(table: Table, sheet: Sheet) -> Table:
    if not isinstance(sheet, pd.Series):
        return table
    if len(sheet) != len(table.samples):
        raise ValueError(
            f"The CLS file labels {len(sheet)} samples, but the table has {len(table.samples)}."
        )
    return replace(table, samples=beside(table.samples, sheet.to_frame()))


def _ignored(options: Options) -> list[str]:
    """The names given to --ignore, now or when a saved model's training file was read."""
    recalled = options.known.flags.get("ignore")
    recalled = list(map(str, recalled)) if isinstance(recalled, list) else []
    return [*options.ignore, *(name for name in recalled if name not in options.known.features)]


def _ignore(table: Table, names: list[str]) -> tuple[Table, list[str]]:
    """Drop the columns with these names. Also returns the names that matched no column."""
    header = table.names
    found = {name: matches(name, header) for name in names}
    if positions := sorted({j for part in found.values() for j in part}):
        table.notes.append(f"Set aside, as asked: {some([header[j] for j in positions], 10)}.")
    if len(positions) == len(header):
        raise ValueError("No samples with numeric features are left.")
    return table.without_features(positions), [name for name in names if not found[name]]


def _named(table: Table, in_rows: bool, options: Options) -> Table:
    """Choose the annotations that name the features and the samples."""
    features, title = table.features, options.id_column
    if known := options.known.features:
        n_known = [len(known.intersection(stripped(cells))) for _, cells in features.items()]
        features = moved_first(features, int(np.argmax(n_known)))
    if title is None:
        return replace(table, features=features)
    # --id-column names the file's rows, unless only the file's columns have that annotation.
    titles, of_samples = list(features.columns), matches(title, table.titles)
    if matches(title, titles) and (in_rows or not of_samples):
        return replace(table, features=moved_first(features, find(title, titles, "column")))
    if not of_samples:
        shown = some([name for name in (*titles, *table.titles) if name], 20)
        raise ValueError(f"There is no column {title!r} to take names from, only {shown}.")
    if options.label is not None and options.samples is None and matches(title, [options.label]):
        raise ValueError(f"{title!r} cannot hold both the labels and the ids.")
    return replace(table.named_from(table.locate(title)), features=features, named_by="flag")


def _without_summaries(table: Table, in_rows: bool, options: Options) -> Table:
    """Drop the totals, means and counts of unassigned reads that tools add to a table."""
    names, ids = table.names, table.ids

    def is_summary(j: int) -> bool:
        if is_named(headings.UNASSIGNED, names[j]):
            return True
        if in_rows:
            return is_named(headings.SUMMARY, names[j])
        return is_named(headings.TOTAL, names[j]) and _is_total(table, j)

    known, last_rows = options.known.features, range(len(ids))[-3:]
    aside = [j for j, name in enumerate(names) if name not in known and is_summary(j)]
    footers = [i for i in last_rows if is_named(headings.SUMMARY, ids[i])]
    if summaries := [*(names[j] for j in aside), *(ids[i] for i in footers)]:
        table.notes.append(f"Set aside, as summaries of the rest: {some(summaries, 10)}.")
    ways = [name for name in ids if name in headings.STRANDS or name.endswith("_unstranded")]
    if len(ways) > 1:
        raise ValueError(
            f"The columns {some(ways, 6)} are STAR's counts of one sample in several ways. Keep "
            "the one that suits the library, by passing each of the others to --ignore."
        )
    return table.without_features(aside).without_samples(footers)


def _is_total(table: Table, position: int) -> bool:
    """Whether a column sums the others. If not, one called total may be a measurement."""
    if table.values.dtype != object:
        return False
    values = numbers.parse(table.values[:20], ".")
    return bool(np.allclose(np.nansum(values, axis=1), 2 * values[:, position], rtol=1e-3))
