"""``--sample-pattern``: which headings are samples, what each is called, and what to suggest."""

import re
import shlex
from collections import Counter
from dataclasses import replace
from itertools import product

from msdacvx.readers.matrix import Annotation, Axis, Matrix
from msdacvx.readers.names import folded, some
from msdacvx.readers.options import Options
from msdacvx.readers.orientation import margins
from msdacvx.readers.sample_sheet import may_name_samples
from msdacvx.readers.spelling import pair_names, sample_key, without_path

Sheet = Axis | Annotation | None
# Salmon, kallisto, RSEM and StringTie write a file for each sample, with a column for each unit.
_UNIT = re.compile(r"tpm|[fr]pkm|cpm|numreads|coverage|((est|expected|raw|read)[ _.])?counts?")


def _extract(pattern: str, headings: list[str]) -> list[str]:
    """The name in each heading, which is blank if the pattern does not match all of the heading."""
    try:
        found = list(map(re.compile(pattern).fullmatch, headings))
    except (re.error, TypeError) as error:
        raise ValueError(f"--sample-pattern is not a regular expression: {error}.") from None
    return [next(filter(None, m.groups() or [m[0]]), "").strip() if m else "" for m in found]


def _listed(sheet: Sheet, options: Options) -> set[str]:
    """Whatever in the sheet could be a sample's name."""
    if not isinstance(sheet, Axis):
        return set()
    columns = [each for each in sheet.besides(options.label) if may_name_samples(sheet, each)]
    return {name for each in columns for name in each.stripped()} - {""}


def oriented_by_pattern(matrix: Matrix, sheet: Sheet, options: Options) -> Options:
    """Set ``genes_in`` by where the pattern finds samples, unless something else will settle it."""
    pattern, has_label_inside = options.sample_pattern, options.label and sheet is None
    is_settled = options.genes_in or matrix.genes_in or options.known_features or has_label_inside
    if pattern is None or is_settled:
        return options
    lists = [matrix.columns.names, *(matrix.column(j) for j in margins(matrix))]
    found = [set(map(sample_key, filter(None, _extract(pattern, names)))) for names in lists]
    listed = set(map(sample_key, _listed(sheet, options)))
    in_header, *in_columns = (len(names & listed) for names in found)
    in_rows = in_header >= max(in_columns) and (bool(found[0]) or not any(found))
    return replace(options, genes_in="rows" if in_rows else "columns")


def choose_samples(matrix: Matrix, sheet: Sheet, options: Options) -> Matrix:
    """Keep the rows that the pattern matches, under the names that it gives them."""
    headings, pattern = matrix.rows.names, options.sample_pattern
    if pattern is None:
        listed, pattern = _listed(sheet, options), options.recall("sample_pattern")
        if pattern is None or listed.issuperset(headings) or not any(_extract(pattern, headings)):
            return _without_other_columns(matrix, listed, options)
    names = _extract(pattern, headings)
    if not any(names):
        raise ValueError(
            f"--sample-pattern {shlex.quote(pattern)} must match the whole of a sample's heading, "
            f"and it matches none of {some(headings, 8)}."
        )
    if repeated := [name for name, n in Counter(names).items() if name and n > 1]:
        alike = [old for old, new in zip(headings, names, strict=True) if new == repeated[0]]
        raise ValueError(
            f"--sample-pattern gives the name {repeated[0]!r} to each of {some(alike)}. Narrow the "
            "pattern, or set all but one aside with --ignore."
        )
    options.notes.append(f"The pattern {pattern} found the samples {some([*filter(None, names)])}.")
    if aside := [i for i, name in enumerate(names) if not name]:
        shown = some([headings[i] for i in aside])
        options.notes.append(f"Set aside, as the pattern does not match them: {shown}.")
    first, *rest = matrix.rows.annotations
    rows = replace(matrix.rows, annotations=[first._replace(values=names), *rest])
    return replace(matrix, rows=rows).without_rows(aside)


def _without_other_columns(matrix: Matrix, listed: set[str], options: Options) -> Matrix:
    """With no pattern: refuse one sample's several units, and drop what precedes a run of files."""
    headings = matrix.rows.names
    units = [name for name in headings if name not in listed and _UNIT.fullmatch(folded(name))]
    if len(units) > 1:
        raise ValueError(
            f"The columns {some(units)} measure one sample in several units. Say which column to "
            f"read, as in --sample-pattern {shlex.quote(units[-1])}."
        )
    # Samples are usually numbered, and columns such as N.Sequences are not.
    start = 0
    for name in headings:
        if without_path(name) != folded(name) or re.search(r"\d", name):
            break
        start += 1
    if not 0 < start < len(headings) or any(
        without_path(name) == folded(name) for name in headings[start:]
    ):
        return matrix
    keys = set(map(sample_key, listed))
    if aside := [i for i in range(start) if sample_key(headings[i]) not in keys]:
        shown = some([headings[i] for i in aside])
        options.notes.append(f"Set aside, as the samples are named by their files: {shown}.")
    return matrix.without_rows(aside)


def suggestion(matrix: Matrix, sheet: Sheet, options: Options) -> str:
    """Advice for a refusal, if one of the sheet's names occurs inside a heading."""
    listed = sorted(_listed(sheet, options)) if options.sample_pattern is None else []
    edges = [axis.names for axis in (matrix.columns, matrix.rows) if axis.annotations]
    for headings in [*edges, matrix.column(0)] if matrix.genes_in is None else edges:
        matched = pair_names(headings[:5000], set(listed))[0]  # These need no pattern.
        for name, heading in product(listed[:5], headings[:5000]):
            is_inside = name != heading and name in heading and heading not in matched
            if is_inside and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", heading):
                before, _, after = map(re.escape, heading.partition(name))
                example = shlex.quote(f"{before}(.*){after}")
                return (
                    f"The sheet's {name!r} occurs inside the heading {heading!r}. Say where the "
                    f"name is in each heading, as in --sample-pattern {example}."
                )
    return ""
