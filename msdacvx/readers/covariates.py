"""From a covariate's cells of text to numbers or categories."""

import re
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.model.covariates import are_batch_codes
from msdacvx.readers import numbers
from msdacvx.readers.cleaning import Table, settle_labels
from msdacvx.readers.matrix import Axis, Matrix
from msdacvx.readers.names import folded, matches, some
from msdacvx.readers.options import Options

_FEW = 12  # So few different values may be categories, even if most of them hold a number.
_WITH_UNIT = re.compile(rf"(?P<number>{numbers.NUMBER.pattern}) ?(?P<unit>[^\W\d]+|%)")
_BOOLEANS = {"true": "1", "false": "0"}


def read_covariates(table: Table, options: Options) -> dict[str, Any]:
    """Each covariate's values, as floats or as text. A note says how it was understood."""
    columns: dict[str, Any] = {}
    for name, cells in table.covariates.items():
        if name in table.names:
            raise ValueError(f"{name!r} names both a covariate and a feature. Rename one of them.")
        role = "is only adjusted for" if name in options.adjust_for else "also helps to predict"
        values = _numbers(name, table, options) if _is_numeric(name, cells, options) else None
        may_be_codes = name in options.adjust_for and name not in options.known_levels
        if values is not None and not (may_be_codes and are_batch_codes(values, name)):
            columns[name] = values
            kind = f"a number, from {values.min():g} to {values.max():g}"
        else:
            columns[name] = np.array(_levels(name, cells, options), dtype=object)
            levels = sorted(set(columns[name]))
            kind = f"categorical, with the levels {some(levels, 6)}"
            if name in options.adjust_for and all(map(numbers.is_number, levels)):
                kind = f"a batch, and so {kind}"
        table.notes.append(f"The covariate {name!r} was read as {kind}. It {role}.")
    return columns


def _is_numeric(name: str, cells: list[str], options: Options) -> bool:
    """Whether a column is meant as numbers, even if some of its cells are not."""
    if name in options.known_levels:
        return options.known_levels[name] is None
    if options.groups is not None and matches(options.groups, [name]):
        return False  # Groups, such as patients, are categories however they are written.
    distinct = set(map(_whole_number_spelling, cells))
    if all(map(numbers.is_number, distinct)):
        return True
    are_few = len(distinct) <= min(_FEW, len(cells) / 2)
    numeric = sum(map(numbers.is_number, set(_without_unit(cells))))
    return not are_few and 2 * numeric > len(distinct)


def _without_unit(cells: list[str]) -> list[str]:
    """Cells such as "45 years" without their unit, if all have the same one."""
    found = [match for cell in cells if (match := _WITH_UNIT.fullmatch(cell))]
    if len(found) == len(cells) and len({folded(match["unit"]) for match in found}) == 1:
        return [match["number"] for match in found]
    return cells


def _numbers(name: str, table: Table, options: Options) -> Floats:
    cells = [_BOOLEANS.get(cell.lower(), cell) for cell in _without_unit(table.covariates[name])]
    column = np.array(cells, dtype=object)[:, None]
    matrix = Matrix(column, Axis(), Axis())
    try:
        values = numbers.parse_cells(matrix, options)[:, 0]
        if np.isnan(values).any():  # A sample sheet need not have the table's decimal mark.
            values = numbers.parse_cells(matrix, Options())[:, 0]
    except ValueError as error:
        raise ValueError(f"In the covariate {name!r}: {error}") from None
    if np.isnan(values).any():
        i = int(np.isnan(values).argmax())
        raise ValueError(
            f"The covariate {name!r} is numeric, but for {table.sample(i)} it is "
            f"{cells[i][:40]!r}, which is not a number. Mend the file."
        )
    return values


def _levels(name: str, cells: list[str], options: Options) -> list[str]:
    """The cells' categories, spelt as a saved model knows them."""
    if known := options.known_levels.get(name):
        spellings = {folded(_whole_number_spelling(level)): level for level in known}
        return [
            cell if cell in known else spellings.get(folded(_whole_number_spelling(cell)), cell)
            for cell in cells
        ]
    cells, policy = list(map(_whole_number_spelling, cells)), options.policy("similar_labels")
    try:
        return list(map(str, settle_labels(cells, policy, options.notes)))
    except ValueError as error:
        raise ValueError(f"In the covariate {name!r}: {error}") from None


def _whole_number_spelling(cell: str) -> str:
    """Spreadsheets write the batch 1 also as 01 or 1.0."""
    match = re.fullmatch(r"([-+]?[0-9]{1,18})([.,]0{0,2})?", cell)
    return str(int(match[1])) if match else cell
