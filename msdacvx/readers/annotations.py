"""Find the columns of a plain table that are annotations, such as ids, rather than measurements.

CSV and its like do not mark such columns, so they are told by their headings and their contents.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msdacvx.readers import headings, numbers
from msdacvx.readers.headings import are_row_numbers, is_named
from msdacvx.readers.matrix import Annotation, Axis, Matrix
from msdacvx.readers.names import counts_up, find, matches, some
from msdacvx.readers.options import Options
from msdacvx.readers.orientation import margins
from msdacvx.readers.spelling import sample_key


def separate_gene_annotations(
    matrix: Matrix, sheet: Axis | Annotation | None, options: Options
) -> Matrix:
    """For genes in rows: take out the columns that are not samples, the genes' names first."""
    header = matrix.columns.names
    annotations = sheet.besides(options.label) if isinstance(sheet, Axis) else []
    listed = {sample_key(value) for each in annotations for value in each.values} - {""}
    others = [j for j, name in enumerate(header) if sample_key(name) not in listed]
    has_tests = any(is_named(headings.P_VALUE, header[j]) for j in others)
    aside = [
        j
        for j in others
        if is_named(headings.GENE_ANNOTATION, header[j])
        or (has_tests and is_named(headings.TEST_STATISTIC, header[j]))
        or header[j] in matrix.index_columns
        or not _mostly_numbers(matrix.cells[:200, j])
    ]
    aside += [j for j in _declared_text(matrix, aside) if j in others]
    # Numbers to the left of an annotation are not a sample either, if samples lie to its right.
    leading = [j for j in aside if j < min(4, len(header) / 2)]
    aside += [j for j in others if j < max(leading, default=0) and _names_genes(matrix, j)]
    aside += [0] * (0 in others and header[0] == "")
    first = _column_of_names(matrix, others, aside, options)
    aside = sorted(set(aside) - {first})
    if aside:
        options.notes.append(f"Set aside, as not samples: {some([header[j] for j in aside], 10)}.")
    return matrix.annotating_rows([first, *aside])


def _declared_text(matrix: Matrix, aside: Sequence[int]) -> list[int]:
    """The columns, besides those set aside, that the file declares not to be numbers.

    If that is all of them, the file stores its numbers as text, and its types tell nothing.
    """
    header = matrix.columns.names
    rest = sorted(set(range(len(header))) - set(aside))
    declared = [j for j in rest if header[j] in matrix.text_columns]
    return declared if len(declared) < len(rest) else []


def _column_of_names(matrix: Matrix, others: list[int], aside: list[int], options: Options) -> int:
    """The position of the column that names the genes.

    ``others`` are the columns that the sample sheet does not list, and ``aside`` are those of them
    that were found to be annotations.
    """
    header, known = matrix.columns.names, options.known_features
    if options.id_column is not None:
        return find(options.id_column, header, "column")
    candidates = sorted({*aside, *margins(matrix)} & set(others))
    if known and candidates:
        found = {j: len(known.intersection(matrix.column(j))) for j in candidates}
        if found[best := max(found, key=found.__getitem__)]:
            return best
    if options.label is not None and options.samples is None:
        for j in candidates:
            if matches(options.label, matrix.column(j)):
                return j
    worded = [j for j in sorted(aside) if not _mostly_numbers(matrix.cells[:200, j])]
    varied = [j for j in worded if len(set(matrix.cells[:, j])) > len(matrix.cells) / 2]
    ids = [j for j in sorted(aside) if j and is_named(headings.GENE_ID, header[j])]
    if 0 in others and (0 in aside or _names_genes(matrix, 0)):
        column = matrix.column(0)
        # Entrez ids run to millions, and row numbers do not.
        if not are_row_numbers(header[0], column) or max(map(len, column)) > 5:
            return 0
        if not counts_up(column):  # These may be real ids, so only other unique ids beat them.
            ids, varied = [j for j in ids if len(set(matrix.column(j))) == len(column)], []
        elif not ids + varied:
            options.notes.append("The genes are named only by their row numbers.")
        return next(iter(ids + varied), 0)
    if varied or ids:  # Under a heading that says so, the names may be numbers, as Entrez ids are.
        return (varied + ids)[0]
    raise ValueError(
        f"No column names the genes: the first, {header[0]!r}, holds a sample's values. Add one, "
        "or say which it is with --id-column."
    )


def _names_genes(matrix: Matrix, position: int) -> bool:
    """Whether a column holds gene ids.

    Whole numbers may be ids, unless they repeat or their column is named like the samples.
    """
    cells, header = matrix.column(position), matrix.columns.names
    if is_named(headings.ANY_ID, header[position]) and not is_named(
        headings.SAMPLE_ID, header[position]
    ):
        return True
    shapes = [re.sub(r"\d+", "0", name) for name in header]
    alike = shapes.count(shapes[position]) > 1 or any(map(str.isdigit, header[position]))
    whole = sum(cell.isdecimal() for cell in cells) >= 0.9 * len(cells)
    return whole and not alike and len(set(cells)) > 0.9 * len(cells)


def _mostly_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if not numbers.is_missing(cell)]
    return 2 * sum(map(numbers.is_number, filled)) >= len(filled)


