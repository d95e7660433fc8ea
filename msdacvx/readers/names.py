"""Matching names: a user's against a file's, and one file's against another's."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

# Aligners, mass spectrometers and scanners name a sample by its file. Only these endings count as
# extensions, since a dot is also how R spells a space or a hyphen.
_FILE = re.compile(
    r"(?:.*[/\\])?(.+?)([._]?aligned|[._]?sorted(bycoord)?|\.out|\.markdup|\.dedup)*"
    r"(\.(bam|sam|cram|fastq|fq|raw|d|dia|wiff2?|mzml|mzxml|mgf|cel|idat|gpr|fcs|rcc|sf|h5|txt|tsv"
    r"|csv|tab|counts?|htseq))+(\.(gz|bz2|zip))?"
)
_ROOTED_PATH = re.compile(r"(?:[a-z]:|\.{1,2}|~)?[/\\](?:.*[/\\])?(.+?)(\.[a-z]\w*)?")
# Some programs give every sample's file the same name, in a folder named after the sample.
_FIXED_FILE_NAMES = ("aligned", "accepted_hits", "quant", "abundance")
_ENSEMBL_VERSION = re.compile(r"^(ens[a-z]+\d{11})\.\d+")


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def counts_up(cells: Sequence[str]) -> bool:
    """Whether there are five or more cells, and they are consecutive whole numbers."""
    if len(cells) <= 4 or not re.fullmatch(r"[0-9]{1,18}", cells[0]):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def some(items: Sequence[Any], limit: int = 5) -> str:
    """Quote the first few items for a message, and count the rest."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(item)[:60] for item in items[:limit]) + more


def counted(count: int, noun: str) -> str:
    """Such as "1 class" or "2,000 classes"."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of a name, or else of those that differ from it only in case or spaces."""
    exact, wanted = [j for j, other in enumerate(names) if other == name], folded(name)
    return exact or [j for j, other in enumerate(names) if folded(other) == wanted]


def find(name: str, names: Sequence[str], kind: str, advice: str = "") -> int:
    found = matches(name, names)
    if len(found) > 1:
        raise ValueError(f"More than one {kind} is named {name!r}. Rename all but one.")
    if not found:
        known = some([other for other in names if other], 20) or "none"
        raise ValueError(f"There is no {kind} {name!r}. There are: {known}. {advice}".strip())
    return found[0]


def without_path(name: str) -> str:
    """A name in lower case and, if it is a file's, without the folders and the extension."""
    name = folded(name)
    if not (match := ("." in name and _FILE.fullmatch(name)) or _ROOTED_PATH.fullmatch(name)):
        return name
    folders = re.split(r"[/\\]", name)[:-1]
    return folders[-1] if folders and match[1] in _FIXED_FILE_NAMES else match[1]


def as_in_r(name: str) -> str:
    """A name in lower case, as R's ``make.names`` spells it: 1A-b becomes x1a.b."""
    name = folded(name)
    prefix = "x" if re.match(r"[^\w.]|[\d_]|\.\d", name) else ""
    return prefix + re.sub(r"[^\w.]", ".", name)


def sample_key(name: str) -> str:
    """A sample's name in its loosest spelling."""
    return as_in_r(without_path(name))


def _without_version(name: str) -> str:
    return _ENSEMBL_VERSION.sub(r"\1", folded(name))


# Each step has a spelling to compare, and another that must give the same for one of the two names.
# So CD4+ matches R's CD4. but not CD4-, although R would spell both alike.
_STEPS: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
    (str, str),
    (folded, folded),
    (without_path, without_path),
    (as_in_r, folded),
    (sample_key, without_path),
    (_without_version, _without_version),
]


def pair_names(
    ours: Iterable[str], theirs: Iterable[str]
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Match names exactly, and then those that are left by each looser spelling in turn.

    Returns the partner of each of our names that has one. Also returns, for each of those whose
    match is ambiguous, all the names that are spelt alike.
    """
    left = [[name for name in dict.fromkeys(names) if name] for names in (ours, theirs)]
    partners: dict[str, str] = {}
    ambiguous: dict[str, list[str]] = {}
    for spell, as_written in _STEPS:
        if not all(left):
            break
        alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, names in enumerate(left):
            for name in names:
                alike[spell(name)][side].append(name)
        left = [[], []]
        for key, (mine, others) in alike.items():
            if mine and others and key in map(as_written, mine + others):
                partners.update(dict.fromkeys(mine, others[0]))
                if len(mine) + len(others) > 2:
                    ambiguous.update(dict.fromkeys(mine, mine + others))
            else:
                left[0] += mine
                left[1] += others
    return partners, ambiguous


def refuse_ambiguous(names: list[str], kind: str) -> None:
    raise ValueError(
        f"The {kind} names {some(names)} differ only in their spelling, so their match is "
        "ambiguous. Spell each exactly alike in both places."
    )


def note_respelt(partners: dict[str, str], notes: list[str]) -> None:
    if respelt := [f"{ours} as {theirs}" for ours, theirs in partners.items() if ours != theirs]:
        notes.append(f"Matched despite their spelling: {some(respelt, 3)}.")
