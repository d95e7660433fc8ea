"""Bytes, cells and numbers, and rows that are empty, short or from several tables."""

import gzip

import numpy as np
import pytest

import msdacvx as mx
from msdacvx.readers.cells import Cells
from msdacvx.readers.numbers import parse
from msdacvx.readers.source import decode, read_bytes

VALUES = np.array([[2790.57, 690.9, 12], [-1234567.5, 3000, 0.25], [7, 19360.69, 1e3]])


@pytest.fixture
def read(tmp_path):
    def read(lines, label="kind", **options):
        (tmp_path / "table").write_text("\n".join(lines), "utf-8")
        return mx.read_table(tmp_path / "table", label, **options)

    return read


def table(delimiter, spell=str):
    rows = [[kind, *map(spell, row)] for kind, row in zip("aba", VALUES.tolist(), strict=True)]
    return [delimiter.join(row) for row in [["kind", "f", "g", "h"], *rows]]


def test_cells_are_indexed_like_an_array():
    text = np.random.default_rng(0).choice(["", "1.5", "é字", "a\nb", "x" * 300], (400, 60))
    text = text.astype(object)
    for cells, array in [(Cells.of(text), text), (Cells.of(text).T[2:, 1:], text.T[2:, 1:])]:
        for key in np.s_[3, :, [4, 1], (2, 5), (slice(9), -1), (7, [3, 0]), (slice(5), [2, 0])]:
            assert np.array_equal(cells[key], array[key])


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_correctly_rounded(mark):
    random = np.random.default_rng(0)
    values = random.normal(size=(300, 70)) * 10.0 ** random.integers(-320, 300, (300, 70))
    text = [[repr(value).replace(".", mark) for value in row] for row in values.tolist()]
    assert np.array_equal(parse(Cells.of(np.array(text)).T, mark), values.T)


def test_what_only_resembles_a_number_is_not_one():
    text = ["²", "½", "1_0", "1e999", "0x1A", "12 34", "1 2345", "1 234,567", "0,123", "1.234,5"]
    assert np.isnan(parse(Cells.of(np.array([text])), ".")).all()


@pytest.mark.parametrize("space", " \xa0\u2009\u202f")
@pytest.mark.parametrize(("delimiter", "mark"), [";,", "\t,", "\t.", ",."])
def test_spaces_may_set_off_thousands(read, space, delimiter, mark):
    lines = table(delimiter, lambda value: f"{value:_}".replace("_", space).replace(".", mark))
    assert np.array_equal(read(lines).X, VALUES)


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_empty_rows_at_the_end_are_skipped(read, delimiter):
    assert np.array_equal(read(table(delimiter) + [delimiter * 3] * 1500).X, VALUES)


@pytest.mark.parametrize("short", [[1], [1, 2], [2, 3]])
def test_cells_left_off_the_end_of_a_row_are_missing(read, short):
    lines, expected = table("\t"), VALUES.copy()
    for i in short:
        lines[i], expected[i - 1, -1] = lines[i].rpartition("\t")[0], np.nan
    with pytest.raises(ValueError, match=rf"'h'.*line {short[0] + 1}\) is missing.*end early"):
        read(lines)
    assert np.array_equal(read(lines, missing="keep").X, expected, equal_nan=True)
    with pytest.raises(ValueError, match="fields"):
        read([line.replace("\t", " ") for line in lines], missing="keep")


def test_mztab_is_named(read):
    with pytest.raises(ValueError, match="is an mzTab file"):
        read(["COM\tA remark", "MTD\tmzTab-version\t1.0.0", "PRH\taccession\ts1", "PRT\tP1\t2"])


def test_a_mothur_file_must_have_one_cutoff(read):
    lines = [
        "label\tGroup\tnumOtus\tOtu1\tOtu2\tOtu3",
        "0.01\tA\t3\t5\t0\t2",
        "0.01\tB\t3\t1\t4\t9",
    ]
    assert read(lines, None).X.shape == (2, 3)
    with pytest.raises(ValueError, match=r"'0.01', '0.03'. Keep one cutoff"):
        read([*lines, "0.03\tA\t2\t5\t2", "0.03\tB\t2\t5\t9"], None)


@pytest.mark.parametrize("word", ["früh", "°C", "€", "ÄÖÜ", "Müller’s"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_short_text_is_decoded_exactly(word, encoding):
    text, notes = f"id,g\ns1,{word}\ns2,b\n", []
    assert decode(text.encode(encoding), None, notes) == text
    assert bool(notes) == (encoding == "cp1252")


def test_a_remembered_encoding_is_only_for_what_is_not_unicode():
    for encoding in ("utf-8", "cp1251"):
        assert decode("id,€,ген".encode(encoding), None, [], "cp1251") == "id,€,ген"


def test_packing_is_told_from_the_content(tmp_path):
    for name, content in [("a.gz", b"a,b"), ("a.csv", gzip.compress(gzip.compress(b"a,b")))]:
        (tmp_path / name).write_bytes(content)
        assert read_bytes(tmp_path / name) == b"a,b"


@pytest.mark.parametrize("n_genes", [6, 1200])
def test_a_tall_table_is_oriented_by_its_sheet(read, tmp_path, n_genes):
    X = np.random.default_rng(0).normal(size=(n_genes, 3)).round(3)
    (tmp_path / "sheet").write_text("sample,kind\ns0,a\ns1,b\ns2,a\n")
    lines = [",".join([f"g{j}", *map(str, row)]) for j, row in enumerate(X)]
    assert np.array_equal(read(["gene,s0,s1,s2", *lines], samples=tmp_path / "sheet").X, X.T)