def separate_sample_annotations(
    matrix: Matrix, sheet: Axis | Annotation | None, was_transposed: bool, options: Options
) -> Matrix:
    """With samples in rows: take out the columns that are not features, the likeliest ids first."""
    header, known = matrix.columns.names, options.known_features
    titles = [options.label, options.groups, options.recall("label"), options.recall("groups")]
    named = {j for title in titles if title for j in matches(title, header)}
    for title in options.all_covariates:
        # The gene CAD stays a feature beside a sample sheet's covariate cad.
        in_sheet = isinstance(sheet, Axis) and matches(title, sheet.titles)
        alike = [j for j in matches(title, header) if header[j] not in known]
        named.update(j for j in alike if header[j] == title or not in_sheet)
    if options.id_column is not None and not was_transposed:
        named.add(find(options.id_column, header, "column"))
    free = [j for j, name in enumerate(header) if j not in named and name not in known]
    if was_transposed:  # The header has named the samples, and a gene may be called anything.
        ids = [
            j
            for j in free
            if is_named(headings.SAMPLE_ID, header[j]) and _are_ids(matrix.column(j))
        ]
    else:
        ids = [j for j in free if _is_id(matrix, header[j], j) or _is_listed(matrix, j, sheet)]
        recalled = options.recall("id_column")
        ids = [j for j in free if header[j] == recalled] + [j for j in ids if header[j] != recalled]
    top = matrix.cells[0]
    words = [j for j in free if not numbers.is_float(top[j]) and _is_text(matrix.cells[:, j])]
    booleans = []
    if not was_transposed:
        booleans = [j for j, name in enumerate(header) if name in matrix.boolean_columns]
        words = sorted(set(words) - set(booleans))
        words += [j for j in _declared_text(matrix, [*ids, *words, *named]) if j in free]
        words += [j for j in free[:3] if _describes_table(matrix, j)]
    aside = list(dict.fromkeys([*ids, *sorted(words)]))
    if booleans := sorted(set(booleans) - {*aside, *named}):
        cells = np.array(matrix.cells)
        for word, digit in [("true", "1"), ("false", "0")]:
            cells[:, booleans] = np.where(cells[:, booleans] == word, digit, cells[:, booleans])
        matrix = replace(matrix, cells=cells)
    if not was_transposed:
        first = _best_ids(matrix, aside, ids, options)
        if first is None and (isinstance(sheet, Axis) or options.label is None):
            # The labels come from elsewhere, so a column of their name may hold the ids.
            namesakes = matches(options.label or options.recall("label") or "", header)
            first = _best_ids(matrix, [j for j in namesakes if j in named], [], options)
            named -= {first}
        if first is not None:
            aside = [first, *(j for j in aside if j != first)]
        else:
            row_numbers = [str(i + 1) for i in range(len(matrix.cells))]
            numbered = Annotation("", row_numbers, fault="made up")
            matrix = replace(matrix, rows=replace(matrix.rows, annotations=[numbered]))
    return matrix.annotating_rows([*aside, *sorted(named)])


def _best_ids(matrix: Matrix, aside: list[int], ids: list[int], options: Options) -> int | None:
    """The column that best names the samples.

    Distinct names beat row numbers. A column of a saved model's class labels is not taken for ids.
    """
    header, ranks = matrix.columns.names, {}
    for j in aside:
        cells = matrix.column(j)
        distinct, numbering = len(set(cells)) == len(cells), are_row_numbers(header[j], cells)
        if j in ids or distinct:
            are_labels = options.known_classes.issuperset(cells) and not numbering
            if not are_labels or (distinct and j in ids):
                counts = counts_up(cells) and not is_named(headings.SAMPLE_ID, header[j])
                numbering |= counts and not is_named(headings.ANY_ID, header[j])
                is_recalled = header[j] == options.recall("id_column")
                ranks[j] = (not is_recalled, not distinct, numbering, j not in ids, counts)
    return min(ranks, key=ranks.__getitem__, default=None)


def _is_id(matrix: Matrix, name: str, position: int) -> bool:
    if name == "" and position > 0:
        return False  # A feature that has lost its name is dealt with later.
    if name in matrix.index_columns:
        return True
    if position <= 1 and are_row_numbers(name, cells := matrix.column(position)):
        order = [int(cell[:18]) for cell in cells]
        if len(cells) > 4 and order == sorted(set(order)):  # R's row numbers, after a filter.
            return True
    if is_named(headings.ANY_ID, name):
        sure = position == 0 or is_named(headings.SAMPLE_ID, name)
        return sure or _are_ids(matrix.column(position))
    return position <= 2 and counts_up(matrix.column(position))


def _is_listed(matrix: Matrix, position: int, sheet: Axis | Annotation | None) -> bool:
    """Whether one of the first columns holds the sheet's sample names, which may be numbers."""
    if position > 2 or not isinstance(sheet, Axis):
        return False
    cells = matrix.column(position)
    return 4 < len(cells) == len(set(cells).intersection(sheet.names))


def _describes_table(matrix: Matrix, position: int) -> bool:
    name = matrix.columns.names[position]
    return is_named(headings.TABLE_CONSTANT, name) and len(set(matrix.column(position))) == 1


def _are_ids(cells: list[str]) -> bool:
    """Whether no cell has a fraction. If one has, the column is a gene, whatever its name."""
    return not any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", cell) for cell in cells)


def _is_text(cells: Sequence[str]) -> bool:
    """Whether a column is all words. With any number in it, it is a feature with stray text."""
    filled = [cell.strip() for cell in cells if not numbers.is_missing(cell)]
    patterns = numbers.NUMBER, numbers.DRESSED_NUMBER
    return bool(filled) and not any(p.fullmatch(cell) for cell in filled for p in patterns)
