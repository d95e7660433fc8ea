"""From a covariate's cells of text to numbers or categories."""

from typing import Any

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.model.covariates import are_batch_codes
from msdacvx.readers import numbers
from msdacvx.readers.cleaning import settle_labels
from msdacvx.readers.covariate_cells import (
    BOOLEANS,
    is_numeric,
    whole_number_spelling,
    without_unit,
)
from msdacvx.readers.names import folded, some
from msdacvx.readers.options import Options
from msdacvx.readers.table import Table, plain_table

_MOST_LEVELS = 0.8  # For each sample. With more, hardly any two samples can be compared.


def read_covariates(table: Table, options: Options) -> dict[str, Any]:
    """Each covariate's values, as floats or as text. A note says how it was understood."""
    columns: dict[str, Any] = {}
    for name, cells in table.covariates.items():
        if name in table.names:
            raise ValueError(f"{name!r} names both a covariate and a feature. Rename one of them.")
        role = "is only adjusted for" if name in options.adjust_for else "also helps to predict"
        values = _numbers(name, table, options) if is_numeric(name, cells, options) else None
        may_be_codes = name in options.adjust_for and name not in options.known.levels
        if values is not None and not (may_be_codes and are_batch_codes(values, name)):
            columns[name] = values
            kind = f"a number, from {values.min():g} to {values.max():g}"
        else:
            columns[name] = np.array(_levels(name, cells, options, table.notes), dtype=object)
            levels = sorted(set(columns[name]))
            if name not in options.known.levels:
                _refuse_own_levels(name, levels, len(cells))
            kind = f"categorical, with the levels {some(levels, 6)}"
            if name in options.adjust_for and all(map(numbers.is_number, levels)):
                kind = f"a batch, and so {kind}"
        table.notes.append(f"The covariate {name!r} was read as {kind}. It {role}.")
    return columns


def _refuse_own_levels(name: str, levels: list[str], n_samples: int) -> None:
    if len(levels) > max(5, _MOST_LEVELS * n_samples):
        raise ValueError(
            f"Nearly every sample has its own level of the covariate {name!r}: there are "
            f"{len(levels)} for {n_samples} samples, such as {some(levels, 3)}. Their effects "
            "cannot be estimated. Merge them into a few, such as months for dates, or give a "
            "number, such as days from the start."
        )


def _numbers(name: str, table: Table, options: Options) -> Floats:
    cells = [BOOLEANS.get(cell.lower(), cell) for cell in without_unit(table.covariates[name])]
    column = np.array(cells, dtype=object)[:, None]
    alone = plain_table([name], column, None)
    try:
        values = numbers.parse_cells(alone, options)[:, 0]
        if np.isnan(values).any():  # A sample sheet need not have the table's decimal mark.
            values = numbers.parse_cells(alone, Options())[:, 0]
    except ValueError as error:
        raise ValueError(f"In the covariate {name!r}: {error}") from None
    if np.isnan(values).any():
        i = int(np.isnan(values).argmax())
        raise ValueError(
            f"The covariate {name!r} is numeric, but for {table.sample(i)} it is "
            f"{cells[i][:40]!r}, which is not a number. Mend the file."
        )
    return values


def _levels(name: str, cells: list[str], options: Options, notes: list[str]) -> list[str]:
    """The cells' categories, spelt as a saved model knows them."""
    if known := options.known.levels.get(name):
        spellings = {folded(whole_number_spelling(level)): level for level in known}
        return [
            cell if cell in known else spellings.get(folded(whole_number_spelling(cell)), cell)
            for cell in cells
        ]
    cells, policy = list(map(whole_number_spelling, cells)), options.similar_labels
    try:
        return list(map(str, settle_labels(cells, policy, notes)))
    except ValueError as error:
        raise ValueError(f"In the covariate {name!r}: {error}") from None
