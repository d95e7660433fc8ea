"""Weka's ARFF. scipy's reader takes neither string attributes nor sparse rows."""

import re
from pathlib import Path

from msdacvx.readers.delimited import Line
from msdacvx.readers.grid import cells_of
from msdacvx.readers.source import refuse_too_many_cells
from msdacvx.readers.table import Table, plain_table

START = re.compile(r"(?:\s*+%[^\r\n]*+)*+\s*+@relation", re.IGNORECASE)
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[^\s,{{}}%]+")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_SPECIAL = re.compile(r"""['"{%]""")


def read_arff(path: Path, lines: list[str], notes: list[str]) -> Table:
    numbered = ((n, text) for n, line in enumerate(lines, 1) if (text := line.strip()))
    numbered = ((n, line) for n, line in numbered if line[0] != "%")
    header: list[str] = []
    defaults, levels, text_columns = [], {}, set()
    for number, line in numbered:
        if line.lower().startswith("@data"):
            break
        if line.lower().startswith("@relation"):
            continue
        if not (match := _ATTRIBUTE.fullmatch(line)) or match[2].lower().startswith("relational"):
            raise ValueError(f"Line {number} of {path.name} is not a plain ARFF attribute.")
        values = _tokens(match[2]) if match[2][0] == "{" else []
        if values:
            levels[len(header)] = {*values, ""}
        header.append(_unquoted(match[1]))
        # Levels of 0, 1 and 2 are ARFF's way to declare a Boolean or a genotype: a feature.
        if match[2].lower().startswith(("string", "date")) or set(values) - {"0", "1", "2"}:
            text_columns.add(header[-1].strip())
        defaults.append(values[0] if values else "0")  # What a sparse row leaves out.
    rows: list[Line] = []
    for number, line in numbered:
        refuse_too_many_cells(path, (len(rows) + 1) * len(header))
        if "{" in re.sub(rf"{_QUOTED}|%.*", "", line)[1:]:
            raise ValueError(f"Line {number} gives its sample a weight, which MSDA cannot use.")
        row = _tokens(line)
        rows.append(
            Line.of(number, _densified(number, line, row, defaults) if line[0] == "{" else row)
        )
    if not header or not rows:
        raise ValueError(f"{path.name} is truncated: it has no attributes, or no data.")
    cells, places = cells_of(rows, len(header))
    for j, allowed in levels.items():
        for cell, place in zip(cells[:, j], places, strict=True):
            if cell not in allowed:
                raise ValueError(f"In {place}, {cell[:40]!r} is not a level of {header[j]!r}.")
    notes.append("An ARFF file.")
    return plain_table(header, cells, places, decimal=".", text_columns=frozenset(text_columns))


def _tokens(line: str) -> list[str]:
    """The values on a line. ARFF's missing value, ?, becomes a blank."""
    if not _SPECIAL.search(line):  # Most lines have no quote, brace or comment, and split quickly.
        return ["" if token == "?" else token for token in line.replace(",", " ").split()]
    tokens = (token for token in _TOKEN.findall(line) if token[0] != "%")
    return ["" if token == "?" else _unquoted(token) for token in tokens]


def _unquoted(token: str) -> str:
    if len(token) < 2 or token[0] not in "'\"" or token[-1] != token[0]:
        return token
    escapes = {"n": "\n", "t": "\t", "r": "\r"}
    return re.sub(r"\\(.)", lambda match: escapes.get(match[1], match[1]), token[1:-1])


def _densified(number: int, line: str, tokens: list[str], defaults: list[str]) -> list[str]:
    row, positions = list(defaults), tokens[::2]
    in_range = all(re.fullmatch("[0-9]{1,9}", j) and int(j) < len(row) for j in positions)
    if "}" not in line or len(tokens) % 2 or not in_range or len(set(positions)) < len(positions):
        raise ValueError(f"Line {number} is not a sparse row of {len(row)} attributes.")
    for position, value in zip(positions, tokens[1::2], strict=True):
        row[int(position)] = value
    return row
