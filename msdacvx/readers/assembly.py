"""From any format's matrix to samples, features and labels: orient, name, set aside and join."""

from dataclasses import replace

import numpy as np

from msdacvx.readers import maxquant, numbers
from msdacvx.readers.annotations import separate_gene_annotations, separate_sample_annotations
from msdacvx.readers.cleaning import Table
from msdacvx.readers.doubts import refuse_long_table
from msdacvx.readers.gct import CLS_TITLE
from msdacvx.readers.headings import STRANDS, SUMMARY, TOTAL, UNASSIGNED, is_named
from msdacvx.readers.matrix import Annotation, Axis, Matrix
from msdacvx.readers.names import matches, some
from msdacvx.readers.options import Options
from msdacvx.readers.orientation import genes_are_in_rows
from msdacvx.readers.sample_pattern import choose_samples
from msdacvx.readers.sample_sheet import join


def assemble(matrix: Matrix, sheet: Axis | Annotation | None, options: Options) -> Table:
    """Put the samples in rows, set aside what is not data, and attach the labels.

    ``sheet`` is a sample sheet, or a CLS file's labels. In this module ``in_rows`` says that the
    file had its genes in rows.
    """
    in_rows, is_plain = genes_are_in_rows(matrix, sheet, options), matrix.genes_in is None
    options.notes.append("Genes are in rows." if in_rows else "Samples are in rows.")
    if isinstance(sheet, Annotation) and not is_plain:  # CLS labels go by position.
        matrix = _labelled(matrix.transposed(when=in_rows), sheet).transposed(when=in_rows)
    matrix, unmatched = _ignore(matrix, _ignored(options), options.notes)
    if is_plain and in_rows:
        matrix = separate_gene_annotations(matrix, sheet, options)
    # From here on, samples are in rows.
    matrix = matrix.transposed(when=in_rows)
    if is_plain:
        _refuse_absent_label(matrix, sheet, options)
        matrix = separate_sample_annotations(matrix, sheet, in_rows, options)
        if not in_rows:
            refuse_long_table(matrix, options)
    matrix, ids_are_given = _name(matrix, in_rows, options)
    # What --ignore did not find among the file's columns, it looks for among its rows.
    matrix, unmatched = _ignore(matrix.transposed(when=not in_rows), unmatched, options.notes)
    matrix = matrix.transposed(when=not in_rows)
    _refuse_misspelt(unmatched, matrix.rows, sheet, options)
    headings, matrix = matrix.rows.names, choose_samples(matrix, sheet, options)
    about = {each.name: each.stripped() for each in matrix.columns.annotations}
    matrix = matrix.without_columns(maxquant.flagged_features(matrix.columns.names, about, options))
    matrix = _without_summaries(matrix, in_rows, options)

    if isinstance(sheet, Annotation) and is_plain:
        matrix = _labelled(matrix, sheet)
    samples, source, labels = _describe(matrix.rows, sheet, options, ids_are_given)
    groups = (
        None
        if options.groups is None
        else _holder(options.groups, samples, source).get(options.groups)
    )
    covariates = _covariates(samples, source, options)
    if is_plain:
        _note_annotations(samples, in_rows, options)
    n_features = matrix.cells.shape[1]
    if options.features is not None:
        wanted, names = set(options.features), matrix.columns.names
        matrix = matrix.without_columns(j for j, name in enumerate(names) if name not in wanted)
    values, text = matrix.cells, None
    if values.dtype == object:
        values, text = numbers.parse_cells(matrix, options), matrix.cells
    table = Table(values, matrix.columns.names, samples.names, options.notes, n_features, text)
    table.places, table.groups = samples.places, groups and groups.stripped()
    table.covariates = covariates
    table.zero_is_missing = maxquant.zero_is_missing(headings, list(about), options)
    settled = [options.label, options.groups, CLS_TITLE, *options.ignore, *options.adjust_for]
    table.annotations = {
        each.name: each.stripped()
        for axis in (samples, source)
        for each in axis.besides(*settled)
        if each.name and not each.fault
    }
    if labels is not None:
        table.labels = labels.values
        if labels.optional and (lacking := [i for i, v in enumerate(labels.values) if not v]):
            table.drop_samples(lacking, f"Left out, as they have no {options.label!r}")
    return table


