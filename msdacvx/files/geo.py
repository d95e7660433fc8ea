"""GEO's series matrix and GDS SOFT files: lines of metadata, then a table with genes in rows."""

import csv
import re
from collections import defaultdict
from pathlib import Path

from msdacvx.files.grid import rectangle, split
from msdacvx.files.layout import join_sheet, parse_cells, read_sheet
from msdacvx.files.table import Options, Table, find, some

_BEGIN = re.compile(r"^!(dataset|series_matrix)_table_begin", re.MULTILINE)
Attributes = dict[str, dict[str, str]]  # For each key, each sample's value.


def is_geo(text: str) -> bool:
    return text.lstrip().startswith(("^DATA", "^SERIES", "!Series_", "!Sample_", "!series_matrix"))


def read_geo(path: Path, text: str, options: Options, notes: list[str]) -> Table:
    if not (begin := _BEGIN.search(text)):
        raise ValueError(
            f"{path.name} has no data table. Download the GDS SOFT file or the series matrix."
        )
    is_gds = begin[1] == "dataset"
    if (end := text.find(f"!{begin[1]}_table_end", begin.end())) < 0:
        raise ValueError(f"{path.name} is truncated: its table does not end. Download it again.")
    metadata = text[: begin.start()].splitlines()
    rows = split(path, "\n" * len(metadata) + text[begin.end() : end], "\t", quoted=not is_gds)
    if len(rows) < 2:
        raise ValueError(
            f"{path.name} has an empty table. GEO keeps such values in supplementary files."
        )
    # A full SOFT file has annotation after the samples, and its rows may end early.
    samples = [
        j
        for j, name in enumerate(rows[0][1])
        if j and (not is_gds or re.fullmatch(r"GSM\d+", name.strip()))
    ]
    width = max(samples, default=0) + 1
    grid = rectangle(
        [(number, row[:width] if is_gds else row) for number, row in rows], None, notes
    )
    cells, ids = grid.cells[:, samples].T, [grid.header[j] for j in samples]
    names = [name.strip() for name in grid.cells[:, 0]]
    notes.append(
        f"A GEO {'GDS SOFT file' if is_gds else 'series matrix'}: genes are in rows, named "
        "by ID_REF."
    )
    table = Table(
        parse_cells(cells, options.decimal or ".", None), names, ids, None, cells, None, notes
    )

    if (sheet := read_sheet(options, notes)) is not None:
        join_sheet(table, sheet, options)
    elif options.label is not None:
        attributes = _subsets(metadata) if is_gds else _characteristics(metadata, ids)
        keys = list(attributes)
        values = attributes[
            keys[find(options.label, keys, "subset type" if is_gds else "characteristic")]
        ]
        table.labels = [values.get(name, "") for name in ids]
        if clashes := [name for name in ids if "\n" in values.get(name, "")]:
            raise ValueError(
                f"These samples have more than one {options.label!r}: {some(clashes)}."
            )
        if lacking := [name for name in ids if not values.get(name)]:
            notes.append(f"Left out, as they have no {options.label!r}: {some(lacking)}.")
            table.keep_samples([i for i, name in enumerate(ids) if values.get(name)])
    return table


def _record(attributes: Attributes, key: str, sample: str, value: str) -> None:
    """Different values for one sample are joined by a line break, which no value can hold."""
    known = attributes[key.strip()].setdefault(sample.strip(), value.strip())
    if known != value.strip():
        attributes[key.strip()][sample.strip()] = f"{known}\n{value}"


def _subsets(lines: list[str]) -> Attributes:
    blocks: list[dict[str, str]] = [{}]
    for line in lines:
        if line.startswith("^"):
            blocks.append({})
        key, _, value = (part.strip() for part in line.partition("="))
        blocks[-1][key] = f"{blocks[-1][key]},{value}" if key in blocks[-1] else value
    attributes: Attributes = defaultdict(dict)
    for block in blocks:
        if "!subset_type" in block:
            for sample in block.get("!subset_sample_id", "").split(","):
                _record(
                    attributes, block["!subset_type"], sample, block.get("!subset_description", "")
                )
    return attributes


def _characteristics(lines: list[str], ids: list[str]) -> Attributes:
    """Each cell carries its own key: when a sample lacks one, its later ones move up a line."""
    rows = [
        next(csv.reader([line], delimiter="\t")) for line in lines if line.startswith("!Sample_")
    ]
    samples = next((row[1:] for row in rows if row[0] == "!Sample_geo_accession"), ids)
    attributes: Attributes = defaultdict(dict)
    for name, *cells in sorted(rows, key=lambda row: "characteristics" not in row[0]):
        for sample, cell in zip(samples, cells, strict=False):
            key, colon, value = cell.partition(":")
            if not (colon and "characteristics" in name):
                key, value = name.removeprefix("!Sample_"), cell
            if value.strip():
                _record(attributes, key, sample, value)
    return attributes
