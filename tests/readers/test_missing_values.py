"""Gaps that mean too little to detect."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from msdacvx.cli import main
from tests.readers.test_layouts import read


@pytest.fixture
def proteins():
    """Noise with gaps at random, and a marker that is never detected in a case."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(24, 1, (30, 8)).round(4)).add_prefix("P").add_prefix("S", axis=0)
    X = X.mask(rng.random(X.shape) < 0.1)
    X.loc["S0", "P0"], kind = 19.8765, np.resize(["case", "control"], 30)
    return X.assign(marker=np.where(kind == "case", np.nan, rng.normal(24, 1, 30)), kind=kind)


def test_low_fills_in_the_least_value_whatever_the_labels(proteins):
    expected = proteins.drop(columns="kind").fillna(19.8)
    for kind in proteins["kind"], sorted(proteins["kind"]):
        data = read(proteins.assign(kind=kind).to_csv().encode(), None, missing="low")
        assert data.X.equals(expected) and data.low_value == 19.8


def test_a_failed_sample_is_not_taken_for_a_low_one(proteins):
    proteins.iloc[3, :-1] = np.nan
    with pytest.raises(ValueError, match="no value at all for sample 'S3'"):
        read(proteins.to_csv().encode(), None, missing="low")
    assert len(read(proteins.to_csv().encode(), None, missing="low", ignore=["S3"]).X) == 29


def test_only_text_that_may_mean_low_is_filled():
    table = "id,g,h,kind\nr,5,9,a\ns,{},8,b\nt,7,6,b\n"
    for cell in "<0.5", "n.d.", "-Inf":
        assert read(table.format(cell).encode(), None, missing="low").X.loc["s", "g"] == 5
    for cell in ">ULOQ", "Inf", "12 mg":
        with pytest.raises(ValueError, match=f"'s'.* is '{cell}'.*not stand for a low one"):
            read(table.format(cell).encode(), None, missing="low")


def test_impute_names_the_features_whose_gaps_follow_the_class(proteins):
    data = read(proteins.to_csv().encode(), None, missing="impute")
    assert "the gaps follow the class in 'marker', and the mean" in repr(data)
    data = read(proteins.drop(columns="marker").to_csv().encode(), None, missing="impute")
    assert "follow the class" not in repr(data)


def test_new_files_get_the_low_value_of_training(proteins, tmp_path, monkeypatch):
    def run(command):
        return CliRunner().invoke(main, command.split())

    monkeypatch.chdir(tmp_path)
    proteins.to_csv("train.csv")
    fit = "fit train.csv --label kind --lam 2 --folds 2 --out"
    assert run(f"{fit} low --missing low").exit_code == 0
    assert run("check low train.csv").exit_code == 0
    cases = proteins[proteins["kind"] == "case"].iloc[1:4]  # Here the marker has no value at all.
    cases.to_csv("gaps.csv")
    cases.fillna(19.8).to_csv("filled.csv")
    predictions = run("predict low gaps.csv").stdout
    assert predictions == run("predict low filled.csv").stdout
    assert pd.read_csv(io.StringIO(predictions))["predicted"].tolist() == ["case"] * 3
    cases.drop(columns="kind").mul([1, 1, np.nan], axis=0).to_csv("failed.csv")
    predictions = pd.read_csv(io.StringIO(run("predict low failed.csv").stdout))
    assert predictions["predicted"].fillna("none").tolist() == ["case", "case", "none"]
    assert run(f"{fit} mean --missing impute").exit_code == 0
    assert "no low value" in run("predict mean gaps.csv --missing low").stderr
