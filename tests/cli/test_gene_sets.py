import json

import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from msdacvx.readers.gmt import read_gmt
from tests.helpers import make_data

GMT = "first\tna\ta\tb\tc\nsecond\t\tc\td\td\t\n\nempty\tna\n"
SETS = {"first": ["a", "b", "c"], "second": ["c", "d", "d"], "empty": []}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = make_data(30, 8, 3)
    pd.DataFrame(X, columns=list("abcdefgh")).assign(kind=y).to_csv("data.csv", index=False)
    (tmp_path / "sets.gmt").write_text(GMT)


def run(text):
    return CliRunner().invoke(main, text.split())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_gmt_is_read_however_it_was_saved(encoding, newline, tmp_path):
    text = "# A comment\n" + GMT.replace("first", '"first"').replace("\tb", "\t b ")
    text = text.replace("\tna", "\tone\u2028two")
    (tmp_path / "other.gmt").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_gmt(tmp_path / "other.gmt") == SETS


def test_a_code_page_can_be_named_and_a_guess_is_announced(tmp_path):
    (tmp_path / "other.gmt").write_bytes("修复\tna\ta\tb\tc\n".encode("gbk"))
    flags = "--penalty gene-sets --gene-sets other.gmt --encoding gbk"
    fitted = run(f"fit data.csv --label kind --lam 1 --json {flags}")
    assert json.loads(fitted.stdout)["selected_sets"] == ["修复"]
    (tmp_path / "other.gmt").write_bytes("Réparation\tna\ta\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="other.gmt: .* Windows-1252"):
        assert read_gmt(tmp_path / "other.gmt") == {"Réparation": ["a"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [("A,na,a,b\n", "Line 1 .* tabs"), ("A\t\ta\nA\t\tb\n", "Line 2 .* repeats"), ("", "no genes")],
)
def test_what_is_not_gmt_is_refused(text, message, tmp_path):
    (tmp_path / "other.gmt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_gmt(tmp_path / "other.gmt")


@pytest.mark.parametrize(
    ("flags", "penalty"),
    [
        (
            "gene-sets --gene-sets sets.gmt --set-weights sqrt_size",
            mx.GeneSetLasso(SETS, weights="sqrt_size"),
        ),
        ("slope --slope-weights 2,1.5,1", mx.GroupSLOPE([2, 1.5, 1])),
    ],
    ids=["sets", "slope"],
)
def test_fit_matches_python_and_passes_its_check(flags, penalty):
    fitted = run(f"fit data.csv --label kind --folds 2 --json --out out --penalty {flags}")
    assert fitted.exit_code == 0, fitted.output
    summary, data = json.loads(fitted.stdout), mx.read_table("data.csv", "kind")
    solution = mx.MSDA(summary["lam"], penalty).fit(data.X, data.y).solution_
    assert summary["objective"] == pytest.approx(solution.objective, rel=1e-5)
    if hasattr(penalty, "sets"):
        assert summary["selected_sets"] == solution.penalty.selected_sets(solution.theta)
    assert run("check out data.csv").exit_code == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--penalty gene-sets", "go together"),
        ("--gene-sets sets.gmt", "go together"),
        ("--set-weights sqrt_size", "go together"),
        ("--penalty slope", "go together"),
        ("--penalty slope --slope-weights 2;1", "commas"),
        ("--penalty slope --slope-weights 1 --prove", "--prove covers"),
    ],
)
def test_wrong_flags_are_refused(flags, message):
    result = run(f"fit data.csv --label kind {flags}")
    assert result.exit_code and message in result.output
