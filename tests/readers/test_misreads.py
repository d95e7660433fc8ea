"""Files that are easily read wrongly, and what must come of each."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.readers import layouts
from tests.readers.test_layouts import read, values

X = pd.DataFrame(
    np.random.default_rng(0).normal(8, 1, (6, 4)).round(2),
    [f"GSM{i}" for i in range(6)],
    ["Id", "Factor Q-Id", "GXC", "GXD"],
)
Y = list("aaabbb")
TABLE, SHEET = layouts.genes_in_rows(X, Y)


def assert_whole(dataset, y=Y):
    assert np.array_equal(values(dataset), X) and dataset.y.tolist() == y


def test_genes_named_like_ids_are_genes():
    assert_whole(read(TABLE, SHEET))
    assert_whole(read(*layouts.csv(X, Y)))


def test_genes_with_no_names_are_refused():
    for table in (X, (100 * X).round().astype(int)):
        for sheet, options in [(SHEET, {}), (None, {"label": None, "genes_in": "rows"})]:
            with pytest.raises(ValueError, match="No column names the genes"):
                read(table.T.to_csv(index=False).encode(), sheet, **options)


def test_a_stray_quote_swallows_nothing():
    notes = ["x", '"clone 7, partial', "y", '3" end']
    rows = [[gene, note, *map(str, X[gene])] for gene, note in zip(X, notes, strict=True)]
    rows = [["gene", "note", *X.index], *rows]
    assert_whole(read("\n".join(map("\t".join, rows)).encode(), SHEET))
    with pytest.raises(ValueError, match="Line 3 opens a quote"):
        read("\n".join(map(",".join, rows)).encode(), SHEET)
    assert_whole(read(X.T.assign(note=["two\nlines, here", *"abc"]).to_csv().encode(), SHEET))


def test_row_numbers_are_not_joined_on():
    table = X.set_axis(range(1, 7)).T.to_csv(index_label="gene").encode()
    sheet = pd.DataFrame({"patient": range(6, 0, -1), "kind": Y[::-1]}, range(1, 7))
    assert_whole(read(table, sheet.to_csv().encode()))
    for unclear in (sheet.rename(columns={"patient": "tube"}), sheet.assign(patient=range(71, 77))):
        with pytest.raises(ValueError, match="--join-on"):
            read(table, unclear.to_csv().encode())
    assert_whole(read(table, sheet.to_csv().encode(), join_on="1"), Y[::-1])


def test_row_numbers_do_not_name_genes():
    for numbers in ([1, 2, 3, 4, 5], [1, 3, 9, 7, 12]):
        table = X.assign(E=1.5).T.set_axis(numbers).assign(GeneID=[7157, 59, 100, 8, 2])
        assert read(table.to_csv().encode(), SHEET).feature_names[:2] == ("7157", "59")


def test_a_covariate_is_not_joined_on():
    sheet = pd.DataFrame({"sample": X.index, "kind": Y, "order": [3, 1, 2, 6, 5, 4]})
    with pytest.raises(ValueError, match="sample sheet has names|--join-on"):
        read(X.set_axis(range(1, 7)).to_csv().encode(), sheet.to_csv(index=False).encode())


def test_a_header_that_looks_like_a_comment():
    assert_whole(read(b"# From a BIOM file\n#OTU " + TABLE, SHEET))


def test_results_beside_the_counts_and_ids_beside_the_genes():
    assert_whole(read(X.T.assign(t=2.5, B=-1.5, FDR=0.1).to_csv().encode(), SHEET))
    numbered = X.set_axis(pd.Index([3, 7, 8, 11, 20, 21], name="X"))
    assert_whole(read(*layouts.csv(numbered, Y)))
    assert_whole(read(*layouts.parquet(numbered[::-1].rename_axis("mouse")[::-1], Y)))
    folders = X.rename(index="star/{}/Aligned.sortedByCoord.out.bam".format)
    assert_whole(read(layouts.genes_in_rows(folders, Y)[0], SHEET))


def test_spelling_of_names_and_labels():
    dataset = read(TABLE, SHEET.replace(b"GSM2,a", b"gsm2,a "))
    assert_whole(dataset)
    assert "GSM2 as gsm2" in repr(dataset) and "Trimmed" in repr(dataset)
    with pytest.raises(ValueError, match=r"'GSM_0'.*'GSM-5'"):
        read(TABLE.replace(b"GSM", b"GSM_"), SHEET.replace(b"GSM", b"GSM-"))


def test_unlabelled_samples_and_missing_cells_are_settled_apart():
    table = layouts.genes_in_rows(X.mask(np.eye(6, 4, dtype=bool)), Y)[0]
    sheet = layouts.sheet(X[:5], Y[:5])
    with pytest.raises(ValueError, match="--unlabelled drop"):
        read(table, sheet, missing="impute")
    assert read(table, sheet, missing="impute", unlabelled="drop").X.shape == (5, 4)


def test_blank_names_and_dates():
    blank = TABLE.replace(b"GXC", b"")
    with pytest.raises(ValueError, match="--unnamed drop"):
        read(blank, SHEET)
    assert read(blank, SHEET, unnamed="drop").X.shape == (6, 3)
    with pytest.raises(ValueError, match="spreadsheet.*dates"):
        read(TABLE.replace(b"GXC", b"1-Mar").replace(b"GXD", b"1-Mar"), SHEET)


def test_one_workbook_holds_the_table_and_the_sheet():
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        X.T.to_excel(writer, sheet_name="counts")
        pd.DataFrame({"kind": Y}, X.index).to_excel(writer, sheet_name="meta")
    assert_whole(read(stream.getvalue(), stream.getvalue(), sheet="counts"))


def test_counts_of_one_sample_with_no_header():
    htseq = read(b"A\t5\nB\t7\n__no_feature\t9\n", None, None, features=["A", "B"])
    assert values(htseq).tolist() == [[5, 7]]
    star = b"N_unmapped\t9\t9\t9\nA\t5\t1\t4\nB\t7\t0\t7\n"
    with pytest.raises(ValueError, match="one sample in several ways"):
        read(star, None, None)
    assert values(read(star, None, None, ignore=["unstranded", "stranded_first"])).tolist() == [
        [4, 7]
    ]


def test_a_total_column_is_set_aside_only_if_it_is_one():
    assert_whole(read(*layouts.csv(X.assign(total=X.sum(axis=1)), Y)))
    assert read(*layouts.csv(X.assign(total=X["GXC"]), Y)).feature_names[-1] == "total"


def series(*lines):
    return layouts.series_matrix(X, ["other"] * 6, *lines)


@pytest.mark.parametrize(
    "cells",
    [
        [f"{'Group' if i % 2 else 'group'}: {k}" for i, k in enumerate(Y)],
        [f"group: {k}\r" for k in Y],
        [f"sex: F; group: {k}, age: 5" for k in Y],
    ],
)
def test_characteristics_are_found(cells):
    assert_whole(read(*series(("characteristics_ch1", cells)), "group"))


def test_characteristics_that_need_another_name():
    keyed = ("characteristics_ch1", [f"status: {k}" for k in Y])
    assert_whole(read(*series(("status", ["Public"] * 6), keyed), "status"))
    channels = series(keyed, ("characteristics_ch2", ["status: pool"] * 6))
    with pytest.raises(ValueError, match="'status:ch1'"):
        read(*channels, "status")
    assert_whole(read(*channels, "status:ch1"))
    keyless = series(("characteristics_ch2", Y), ("characteristics_ch2", ["liver"] * 6))
    with pytest.raises(ValueError, match="'characteristics_ch2.1'"):
        read(*keyless, "characteristics_ch2")
    assert_whole(read(*keyless, "characteristics_ch2.1"))
    null = layouts.series_matrix(X, y := ["null", "null", *Y[2:]])
    with pytest.raises(ValueError, match="--unlabelled keep"):
        read(*null)
    assert_whole(read(*null, unlabelled="keep"), y)


@pytest.mark.parametrize("write", [layouts.gct_2, layouts.gct_3, layouts.old_gds])
def test_declared_counts_are_checked(write):
    content, sheet = write(X, Y)
    with pytest.raises(ValueError, match="declares 4 .* has 3"):
        read(content[: content.index(b"GXD")], sheet)


def test_cls_files():
    table = layouts.gct_2(X, Y)[0]
    for tokens in ("0 0 0 1 1 1", "1 1 1 2 2 2", "a a a b b b", "x x x y y y"):
        assert_whole(read(table, f"6 2 1\n# a b\n{tokens}\n".encode(), None))
    assert "GSEA" in repr(read(table, b"6 2 1\n# b a\n1 1 1 0 0 0\n", None))
    for cls in (b"6 2 1\n# a b\n0 0 1 1 1", b"5 2 1\n# a b\n0 0 1 1 1", b"#numeric\n#age\n1 2"):
        with pytest.raises(ValueError, match="declares|labels 5|continuous"):
            read(table, cls, None)


def test_other_names_for_the_genes():
    assert read(*layouts.old_gds(X, Y), id_column="IDENTIFIER").feature_names[-1] == "gxd"


def test_anndata_layers_raw_and_orientation():
    anndata, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    cells = anndata.AnnData(2 * X, pd.DataFrame({"kind": Y}, X.index), layers={"log": X.to_numpy()})
    assert_whole(read(layouts.h5ad_bytes(cells), None, layer="log"))
    assert_whole(read(layouts.h5ad_bytes(cells.T), None, layer="log", genes_in="rows"))
    cells.raw = anndata.AnnData(X)
    assert_whole(read(layouts.h5ad_bytes(cells[:, :2].copy()), None, layer="raw"))
    stream = io.BytesIO(layouts.h5ad_bytes(cells))
    with h5py.File(stream, "r+") as file:
        del file["X"]
        anndata.io.write_elem(file, "X", np.ones((6, 3)))
    with pytest.raises(ValueError, match="have 6 and 4 rows"):
        read(stream.getvalue(), None)


def test_anndata_of_the_oldest_layout():
    _, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file["X"], file["uns/kind_categories"] = X.to_numpy(), np.array([b"a", b"b"])
        file["obs"] = np.rec.fromarrays(
            [np.array(X.index, "S"), [0, 0, 0, 1, 1, 1]], names="index,kind"
        )
        file["var"] = np.rec.fromarrays([np.array(X.columns, "S")], names="index")
    assert_whole(read(stream.getvalue(), None))


@pytest.mark.parametrize(
    "start, name",
    [
        (b"MATLAB 5.0 MAT-file\0\0\1IM", "Save it as CSV"),
        (b"%%MatrixMarket matrix coordinate", "Save it as CSV"),
        (b"^DATABASE = Geo\n^SERIES = GSE1\n^SAMPLE = GSM1\n", "family SOFT"),
        (b"X\n\0\0\0\3", "Save it as CSV"),
    ],
)
def test_other_formats_are_refused(start, name):
    with pytest.raises(ValueError, match=name):
        read(layouts.PACKERS[1](start), None)
