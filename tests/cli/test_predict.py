"""`msdacvx predict` gives no class for data unlike the training data."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from tests.estimators.test_training_range import NEW, NEW_Y, X, y
from tests.helpers import ROOT


@pytest.fixture
def predictor(tmp_path):
    def fitted(training=X, lam=0.3, **options):
        model = mx.MSDA(lam, **{"normal_scores": True} | options).fit(training, y)
        mx.save_model(model, tmp_path / "model.json", training, y, overwrite=True)
        return predict

    def predict(new, *flags):
        """The table of predictions, or None if the file was refused, and the remarks."""
        new.rename(index="s{}".format).rename_axis("sample").to_csv(tmp_path / "new.csv")
        arguments = ["predict", str(tmp_path), str(tmp_path / "new.csv"), *flags]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert bool(result.stdout) == (result.exit_code == 0)
        table = pd.read_csv(io.StringIO(result.stdout)) if result.stdout else None
        return table, " ".join(result.stderr.split())

    return fitted


def test_a_file_on_another_scale_is_refused_and_ordinary_ones_are_not(predictor):
    predict = predictor()
    for part in (NEW, NEW[NEW_Y == "a"], NEW[:1], NEW[:6]):
        assert list(predict(part)[0]) == ["sample", "predicted", "P(a)", "P(b)", "P(c)"]
    mistakes = {"logs not taken": 2**NEW, "4 times": 4 * NEW, "twice": np.log2(1 + NEW)}
    for cause, wrong in (mistakes | {"shifted": NEW + 1, "far outside": 2 ** NEW[:1]}).items():
        table, remarks = predict(wrong)
        assert table is None and cause in remarks


def test_an_odd_sample_gets_a_reason_and_the_rest_are_unchanged(predictor):
    predict, new = predictor(), NEW.assign(kind=NEW_Y)
    new.iloc[0, :30], new.iloc[1, :30], new.iloc[2, :26] = 2 ** NEW.iloc[0], np.nan, np.nan
    table, remarks = predict(new, "--missing", "impute", "--label", "kind")
    assert table.iloc[:3, 1:5].isna().all(axis=None) and table["reason"][3:].isna().all()
    assert (
        "logs not taken" in table["reason"][0] and table["reason"][1:3].str.contains("blank").all()
    )
    pd.testing.assert_frame_equal(table.iloc[3:, :5], predict(NEW)[0][3:])
    assert "3 of the 30 samples got no class" in remarks and "of 27;" in remarks
    assert predict(new[1:3], "--missing", "impute", "--label", "kind")[0] is None


def test_counts_that_are_empty_negative_or_logged_get_reasons(predictor):
    predict, new = predictor((2**X).round(), log_transform="log-cpm"), (2**NEW).round()
    new.iloc[0], new.iloc[1], new.iloc[2] = 0, NEW.iloc[1] - 8, NEW.iloc[2]
    reasons = predict(new)[0]["reason"]
    assert "no counts" in reasons[0] and "negative" in reasons[1] and "logged" in reasons[2]
    assert reasons[3:].isna().all() and predict(NEW)[0] is None


def test_a_covariate_in_other_units_gets_a_reason(predictor):
    predict = predictor(X.assign(age=np.linspace(20, 70, 90)), covariates=["age"])
    reasons = predict(NEW.assign(age=[600] + [90] * 29))[0]["reason"]
    assert "'age' is 600" in reasons[0] and reasons[1:].isna().all()


def test_a_new_batch_needs_the_flag(predictor):
    predict = predictor(X.assign(batch=np.resize(list("uv"), 90)), adjust_for=["batch"])
    shifted = (NEW + np.resize([4, -2, 0], 30)).assign(batch="w")
    table, remarks = predict(shifted)
    assert table is None and "'w'" in remarks and "--new-batch centre" in remarks
    assert (predict(shifted, "--new-batch", "average")[0]["predicted"] != NEW_Y).mean() > 0.3
    assert (predict(shifted, "--new-batch", "centre")[0]["predicted"] == NEW_Y).all()
    assert "at least 10" in predict(shifted[:6], "--new-batch", "centre")[1]
    for wrong in (2**NEW, np.log2(NEW)):
        for treatment in ("centre", "average"):
            assert predict(wrong.assign(batch="w"), "--new-batch", treatment)[0] is None
    shifted.iloc[0, :30] = 2 ** NEW.iloc[0]
    table = predict(shifted, "--new-batch", "centre")[0]
    assert table["reason"].notna().sum() == 1 and (table["predicted"] == NEW_Y)[1:].all()


def test_without_a_batch_in_the_model_the_file_is_one(predictor):
    assert (predictor()(NEW + 2, "--new-batch", "centre")[0]["predicted"] == NEW_Y).all()


@pytest.mark.parametrize("transform", [None, "log2", "log-cpm"])
def test_a_model_that_selects_nothing_gives_the_priors(predictor, transform):
    table = predictor(lam=1e3, log_transform=transform)(NEW)[0]
    np.testing.assert_allclose(table.iloc[:, 2:], 1 / 3)


def test_predicting_does_not_import_scikit_learn(tmp_path):
    """That import would take as long as all the rest."""
    mx.save_model(mx.AutoMSDA().fit(X, y), tmp_path / "model.json", X, y)
    NEW.to_csv(tmp_path / "new.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "msdacvx", "predict"]
    paths = [tmp_path, tmp_path / "new.csv"]
    run = subprocess.run(command + paths, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "pandas" in run.stderr and "sklearn" not in run.stderr and "cvxpy" not in run.stderr


def test_centring_states_its_assumption_and_stops_where_the_labels_deny_it(predictor):
    predict, new = predictor(), NEW.assign(kind=NEW_Y)
    flags = "--new-batch", "centre", "--label", "kind"
    table, remarks = predict(new, *flags)
    assert table is not None and "assumes that each new batch has a mix" in remarks
    table, remarks = predict(new[NEW_Y == "b"], *flags)
    assert table is None and "'b' is 100% of a new batch and 33%" in remarks
