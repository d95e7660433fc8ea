import json

import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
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


def test_a_class_of_one_and_logged_values_get_cautions(table):
    with pytest.warns(UserWarning):
        model = mx.MSDACV(cv=2, log_transform="log2").fit(table.iloc[:, :5], table["kind"])
    assert all(word in " ".join(model.cautions_) for word in ["--classes", "logged already"])
    assert "logged already" in run(*FIT, "--lam", 1, "--transform", "log2").stdout


def test_the_printed_error_is_that_of_the_confusion_table(table):
    table = table[:24].assign(g0=table["g1"] ** 2, site=list("xyzzzzzzzzzz") * 2)
    table.to_csv("data.csv", index=False)
    model = mx.MSDACV(random_state=0).fit(table.iloc[:, :5], table["kind"], groups=table["site"])
    wrong = 24 - model.cv_confusion_.trace()
    assert f"CV error: {wrong / 24:.1%}" in run(*FIT, "--groups", "site").stdout
