"""Find the columns of a plain table that are annotations, such as ids, rather than measurements.

CSV and its like do not mark such columns, so they are told by their headings and their contents.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from msdacvx.readers import headings, numbers
from msdacvx.readers.headings import are_row_numbers, is_named
from msdacvx.readers.names import counts_up, find, matches, sample_key, some
from msdacvx.readers.options import Options
from msdacvx.readers.sample_sheet import listed_names
from msdacvx.readers.table import Sheet, Table, beside, text_frame


def separate(table: Table, sheet: Sheet, in_rows: bool, options: Options) -> Table:
    """A plain table with its samples in rows, and its annotations taken out of its values."""
    if in_rows:
        table = replace(_separate_gene_annotations(table, sheet, options).transposed(), kind="row")
        if len(table.samples) == 0:
            raise ValueError(" ".join(["No samples with numeric features are left.", *table.notes]))
    if options.label and sheet is None and not matches(options.label, table.names + table.titles):
        raise ValueError(
            f"There is no column {options.label!r}. There are: {some(table.names, 12)}. If the "
            f"labels are in a separate file, pass it as --samples. {' '.join(table.notes)}"
        )
    if in_rows:
        return _separate_sample_annotations(table, sheet, True, options)
    on_top = table.samples  # Empty, unless the header held labels. The ids must come before them.
    table = replace(table, samples=on_top.iloc[:, :0])
    table = _separate_sample_annotations(table, sheet, False, options)
    table = replace(table, samples=beside(table.samples, on_top))
    _refuse_long_table(table, sheet, options)
    return table


def _separate_gene_annotations(table: Table, sheet: Sheet, options: Options) -> Table:
    """For genes in rows: take out the columns that are not samples, the genes' names first."""
    header = table.names
    listed = set()
    if isinstance(sheet, Table):
        listed = {sample_key(n) for j in sheet.besides(options.label) for n in sheet.annotation(j)}
        listed.discard("")
    others = [j for j, name in enumerate(header) if sample_key(name) not in listed]
    has_tests = any(is_named(headings.P_VALUE, header[j]) for j in others)
    aside = [
        j
        for j in others
        if is_named(headings.GENE_ANNOTATION, header[j])
        or (has_tests and is_named(headings.TEST_STATISTIC, header[j]))
        or header[j] in table.index_columns
        or not _mostly_numbers(table.values[:200, j])
    ]
    aside += [j for j in _declared_text(table, aside) if j in others]
    # Numbers to the left of an annotation are not a sample either, if samples lie to its right.
    leading = [j for j in aside if j < min(4, len(header) / 2)]
    aside += [j for j in others if j < max(leading, default=0) and _names_genes(table, j)]
    if 0 in others and header[0] == "":
        aside.append(0)
    first = _column_of_names(table, others, aside, options)
    aside = sorted(set(aside) - {first})
    if aside:
        table.notes.append(f"Set aside, as not samples: {some([header[j] for j in aside], 10)}.")
    return table.annotating([first, *aside])


def _declared_text(table: Table, aside: Sequence[int]) -> list[int]:
    """The columns, besides those set aside, that the file declares not to be numbers.

    If that is all of them, the file stores its numbers as text, and its types tell nothing.
    """
    header = table.names
    rest = sorted(set(range(len(header))) - set(aside))
    declared = [j for j in rest if header[j] in table.text_columns]
    return declared if len(declared) < len(rest) else []


def _column_of_names(table: Table, others: list[int], aside: list[int], options: Options) -> int:
    """The position of the column that names the genes.

    ``others`` are the columns that the sample sheet does not list, and ``aside`` are those of them
    that were found to be annotations.
    """
    header, known = table.names, options.known.features
    if options.id_column is not None:
        return find(options.id_column, header, "column")
    candidates = sorted({*aside, *table.margins} & set(others))
    if known and candidates:
        found = {j: len(known.intersection(table.column(j))) for j in candidates}
        if found[best := max(found, key=found.__getitem__)]:
            return best
    if options.label is not None and options.samples is None:
        for j in candidates:
            if matches(options.label, table.column(j)):
                return j
    worded = [j for j in sorted(aside) if not _mostly_numbers(table.values[:200, j])]
    varied = [j for j in worded if len(set(table.values[:, j])) > len(table.values) / 2]
    ids = [j for j in sorted(aside) if j and is_named(headings.GENE_ID, header[j])]
    if 0 in others and (0 in aside or _names_genes(table, 0)):
        column = table.column(0)
        # Entrez ids run to millions, and row numbers do not.
        if not are_row_numbers(header[0], column) or max(map(len, column)) > 5:
            return 0
        if not counts_up(column):  # These may be real ids, so only other unique ids beat them.
            ids, varied = [j for j in ids if len(set(table.column(j))) == len(column)], []
        elif not ids + varied:
            table.notes.append("The genes are named only by their row numbers.")
        return next(iter(ids + varied), 0)
    if varied or ids:  # Under a heading that says so, the names may be numbers, as Entrez ids are.
        return (varied + ids)[0]
    raise ValueError(
        f"No column names the genes: the first, {header[0]!r}, holds a sample's values. Add one, "
        "or say which it is with --id-column."
    )


