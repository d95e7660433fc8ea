"""Decide whether a table has its genes in rows or in columns.

The format may settle that. Otherwise we look for names that we know, in the header and down the
outer columns: a saved model's features, a sample sheet's samples, or the label.
"""

import re
from collections.abc import Iterable

from msdacvx.readers.headings import GENE_ANNOTATION, GENE_ID, is_named
from msdacvx.readers.matrix import Annotation, Axis, Matrix
from msdacvx.readers.names import matches, some
from msdacvx.readers.options import Options
from msdacvx.readers.sample_sheet import may_name_samples
from msdacvx.readers.spelling import sample_key

_MARGIN = 12  # Names are looked for in this many columns at either side.


def margins(matrix: Matrix) -> list[int]:
    width = matrix.cells.shape[1]
    return sorted({*range(min(_MARGIN, width)), *range(max(width - _MARGIN, 0), width)})


def genes_are_in_rows(matrix: Matrix, sheet: Axis | Annotation | None, options: Options) -> bool:
    if (stated := options.genes_in) is not None:
        return stated == "rows"
    header, known = matrix.columns.names, options.known_features
    if matrix.genes_in is not None:
        in_rows = matrix.genes_in == "rows"
        usual, other = (matrix.rows, matrix.columns) if in_rows else (matrix.columns, matrix.rows)
        # A model knows its genes, also in a file that has them the wrong way round.
        n_usual = max(len(known.intersection(each.values)) for each in usual.annotations)
        n_other = max(len(known.intersection(each.values)) for each in other.annotations)
        return in_rows != (n_other > 2 * n_usual)
    columns = [matrix.column(j) for j in margins(matrix)]
    if known:
        for_rows: float = max(len(known.intersection(column)) for column in columns)
        for_columns: float = len(known.intersection(header))
    elif isinstance(sheet, Axis):
        named = zip(margins(matrix), columns, strict=True)
        columns = [c for j, c in named if not is_named(GENE_ANNOTATION, header[j])] or columns[-1:]
        for_rows, for_columns = _sample_shares(header, columns, sheet, options)
    elif sheet is not None:
        return len(sheet.values) != len(matrix.cells) or is_named(GENE_ID, header[0])
    elif (label := options.label) is not None:
        return not matches(label, header) and any(matches(label, column) for column in columns)
    else:
        return is_named(GENE_ID, header[0])
    if 0 < max(for_rows, for_columns) < 2 * min(for_rows, for_columns):
        if (stated := options.recall("genes_in")) is not None:
            return stated == "rows"
        raise ValueError(
            "The same names are in the header and in a column. "
            "Settle it with --genes-in rows or --genes-in columns."
        )
    return for_rows > for_columns


def _sample_shares(
    header: list[str], columns: list[list[str]], sheet: Axis, options: Options
) -> tuple[float, float]:
    """The shares of the header, and of the likeliest column, that are samples in the sheet.

    Names that differ in punctuation count too, so that the join's refusal can show both spellings.
    """

    def loose(names: Iterable[str]) -> set[str]:
        return {re.sub(r"^x(?=\d)|[\W_]", "", sample_key(name)) for name in names} - {""}

    def share(names: list[str]) -> float:
        mine = loose(names)
        return max((len(mine & theirs) for theirs in keys), default=0) / min(len(names), 2 * size)

    others = sheet.besides(options.label)
    ids = [each for each in others if may_name_samples(sheet, each) or each.name == options.join_on]
    keys = [loose(each.values) for each in ids]
    size = len(sheet.names)
    # A column of counts holds small numbers by chance, and row numbers match any sheet's.
    plausible = [c for c in columns if len(set(c)) > len(c) / 2]
    worded = [c for c in plausible if not all(cell.replace(".", "").isdecimal() for cell in c)]
    for_rows, for_columns = share(header), max(map(share, worded), default=0)
    named = loose(header).intersection(set().union(*keys))
    if all(map(str.isdecimal, named)):
        for_columns = max(for_columns, *(share(c) for c in plausible if len(c) <= 4 * size), 0)
    if for_rows == for_columns == 0:
        shown = [name for name in header[1:] if not is_named(GENE_ANNOTATION, name)]
        theirs = max(sheet.annotations, key=lambda annotation: len(set(annotation.values)))
        raise ValueError(
            f"The sample sheet has names such as {some(theirs.stripped(), 3)}. None is in the "
            f"table's header, {some(shown, 3)}, or down a column, such as {some(columns[0], 3)}."
        )
    return for_rows, for_columns
