"""An xlsx worksheet, as rows of cells."""

import io
import warnings
from itertools import count
from pathlib import Path

from msdacvx.readers.delimited import Line, filled
from msdacvx.readers.names import matches
from msdacvx.readers.options import Log, Options
from msdacvx.readers.source import damage, refuse_too_many_cells


def worksheet_rows(
    path: Path, data: bytes, options: Options, log: Log, *, of_samples: bool
) -> list[Line]:
    import openpyxl

    option = "samples_sheet" if of_samples else "sheet"
    title, sheets = log.use(options, option), {}
    # openpyxl warns about styles and extensions, which do not matter here.
    with damage(path, "xlsx workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if title is None and options.known.flag(option) in book.sheetnames:
            title = options.known.flag(option)
        for page in book.worksheets:
            if title in (None, page.title):
                page.reset_dimensions()  # Some programs declare a sheet's size wrongly.
                texts = (["" if v is None else str(v) for v in row] for row in page.values)
                if rows := filled(path, map(Line.of, count(1), texts)):
                    sheets[page.title] = rows
    if len(sheets) > 1 and of_samples and (label := options.label):
        sheets = {
            name: rows
            for name, rows in sheets.items()
            if any(matches(label, row.cells) for row in rows[:20])
        }
    if len(sheets) != 1:
        flag = option.replace("_", "-")
        raise ValueError(f"Choose a worksheet that has data with --{flag}: {book.sheetnames}.")
    [(title, rows)] = sheets.items()
    if len(book.sheetnames) > 1:
        log.notes.append(f"Read the worksheet {title!r} of {path.name}.")
    width = max(row.width for row in rows)
    refuse_too_many_cells(path, width * len(rows))
    return [row.resized(width) for row in rows]