def _names_genes(table: Table, position: int) -> bool:
    """Whether a column holds gene ids.

    Whole numbers may be ids, unless they repeat or their column is named like the samples.
    """
    cells, header = table.column(position), table.names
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


def _separate_sample_annotations(
    table: Table, sheet: Sheet, was_transposed: bool, options: Options
) -> Table:
    """With samples in rows: take out the columns that are not features, the likeliest ids first."""
    header, known = table.names, options.known.features
    titles = [
        options.label,
        options.groups,
        options.known.flag("label"),
        options.known.flag("groups"),
    ]
    named = {j for title in titles if title for j in matches(title, header)}
    for title in options.all_covariates:
        # The gene CAD stays a feature beside a sample sheet's covariate cad.
        in_sheet = isinstance(sheet, Table) and matches(title, sheet.titles)
        alike = [j for j in matches(title, header) if header[j] not in known]
        named.update(j for j in alike if header[j] == title or not in_sheet)
    if options.id_column is not None and not was_transposed:
        named.add(find(options.id_column, header, "column"))
    free = [j for j, name in enumerate(header) if j not in named and name not in known]
    if was_transposed:  # The header has named the samples, and a gene may be called anything.
        ids = [
            j for j in free if is_named(headings.SAMPLE_ID, header[j]) and _are_ids(table.column(j))
        ]
    else:
        ids = [j for j in free if _is_id(table, header[j], j) or _is_listed(table, j, sheet)]
        recalled = options.known.flag("id_column")
        ids = [j for j in free if header[j] == recalled] + [j for j in ids if header[j] != recalled]
    top = table.values[0]
    words = [j for j in free if not numbers.is_number(top[j]) and _is_text(table.values[:, j])]
    booleans = []
    if not was_transposed:
        booleans = [j for j, name in enumerate(header) if name in table.boolean_columns]
        words = sorted(set(words) - set(booleans))
        words += [j for j in _declared_text(table, [*ids, *words, *named]) if j in free]
        words += [j for j in free[:3] if _describes_table(table, j)]
    aside = list(dict.fromkeys([*ids, *sorted(words)]))
    if booleans := sorted(set(booleans) - {*aside, *named}):
        cells = np.array(table.values)
        for word, digit in [("true", "1"), ("false", "0")]:
            cells[:, booleans] = np.where(cells[:, booleans] == word, digit, cells[:, booleans])
        table = replace(table, values=cells)
    if not was_transposed:
        first = _best_ids(table, aside, ids, options)
        if first is None and (isinstance(sheet, Table) or options.label is None):
            # The labels come from elsewhere, so a column of their name may hold the ids.
            namesakes = matches(options.label or options.known.flag("label") or "", header)
            first = _best_ids(table, [j for j in namesakes if j in named], [], options)
            named -= {first}
        if first is not None:
            aside = [first, *(j for j in aside if j != first)]
            table = replace(table, named_by="column")
        else:
            row_numbers = [str(i + 1) for i in range(len(table.values))]
            numbered = text_frame([("", row_numbers)], table.samples.index)
            table = replace(table, samples=numbered, named_by="position")
    return table.annotating([*aside, *sorted(named)])


class _Merits(NamedTuple):
    """What recommends a column as the samples' names. Each merit outweighs all the later ones."""

    named_the_training_samples: bool
    is_distinct: bool
    is_more_than_row_numbers: bool
    looks_like_ids: bool
    is_more_than_a_count: bool


