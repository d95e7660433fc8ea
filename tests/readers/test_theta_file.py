import pandas as pd
import pytest

from msdacvx.readers.theta_file import read_theta

THETA = [[0.5, -1], [0, 0], [2, 0.25]]


def read(folder, text, classes="abc", features=("f", "g", "h")):
    (path := folder / "theta.csv").write_text(text)
    return read_theta(path, (len(features), len(classes) - 1), list(classes), features).tolist()


@pytest.mark.parametrize(
    ("text", "classes"),
    [
        ("c,b\n-1,0.5\n0,0\n0.25,2", "abc"),
        ("3,2\n-1,0.5\n0,0\n0.25,2", "123"),
        ("0,1\n0.5,-1\n0,0\n2,0.25", "012"),
        ("gene,3,2\nh,0.25,2\nf,-1,0.5", "123"),
        ('"c" "b"\n"h" 0,25 2\n"f" -1 0,5', "abc"),
        ("Run 3\n,c,b,\nV1,-1,0.5,\nV2,0,0,\nV3,0.25,2,", "abc"),
    ],
)
def test_rows_and_columns_are_matched_by_name(tmp_path, text, classes):
    assert read(tmp_path, text, classes) == THETA


@pytest.mark.parametrize("write", ["to_excel", "to_parquet"])
def test_a_workbook_or_parquet_is_matched_by_name(tmp_path, write):
    pytest.importorskip("openpyxl" if write == "to_excel" else "pyarrow")
    frame = pd.DataFrame(THETA, list("fgh"), list("bc")).iloc[::-1, ::-1]
    getattr(frame, write)(path := tmp_path / ("theta.xlsx" if write == "to_excel" else "theta"))
    assert read_theta(path, (3, 2), list("abc"), list("fgh")).tolist() == THETA


@pytest.mark.parametrize(
    ("text", "features", "values"),
    [
        ("0,5\n0\n-2,5e-1", "fgh", [0.5, 0, -0.25]),
        ("b\n0,5\n0,0\n2,25", "fgh", [0.5, 0, 2.25]),
        ("0,123456789", "f", [0.123456789]),
        ("1,5\n2,0\n3,25", "fgh", [5, 0, 25]),
        (",0\n0,5\n1,0\n2,25", "fgh", [5, 0, 25]),
        ("9,5\n4,0\n7,25", "479", [0, 25, 5]),
    ],
)
def test_a_decimal_comma_is_told_from_a_delimiter(tmp_path, text, features, values):
    assert read(tmp_path, text, "ab", list(features)) == [[value] for value in values]


@pytest.mark.parametrize(
    ("text", "classes", "words"),
    [
        ("a,b\n1,2\n3,4\n5,6", "abc", "the reference is 'a'"),
        ("b,b\n1,2\n3,4\n5,6", "abc", "headed 'b', 'b'"),
        ("f,1\ng,1,2\nh,3,4", "abc", "one length"),
        ("f,one,two\ng,1,2", "abc", "holds 'one'"),
        ("f,1,2\nf,3,4", "abc", "repeats"),
        ("f,1,2\nq,3,4", "abc", "not 'q'"),
        ("V2,1,2\nV1,3,4\nV3,5,6", "abc", "must be named"),
        ("1,5\n2,5", "ab", "could be one number"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, text, classes, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text, classes)


def test_a_spare_row_is_not_taken_for_a_header(tmp_path):
    assert len(read(tmp_path, "0.1,0.2\n1,2\n3,4\n5,6")) == 4
