"""A random table in a random layout is read exactly, or refused. An ordinary one is read."""

import csv
import io

import numpy as np
import pytest

from tests.readers.layouts import PACKERS
from tests.readers.test_layouts import read

GENES = ["TP53", "ID1", "BID", "7157", "1007_s_at", "HLA-A", "é", "PAR1", "NA", "nan", "3'UTR"]
AWKWARD = ["None", "null", "TRUE", "1e5", "007", "a b", "a,b", "a;b", "a|b", 'a"b', "a#b", "a.1"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
TITLES = [[], [], ["Résultats"], ["# Made by a program", "# on a Monday"], ["Table S1", ""]]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng, *, awkward):
    """The values, with samples in rows; the features' names; the samples' names; the labels."""
    n, p = rng.integers(4, 9, 2)
    values = rng.standard_normal((n, p)) * 10.0 ** rng.integers(-6, 7, p)
    values = pick(rng, [values, values.round(2), rng.poisson(900, (n, p))])
    genes = rng.choice(GENES + AWKWARD * awkward, p, replace=awkward and rng.random() < 0.3)
    samples = rng.choice([f"S{i}" for i in range(1, 30)] + ["NA", "a b", "x,y"] * awkward, n, False)
    classes = pick(rng, [["a", "b"], ["sain", "lésé"], ["stage I", "stage II, late"]])
    return values, genes.tolist(), samples.tolist(), rng.permutation(np.resize(classes, n)).tolist()


def written(rng, rows, *, awkward):
    """The bytes of these rows of text and numbers, in a random dialect."""
    delimiter = pick(rng, ",;\t|" + " " * awkward)
    decimal = pick(rng, ".,") if delimiter in ";\t" or awkward else "."
    line_end = pick(rng, ["\n", "\r\n", "\r"])
    stream = io.StringIO()
    stream.writelines(title + line_end for title in pick(rng, TITLES))
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    for row in rows:
        writer.writerow(c if isinstance(c, str) else repr(c).replace(".", decimal) for c in row)
    text = stream.getvalue().removesuffix(line_end) + line_end * rng.integers(3)
    return pick(rng, PACKERS)(text.encode(pick(rng, ENCODINGS)))


def random_files(rng, table, *, awkward):
    """The table's bytes, and its sample sheet's if the labels are apart."""
    values, genes, samples, labels = table
    genes_in_rows = rng.random() < 0.5
    corner = pick(rng, ["", "id", "gene" if genes_in_rows else "sample"])
    rows = [[corner, *genes], *([s, *v] for s, v in zip(samples, values.tolist(), strict=True))]
    sheet = None
    if rng.random() < 0.5:
        pairs = [[samples[i], labels[i]] for i in rng.permutation(len(samples))]
        sheet = written(rng, [["sample", "kind"], *pairs], awkward=False)
    else:
        position = pick(rng, [1, len(genes) + 1])
        for row, label in zip(rows, ["kind", *labels], strict=True):
            row.insert(position, label)
    rows = list(zip(*rows, strict=True)) if genes_in_rows else rows
    return written(rng, rows, awkward=awkward), sheet


def reads_back(seed, *, awkward):
    """Whether the table is read. It must then be exact, and an ordinary one must be read."""
    rng = np.random.default_rng(seed)
    values, genes, samples, labels = table = random_table(rng, awkward=awkward)
    files = random_files(rng, table, awkward=awkward)
    try:
        data = read(*files)
    except ValueError as error:
        # The reader's own refusals are plain ValueErrors, unlike a codec's or a parser's.
        assert awkward and type(error) is ValueError, f"Seed {seed}: {error}"
        return False
    found = data.X.to_numpy().tolist(), data.feature_names, data.sample_ids, data.y.tolist()
    assert found == (values.tolist(), tuple(genes), tuple(samples), labels), f"Seed {seed}"
    return True


@pytest.mark.parametrize(("awkward", "least_share"), [(False, 1), (True, 0.5)])
def test_a_table_is_read_exactly_or_refused(awkward, least_share):
    assert np.mean([reads_back(seed, awkward=awkward) for seed in range(300)]) >= least_share
