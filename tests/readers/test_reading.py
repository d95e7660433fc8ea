import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx.readers import source
from tests.readers.layouts import gds_text

IDS = [f"patient {i}" for i in (3, 1, 4, 15, 9, 2)]
LABELS = ["früh", "spät"] * 3
VALUES = np.random.default_rng(0).normal(3, 5, (6, 4)).round(4)
CLEAN = pd.DataFrame(VALUES, IDS, ["TP53", "ID1", "1007_s_at", "7157"])
TABLE = CLEAN.assign(**{"class": LABELS})
TEXT = TABLE.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, label="class", **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mx.read_table(path, label, **options)

    return read


def assert_clean(dataset, rows=slice(None)):
    assert dataset.feature_names == tuple(CLEAN.columns)
    np.testing.assert_array_equal(dataset.X, VALUES[rows])
    assert dataset.y.tolist() == np.array(LABELS)[rows].tolist()


def workbook(**sheets):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
    return stream.getvalue()


SAVED = {
    "comma": TEXT,
    "tab": TABLE.to_csv(sep="\t"),
    "semicolon and decimal comma": TABLE.to_csv(sep=";", decimal=","),
    "tab and decimal comma": TABLE.to_csv(sep="\t", decimal=",", index=False),
    "quoted decimal comma": TABLE.to_csv(decimal=","),
    "spaces": TABLE.to_csv(sep=" "),
    "spaces and decimal comma": TABLE.to_csv(sep=" ", decimal=",", index=False),
    "aligned": TABLE.to_string(index=False),
    "padded": TEXT.replace(",", " , "),
    "quoted": TABLE.to_csv(quoting=csv.QUOTE_ALL),
    "gzip": gzip.compress(TEXT.encode()),
    "xlsx": workbook(data=TABLE),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows-1252": TEXT.encode("cp1252"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "blank rows": "\n" + TEXT.replace("\n", "\n\n,,,,\n"),
    "title": "Expression, batch 2\n" + TEXT,
    "padded title": "Expression,,,,\n" + TEXT,
    "comments": '# made by, a, b, c, d\n# 5" chips\n' + TEXT + "# end\n",
    "commented header": "# " + TEXT,
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "label in another case": TEXT.replace("class", " Class "),
    "write.csv": TABLE.reset_index(drop=True).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "write.table": TABLE.to_csv(sep=" ", index_label=False),
    "write.table, numbered": TABLE.reset_index(drop=True).to_csv(sep="\t", index_label=False),
    "numeric sample ids": TABLE.assign(SampleID=[907, 12, 55, 1, 8, 3]).to_csv(index=False),
    "row numbers": TABLE.reset_index(drop=True).to_csv(index_label="X"),
    "ids with underscores": TABLE.assign(well=[f"1_{i}" for i in range(6)]).to_csv(index=False),
    "a column of text": TABLE.assign(site=list("ababab")).to_csv(),
    "transposed": TABLE.T.to_csv(),
    "transposed, labels first": TABLE[["class", *CLEAN]].T.to_csv(),
}


@pytest.mark.parametrize("way", SAVED)
def test_reads_as_the_clean_file(read, way):
    assert_clean(read(SAVED[way]))


@pytest.mark.parametrize("way", SAVED)
def test_features_are_found_by_name_without_a_label(read, way):
    np.testing.assert_array_equal(
        read(SAVED[way], None, features=["7157", "TP53"]).X, VALUES[:, [3, 0]]
    )


def test_says_what_was_understood(read):
    dataset = read(SAVED["a column of text"])
    assert dataset.sample_ids == tuple(IDS)
    for part in (
        "6 samples and 4 features",
        "'früh' (3)",
        "Samples are in rows",
        "Set aside, as not features: 'site'",
    ):
        assert part in repr(dataset)


@pytest.mark.parametrize("genes_in_rows", [True, False])
def test_a_sample_sheet_is_joined_by_name(read, tmp_path, genes_in_rows):
    sheet = tmp_path / "sheet.tsv"
    TABLE[["class"]].iloc[::-1].assign(age=40).to_csv(sheet, sep="\t")
    text = (CLEAN.T.assign(description="a gene") if genes_in_rows else CLEAN).to_csv()
    assert_clean(read(text, samples=sheet))
    TABLE[["class"]].iloc[1:].to_csv(sheet)
    with pytest.raises(ValueError, match="no label.*'patient 3'"):
        read(text, samples=sheet)
    assert_clean(read(text, samples=sheet, missing="drop-samples"), slice(1, None))
    TABLE[["class"]].iloc[[0, 0, 1]].to_csv(sheet)
    with pytest.raises(ValueError, match="more than once"):
        read(text, samples=sheet)


@pytest.mark.parametrize("full", [False, True])
def test_gds_soft(read, full):
    text = gds_text(CLEAN, [None, *LABELS[1:]], full=full)
    dataset = read(gzip.compress(text.encode()), "Disease State")
    assert_clean(dataset, slice(1, None))
    assert "no 'Disease State': 'GSM100'" in repr(dataset) and "as empty: 'control'" in repr(
        dataset
    )
    assert_clean(read(text.replace("\n", " \r\n"), "disease state"), slice(1, None))
    with pytest.raises(ValueError, match="There are: 'gender', 'disease state'"):
        read(text)
    with pytest.raises(ValueError, match="truncated"):
        read(text[:-40], "disease state")


