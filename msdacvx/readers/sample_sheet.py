"""Join the samples to their labels, groups and covariates, which a separate sheet may hold."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from msdacvx._utils import validation as validate
from msdacvx.readers.formats import read_content
from msdacvx.readers.gct import CLS_TITLE
from msdacvx.readers.headings import ANY_ID, are_row_numbers, is_named
from msdacvx.readers.names import matches, note_respelt, pair_names, refuse_ambiguous, some
from msdacvx.readers.options import Log, Options
from msdacvx.readers.table import Sheet, Table, text_frame

_PASS_A_SHEET = "If the labels are in a separate file, pass it as --samples."


def read_sheet(options: Options, log: Log) -> Sheet:
    """The samples' annotations; from a CLS file, their labels in the table's order."""
    if options.samples is None:
        return None
    path, label = validate.file_path(options.samples, "samples"), options.label
    if label is None and options.all_covariates:
        # The sheet's header and orientation are found by a column that it is expected to have.
        options = replace(options, label=options.all_covariates[0], covariates=(), adjust_for=())
    sheet = read_content(path, options, log, of_samples=True)
    if isinstance(sheet, pd.Series) or sheet.genes_in is not None:
        return sheet
    sheet, title = replace(sheet, kind="column in the sample sheet"), options.label
    if title and not matches(title, sheet.names):
        if matches(title, sheet.column(0)):
            sheet = sheet.annotating([0]).transposed()
            return sheet.annotating(range(len(sheet.features)))
        row = sheet.values[0]
        if label and len(sheet.samples) == 1 and len(set(row)) < len(row) and all(sheet.names):
            # SIAMCAT's label file is a line of names, and a line of labels with no title.
            log.notes.append(f"The sample sheet's one row was taken for {label!r}.")
            return replace(sheet, samples=text_frame([("", sheet.names), (label, row)]))
    return replace(sheet.annotating(range(len(sheet.features))), named_by="column")


def may_name_samples(sheet: Table, position: int) -> bool:
    """Whether a column of the sheet could hold the samples' names.

    Numbers match by chance, so they count only in the first column or one named like an id.
    """
    if position == 0 or is_named(ANY_ID, sheet.samples.columns[position]):
        return True
    return not all(cell.replace(".", "").isdecimal() for cell in sheet.annotation(position) if cell)


def listed_names(sheet: Sheet, options: Options) -> set[str]:
    """Whatever in the sheet could be a sample's name."""
    if not isinstance(sheet, Table):
        return set()
    columns = [j for j in sheet.besides(options.label) if may_name_samples(sheet, j)]
    return {name for j in columns for name in sheet.annotation(j)} - {""}


def join(table: Table, sheet: Sheet, options: Options) -> Table:
    """The table with a role for each annotation of its samples: see `Table.in_role`."""
    label, sources = options.label, [table]  # An annotation comes from the first source with it.
    if isinstance(sheet, pd.Series):
        table.notes.append("Labels were taken from the CLS file, in the order of the samples.")
        label = CLS_TITLE
    elif sheet is not None and (label is not None or options.all_covariates):
        table, aligned = _aligned(table, sheet, options)
        sources = [aligned, table]
    elif sheet is not None:
        table.notes.append("The sample sheet was not joined, as no label was asked for.")

    def cells_of(title: str) -> list[str]:
        source = next((each for each in sources if matches(title, each.titles)), sources[0])
        return source.annotation(source.locate(title))

    columns, main = {("id", ""): table.ids}, sources[0]
    if label is not None:
        advice = "" if options.samples else _PASS_A_SHEET
        # Labels keep their spaces, which --similar-labels settles.
        columns["label", label] = main.samples.iloc[:, main.locate(label, advice)].tolist()
    if options.groups is not None:
        columns["group", options.groups] = cells_of(options.groups)
    _check_covariates(sources, options)
    columns |= {("covariate", name): cells_of(name) for name in options.all_covariates}
    settled = [options.label, options.groups, CLS_TITLE, *options.ignore, *options.adjust_for]
    for source in reversed(sources):
        titles = source.titles
        others = [j for j in source.besides(*settled) if titles[j]]
        columns |= {("other", titles[j]): source.annotation(j) for j in others}
    if table.genes_in is None:
        _note_annotations(table, options)
    table = replace(table, samples=text_frame(list(columns.items()), table.samples.index))
    lacking = [i for i, cell in enumerate(table.labels or ()) if not cell]
    if lacking and main.may_be_blank:
        table.drop_samples(lacking, f"Left out, as they have no {label!r}")
    return table