def _labelled(matrix: Matrix, labels: Annotation) -> Matrix:
    if len(labels.values) != matrix.cells.shape[0]:
        raise ValueError(
            f"The CLS file labels {len(labels.values)} samples, but the table has "
            f"{matrix.cells.shape[0]}."
        )
    annotations = [*matrix.rows.annotations, labels]
    return replace(matrix, rows=replace(matrix.rows, annotations=annotations))


def _ignored(options: Options) -> list[str]:
    """The names given to --ignore, now or when a saved model's training file was read."""
    recalled = options.remembered.get("ignore")
    recalled = list(map(str, recalled)) if isinstance(recalled, list) else []
    return [*options.ignore, *(name for name in recalled if name not in options.known_features)]


def _ignore(matrix: Matrix, names: list[str], notes: list[str]) -> tuple[Matrix, list[str]]:
    """Drop the columns with these names. Also returns the names that matched no column."""
    header = matrix.columns.names
    found = {name: matches(name, header) for name in names}
    if positions := sorted({j for part in found.values() for j in part}):
        notes.append(f"Set aside, as asked: {some([header[j] for j in positions], 10)}.")
    if len(positions) == len(header):
        raise ValueError("No samples with numeric features are left.")
    return matrix.without_columns(positions), [name for name in names if not found[name]]


def _refuse_misspelt(
    unmatched: list[str], samples: Axis, sheet: Axis | Annotation | None, options: Options
) -> None:
    """Refuse a name given to --ignore that is no feature, sample or annotation of the samples."""
    titles = [*samples.titles, *(sheet.titles if isinstance(sheet, Axis) else ())]
    if absent := [n for n in unmatched if n in options.ignore and not matches(n, titles)]:
        raise ValueError(
            f"There is no column or row {some(absent)} to --ignore. Check its spelling."
        )


def _refuse_absent_label(matrix: Matrix, sheet: Axis | Annotation | None, options: Options) -> None:
    header, label = matrix.columns.names, options.label
    if label is not None and sheet is None and not matches(label, header):
        raise ValueError(
            f"There is no column {label!r}. There are: {some(header, 12)}. If the labels are in a "
            f"separate file, pass it as --samples. {' '.join(options.notes)}"
        )


def _name(matrix: Matrix, in_rows: bool, options: Options) -> tuple[Matrix, bool]:
    """Choose the annotations that name the features and the samples.

    Also returns whether the user chose the samples' names, with --id-column.
    """
    samples, features, title = matrix.rows, matrix.columns, options.id_column
    if known := options.known_features:
        best = max(features.annotations, key=lambda a: len(known.intersection(a.stripped())))
        features = features.named_by(best)
    if title is None:
        return replace(matrix, columns=features), False
    # --id-column names the file's rows, unless only the file's columns have that annotation.
    of_samples, of_features = (bool(matches(title, axis.titles)) for axis in (samples, features))
    if of_features and (in_rows or not of_samples):
        return replace(matrix, columns=features.named_by(features.get(title))), False
    if not of_samples:
        titles = [name for name in (*features.titles, *samples.titles) if name]
        shown = some(titles, 20)
        raise ValueError(f"There is no column {title!r} to take names from, only {shown}.")
    if options.label is not None and options.samples is None and matches(title, [options.label]):
        raise ValueError(f"{title!r} cannot hold both the labels and the ids.")
    return replace(matrix, rows=samples.named_by(samples.get(title)), columns=features), True


