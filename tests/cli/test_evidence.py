import json
import sys

import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.cli.options import command_line
from msdacvx.evaluation.nested import evaluate
from tests.cli.test_cli import run

FIT = "fit", "data.csv", "--label", "kind"


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(np.random.default_rng(0).normal(8, 1, (25, 5))).add_prefix("g")
    frame.loc[:11, "g0"] += 6
    frame = frame.assign(kind=["a"] * 12 + ["b"] * 12 + ["rare"])
    frame.to_csv("data.csv", index=False)
    return frame


def test_kept_classes_are_evaluated_tested_and_checked(table):
    result = run(*FIT, "--classes", "a,b", "--lam", 1, "--p-values", "--out", "out", "--json")
    summary = json.loads(result.stdout)
    assert "left out 1 of 25" in result.stderr and "g0" in summary["discoveries"]
    assert summary["evaluation"]["beats_chance"]
    assert run("check", "out", "data.csv").exit_code == 0
    assert "No sample is of the class 'c'" in run(*FIT, "--classes", "a,c").stderr


def test_a_class_of_one_gets_a_caution(table):
    with pytest.warns(UserWarning):
        model = mx.MSDACV(cv=2).fit(table.iloc[:, :5], table["kind"])
    assert "--classes" in " ".join(model.cautions_)


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ([], mx.AutoMSDA(normal_scores=True, random_state=0)),
        (["--no-normal-scores"], mx.AutoMSDA(random_state=0)),
        (["--no-auto"], mx.MSDACV(random_state=0)),
        (["--standardize"], mx.MSDACV(standardize=True, random_state=0)),
        (["--lam", 0.1, "--folds", 3], mx.MSDACV(3, lambdas=[0.1], random_state=0)),
    ],
)
def test_the_flags_choose_the_estimator_and_the_error_is_held_out(table, flags, model):
    table = table[:24].assign(g0=table["g0"] - 5 * (table["kind"] == "a"))
    table.to_csv("data.csv", index=False)
    data = mx.read_table("data.csv", "kind")
    error = evaluate(model.fit(data.X, data.y), data.X, data.y).error
    summary = json.loads(run(*FIT, *flags, "--json", "--nested").stdout)
    assert summary["objective"] == pytest.approx(model.solution_.objective)
    assert summary["cv_error"] == summary["nested_error"] == error
    text = " ".join(run(*FIT, *flags).stdout.split())
    assert f"error is {error:.1%}" in text and text.count("error") == 1
    assert ", ".join(summary["selected"]) in text


def test_the_command_is_recorded_without_folders(table, tmp_path, monkeypatch):
    def refuse_with_command(*_):
        raise ValueError(command_line())

    monkeypatch.setattr(sys.modules["msdacvx.cli.fit"], "_fitted", refuse_with_command)
    flags = ["--no-auto", "--transform", "none", "--classes", "a, b", "--out", tmp_path / "out"]
    recorded = run("fit", tmp_path / "data.csv", "--label", "kind", *flags).stderr
    expected = "data.csv --label kind --classes 'a, b' --no-auto --transform none --out out"
    assert recorded == f"Error: msdacvx fit {expected}\n"


def test_dropped_normal_scores_are_mentioned(table):
    rng, y = np.random.default_rng(0), np.arange(60) % 2
    shared = rng.lognormal(size=(60, 1)) + 0.01 * rng.normal(size=(60, 4))
    shared[:, 0] += 0.1 * y  # Only a nearly exact difference between features shows the class.
    pd.DataFrame(shared).add_prefix("g").assign(kind=y).to_csv("data.csv", index=False)
    assert "Normal scores were dropped" in run(*FIT).stdout


@pytest.mark.parametrize("above", [1.0005, 1.05])
def test_a_lambda_near_the_floor_gets_a_held_out_error_and_modest_probabilities(tmp_path, above):
    generator, y = np.random.default_rng(0), np.arange(40) % 2
    X = pd.DataFrame(generator.normal(size=(340, 200))).add_prefix("g")
    X[:40].assign(kind=y).to_csv(tmp_path / "data.csv", index=False)
    lam = above * mx.lambda_floor(mx.Problem.from_data(X[:40], y), rtol=1e-5).upper
    flags = "--label", "kind", "--lam", lam, "--json", "--out", tmp_path / "out"
    assert json.loads(run("fit", tmp_path / "data.csv", *flags).stdout)["cv_error"] > 0.25
    assert mx.load_model(tmp_path / "out").predict_proba(X[40:]).max() < 0.99


def test_discoveries_that_share_the_least_p_value_are_listed_by_strength(tmp_path):
    y = np.arange(80) % 2
    X = np.random.default_rng(0).normal(size=(80, 30)) + np.outer(y, np.linspace(1.6, 2.2, 30))
    X[:, 7] += 5 * y
    pd.DataFrame(X.round(1)).add_prefix("g").assign(kind=y).to_csv(tmp_path / "d.csv", index=False)
    result = run("fit", tmp_path / "d.csv", "--label", "kind", "--p-values", "--json")
    assert next(iter(json.loads(result.stdout)["discoveries"])) == "g7"


def test_one_of_a_thing_is_singular(table):
    assert "Selected 1 feature: g0" in run(*FIT, "--classes", "a,b", "--max-features", 1).stdout
    table.loc[:0, ["g0", "kind"]].to_csv("one.csv", index=False)
    assert repr(mx.read_table("one.csv", "kind")).startswith("1 sample and 1 feature.\n1 class:")
