"""GMT files of gene sets: a line for each, with its name, a description and its genes, by tabs."""

import re
from pathlib import Path

from msdacvx._utils.errors import warn
from msdacvx.readers.delimited import lines_of
from msdacvx.readers.source import decode, read_bytes


def _unquoted(cell: str) -> str:
    """GMT has no quoting, but a spreadsheet may put quotes around a whole cell."""
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"', cell)
    return quoted[1].replace('""', '"').strip() if quoted else cell


def read_gmt(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    sets: dict[str, list[str]] = {}
    notes: list[str] = []
    for number, line in enumerate(lines_of(decode(read_bytes(path), encoding, notes)), 1):
        if not line.strip() or line.startswith("#"):
            continue
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if len(cells) < 2 or not cells[0]:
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
