"""Whole numbers in ``adjust_for``: categories or a measurement, in Python and in files alike."""

import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.estimators import base

ROWS = np.arange(120)
COLUMNS = {
    "4 batches": ("b", ROWS // 30 + 1, True),
    "13 batches": ("b", ROWS // 2 % 13 + 1, True),
    "40 batches": ("b", ROWS // 3 + 1.0, True),
    "from 101": ("b", ROWS // 2 % 13 + 101, True),
    "dates": ("day", ROWS // 6 + 20240301, True),
    "named as a batch": ("SeqBatch", ROWS // 3 + 20, True),
    "age": ("age_years", ROWS // 3, False),
    "age by another name": ("alter", ROWS // 3 + 20, False),
    "RIN": ("RIN", ROWS // 24 + 5, False),
    "fractions": ("b", ROWS // 30 + 0.5, False),
    "library size": ("reads", 10**6 + ROWS**2, False),
}


def table(name, values):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 6))).add_prefix("g")
    X["g0"] += 2 * (ROWS % 2)
    return X.assign(**{name: values}), ROWS % 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", COLUMNS)
def test_python_and_files_follow_one_rule(case, tmp_path):
    name, values, are_codes = COLUMNS[case]
    X, y = table(name, values)
    X.assign(kind=y).to_csv(tmp_path / "data.csv", index=False)
    read = mx.read_table(tmp_path / "data.csv", "kind", adjust_for=name).X
    assert (read[name].dtype.kind != "f") == are_codes
    stated = X.astype({name: "category"}) if are_codes else X.assign(**{name: values + 0.25})
    wanted = mx.MSDA(0.1, adjust_for=name).fit(stated, y).predict_proba(stated)
    for given in X, read:
        model = mx.MSDA(0.1, adjust_for=name).fit(given, y)
        assert (model.model_.columns.covariates[0].levels is not None) == are_codes
        assert np.allclose(model.predict_proba(given), wanted, atol=1e-5)


def test_codes_in_an_array_but_not_among_predicting_covariates():
    X, y = table("b", ROWS // 30)
    for option, levels in ("adjust_for", tuple("0123")), ("covariates", None):
        model = mx.MSDA(0.1, **{option: [-1]}).fit(X.to_numpy(np.float32), y)
        assert model.model_.columns.covariates[0].levels == levels


@pytest.mark.filterwarnings("ignore:The covariate")
def test_a_part_of_the_samples_keeps_the_categories():
    X, y = table("b", ROWS // 2)
    whole, rows = mx.MSDA(0.1, adjust_for="b").fit(X, y), ROWS[np.isin(ROWS % 8, [0, 1, 2, 5, 6])]
    part = base.fit_samples(mx.MSDA(0.1), base.samples_for(whole, X, y).take(rows))
    assert len(part.columns.covariates[0].levels) == 60
    assert whole.fit(X.iloc[rows], y[rows]).model_.columns.covariates[0].levels is None


def test_a_saved_model_that_took_codes_for_a_number_still_does(tmp_path, monkeypatch):
    X, y = table("batch", ROWS // 30)
    with monkeypatch.context() as patch:
        patch.setattr("msdacvx.model.columns.are_batch_codes", lambda *_: False)
        model = mx.MSDA(0.1, adjust_for="batch").fit(X, y)
        wanted = model.predict_proba(X)
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert np.array_equal(mx.load_model(tmp_path).predict_proba(X), wanted)
    assert mx.check_model(tmp_path, X, y).faults == ()
