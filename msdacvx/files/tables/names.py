"""Matching and showing names, and the names that tools give to what is not data."""

import re
from collections.abc import Sequence
from typing import Any

_SAMPLE_ID = r"(sample|patient|subject|cell|case|donor|specimen)s?[ _.-]?(id|no|nr|number|name)?"
_UNNAMED = r"|unnamed: \d+|\.\.\.1|index|row\.?names?"
# These are matched against whole, folded names. Gene symbols such as ID1 and BID must not match.
SAMPLE_ID = re.compile(_SAMPLE_ID)
ANY_ID = re.compile(rf"{_UNNAMED}|name|barcode|accession|(.*[ _.-])?id|{_SAMPLE_ID}")
GENE_ID = re.compile(
    r"(gene|probe|probe[ _.-]?set|feature|transcript|entrez|ensembl|hgnc)s?"
    r"([ _.-]?gene)?[ _.-]?(id|name|symbol)?|symbol|id_ref"
)
P_VALUE = re.compile(r"[pqs][ _.-]?val(ue)?|padj|adj\.p\.val|fdr")
GENE_ANNOTATION = re.compile(
    rf"{GENE_ID.pattern}|description|chr|chrom(osome)?|strand|gc([ _.-]?content)?|gweight"
    r"|((gene|transcript|exon|effective|eff)[ _.-]?)?(start|end|stop|length|width|size)"
    r"|total|sum|mean|average|median|basemean|aveexpr|logcpm|log2?fc|log2foldchange|lfcse"
    r"|(start|end)[ _.]position|chromosome[ _.]name|seqnames|percentage_gene_gc_content"
    rf"|{P_VALUE.pattern}"
)
# Beside a p-value these are tests of differential expression, and otherwise perhaps samples.
TEST_STATISTIC = re.compile(r"stat|lr|t|b|f|z")
# HTSeq's and STAR's counts of reads that belong to no gene. R puts an X before an underscore.
UNASSIGNED = re.compile(
    r"(x?__)?(no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique)"
    r"|n_(unmapped|multimapping|nofeature|ambiguous)"
)
TOTAL = re.compile(r"(grand |column |col ?)?(total|sum)s?( (counts|reads))?:?|library[ _.]size")
SUMMARY = re.compile(rf"{TOTAL.pattern}|mean|average|median")
# STAR counts one sample in each of these ways.
STRANDS = ("unstranded", "stranded_first", "stranded_second")
_MONTH = "(feb|mar|apr|sep|oct|nov|dec)"
DATE = re.compile(rf"\d\d?-{_MONTH}(-\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d 00:00:00")
_ROW_NUMBERS = re.compile(rf"{_UNNAMED}|x|no\.?|#")


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def is_named(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.fullmatch(folded(name)) is not None


def counts_up(cells: Sequence[str]) -> bool:
    if len(cells) <= 4 or not re.fullmatch(r"[0-9]{1,18}", cells[0]):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def are_row_numbers(name: str, cells: Sequence[str]) -> bool:
    """As R and pandas write them. Sorting or filtering may have left them in any order."""
    return is_named(_ROW_NUMBERS, name) and all(cell.isdecimal() for cell in cells)


def some(items: Sequence[Any], limit: int = 5) -> str:
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(item)[:60] for item in items[:limit]) + more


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
