import pandas as pd
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import msdacvx as mx
from verification.studies.paper import MODELS, beside_table_1
from verification.studies.penalties import methods
from verification.studies.runner import Study

SMALL = {"population": mx.theory.paper_model(1, p=10), "n_draws": 1, "n_test": 50}


def test_the_study_tunes_on_validation_and_has_exact_errors(tmp_path):
    chosen = {name: methods()[name] for name in ("group lasso, symmetric", "l1 multinomial")}
    records = Study("s", 2, tmp_path).compare(chosen, n_validation=20, **SMALL).records
    assert records["exact"].all()
    assert [list(each) for each in records["parameters"]] == [["msdacv__lam"], ["gridsearchcv__C"]]


def test_a_failed_fit_stops_the_study(tmp_path):
    with pytest.raises(RuntimeError, match="m failed on 1 of 1"):
        Study("s", 2, tmp_path).compare({"m": LinearDiscriminantAnalysis(solver="?")}, **SMALL)


def test_each_median_stands_beside_the_papers_for_its_model():
    records = pd.DataFrame({"population": list(MODELS), "estimator": "MSDA, ours", "error": 0.124})
    (row,) = beside_table_1(records, "error")
    assert (row["Model 1"], row["Model 6"]) == ("12.4 (0.00) / 12.4", "**12.4 (0.00)** / 17.4")
