"""A separate file that describes the samples, and joining it to the table by name."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from msdacvx._utils import validation as validate
from msdacvx.readers.formats import read_content
from msdacvx.readers.headings import ANY_ID, is_named
from msdacvx.readers.matrix import Annotation, Axis
from msdacvx.readers.names import matches, some
from msdacvx.readers.options import Options
from msdacvx.readers.spelling import note_respelt, pair_names, refuse_ambiguous


def read_sheet(options: Options) -> Axis | Annotation | None:
    """The samples' annotations; from a CLS file, their labels in the table's order."""
    if options.samples is None:
        return None
    path = validate.file_path(options.samples, "samples")
    if options.label is None and options.all_covariates:
        # The sheet's header and orientation are found by a column that it is expected to have.
        options = replace(options, label=options.all_covariates[0], covariates=(), adjust_for=())
    content = read_content(path, options, of_samples=True)
    if isinstance(content, Annotation):
        return content
    if content.genes_in is not None:
        return content.columns if content.genes_in == "rows" else content.rows
    label = options.label or ""
    if label and not matches(label, content.columns.names) and matches(label, content.column(0)):
        content = content.annotating_rows([0]).transposed()
    rows = content.annotating_rows(range(content.cells.shape[1])).rows
    return replace(rows, kind="column in the sample sheet")


def may_name_samples(sheet: Axis, annotation: Annotation) -> bool:
    """Whether a column of the sheet could hold the samples' names.

    Numbers match by chance, so they count only in the first column or one named like an id.
    """
    is_numeric = all(value.replace(".", "").isdecimal() for value in annotation.stripped() if value)
    return not is_numeric or annotation is sheet.annotations[0] or is_named(ANY_ID, annotation.name)


class _Link(NamedTuple):
    """A way to join the table to the sheet, on one annotation of each.

    ``ours`` is the table's annotation and ``theirs`` the sheet's. ``rows`` gives each matched
    sample's row of the sheet. ``ambiguous`` has names that match in more than one way, if any do.
    """

    ours: Annotation
    theirs: Annotation
    rows: dict[int, int]
    is_one_to_one: bool
    ambiguous: list[str]

    @property
    def is_by_number(self) -> bool:
        pairs = ((self.ours.values[i], self.theirs.values[k]) for i, k in self.rows.items())
        return all(any(name.strip().isdecimal() for name in pair) for pair in pairs)

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """Higher is better: one to one first, then by words, then not by row numbers."""
        by_row = self.ours.is_row_numbers or self.theirs.is_row_numbers
        return self.is_one_to_one, not self.is_by_number, not by_row


def join(samples: Axis, sheet: Axis, options: Options, *, ids_are_given: bool) -> tuple[Axis, Axis]:
    """The samples, named as the sheet knows them, and the sheet with a row for each in turn."""
    link = _choose_link(samples, sheet, options, ids_are_given)
    ids, keys = link.ours.stripped(), link.theirs.stripped()
    if link.ambiguous:
        refuse_ambiguous(link.ambiguous, "sample")
    partners = {ids[i]: keys[k] for i, k in link.rows.items()}
    shared = {*partners, *partners.values()}
    for names, where in [(ids, "table"), (keys, "sample sheet")]:
        if repeated := [name for name, n in Counter(names).items() if n > 1 and name in shared]:
            raise ValueError(f"The {where} names a sample more than once: {some(repeated)}.")
    notes, title = options.notes, repr(link.theirs.name) if link.theirs.name else "its first column"
    what = "Covariates" if options.label is None else "Labels"
    notes.append(f"{what} were joined from the sample sheet by name, on {title}.")
    note_respelt(partners, notes)
    joined = set(link.rows.values())
    if absent := [name for k, name in enumerate(keys) if k not in joined]:
        notes.append(f"In the sheet but not in the table: {some(absent)}.")
    if unlisted := [name for i, name in enumerate(ids) if i not in link.rows]:
        notes.append(f"In the table but not in the sheet: {some(unlisted)}.")
    annotations = [
        each._replace(
            values=[each.values[link.rows[i]] if i in link.rows else "" for i in range(len(ids))],
            optional=each.optional and not unlisted,
        )
        for each in sheet.annotations
    ]
    return samples.named_by(link.ours), Axis(annotations, None, sheet.kind)


def _choose_link(samples: Axis, sheet: Axis, options: Options, ids_are_given: bool) -> _Link:
    """Try each pair of annotations, and take the best. Refuse if one about as good disagrees."""

    def usable(axis: Axis) -> list[Annotation]:
        return [
            each for each in axis.besides(options.label, *options.all_covariates) if not each.fault
        ]

    ours, theirs = samples.annotations[:1] if ids_are_given else usable(samples), usable(sheet)
    if matches(options.label or "", samples.titles[:1]) and samples.annotations[0] not in ours:
        ours = [samples.annotations[0], *ours]  # The sheet has the labels, so these are ids.
    if not ours:
        raise ValueError(
            "No column names the samples, so no sheet can be joined. Pass --id-column."
        )
    key = options.use("join_on") or options.recall("join_on")
    if key == "1" and not matches(key, sheet.titles):
        theirs = sheet.annotations[:1]
    elif key is not None and (options.join_on or matches(key, sheet.titles)):
        theirs = [sheet.get(key)]
    links = [_link(mine, other) for mine in ours for other in theirs]
    most = max((len(set(link.rows.values())) for link in links), default=0)
    if most == 0:
        for each in sheet.annotations:
            if matches(each.name, options.all_covariates) and _link(ours[0], each).rows:
                raise ValueError(
                    f"Only the sheet's column {each.name!r} matches the table's samples, and it "
                    "cannot hold both the ids and a covariate."
                )
        likeliest = max(theirs or sheet.annotations, key=lambda a: len(set(a.values)))
        raise ValueError(
            f"The table has the samples {some(ours[0].stripped(), 3)}, and the sample sheet has "
            f"{some(likeliest.stripped(), 3)}. None match: spell them alike in both."
        )
    links = [link for link in links if 2 * len(set(link.rows.values())) >= most]
    best = max(links, key=lambda link: (link.rank, len(link.rows)))
    rivals = [
        link.theirs
        for link in links
        if link.rank[:2] == best.rank[:2]
        and any(best.rows.get(i, k) != k for i, k in link.rows.items())
        and not (link.rank < best.rank and is_named(ANY_ID, best.theirs.name))
    ]
    if best.theirs.is_row_numbers and not best.ours.is_row_numbers:
        # Row numbers match any samples that are numbered, so real ids beside them cast doubt.
        ids = [a for a in theirs if a is not best.theirs and is_named(ANY_ID, a.name)]
        numeric = [a for a in ids if all(map(str.isdecimal, a.stripped()))]
        rivals += [a for a in numeric if a.values != best.theirs.values]
    vouched = best.theirs.is_row_numbers or is_named(ANY_ID, best.theirs.name)
    by_chance = best.ours.is_row_numbers and not vouched
    if len(theirs) > 1 and not rivals and (by_chance or not may_name_samples(sheet, best.theirs)):
        raise ValueError(
            f"The table's samples, {some(best.ours.stripped(), 3)}, match only the numbers in the "
            f"sheet's column {best.theirs.name!r}. If that does name them, pass it as --join-on."
        )
    if rivals:
        titles = [each.name or "1" for each in (best.theirs, rivals[0])]
        flag = "--id-column" if rivals[0] is best.theirs else "--join-on"
        raise ValueError(
            f"The samples can be joined to the sheet in two ways that disagree, on {some(titles)}. "
            f"Say which column names them with {flag}."
        )
    return best


def _link(ours: Annotation, theirs: Annotation) -> _Link:
    ids, keys = ours.stripped(), theirs.stripped()
    partners, ambiguous = pair_names(ids, keys)
    positions, counts = {key: k for k, key in enumerate(keys)}, Counter(keys)
    rows = {i: positions[partners[name]] for i, name in enumerate(ids) if name in partners}
    matched = [keys[k] for k in rows.values()]
    is_one_to_one = len(set(matched)) == len(matched) and all(counts[key] == 1 for key in matched)
    return _Link(ours, theirs, rows, is_one_to_one, next(iter(ambiguous.values()), []))