def _without_summaries(matrix: Matrix, in_rows: bool, options: Options) -> Matrix:
    """Drop the totals, means and counts of unassigned reads that tools add to a table."""
    names, ids = matrix.columns.names, matrix.rows.names

    def is_summary(j: int) -> bool:
        if is_named(UNASSIGNED, names[j]):
            return True
        if in_rows:
            return is_named(SUMMARY, names[j])
        return is_named(TOTAL, names[j]) and _is_total(matrix, j)

    aside = [
        j for j, name in enumerate(names) if name not in options.known_features and is_summary(j)
    ]
    footers = [i for i, name in enumerate(ids) if i >= len(ids) - 3 and is_named(SUMMARY, name)]
    if summaries := [*(names[j] for j in aside), *(ids[i] for i in footers)]:
        options.notes.append(f"Set aside, as summaries of the rest: {some(summaries, 10)}.")
    ways = [name for name in ids if name in STRANDS or name.endswith("_unstranded")]
    if len(ways) > 1:
        raise ValueError(
            f"The columns {some(ways, 6)} are STAR's counts of one sample in several ways. Keep "
            "the one that suits the library, by passing each of the others to --ignore."
        )
    return matrix.without_columns(aside).without_rows(footers)


def _is_total(matrix: Matrix, position: int) -> bool:
    """Whether a column sums the others. If not, one called total may be a measurement."""
    if matrix.cells.dtype != object:
        return False
    values = numbers.parse(matrix.cells[:20], ".")
    return bool(np.allclose(np.nansum(values, axis=1), 2 * values[:, position], rtol=1e-3))


def _describe(
    samples: Axis, sheet: Axis | Annotation | None, options: Options, ids_are_given: bool
) -> tuple[Axis, Axis, Annotation | None]:
    """The samples, the sheet in their order (or else the samples again), and their labels."""
    source, labels = samples, None
    if isinstance(sheet, Annotation):
        options.notes.append("Labels were taken from the CLS file, in the order of the samples.")
        labels = samples.get(sheet.name)
    elif sheet is not None and (options.label is not None or options.all_covariates):
        if options.label is not None:
            sheet.get(options.label)
        samples, source = join(samples, sheet, options, ids_are_given=ids_are_given)
    elif sheet is not None:
        options.notes.append("The sample sheet was not joined, as no label was asked for.")
    if labels is None and options.label is not None:
        advice = "If the labels are in a separate file, pass it as --samples." * (sheet is None)
        labels = source.get(options.label, advice)
    return samples, source, labels


def _holder(title: str, samples: Axis, sheet: Axis) -> Axis:
    """Where to look for an annotation: in the sheet, unless only the table has it."""
    return samples if matches(title, samples.titles) and not matches(title, sheet.titles) else sheet


def _covariates(samples: Axis, sheet: Axis, options: Options) -> dict[str, list[str]]:
    names, titles = options.all_covariates, list(dict.fromkeys([*sheet.titles, *samples.titles]))
    if absent := [name for name in names if not matches(name, titles)]:
        others = some([title for title in titles if title], 20) or "none"
        advice = " If a sample sheet has them, pass it as --samples." * (options.samples is None)
        raise ValueError(
            f"The data lack {len(absent)} of the covariates needed: {some(absent, 20)}. Besides "
            f"the features there are: {others}.{advice}"
        )
    for name in names if sheet is not samples else ():
        if matches(name, sheet.titles) and matches(name, samples.titles):
            options.notes.append(f"The sample sheet's {name!r} is used, and not the table's.")
    return {name: _holder(name, samples, sheet).get(name).stripped() for name in names}


def _note_annotations(samples: Axis, in_rows: bool, options: Options) -> None:
    first, *rest = samples.annotations
    if not in_rows and not first.fault:
        options.notes.append(f"Sample ids are in column {first.name or 1!r}.")
    used = [options.label if options.samples is None else CLS_TITLE, options.groups]
    used += options.all_covariates
    titles = [each.name for each in rest if not each.fault]
    if titles := [name for name in titles if not any(u and matches(u, [name]) for u in used)]:
        options.notes.append(f"Set aside, as not features: {some(titles, 10)}.")
