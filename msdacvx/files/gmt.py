"""GMT files of gene sets: a line for each, with its name, a description and its genes, by tabs."""

import csv
from pathlib import Path

from msdacvx._utils.errors import warn
from msdacvx.files.source import decode, read_bytes
from msdacvx.files.tables.delimited import lines_of


def read_gmt(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    sets: dict[str, list[str]] = {}
    notes: list[str] = []
    for number, line in enumerate(lines_of(decode(read_bytes(path), encoding, notes)), 1):
        if not line.strip() or line.startswith("#"):
            continue
        # A spreadsheet quotes some cells, and pads short lines with tabs.
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter="\t"))]
        if len(cells) < 2 or not cells[0] or "\t" in "".join(cells):
            raise ValueError(
                f"Line {number} of {path.name} is not a gene set. A GMT file has a name, a "
                "description and the genes on each line, separated by tabs."
            )
        if cells[0] in sets:
            raise ValueError(f"Line {number} of {path.name} repeats the set {cells[0]!r}.")
        sets[cells[0]] = [gene for gene in cells[2:] if gene]
    if not any(sets.values()):
        raise ValueError(f"{path.name} lists no genes. They start in a GMT file's third column.")
    for note in notes:
        warn(f"{path.name}: {note}")
    return sets
