"""Labels that lie in a header or on one line, and a long report beside a sample sheet."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from msdacvx.cli import main
from tests.readers.test_layouts import read

IDS, KINDS = [f"m{i}" for i in (7, 3, 12, 5, 9, 1, 4, 8)], ["sick", "well"] * 4
X = np.random.default_rng(0).normal(20, 1, (8, 5)).round(3) + [[5, 0, 0, 0, 0], [0] * 5] * 4
FRAME = pd.DataFrame(X, IDS, [f"Bacteria|taxon{j}" for j in range(5)])


def lines(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()


def under(*rows):
    return lines(*rows, *([name, *values] for name, values in FRAME.items()))


@pytest.mark.parametrize("labels", [KINDS, [1, 0] * 4])
@pytest.mark.parametrize("ids", [[["subject_id", *IDS]], []])
def test_labels_in_the_header(labels, ids):
    data = read(under(["kind", *labels], *ids), None)
    assert data.sample_ids == tuple(IDS if ids else "12345678")
    assert data.y.tolist() == labels and data.groups is None
    assert data.feature_names == tuple(FRAME) and (data.X.to_numpy() == X).all()


def test_subclasses_under_the_header():
    sites = ["gut"] * 4 + ["skin"] * 4
    content = under(["kind", *KINDS], ["body", *sites], ["subject_id", *IDS])
    for label, expected in [("kind", KINDS), ("body", sites)]:
        data = read(content, None, label, ignore=["m7", "Bacteria|taxon0"])
        assert data.y.tolist() == expected[1:] and data.sample_ids == tuple(IDS[1:])
        assert (data.X.to_numpy() == X[1:, 1:]).all()


def test_a_column_of_labels_beside_repeated_features_is_not_a_header():
    rows = ([kind, *row[:4]] for kind, row in zip(KINDS, X, strict=True))
    data = read(lines(["kind", "a", "a", "b", "b"], *rows), None, repeats="first")
    assert data.y.tolist() == KINDS and (data.X.to_numpy() == X[:, [0, 2]]).all()


def test_a_model_reads_labels_in_the_header_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taxa").write_bytes(under(["kind", *KINDS], ["subject_id", *IDS]))
    for command in ["fit taxa --label kind --lam 1 --folds 2 --out model", "check model taxa"]:
        assert CliRunner().invoke(main, command.split()).exit_code == 0
    result = CliRunner().invoke(main, ["predict", "model", "taxa"])
    predictions = pd.read_csv(io.StringIO(result.stdout))
    assert predictions["sample"].tolist() == IDS and predictions["predicted"].tolist() == KINDS


@pytest.mark.parametrize("comment", [b"", b"#BINARY:1=sick;-1=well\n"])
def test_a_label_file_of_one_line_is_joined_by_name(comment):
    data = read(under(["taxon", *IDS]), comment + lines(IDS[::-1], [-1, 1] * 4))
    assert data.y.tolist() == [1, -1] * 4 and data.X.equals(FRAME)


@pytest.mark.parametrize("n_precursors", [1, 2])
def test_a_long_report_is_refused_with_a_pivot(n_precursors):
    header = ["R.Condition", "R.FileName", "PG.ProteinGroups", "EG.Charge", "PG.Quantity"]
    rows = [
        [kind, sample, protein, charge, value]
        for kind, (sample, values) in zip(KINDS, FRAME.iterrows(), strict=True)
        for protein, value in values.items()
        for charge in range(n_precursors)
    ]
    sheet = lines(["sample", "kind"], *zip(IDS, KINDS, strict=True))
    with pytest.raises(ValueError, match=r"long table.*\['R.FileName'\], columns='PG.ProteinG"):
        read(lines(header, *rows), sheet)


def test_a_table_whose_every_column_is_set_aside_is_refused():
    content = lines(["id", *IDS], ["sex", *"mmmmffff"], ["kind", *KINDS], ["g", *X[:, 0]])
    with pytest.raises(ValueError, match=r"No samples.*Set aside, as not samples: 'm7'"):
        read(content, None)
