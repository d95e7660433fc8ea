"""Work out a grid's orientation, and which columns are labels, ids and features."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from msdacvx.files import numbers
from msdacvx.files.grid import Grid, folded, load, to_grid
from msdacvx.files.table import Options, Table, find, matches, some

# Gene symbols such as ID1 and BID must not match.
_ID_NAME = re.compile(
    r"|unnamed: \d+|\.\.\.1|index|row\.?names?|name|barcode|accession|(.*[ _.-])?id"
    r"|(sample|patient|subject|cell|case|donor|specimen)s?[ _.-]?(id|no|nr|number|name)?"
)


def read_sheet(options: Options, notes: list[str]) -> Grid | None:
    if options.samples is None or options.label is None:
        return None
    path = Path(options.samples)
    return to_grid(path, load(path, options.encoding, None, notes), options.label, notes)


def from_grid(grid: Grid, options: Options, notes: list[str]) -> Table:
    sheet = read_sheet(options, notes)
    in_rows = _genes_in_rows(grid, sheet, options)
    notes.append("Genes are in rows." if in_rows else "Samples are in rows.")
    if absent := [name for name in options.ignore if not matches(name, grid.header)]:
        notes.append(f"Not ignored, as there is no such column: {some(absent)}.")
    if in_rows:
        grid, options = _transpose(grid, options, notes), replace(options, id_column=None)
    names, label = grid.header, None
    if options.label is not None and sheet is None:
        if not matches(options.label, names):
            raise ValueError(
                f"There is no column {options.label!r}. There are: {some(names, 12)}. "
                "If the labels are in a separate file, pass it as --samples. " + " ".join(notes)
            )
        label = find(options.label, names, "column")
    named_id = None if options.id_column is None else find(options.id_column, names, "column")
    ignored = {j for name in options.ignore for j in matches(name, names)}
    wanted = None if options.features is None else set(options.features)
    candidates = [j for j in range(len(names)) if j != label and j != named_id and j not in ignored]
    likely_ids = {j for j in candidates if _is_id(names[j], grid.cells[:, j], j, wanted)}
    others = [
        j for j in candidates if j not in likely_ids and (wanted is None or names[j] in wanted)
    ]
    text = grid.cells[:, others]
    values = parse_cells(text, options.decimal, grid.delimiter)
    is_text = np.array(
        [wanted is None and _is_text(*column) for column in zip(text.T, values.T, strict=True)],
        bool,
    )
    aside = sorted(likely_ids | ignored | {others[j] for j in np.flatnonzero(is_text)})

    id_choices = [j for j in aside if j in likely_ids or len(set(grid.cells[:, j])) == len(text)]
    if sheet is not None:  # The ids are whichever column the sheet knows best.
        known = {cell.strip() for cell in sheet.cells.flat}
        id_choices = sorted(
            aside, key=lambda j: -len(known & {c.strip() for c in grid.cells[:, j]})
        )
    id_column = named_id if named_id is not None else next(iter(id_choices), None)
    ids = [str(i + 1) for i in range(len(text))]
    if id_column is not None:
        ids = [cell.strip() for cell in grid.cells[:, id_column]]
        if not in_rows:
            notes.append(f"Sample ids are in column {names[id_column] or id_column + 1!r}.")
    elif sheet is not None:
        raise ValueError(
            "No column names the samples, so the sheet cannot be joined. Pass --id-column."
        )
    if rest := [names[j] or j + 1 for j in aside if j != id_column]:
        notes.append(f"Set aside, as not features: {some(rest, 10)}.")
    labels = None if label is None else grid.cells[:, label].tolist()
    table = Table(values, [names[j] for j in others], ids, labels, text, grid.places, notes)
    if is_text.any():
        table.keep_features(np.flatnonzero(~is_text))
    if sheet is not None:
        join_sheet(table, sheet, options)
    return table


def parse_cells(text: np.ndarray, decimal: str | None, delimiter: str | None) -> np.ndarray:
    decimal = decimal or numbers.decimal_mark(text, delimiter)
    values = np.empty(text.shape)
    for j, column in enumerate(text.T):
        values[:, j] = numbers.parse(column.tolist(), decimal)
    return values


def join_sheet(table: Table, sheet: Grid, options: Options) -> None:
    """Take the labels from a sample sheet, by name."""
    assert options.label is not None
    label, ids = find(options.label, sheet.header, "column in the sample sheet"), set(table.ids)
    columns = [
        [cell.strip() for cell in column] for j, column in enumerate(sheet.cells.T) if j != label
    ]
    keys = max(columns, key=lambda column: len(ids & set(column)), default=[])
    if not ids & set(keys):
        raise ValueError(
            f"No column of the sample sheet has the table's sample names, {some(table.ids)}."
        )
    if any(column != keys and len(ids & set(column)) == len(ids & set(keys)) for column in columns):
        raise ValueError(
            "Two columns of the sample sheet hold the sample names, in different orders. "
            "Remove one."
        )
    for names, where in [(table.ids, "table"), (keys, "sample sheet")]:
        if repeated := [
            name for name, count in Counter(names).items() if count > 1 and name in ids
        ]:
            raise ValueError(f"The {where} names a sample more than once: {some(repeated)}.")
    labels = dict(zip(keys, sheet.cells[:, label], strict=True))
    table.labels = [labels.get(name, "") for name in table.ids]
    table.notes.append("Labels were joined from the sample sheet by name.")
    if absent := [name for name in keys if name not in ids]:
        table.notes.append(f"In the sheet but not in the table: {some(absent)}.")


def _genes_in_rows(grid: Grid, sheet: Grid | None, options: Options) -> bool:
    if options.genes_in is not None:
        return options.genes_in == "rows"
    header, first = set(grid.header) - {""}, {cell.strip() for cell in grid.cells[:, 0]}
    if sheet is not None:
        known = {cell.strip() for cell in sheet.cells.flat}
        for_rows, for_columns = len(known & header), len(known & first)
    elif options.label is not None:
        return not matches(options.label, grid.header) and bool(matches(options.label, list(first)))
    else:
        features = set(options.features or ())
        for_rows, for_columns = len(features & first), len(features & header)
    if for_rows and for_columns:
        raise ValueError(
            "The same names are in the header and in the first column. "
            "Settle it with --genes-in rows or --genes-in columns."
        )
    return for_rows > 0


def _transpose(grid: Grid, options: Options, notes: list[str]) -> Grid:
    """Columns of annotation, which would become samples, are set aside."""
    first = 0 if options.id_column is None else find(options.id_column, grid.header, "column")
    ignored = {j for name in options.ignore for j in matches(name, grid.header)}

    def is_sample(j: int) -> bool:
        filled = [cell.strip() for cell in grid.cells[:200, j] if not numbers.is_missing(cell)]
        return 2 * sum(bool(numbers.NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)

    rest = [j for j in range(len(grid.header)) if j != first]
    kept = [j for j in rest if j not in ignored and is_sample(j)]
    if aside := [grid.header[j] for j in sorted(set(rest) - set(kept))]:
        notes.append(f"Set aside, as not samples: {some(aside, 10)}.")
    order = [first, *kept]
    flipped = grid._replace(
        header=[grid.header[j] for j in order], cells=grid.cells[:, order]
    ).transposed()
    return flipped._replace(places=[f"column {j + 1}" for j in kept])


def _is_id(name: str, column: np.ndarray, position: int, wanted: set[str] | None) -> bool:
    if wanted is not None and name in wanted:
        return False
    if position > 2 and not _ID_NAME.fullmatch(folded(name)):
        return False
    cells = [cell.strip() for cell in column]
    if name == "" and position > 0:
        return False  # A feature that has lost its name is refused later.
    counts_up = len(cells) > 4 and cells[0].isdecimal() and len(cells[0]) < 19
    counts_up = counts_up and cells == [str(int(cells[0]) + i) for i in range(len(cells))]
    is_name = position == 0 and wanted is not None and not any(map(numbers.NUMBER.fullmatch, cells))
    return counts_up or is_name or bool(_ID_NAME.fullmatch(folded(name)))


def _is_text(cells: np.ndarray, values: np.ndarray) -> bool:
    """A column of words. One with any number in it is a feature with stray text instead."""
    if not np.isnan(values).all():
        return False
    filled = [cell for cell in cells if not numbers.is_missing(cell)]
    return bool(filled) and not any(map(numbers.DRESSED_NUMBER.fullmatch, filled))
