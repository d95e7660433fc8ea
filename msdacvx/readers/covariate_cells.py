"""Whether a covariate's cells are meant as numbers, and which of them are missing."""

import re

from msdacvx.readers import numbers
from msdacvx.readers.names import folded, matches
from msdacvx.readers.options import Options

_FEW = 12  # So few different values may be categories, even if most of them hold a number.
_WITH_UNIT = re.compile(rf"(?P<number>{numbers.NUMBER.pattern}) ?(?P<unit>[^\W\d]+|%)")
BOOLEANS = {"true": "1", "false": "0"}


def lacking_values(name: str, cells: list[str], options: Options) -> list[int]:
    """The positions of blanks, and of words among numbers. Among categories, None is a level."""
    absent = set(filter(numbers.is_missing, cells))
    if is_numeric(name, [cell for cell in cells if cell not in absent], options):
        absent |= {cell for cell in cells if not _has_digit(cell) and cell.lower() not in BOOLEANS}
    return [i for i, cell in enumerate(cells) if cell in absent]


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def is_numeric(name: str, cells: list[str], options: Options) -> bool:
    """Whether a column is meant as numbers, even if some of its cells are not."""
    if name in options.known.levels:
        return options.known.levels[name] is None
    if options.groups is not None and matches(options.groups, [name]):
        return False  # Groups, such as patients, are categories however they are written.
    distinct = set(map(whole_number_spelling, cells))
    if all(map(numbers.is_number, distinct)):
        return True
    are_few = len(distinct) <= min(_FEW, len(cells) / 2)
    numeric = sum(map(numbers.is_number, set(without_unit(cells))))
    return not are_few and 2 * numeric > len(distinct)


def without_unit(cells: list[str]) -> list[str]:
    """Cells such as "45 years" without their unit, if all with a digit have the same one."""
    found = {cell: _WITH_UNIT.fullmatch(cell) for cell in cells if _has_digit(cell)}
    if len({match and folded(match["unit"]) for match in found.values()}) == 1:
        return [match["number"] if (match := found.get(cell)) else cell for cell in cells]
    return cells


def whole_number_spelling(cell: str) -> str:
    """Spreadsheets write the batch 1 also as 01 or 1.0."""
    match = re.fullmatch(r"([-+]?[0-9]{1,18})([.,]0{0,2})?", cell)
    return str(int(match[1])) if match else cell
