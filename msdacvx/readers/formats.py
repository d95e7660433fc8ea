"""Tell a file's format from its content, and hand it to that format's reader."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

from msdacvx.readers import arff, gct, geo
from msdacvx.readers.delimited import find_delimiter, lines_of, split, stated_delimiter
from msdacvx.readers.grid import rectangle
from msdacvx.readers.h5ad import read_h5ad
from msdacvx.readers.options import Log, Options
from msdacvx.readers.parquet import read_parquet
from msdacvx.readers.source import UNKNOWN_FORMAT, decode, read_bytes
from msdacvx.readers.table import Table
from msdacvx.readers.workbook import worksheet_rows

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Text that could pass for a table: Matrix Market, PDF, HTML, XML, JSON and GenePattern's RES.
_OTHER_TEXT = re.compile(
    rb'%%M|%PDF|\s*(<[!?]|<html|(\[\s*)?\{\s*")|Description\tAccession\t.*\t\t'
)
_MZTAB = re.compile(r"\s*(COM\t.*\s+)*+MTD\t(mzTab-|title|description)")


def read_matrix(path: Path, options: Options, log: Log) -> Table:
    content = read_content(path, options, log, of_samples=False)
    if not isinstance(content, Table):
        raise ValueError(f"{path.name} is a CLS file, which has only labels. Pass it as --samples.")
    return replace(content, log=log)


def read_content(path: Path, options: Options, log: Log, *, of_samples: bool) -> Table | pd.Series:
    """A file's table, or a CLS file's labels. ``of_samples`` says that it is the sample sheet."""
    notes = log.notes
    if path.is_file():  # Peeking would consume a pipe.
        with path.open("rb") as file:
            if file.read(8) == _HDF5:
                return read_h5ad(path, path, options, log)
    data = read_bytes(path)
    if _OTHER_TEXT.match(data):
        raise ValueError(UNKNOWN_FORMAT)
    # Names that should be in the header help to find it.
    has_labels = of_samples or not options.samples
    label = (options.label or options.known.flag("label")) if has_labels else None
    clues = label, frozenset() if of_samples else options.known.features
    # A CLS file needs no label, and no name in it confirms the table's header.
    is_positional = not has_labels and not (options.label or options.id_column or clues[1])
    if data.startswith(_HDF5):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "unpacked.h5ad").write_bytes(data)
            return read_h5ad(path, Path(folder, "unpacked.h5ad"), options, log)
    if data.startswith(b"PAR1") and b"\0" in data:  # PAR1 is also a gene.
        return read_parquet(path, data, notes)
    if data.startswith(b"PK\x03\x04"):
        rows = worksheet_rows(path, data, options, log, of_samples=of_samples)
        return rectangle(path, rows, *clues, notes, is_positional=is_positional)
    text = decode(data, log.use(options, "encoding"), notes, options.known.flag("encoding"))
    del data
    if _MZTAB.match(text):
        raise ValueError(
            f"{path.name} is an mzTab file, which holds several tables. Save the one to read as "
            "a file of its own: for proteins, the lines that start with PRH or PRT."
        )
    if geo.START.match(text):
        return geo.read_geo(path, text, notes, needs_values=not of_samples)
    lines = lines_of(text)
    if gct.GCT_START.match(text):
        return gct.read_gct(path, lines, notes)
    if gct.CLS_START.match(text):
        return gct.read_cls(path, lines, notes)
    if arff.START.match(text):
        return arff.read_arff(path, lines, notes)
    del text
    stated = None if of_samples else log.use(options, "delimiter")
    delimiter = find_delimiter(lines) if stated is None else stated_delimiter(stated)
    rows = split(path, lines, delimiter)
    del lines
    return rectangle(path, rows, *clues, notes, is_positional=is_positional, delimiter=delimiter)