def _check_covariates(sources: list[Table], options: Options) -> None:
    titles = list(dict.fromkeys(title for source in sources for title in source.titles))
    if absent := [name for name in options.all_covariates if not matches(name, titles)]:
        others = some([title for title in titles if title], 20) or "none"
        advice = "" if options.samples else " If a sample sheet has them, pass it as --samples."
        raise ValueError(
            f"The data lack {len(absent)} of the covariates needed: {some(absent, 20)}. Besides "
            f"the features there are: {others}.{advice}"
        )
    for name in options.all_covariates:
        if sum(bool(matches(name, source.titles)) for source in sources) > 1:
            sources[-1].notes.append(f"The sample sheet's {name!r} is used, and not the table's.")


def _note_annotations(table: Table, options: Options) -> None:
    first, *rest = table.titles
    if table.named_by in ("column", "flag"):
        table.notes.append(f"Sample ids are in {table.kind} {first or 1!r}.")
    used = [options.label if options.samples is None else CLS_TITLE, options.groups]
    used += options.all_covariates
    if titles := [name for name in rest if not any(u and matches(u, [name]) for u in used)]:
        table.notes.append(f"Set aside, as not features: {some(titles, 10)}.")


class _Key(NamedTuple):
    """An annotation, of the table or of the sheet, on which the two might be joined."""

    position: int
    title: str
    names: list[str]
    is_row_numbers: bool

    @classmethod
    def of(cls, table: Table, position: int) -> "_Key":
        title, names = table.samples.columns[position], table.annotation(position)
        is_header = position == 0 and table.named_by == "format"  # A header may number its samples.
        return cls(position, title, names, not is_header and are_row_numbers(title, names))


class _Link:
    """A way to join the table, on its key ``ours``, to the sheet, on its key ``theirs``."""

    def __init__(self, ours: _Key, theirs: _Key) -> None:
        self.ours, self.theirs = ours, theirs
        self.partners, self.ambiguous = pair_names(ours.names, theirs.names)
        positions = {name: k for k, name in enumerate(theirs.names)}
        # Each matched sample's row of the sheet.
        self.rows = {
            i: positions[self.partners[name]]
            for i, name in enumerate(ours.names)
            if name in self.partners
        }
        matched = set(self.partners.values())
        self.n_matched = len(matched)
        is_one_to_one = len(self.rows) == len(matched) == sum(n in matched for n in theirs.names)
        is_by_words = any(not (a.isdecimal() or b.isdecimal()) for a, b in self.partners.items())
        # Higher is better.
        self.rank = is_one_to_one, is_by_words, not (ours.is_row_numbers or theirs.is_row_numbers)


def _aligned(table: Table, sheet: Table, options: Options) -> tuple[Table, Table]:
    """The table, named as the sheet knows its samples, and the sheet in their order."""
    if options.label is not None:
        sheet.locate(options.label)
    link, notes = _choose_link(table, sheet, options), table.notes
    if link.ambiguous:
        refuse_ambiguous(next(iter(link.ambiguous.values())), "sample")
    ids, keys = pd.Index(link.ours.names), pd.Index(link.theirs.names)
    shared = {*link.partners, *link.partners.values()}
    for names, where in [(ids, "table"), (keys, "sample sheet")]:
        if repeated := list(names[names.duplicated(keep=False) & names.isin(shared)].unique()):
            raise ValueError(f"The {where} names a sample more than once: {some(repeated)}.")
    title = repr(link.theirs.title) if link.theirs.title else "its first column"
    what = "Covariates" if options.label is None else "Labels"
    notes.append(f"{what} were joined from the sample sheet by name, on {title}.")
    note_respelt({name: link.partners[name] for name in ids if name in link.partners}, notes)
    is_joined = keys.isin(link.partners.values())
    if absent := list(keys[~is_joined]):
        notes.append(f"In the sheet but not in the table: {some(absent)}.")
    if unlisted := list(ids[~ids.isin(link.partners)]):
        notes.append(f"In the table but not in the sheet: {some(unlisted)}.")
    rows = sheet.samples.set_axis(keys)[is_joined].reindex(ids.map(link.partners), fill_value="")
    may_be_blank = sheet.may_be_blank and not unlisted
    sheet = replace(sheet, samples=rows, may_be_blank=may_be_blank)
    return table.named_from(link.ours.position), sheet


