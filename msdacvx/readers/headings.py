"""The headings that common tools give to rows and columns that are not measurements."""

import re
from collections.abc import Sequence

from msdacvx.readers.names import folded

_SAMPLE_ID = r"(sample|patient|subject|cell|case|donor|specimen)s?[ _.-]?(id|no|nr|number|name)?"
_UNNAMED = r"|unnamed: \d+|\.\.\.1|index|idx|row\.?names?"
# A pattern must match the whole name, in lower case, so that genes such as ID1 and BID do not.
SAMPLE_ID = re.compile(_SAMPLE_ID)
ANY_ID = re.compile(rf"{_UNNAMED}|name|barcode|accession|(.*[ _.-])?id|{_SAMPLE_ID}")
GENE_ID = re.compile(
    r"(gene|probe|probe[ _.-]?set|feature|transcript|entrez|ensembl|hgnc)s?"
    r"([ _.-]?gene)?[ _.-]?(id|name|symbol)?|symbol|id_ref"
)
P_VALUE = re.compile(r"[pqs][ _.-]?val(ue)?|padj|adj\.p\.val|fdr")
MAXQUANT_FLAG = re.compile(
    r"reverse|(potential[ ._])?contaminant|only[ ._]identified[ ._]by[ ._]site"
)
GENE_ANNOTATION = re.compile(
    rf"{GENE_ID.pattern}|description|chr|chrom(osome)?|strand|gc([ _.-]?content)?|gweight"
    r"|((gene|transcript|exon|effective|eff)[ _.-]?)?(start|end|stop|length|width|size)"
    r"|total|sum|mean|average|median|basemean|aveexpr|logcpm|log2?fc|log2foldchange|lfcse"
    r"|(start|end)[ _.]position|chromosome[ _.]name|seqnames|percentage_gene_gc_content"
    rf"|{P_VALUE.pattern}|{MAXQUANT_FLAG.pattern}"
)
# Beside a p-value these are tests of differential expression, and otherwise perhaps samples.
TEST_STATISTIC = re.compile(r"stat|lr|t|b|f|z")
# HTSeq's and STAR's counts of reads that belong to no gene. HTSeq and its imitators start each such
# name with two underscores, and R puts an X before them.
UNASSIGNED = re.compile(
    r"__.+|x__\D.*|no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique"
    r"|n_(unmapped|multimapping|nofeature|ambiguous)"
)
TOTAL = re.compile(r"(grand |column |col ?)?(total|sum)s?( (counts|reads))?:?|library[ _.]size")
SUMMARY = re.compile(rf"{TOTAL.pattern}|mean|average|median")
# STAR counts one sample in each of these ways.
STRANDS = ("unstranded", "stranded_first", "stranded_second")
# A spreadsheet turns gene names such as MARCH1 and SEPT2 into dates.
_MONTH = "(feb|mar|apr|sep|oct|nov|dec)"
DATE = re.compile(rf"\d\d?-{_MONTH}(-\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d 00:00:00")
# mothur repeats its clustering threshold, and the number of OTUs, on every row.
TABLE_CONSTANT = re.compile(r"label|num[a-z]+s")
_CODE = r"[ _.-]?(id|no|nr|num|number|name|code|barcode)?"
_BATCH = r"batch|plate|run|lane|flow[ _.-]?cell|chip|slide"
BATCH = re.compile(
    rf"(.*[ _.-]|seq|sequencing)?({_BATCH}|cent(er|re)|lab(oratory)?|platform|instrument|scanner"
    rf"|operator|kit)({_CODE}|[ _.-]?(order|date|day))|.*batch.*|(site|study|hospital){_CODE}"
)
# Values such as run_3, or a few dates, tell a batch under any heading.
BATCH_VALUE = re.compile(
    rf"({_BATCH})[ _.-]?(\d+|[a-z])|\d{{4}}-\d\d-\d\d( 00:00:00)?|\d\d?[/.]\d\d?[/.]\d{{4}}"
)
PATIENT = re.compile(
    r"(.*[ _.-])?(patient|subject|donor|individual|participant|person|volunteer|animal|mouse|pair)"
    rf"s?{_CODE}|(pat|pt|subj|usubj|p)[ _.-]?id|mrn"
)
# The column of a long table that names the features, and one that tells repeated measures apart.
FEATURE_LIST = re.compile(
    rf"{GENE_ID.pattern}|(assay|analyte|protein|peptide|metabolite|compound|marker|target|otu"
    r"|taxon|variable)[ _.-]?(id|name)?|(pg\.)?protein[ _.]?(groups?|accessions|ids)"
)
OCCASION = re.compile(r"(time([ _.-]?point)?|visit|day|week|rep(licate)?)([ _.-].*)?")
# What TCGA, in brackets, and GDC write where a clinical value is absent.
PLACEHOLDER = re.compile(
    r"\[(not [a-z ]+|unknown|discrepancy|pending|completed)\]|'?--"
    r"|not[ _](available|evaluated|applicable|reported|allowed to collect)"
)
# These may stand for an absent label too, but may also be a class.
VAGUE_LABEL = re.compile(r"unknown|none|missing|unspecified|\?")
_ROW_NUMBERS = re.compile(rf"{_UNNAMED}|x|no\.?|#")


def is_named(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.fullmatch(folded(name)) is not None


def are_row_numbers(name: str, cells: Sequence[str]) -> bool:
    """Whether a column holds R's or pandas's row numbers, which sorting may have shuffled."""
    return is_named(_ROW_NUMBERS, name) and all(cell.isdecimal() for cell in cells)
