"""MaxQuant's proteinGroups.txt."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.model_file.opening import checksum
from tests.cli.test_cli import run
from tests.readers import layouts
from tests.readers.test_layouts import read

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.integers(10**5, 10**8, (6, 250)) * (RNG.random((6, 250)) < 0.8))
X = X.add_prefix("P").add_prefix("S", axis=0).assign(P7=0)
KEPT = X.iloc[:, :-3]


def protein_groups(**options):
    """The last three rows are flagged, far down the file as MaxQuant's decoys are."""
    units = {"Peptides ": np.sign(X.T), "Intensity ": 2 * X.T, "LFQ intensity ": X.T}
    table = pd.concat([cells.add_prefix(unit) for unit, cells in units.items()], axis=1)
    flags = ["Only identified by site", "Reverse", "Potential contaminant"]
    for flag, protein in zip(flags, X.columns[-3:], strict=True):
        table[flag] = np.where(table.index == protein, "+", "")
    content = table.to_csv(sep="\t", index_label="Protein IDs").encode()
    return read(content, layouts.sheet(X, ["a", "b"] * 3), **options)


@pytest.mark.parametrize(("unit", "factor"), [("LFQ intensity", 1), ("Intensity", 2)])
def test_flagged_rows_are_set_aside_and_zeros_are_missing(unit, factor):
    pattern, expected = f"{unit} (.*)", factor * KEPT.where(KEPT > 0).astype(float)
    with pytest.raises(ValueError, match="MaxQuant writes 0.*--missing low"):
        protein_groups(sample_pattern=pattern)
    assert protein_groups(sample_pattern=pattern, missing="keep").X.equals(expected)
    data = protein_groups(sample_pattern=pattern, missing="low")
    assert data.X.equals(expected.drop(columns="P7").fillna(data.low_value))
    assert 0.99 < data.low_value / expected.min(axis=None) <= 1


def test_a_count_of_zero_peptides_is_a_number():
    assert protein_groups(sample_pattern="Peptides (.*)").X.equals(np.sign(KEPT).astype(float))


def test_a_model_of_an_earlier_format_still_reads_the_zeros_as_numbers(tmp_path):
    fitted = mx.MSDA(lam=2, moments=mx.moments.Shrunk(0.5)).fit(KEPT / 1e7, ["a", "b"] * 3)
    path, data = tmp_path / "model.json", tmp_path / "proteinGroups.txt"
    mx.save_model(fitted, path, KEPT / 1e7, ["a", "b"] * 3)
    (KEPT / 1e7).T.add_prefix("LFQ intensity ").to_csv(data, sep="\t", index_label="Protein IDs")
    assert "MaxQuant writes 0" in run("predict", path, data).stderr

    document = json.loads(path.read_text(encoding="utf-8")) | {"version": 3}
    del document["checksum"]
    path.write_text(json.dumps(document | {"checksum": checksum(document)}), encoding="utf-8")
    predicted = pd.read_csv(io.StringIO(run("predict", path, data).stdout))
    assert np.allclose(predicted[["P(a)", "P(b)"]], fitted.predict_proba(KEPT / 1e7))


def test_a_model_remembers_that_zeros_are_gaps_whatever_the_new_headings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, labels = np.random.default_rng(0), np.array(["a", "b"] * 12)
    values = 2 ** rng.normal(20, 0.3, (6, 24))
    values[0] *= np.where(labels == "a", 0, 8)
    table = pd.DataFrame(values, [f"P{j}" for j in range(6)], [f"s{i}" for i in range(24)])
    table.add_prefix("LFQ intensity ").to_csv("train.csv", index_label="Protein IDs")
    table.to_csv("new.csv", index_label="Protein IDs")
    pd.Series(labels, table.columns, name="kind").to_csv("sheet.csv")
    flags = ["--sample-pattern", "LFQ intensity (.*)", "--missing", "low", "--transform", "log2"]
    run("fit", "train.csv", "--samples", "sheet.csv", "--label", "kind", "--out", "out", *flags)
    as_trained = run("predict", "out", "train.csv").stdout
    assert pd.read_csv(io.StringIO(as_trained))["predicted"].tolist() == labels.tolist()
    assert run("predict", "out", "new.csv").stdout == as_trained