def _best_ids(table: Table, aside: list[int], ids: list[int], options: Options) -> int | None:
    """The column that best names the samples. ``ids`` are those of ``aside`` that look like ids."""
    header, merits = table.names, {}
    for j in aside:
        title, cells = header[j], table.column(j)
        is_distinct, is_row_numbers = len(set(cells)) == len(cells), are_row_numbers(title, cells)
        holds_classes = options.known.classes.issuperset(cells) and not is_row_numbers
        # Either sign will do, but a column of a saved model's class labels needs both.
        if (is_distinct and j in ids) if holds_classes else (is_distinct or j in ids):
            is_a_count = counts_up(cells) and not is_named(headings.SAMPLE_ID, title)
            is_row_numbers |= is_a_count and not is_named(headings.ANY_ID, title)
            merits[j] = _Merits(
                named_the_training_samples=title == options.known.flag("id_column"),
                is_distinct=is_distinct,
                is_more_than_row_numbers=not is_row_numbers,
                looks_like_ids=j in ids,
                is_more_than_a_count=not is_a_count,
            )
    return max(merits, key=merits.__getitem__, default=None)


def _is_id(table: Table, name: str, position: int) -> bool:
    if name == "" and position > 0:
        return False  # A feature that has lost its name is dealt with later.
    if name in table.index_columns:
        return True
    if position <= 1 and are_row_numbers(name, cells := table.column(position)):
        order = [int(cell[:18]) for cell in cells]
        if len(cells) > 4 and order == sorted(set(order)):  # R's row numbers, after a filter.
            return True
    if is_named(headings.ANY_ID, name):
        sure = position == 0 or is_named(headings.SAMPLE_ID, name)
        return sure or _are_ids(table.column(position))
    return position <= 2 and counts_up(table.column(position))


def _is_listed(table: Table, position: int, sheet: Sheet) -> bool:
    """Whether one of the first columns holds the sheet's sample names, which may be numbers."""
    if position > 2 or not isinstance(sheet, Table):
        return False
    cells = table.column(position)
    return 4 < len(cells) == len(set(cells).intersection(sheet.ids))


def _describes_table(table: Table, position: int) -> bool:
    name = table.names[position]
    return is_named(headings.TABLE_CONSTANT, name) and len(set(table.column(position))) == 1


def _are_ids(cells: list[str]) -> bool:
    """Whether no cell has a fraction. If one has, the column is a gene, whatever its name."""
    return not any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", cell) for cell in cells)


def _is_text(cells: Sequence[str]) -> bool:
    """Whether a column is all words. With any number in it, it is a feature with stray text."""
    if any(numbers.is_number(c) or numbers.DRESSED_NUMBER.fullmatch(c.strip()) for c in cells):
        return False
    return not all(map(numbers.is_missing, cells))


def _refuse_long_table(table: Table, sheet: Sheet, options: Options) -> None:
    """Refuse a table that has a row for each sample and feature.

    In such a table one annotation repeats the samples, and another lists features within each.
    Repeated measures look alike, so the second must either be headed like a list of features, or
    have more values than the table has numeric columns.
    """
    rows, titles, (n_rows, width) = table.samples, table.titles, table.values.shape
    are_named = len(set(table.ids)) == n_rows and not all(map(str.isdecimal, table.ids))
    if are_named or options.known.features:
        return

    def count(*positions: int) -> int:
        return len(rows.iloc[:, list(positions)].drop_duplicates())

    labels, listed = matches(options.label or "", titles), listed_names(sheet, options)
    others = table.besides(options.label, options.groups, *options.all_covariates)
    repeating = [j for j in others if 1 < count(j) <= n_rows / 2]
    # The likeliest ids go first: those headed as such, and then those that the sheet lists most.
    repeating.sort(key=lambda j: -len(listed.intersection(table.annotation(j))))
    repeating.sort(key=lambda j: not is_named(headings.SAMPLE_ID, titles[j]))
    for ids, key in permutations(repeating[:12], 2):
        n_ids, n_pairs = count(ids), count(ids, key)
        if n_pairs < 2 * n_ids or count(ids, *labels) > n_ids:
            continue
        by_heading = is_named(headings.FEATURE_LIST, titles[key]) and width <= 20
        by_shape = n_pairs == n_rows and count(key) > width
        if (by_heading or by_shape) and not is_named(headings.OCCASION, titles[key]):
            index = [titles[j] for j in (ids, *labels)]
            raise ValueError(
                f"This looks like a long table: the ids in {titles[ids]!r} repeat, with a row for "
                f"each {titles[key]!r}. Pivot it to one row for each sample, as with pandas's "
                f"table.pivot(index={index}, columns={titles[key]!r}, values=...), where values is "
                f"the measurement among {some(table.names, 10)}. If the rows are "
                f"repeated measures instead, pass {titles[ids]!r} as --groups."
            )
