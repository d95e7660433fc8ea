"""``--sample-pattern``: which headings are samples, what each is called, and what to suggest."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

from msdacvx.readers.names import folded, pair_names, sample_key, some, without_path
from msdacvx.readers.options import Options
from msdacvx.readers.table import Table, renamed

# Salmon, kallisto, RSEM and StringTie write a file for each sample, with a column for each unit.
_UNIT = re.compile(r"tpm|[fr]pkm|cpm|numreads|coverage|((est|expected|raw|read)[ _.])?counts?")


def _extract(pattern: str, headings: list[str]) -> list[str]:
    """The name in each heading, which is blank if the pattern does not match all of the heading."""
    try:
        found = list(map(re.compile(pattern).fullmatch, headings))
    except (re.error, TypeError) as error:
        raise ValueError(f"--sample-pattern is not a regular expression: {error}.") from None
    return [next(filter(None, m.groups() or [m[0]]), "").strip() if m else "" for m in found]


def fits_header(
    pattern: str, header: list[str], columns: Iterable[list[str]], listed: set[str]
) -> bool:
    """Whether the pattern finds the samples in the header, rather than down one of the columns."""
    lists, keys = [header, *columns], set(map(sample_key, listed))
    found = [set(map(sample_key, filter(None, _extract(pattern, names)))) for names in lists]
    in_header, *in_columns = (len(names & keys) for names in found)
    return in_header >= max(in_columns) and (bool(found[0]) or not any(found))


def choose_samples(table: Table, listed: set[str], options: Options) -> Table:
    """Keep the rows that the pattern matches, under the names that it gives them.

    ``listed`` holds the names in the sample sheet.
    """
    headings, pattern = table.ids, options.sample_pattern
    if pattern is None:
        pattern = options.known.flag("sample_pattern")
        if pattern is None or listed.issuperset(headings) or not any(_extract(pattern, headings)):
            return _without_other_columns(table, listed)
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
    table.notes.append(f"The pattern {pattern} found the samples {some([*filter(None, names)])}.")
    if aside := [i for i, name in enumerate(names) if not name]:
        shown = some([headings[i] for i in aside])
        table.notes.append(f"Set aside, as the pattern does not match them: {shown}.")
    return replace(table, samples=renamed(table.samples, names)).without_samples(aside)


def _without_other_columns(table: Table, listed: set[str]) -> Table:
    """With no pattern: refuse one sample's several units, and drop what precedes a run of files."""
    headings = table.ids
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
        return table
    keys = set(map(sample_key, listed))
    if aside := [i for i in range(start) if sample_key(headings[i]) not in keys]:
        shown = some([headings[i] for i in aside])
        table.notes.append(f"Set aside, as the samples are named by their files: {shown}.")
    return table.without_samples(aside)


def suggestion(table: Table, listed: set[str]) -> str:
    """Advice for a refusal, if one of the sheet's names occurs inside a heading."""
    for headings in (table.names, table.ids if table.genes_in else table.column(0)):
        matched = pair_names(headings[:5000], listed)[0]  # These need no pattern.
        for name, heading in product(sorted(listed)[:5], headings[:5000]):
            is_inside = name != heading and name in heading and heading not in matched
            if is_inside and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", heading):
                before, _, after = map(re.escape, heading.partition(name))
                example = shlex.quote(f"{before}(.*){after}")
                return (
                    f"The sheet's {name!r} occurs inside the heading {heading!r}. Say where the "
                    f"name is in each heading, as in --sample-pattern {example}."
                )
    return ""
