import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import msdacvx as mx
from msdacvx.cli import main
from tests.helpers import shared_file


def run(*arguments):
    return CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


def test_demo_fits_one_screen():
    result = run("demo")
    assert result.exit_code == 0 and "FAIL" not in result.output
    lines = result.output.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80


def test_demo_fails_when_a_check_does(monkeypatch):
    check = mx.theory.prove_c0
    monkeypatch.setattr(mx.theory, "prove_c0", lambda model: replace(check(model), holds=False))
    result = run("demo")
    assert result.exit_code == 1 and "FAIL  (C0)" in result.output


def test_fit_srbct():
    data = shared_file("data/srbct.csv")
    text = run("fit", data, "--label", "class", "--no-auto").stdout
    summary = json.loads(run("fit", data, "--label", "class", "--no-auto", "--json").stdout)
    assert summary["certified"] and summary["lam"] > 2.408486 and summary["objective"] < 0
    assert all(word in text for word in ["held-out", f"{summary['lam']:.3g}", *summary["selected"]])
    below = run("fit", data, "--label", "class", "--lam", 1)
    assert below.exit_code == 1 and "below the floor" in below.stderr


@pytest.fixture
def table(wide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(wide[0]).add_prefix("g").assign(kind=np.array([2, 10, 33])[wide[1]])
    frame.to_csv("data.csv", index=False)
    return frame


def test_fit_predict_check(table):
    fit = ["fit", "data.csv", "--label", "kind", "--no-auto", "--out", "out"]
    summary = json.loads(run(*fit, "--json", "--prove").stdout)
    assert summary["certified"] and summary["proof"]["support_proved"]
    Path("out/notes.txt").write_text("mine")
    assert "--force" in run(*fit).stderr and run(*fit, "--force").exit_code == 0
    assert len(list(Path("out").iterdir())) == 5
    assert run("check", "out/model.json", "data.csv").exit_code == 0

    expected = mx.load_model("out").predict_proba(table.drop(columns="kind"))
    shuffled = table[summary["selected"][::-1]].assign(other="text")
    for new in (shuffled, shuffled.T):
        new.to_csv("new.csv")
        predicted = pd.read_csv(io.StringIO(run("predict", "out", "new.csv").stdout))
        np.testing.assert_allclose(predicted[["P(2)", "P(10)", "P(33)"]], expected, atol=1e-12)
        assert (
            predicted["predicted"].tolist()
            == np.array([2, 10, 33])[expected.argmax(axis=1)].tolist()
        )
    shuffled.iloc[0, 0] = np.nan
    shuffled.to_csv("new.csv")
    assert "--missing" in run("predict", "out", "new.csv").stderr
    assert "Imputed 1" in run("predict", "out", "new.csv", "--missing", "impute").stderr

    table.drop(columns=summary["selected"][:2]).to_csv("new.csv")
    for command in ("predict", "check"):
        result = run(command, "out", "new.csv")
        assert result.exit_code == 1 and repr(min(summary["selected"][:2])) in result.stderr
    table.assign(g70=0).to_csv("new.csv")
    assert "not the data" in run("check", "out", "new.csv").stderr


@pytest.mark.parametrize(
    "flags, settings",
    [
        ("--folds 3 --seed 4 --rule 1se --jobs 2", {"cv": 3, "random_state": 4, "rule": "1se"}),
        (
            "--reference 10 --standardize --screen 9",
            {"reference": 10, "standardize": True, "screen": 9},
        ),
        ("--contrast symmetric --max-features 5", {"contrast": "symmetric", "max_features": 5}),
        ("--penalty elastic-net --ridge 0.5", {"penalty": mx.GroupElasticNet(0.5)}),
        ("--penalty sparse-group --l1-ratio 0.3", {"penalty": mx.SparseGroupLasso(0.3)}),
        ("--penalty adaptive", {"penalty": mx.AdaptiveGroupLasso()}),
        ("--penalty linf --ridge 0.5", {"penalty": mx.GroupLinf().with_ridge(0.5)}),
        ("--penalty linf", {"penalty": mx.GroupLinf()}),
        ("--penalty scad", {"penalty": mx.GroupSCAD()}),
    ],
)
def test_flags_reach_the_estimator(table, flags, settings, monkeypatch):
    monkeypatch.setattr("msdacvx.evaluation.nested._LEAST_SAMPLES", np.inf)  # Skips nested folds.
    result = run("fit", "data.csv", "--label", "kind", "--json", "--out", "out", *flags.split())
    model = mx.MSDACV(**{"random_state": 0} | settings).fit(
        table.drop(columns="kind"), table["kind"]
    )
    summary = json.loads(result.stdout)
    assert (summary["lam"], summary["objective"]) == pytest.approx(
        (model.lam_, model.solution_.objective)
    )
    assert run("check", "out", "data.csv").exit_code == 0


@pytest.mark.parametrize(
    "write",
    [
        lambda theta: theta.to_csv("theta.csv"),
        lambda theta: (
            theta[theta.any(axis=1)].iloc[::-1].to_csv("theta.csv", sep=" ", index_label=False)
        ),
        lambda theta: theta.set_axis(range(1, 81)).to_csv("theta.csv"),
        lambda theta: theta.set_axis([2, 3], axis=1).to_csv("theta.csv", sep=";", decimal=","),
        lambda theta: theta.to_csv("theta.csv", index=False, header=False),
        lambda theta: theta.set_axis([10, 33], axis=1).iloc[::-1, ::-1].to_csv("theta.csv"),
    ],
)
def test_check_a_theta_from_another_program(table, wide, write):
    theta = mx.solve(mx.Problem.from_data(*wide), 1.5).theta
    write(pd.DataFrame(theta, table.columns[:80], ["V1", "V2"]))
    check = ["check", "theta.csv", "data.csv", "--label", "kind", "--lam"]
    assert run(*check, 1.5).exit_code == 0
    wrong = run(*check, 1.51)
    assert wrong.exit_code == 1 and "Not certified" in wrong.stderr


def test_check_names_the_columns_and_the_shape_that_it_needs(table, wide):
    theta = pd.DataFrame(mx.solve(mx.Problem.from_data(*wide, reference=2), 3).theta)
    theta.set_axis([2, 10], axis=1).iloc[:, ::-1].to_csv("theta.csv", index=False)
    check = ["check", "theta.csv", "data.csv", "--label", "kind", "--lam", 3]
    assert run(*check, "--reference", 33).exit_code == 0
    assert "the reference is '2'" in run(*check).stderr
    theta.T.to_csv("theta.csv")
    assert "holds 2 × 80 numbers, and θ needs 80 × 2" in run(*check).stderr


def test_a_sparse_h5ad_file(table):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(table.drop(columns="kind").rename(index=str))
    cells.X, cells.obs["kind"] = sparse.csr_matrix(cells.X), table["kind"].to_numpy()
    cells.write_h5ad("cells.h5ad")
    assert run("fit", "cells.h5ad", "--label", "kind", "--out", "out").exit_code == 0
    assert (
        run("check", "out", "data.csv").exit_code
        == run("check", "out", "cells.h5ad").exit_code
        == 0
    )
    assert len(run("predict", "out", "cells.h5ad").stdout.splitlines()) == 31


def test_auto_with_groups_repeats_and_a_nested_error(table):
    table.assign(patient=np.arange(30) // 3).to_csv("data.csv", index=False)
    flags = "--auto --groups patient --cv-repeats 2 --folds 3 --nested --scoring balanced_error"
    result = run("fit", "data.csv", "--label", "kind", "--json", "--out", "out", *flags.split())
    summary, features = json.loads(result.stdout), pd.read_csv("out/selected_features.csv")
    assert summary["certified"] and summary["nested_error"] < 0.5
    assert features.iloc[:, 0].tolist() == summary["selected"]
    assert run("check", "out", "data.csv").exit_code == 0


@pytest.mark.parametrize("transform", ["log2", "log-cpm"])
def test_predict_and_check_read_a_training_file_as_fit_did(table, transform):
    counts = np.exp(table.drop(columns="kind") + 3).round().astype(int).rename(index="s{}".format)
    genes = counts.T.set_axis(range(20, 100)).rename_axis("entrez")  # Numbers that counts also are.
    genes.insert(0, "symbol", counts.columns)
    genes.assign(odd=1).to_csv("counts.tsv", sep="\t")
    table[["kind"]].set_axis(counts.index).to_csv("sheet.csv")
    fit = ["fit", "counts.tsv", "--samples", "sheet.csv", "--label", "kind", "--ignore", "odd"]
    assert "look like raw counts" in run(*fit, "--lam", 1e9).stderr
    assert (
        "raw counts"
        not in run(
            *fit, "--transform", transform, "--auto", "--max-features", 5, "--out", "out"
        ).stdout
    )
    assert run("check", "out", "counts.tsv", "--samples", "sheet.csv").exit_code == 0
    result, model = run("predict", "out", "counts.tsv"), mx.load_model("out")
    expected = model.predict_proba(counts.set_axis(genes.index.astype(str), axis=1))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout)).iloc[:, 2:], expected)
    genes.iloc[model.support_].to_csv("few.csv")
    few = run("predict", "out", "few.csv")
    if transform == "log2":
        assert few.stdout == result.stdout and f"{len(model.support_)} of 80" in result.stderr
    else:
        assert "need every gene" in few.stderr


def test_labels_are_never_taken_for_ids(table):
    table.assign(kind=table["kind"].map("k{}".format)).set_index("kind").to_csv("data.csv")
    run("fit", "data.csv", "--label", "kind", "--out", "out")
    rows = run("predict", "out", "data.csv").stdout.splitlines()
    assert [row.split(",")[0] for row in rows[1:4]] == ["1", "2", "3"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("fit data.csv", "--label"),
        ("fit data.csv --label kind --auto --lam 1", "does not go with --auto"),
        ("fit data.csv --label kind --layer raw", "only for an h5ad"),
        ("fit data.csv --label g0", "continuous"),
        ("fit data.csv --label kind --lam -1", "non-negative"),
        ("fit data.csv --label kind --reference 7", "not one of the classes"),
        ("fit data.csv --label kind --penalty elastic-net", "go together"),
        ("predict data.csv data.csv", "not a model file"),
        ("check data.csv data.csv", "--lam"),
    ],
)
def test_refusals_are_one_message(table, arguments, message):
    result = run(*arguments.split())
    assert result.exit_code != 0 and message in result.stderr
