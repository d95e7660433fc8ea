"""GenePattern's GCT 1.2 and 1.3, and the CLS files that label their samples."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from msdacvx.readers.delimited import find_delimiter, split
from msdacvx.readers.grid import cells_of, trim_header
from msdacvx.readers.names import some
from msdacvx.readers.table import Table, beside, plain_table

CLS_TITLE = "class in the CLS file"
_NULLS = ("-666", "-666.0")  # The Connectivity Map's tools write this for an absent annotation.
GCT_START = re.compile(r'\s*"?#(1\.[23])"?[ \t,;]*[\r\n]')
CLS_START = re.compile(r"\s*(#numeric|([0-9]{1,9})[ \t]+([0-9]{1,9})[ \t]+1\s*[\r\n]\s*#)")


def read_gct(path: Path, lines: list[str], notes: list[str]) -> Table:
    """Line 2 counts the genes and the samples, and in version 1.3 the annotations of each."""
    delimiter = "\t" if any("\t" in line for line in lines[2:6]) else find_delimiter(lines)
    rows = split(path, lines, delimiter)
    version = rows[0].cells[0].strip('#" ')
    counts = " ".join(rows[1].cells).split() if len(rows) > 3 else []
    if not all(re.fullmatch("[0-9]{1,9}", count) for count in counts) or len(counts) not in (2, 4):
        raise ValueError(f"{path.name} is truncated, or its line 2 lacks a GCT file's counts.")
    default = [1, 0] if version == "1.2" else [0, 0]
    n_genes, n_samples, n_about_genes, n_about_samples = [*map(int, counts), *default][:4]
    header, body, width = rows[2].cells, rows[3:], 1 + n_about_genes + n_samples
    trim_header(header, width)
    if len(header) != width or len(body) != n_genes + n_about_samples:
        raise ValueError(
            f"Line 2 of {path.name} declares {n_genes:,} genes and {n_samples:,} samples, but it "
            f"has {len(body) - n_about_samples:,} and {len(header) - 1 - n_about_genes:,}. It is "
            "truncated, or was edited without that line."
        )
    cells, places = cells_of(body, width)
    table = plain_table(header, cells, places, genes_in="rows", delimiter=delimiter)
    table = table.annotating(range(1 + n_about_genes))
    table = table.transposed().annotating(range(n_about_samples))
    notes.append(f"A GCT {version} file.")
    if aside := [*table.features.columns[1:], *table.titles[1:]]:
        notes.append(f"Its annotations are neither genes nor samples: {some(aside, 10)}.")
    if version == "1.3" and not set(_NULLS).isdisjoint(table.values.containing("-666")):
        notes.append("Some values are -666, GCT's null for annotations. They were read as numbers.")
    samples, features = _without_nulls(table.samples), _without_nulls(table.features)
    return replace(table, samples=samples, features=features, kind="annotation of the samples")


def _without_nulls(frame: pd.DataFrame) -> pd.DataFrame:
    others = frame.iloc[:, 1:]
    is_null = others.map(lambda cell: cell.strip() in _NULLS).to_numpy(bool)
    return beside(frame.iloc[:, :1], others.mask(is_null, ""))


def read_cls(path: Path, lines: list[str], notes: list[str]) -> pd.Series:
    """Read a CLS file's labels.

    Line 1 counts the samples and the classes, and line 2 names the classes after a #. A token for
    each sample follows: a class's name, its number, or any code in order of appearance.
    """
    lines = [line.strip() for line in lines if line.strip()]
    if lines[0].startswith("#"):
        raise ValueError(f"{path.name} holds a continuous phenotype, and not classes.")
    n_samples, n_classes = map(int, lines[0].split()[:2])
    names, tokens = lines[1][1:].split(), " ".join(lines[2:]).split()
    if len(names) != n_classes and "\t" in lines[1]:  # Then a name may have spaces in it.
        names = [name.strip() for name in lines[1][1:].split("\t") if name.strip()]
    seen = list(dict.fromkeys(tokens))
    if len(tokens) != n_samples or not len(seen) <= len(set(names)) == len(names) == n_classes:
        raise ValueError(
            f"{path.name} declares {n_samples} samples in {n_classes} classes, but it names "
            f"{len(set(names))} classes and labels {len(tokens)} samples with {len(seen)}."
        )
    by_appearance = dict(zip(seen, names, strict=False))
    codings = [dict(zip(names, names, strict=True))]
    codings += [{str(k): name for k, name in enumerate(names, first)} for first in (0, 1)]
    coding = next((c for c in codings if c.keys() >= set(seen)), by_appearance)
    if coding is by_appearance and len(seen) < n_classes:
        raise ValueError(f"{path.name} names {n_classes} classes, but uses only {some(seen)}.")
    if any(coding[token] != by_appearance[token] for token in seen):
        notes.append(
            f"In {path.name}, {seen[0]!r} was read as {coding[seen[0]]!r}. GSEA names classes in "
            f"the order that they appear, and would call it {names[0]!r}."
        )
    return pd.Series([coding[token] for token in tokens], name=CLS_TITLE, dtype=object)