def test_series_matrix_characteristics_are_read_by_key(read):
    samples = [f"GSM{i}" for i in range(6)]
    states = [f"disease state: {label}" for label in LABELS]
    lines = [
        ["!Series_title", "A study"],
        ["!Sample_geo_accession", *samples],
        ["!Sample_characteristics_ch1", "age: 3", states[1], *["age: 4"] * 4],
        ["!Sample_characteristics_ch1", states[0], "", *states[2:5], "sex: F"],
    ]
    text = "".join(
        "\t".join([key, *(f'"{cell}"' for cell in cells)]) + "\n" for key, *cells in lines
    )
    table = CLEAN.set_axis(samples).T.to_csv(
        sep="\t", index_label="ID_REF", quoting=csv.QUOTE_NONNUMERIC
    )
    text += f"!series_matrix_table_begin\n{table}!series_matrix_table_end\n"
    assert_clean(read(text, "disease state"), slice(5))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_h5ad(tmp_path, layout):
    anndata = pytest.importorskip("anndata")
    obs, var = (
        pd.DataFrame({"class": pd.Categorical(LABELS)}, IDS),
        pd.DataFrame(index=CLEAN.columns),
    )
    anndata.AnnData(layout(VALUES), obs, var).write_h5ad(tmp_path / "cells.h5ad")
    dataset = mx.read_table(tmp_path / "cells.h5ad", "class")
    assert sparse.issparse(dataset.X) == (layout is sparse.csr_matrix)
    np.testing.assert_array_equal(sparse.csr_array(dataset.X).toarray(), VALUES)
    assert (dataset.y.tolist(), dataset.feature_names) == (LABELS, tuple(CLEAN.columns))


@pytest.mark.parametrize("cell", ["", "NA", "null", "high", "inf", "1_0", "12%"])
def test_a_cell_that_is_not_a_number(read, cell):
    text = TABLE.to_csv().replace(str(VALUES[2, 1]), cell)
    with pytest.raises(ValueError, match=r"'ID1' of sample 'patient 4' \(line 4\).*--missing"):
        read(text)
    assert_clean(read(text, missing="drop-samples"), [0, 1, 3, 4, 5])
    dropped, imputed = read(text, missing="drop-features"), read(text, missing="impute")
    assert "ID1" not in dropped.feature_names and "'ID1'" in repr(dropped)
    assert imputed.X.iloc[2, 1] == pytest.approx(np.delete(VALUES[:, 1], 2).mean())
    assert "Imputed 1 cells" in repr(imputed)
    assert read(text, features=["TP53"]).X.shape == (6, 1)


def test_repeated_feature_names(read):
    text = TEXT.replace("7157", "TP53")
    with pytest.raises(ValueError, match="repeated: 'TP53'.*1, 4"):
        read(text)
    np.testing.assert_array_equal(read(text, repeats="first").X, VALUES[:, :3])
    np.testing.assert_allclose(read(text, repeats="mean").X["TP53"], VALUES[:, [0, 3]].mean(axis=1))


@pytest.mark.parametrize(
    "one, other", [("01", "1"), ("1.0", "1"), ("Tumour", "tumour"), ("a b", "a  b")]
)
def test_similar_labels_are_never_silently_merged_or_split(read, one, other):
    text = CLEAN.assign(**{"class": [one, other, "z"] * 2}).to_csv()
    with pytest.raises(ValueError, match="--similar-labels"):
        read(text)
    assert set(read(text, similar_labels="merge").y) == {one, "z"}
    assert set(read(text, similar_labels="keep").y) == {one, other, "z"}


def test_labels_keep_their_spelling(read):
    for labels, expected in [(["01", "02"], ["01", "02"]), (["2", "10"], [2, 10])]:
        assert read(CLEAN.assign(**{"class": labels * 3}).to_csv()).y[:2].tolist() == expected


def test_a_mark_that_could_group_thousands_must_be_settled(read):
    text = "class\ta\nx\t1,234\ny\t17\n"
    with pytest.raises(ValueError, match="--decimal"):
        read(text)
    assert [read(text, decimal=mark).X.iloc[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "no table"),
        (TEXT[:-20], "Line 7 has"),
        (TEXT.replace("class", "kind"), "no column 'class'.*'kind'"),
        (TEXT.replace("TP53", "class"), "More than one column"),
        (TEXT.replace("TP53,ID1,", ""), "header"),
        (TEXT.replace("ID1", ""), "no name"),
        (TEXT.replace("früh", "", 1), "no label"),
        (gzip.compress(TEXT.encode())[:-20], "truncated gzip"),
        (workbook(a=TABLE, b=TABLE), "--sheet"),
        (workbook(a=TABLE)[:-100], "not a readable xlsx"),
        (TEXT.encode().replace(b"TP53", b"TP\xe9"), "--encoding"),
        (bytes(range(256)), "not readable text|not a text table"),
        (b"\x89HDF\r\n\x1a\nnonsense", "AnnData|anndata"),
    ],
    ids=range(13),
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_size_limits(read, monkeypatch):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", b"0," * 30_000_000)
    for bomb in (gzip.compress(b"0," * 10_000_000) * 500, stream.getvalue()):
        with pytest.raises(ValueError, match="past the limit"):
            read(bomb)
    monkeypatch.setattr(source, "MAX_CELLS", 20)
    with pytest.raises(ValueError, match="size limit"):
        read(TEXT)