def _choose_link(table: Table, sheet: Table, options: Options) -> _Link:
    """Try each pair of keys, and take the best. Refuse if one about as good disagrees."""
    taken = options.label, *options.all_covariates
    mine = [0] if table.named_by == "flag" else table.besides(*taken)
    if matches(options.label or "", table.titles[:1]) and 0 not in mine:
        mine = [0, *mine]  # The sheet has the labels, so these are ids.
    if not mine:
        raise ValueError(
            "No column names the samples, so no sheet can be joined. Pass --id-column."
        )
    others = sheet.besides(*taken)
    stated = table.log.use(options, "join_on") or options.known.flag("join_on")
    if stated == "1" and not matches(stated, sheet.titles):
        others = [0]
    elif stated is not None and (options.join_on or matches(stated, sheet.titles)):
        others = [sheet.locate(stated)]
    ours, theirs = [_Key.of(table, j) for j in mine], [_Key.of(sheet, j) for j in others]
    links = [_Link(our, their) for our in ours for their in theirs]
    most = max((link.n_matched for link in links), default=0)
    if most == 0:
        raise ValueError(_why_nothing_matches(ours[0], theirs, sheet, options))
    links = [link for link in links if 2 * link.n_matched >= most]
    best = max(links, key=lambda link: (link.rank, len(link.rows)))
    is_headed_as_id = is_named(ANY_ID, best.theirs.title)
    rivals = [
        link.theirs
        for link in links
        if link.rank[:2] == best.rank[:2]
        and any(best.rows.get(i, k) != k for i, k in link.rows.items())
        and not (link.rank < best.rank and is_headed_as_id)
    ]
    if best.theirs.is_row_numbers and not best.ours.is_row_numbers:
        # Row numbers match any samples that are numbered, so real ids beside them cast doubt.
        ids = [key for key in theirs if is_named(ANY_ID, key.title)]
        numeric = [key for key in ids if all(map(str.isdecimal, key.names))]
        rivals += [key for key in numeric if key.names != best.theirs.names]
    if rivals:
        titles = [key.title or "1" for key in (best.theirs, rivals[0])]
        flag = "--id-column" if rivals[0] is best.theirs else "--join-on"
        raise ValueError(
            f"The samples can be joined to the sheet in two ways that disagree, on {some(titles)}. "
            f"Say which column names them with {flag}."
        )
    by_chance = best.ours.is_row_numbers and not (best.theirs.is_row_numbers or is_headed_as_id)
    if len(theirs) > 1 and (by_chance or not may_name_samples(sheet, best.theirs.position)):
        raise ValueError(
            f"The table's samples, {some(best.ours.names, 3)}, match only the numbers in the "
            f"sheet's column {best.theirs.title!r}. If that does name them, pass it as --join-on."
        )
    return best


def _why_nothing_matches(ours: _Key, theirs: list[_Key], sheet: Table, options: Options) -> str:
    every = [_Key.of(sheet, j) for j in range(len(sheet.titles))]
    for key in every:
        if matches(key.title, options.all_covariates) and _Link(ours, key).rows:
            return (
                f"Only the sheet's column {key.title!r} matches the table's samples, and it "
                "cannot hold both the ids and a covariate."
            )
    likeliest = max(theirs or every, key=lambda key: len(set(key.names)))
    return (
        f"The table has the samples {some(ours.names, 3)}, and the sample sheet has "
        f"{some(likeliest.names, 3)}. None match: spell them alike in both."
    )
