"""GEO's series matrix and GDS SOFT files: lines of metadata, then a table with genes in rows."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from msdacvx.readers.delimited import Line, filled, lines_of
from msdacvx.readers.geo_samples import Attribute, characteristics, sample_lines, subsets
from msdacvx.readers.grid import cells_of, trim_header
from msdacvx.readers.names import some
from msdacvx.readers.table import Table, plain_table, text_frame

START = re.compile(r'(?i)\s*"?(\^(database|dataset|series|platform|sample)\b|!(series|sample)_)')
_FAMILY = re.compile(r"^\^(series|platform|sample)\b", re.I | re.MULTILINE)
_HEADER = re.compile(r'"?ID_REF"?\s*\t')


def read_geo(path: Path, text: str, notes: list[str], *, needs_values: bool) -> Table:
    is_gds = text.lstrip().startswith("^")
    if is_gds and _FAMILY.search(text, 0, 2**20) and "\n^dataset" not in text[: 2**20].lower():
        raise ValueError(
            f"{path.name} is a GEO family SOFT file, which is not read. Download the series "
            "matrix, or convert it with GEOparse or GEOquery."
        )
    # A carriage return within a line is part of a cell.
    lines = text.split("\n") if text.count("\n") > 2 else lines_of(text)
    start = next((i for i, line in enumerate(lines) if _HEADER.match(line)), len(lines))
    stop = next((i for i in range(start, len(lines)) if _is_marker(lines[i], "end")), len(lines))
    metadata, has_end = lines[:start], stop < len(lines)
    if not has_end and any(_is_marker(line, "begin") for line in metadata):
        raise ValueError(f"{path.name} is truncated: its table does not end. Download it again.")
    rows = filled(path, (Line.of(i + 1, _cells(lines[i], is_gds)) for i in range(start, stop)))
    if len(rows) < 2 and needs_values:
        raise ValueError(
            f"{path.name} has no values. GEO keeps those of RNA-seq in supplementary files: fit "
            "such a count table, and pass this file as --samples."
        )
    if is_gds and rows:
        table = _dataset(path, metadata, rows, has_end, notes)
    else:
        table = _series(path, metadata, rows, notes)
    if needs_values:
        notes.append(f"A GEO {'GDS SOFT file' if is_gds else 'series matrix'}.")
    return table


def _is_marker(line: str, which: str) -> bool:
    return line[:1] == "!" and f"_table_{which}" in line[:30].lower()


def _cells(line: str, literal: bool) -> list[str]:
    cells = line.rstrip("\r").split("\t")
    if not literal and '"' in line:
        last = line.count("\t", 0, line.rindex('"')) + 1
        cells[:last] = [cell.strip().removeprefix('"').removesuffix('"') for cell in cells[:last]]
    return cells


def _table(header: list[str], body: list[Line]) -> Table:
    trim_header(header, 1)
    cells, places = cells_of(body, len(header))
    return plain_table(header, cells, places, genes_in="rows", delimiter="\t", decimal=".")


def _dataset(
    path: Path, metadata: list[str], rows: list[Line], has_end: bool, notes: list[str]
) -> Table:
    """A GDS SOFT file's table, with its subsets as annotations of the samples."""
    header = rows[0].cells
    samples = [j for j, name in enumerate(header) if re.fullmatch(r"GSM\d+", name.strip())]
    # A full SOFT file has annotation after the samples, and its rows may end early.
    needed, width = max(samples, default=0) + 1, len(header)
    body = [
        line.resized(width) if needed <= min(line.width, width - 1) else line for line in rows[1:]
    ]
    table = _table(header, body)
    table = table.annotating(np.delete(np.arange(len(header)), samples).tolist()).transposed()
    for what, found in (("sample", len(samples)), ("feature", len(body))):
        declared = re.search(rf"(?m)^!dataset_{what}_count *= *([0-9]{{1,9}})", "\n".join(metadata))
        if declared and int(declared[1]) != found:
            message = f"{path.name} declares {int(declared[1]):,} {what}s, but has {found:,}."
            if what == "sample" or not has_end:
                raise ValueError(f"{message} Download it again.")
            notes.append(f"{message} Check that it is whole.")
    return _described(table, table.ids, subsets(metadata, table.ids), "subset type")


def _series(path: Path, metadata: list[str], rows: list[Line], notes: list[str]) -> Table:
    """A series matrix's table, with its characteristics as annotations of the samples."""
    lines = sample_lines([_cells(line, False) for line in metadata])
    listed = next((cells for name, cells in lines if name == "geo_accession"), None)
    if not rows and not listed:
        raise ValueError(f"{path.name} is truncated: it has no table, and lists no samples.")
    table = _table(rows[0].cells if rows else ["ID_REF", *(listed or ())], rows[1:])
    table = table.annotating([0]).transposed()
    ids = table.ids
    listed = listed or ids
    if differing := sorted(set(listed) ^ set(ids)):
        raise ValueError(
            f"{path.name} is damaged: its table and its metadata differ in {some(differing)}."
        )
    sizes = next((cells for name, cells in lines if name == "data_row_count"), [])
    declared = max((int(size) for size in sizes if re.fullmatch("[0-9]{1,9}", size)), default=0)
    if declared > len(rows) - 1 > 0:
        message = f"{path.name} declares {declared:,} rows, but has {len(rows) - 1:,}."
        notes.append(f"{message} Check that it is whole.")
    return _described(table, listed, characteristics(lines, listed), "characteristic")


def _described(table: Table, listed: list[str], attributes: list[Attribute], kind: str) -> Table:
    """The table with these attributes of its samples, which are in the order of ``listed``."""
    frame = text_frame([("", listed), *((title, values) for title, values, _ in attributes)])
    positions = {name: i for i, name in enumerate(listed)}
    samples = frame.iloc[[positions[name] for name in table.ids]]
    faults = {title: fault for title, _, fault in attributes if fault}
    return replace(table, samples=samples, kind=kind, faults=faults, may_be_blank=True)
