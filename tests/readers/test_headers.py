"""Finding the delimiter and the header, and naming a BIOM file."""

import json

import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.readers.gmt import read_gmt

LABELS = ["a", "b", "a", "b"]


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def cls(write):
    return write("4 2 1\n# a b\n0 1 0 1\n", "labels.cls")


def counts(seed):
    """Genes in rows. Odd seeds give fractional counts."""
    values = np.random.default_rng(seed).integers(0, 900, (9, 4)) / (1 + seed % 2 * 3)
    table = pd.DataFrame(values, [f"ENSG{j}" for j in range(9)], ["s1", "s2", "s3", "s4"])
    return table if seed % 2 else table.astype(int)


def assert_read(data, table):
    assert data.feature_names == tuple(table.index)
    assert data.y.tolist() == LABELS
    np.testing.assert_array_equal(data.X, table.T)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("delimiter", "mark"), ["\t;", ",;", " ;", "\t,", ",|"])
def test_lists_within_cells_are_not_split(delimiter, mark, seed, write, cls):
    table = counts(seed)
    exons = np.random.default_rng(seed).integers(2, 60, 9) if seed else [30] * 9
    starts = [mark.join(str(100 * k) for k in range(n)) for n in exons]
    text = table.assign(Start=starts, End=starts).to_csv(sep=delimiter, index_label="Geneid")
    assert_read(mx.read_table(write(f"Counts of our first study\n{text}"), samples=cls), table)


@pytest.mark.parametrize("delimiter", ["tab", "\\t", "\t", ":"])
def test_a_stated_delimiter_is_for_the_table_alone(delimiter, write):
    table = counts(0)
    path = write(table.to_csv(sep=":" if delimiter == ":" else "\t"))
    sheet = write("sample,kind\ns1,a\ns2,b\ns3,a\ns4,b\n", "sheet.csv")
    assert_read(mx.read_table(path, "kind", samples=sheet, delimiter=delimiter), table)
    with pytest.raises(ValueError, match="sample sheet has names"):
        mx.read_table(path, "kind", samples=sheet, delimiter=",")
    with pytest.raises(ValueError, match="one character"):
        mx.read_table(path, delimiter=delimiter * 2)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("names", "has_summary"),
    [([], True), ([], False), (["SYM"], True), (["SYM"], False), (["SYM", "71"], True)],
)
def test_the_first_gene_is_not_taken_for_a_header(names, has_summary, seed, write, cls):
    table = counts(seed)
    about = pd.DataFrame({name: [f"{name}{j}" for j in range(9)] for name in names}, table.index)
    summary = "__no_feature" + "\t" * len(names) + "\t5" * 4 + "\n"
    text = about.join(table).to_csv(sep="\t", header=False) + summary * has_summary
    data = mx.read_table(write(text), samples=cls)
    assert_read(data, table)
    assert "has no header" in repr(data)


def test_stray_text_does_not_make_the_first_gene_a_header(write, cls):
    table = counts(0).astype(object)
    table.iloc[0, 1] = "#DIV/0!"
    with pytest.raises(ValueError, match=r"'ENSG0'.*not a number"):
        mx.read_table(write(table.to_csv(header=False)), samples=cls)


@pytest.mark.parametrize("corner", ["gene", ""])
def test_a_header_of_numbers_is_kept(corner, write, cls):
    table = counts(0).set_axis(["17", "4", "250", "9"], axis=1)
    assert_read(mx.read_table(write(table.to_csv(index_label=corner)), samples=cls), table)


def test_a_first_line_that_may_be_a_gene_is_refused_until_settled(write, cls):
    table = counts(0).set_axis(["17", "4", "250", "9"], axis=1)
    path = write(table.to_csv(index_label="TP53"))
    with pytest.raises(ValueError, match=r"header or a gene's values.*--id-column"):
        mx.read_table(path, samples=cls)
    assert_read(mx.read_table(path, samples=cls, id_column="TP53"), table)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("position", [0, 4, 9])
def test_a_row_of_labels_may_be_named_in_the_last_column(position, seed, write):
    table = counts(seed)
    lines = table.assign(gene=table.index).to_csv(index=False).splitlines()
    lines.insert(1 + position, ",".join([*LABELS, "kind"]))
    assert_read(mx.read_table(write("\n".join(lines)), "kind"), table)


def test_a_quote_in_a_gmt_description_is_text(write):
    path = write('one\t"open\ta\tb\ntwo\t3" end\t"c"\n')
    assert read_gmt(path) == {"one": ["a", "b"], "two": ["c"]}


def test_biom_is_named_with_a_way_to_convert_it(write, tmp_path):
    _, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    text = json.dumps({"data": [[0, 0, 1]] * 500, "matrix_element_type": "int"})
    with h5py.File(tmp_path / "new.biom", "w") as file:
        file["observation/ids"], file["sample/ids"] = ["otu"], ["s1"]
    with pytest.raises(ValueError, match=r"is a BIOM file.*biom convert"):
        mx.read_table(tmp_path / "new.biom")
    with pytest.raises(ValueError, match="Save it as CSV"):
        mx.read_table(write(text, "old.biom"))


def test_a_header_of_panels_is_not_taken_for_repeated_features(write):
    text = "Panel,INF,INF\nAssay,IL8,VEGFA\ns1,1.5,2.5\ns2,3.5,4.5\n"
    sheet = write("sample,kind\ns1,a\ns2,b\n", "sheet.csv")
    with pytest.raises(ValueError, match="several headers"):
        mx.read_table(write(text), "kind", samples=sheet, unlabelled="drop")
