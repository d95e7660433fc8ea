"""Writing files whole or not at all, and CSV that a spreadsheet will not run."""

import csv
import io
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any


def refuse_overwrite(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise FileExistsError(
                f"{folder / name} exists. Pass --force (overwrite=True in Python) to replace it."
            )


def write_files(folder: Path, texts: Mapping[str, str], *, overwrite: bool) -> None:
    """Write to a temporary folder, then move the files into place. Others are left alone."""
    if not overwrite:
        refuse_overwrite(folder, texts)
    is_new = not folder.exists()
    staging = (folder.parent if is_new else folder) / f".msdacvx-{uuid.uuid4().hex}"
    staging.mkdir(parents=True)
    try:
        for name, text in texts.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            with (staging / name).open("w", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        if is_new:
            staging.rename(folder)
        else:
            for name in texts:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return stream.getvalue()


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", "\n")  # The writer quotes only its own line ending.
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t")
    return f"'{cell}" if is_formula else cell
