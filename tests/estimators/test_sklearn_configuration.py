"""scikit-learn's global settings change no result, and reach every worker."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import AdaBoostClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import msdacvx as mx
from msdacvx.evaluation.nested import evaluate
from tests.helpers import make_data

VALUES, y = make_data(48, 6, 2)
X, GROUPS = pd.DataFrame(VALUES).add_prefix("g"), np.arange(48) // 4
BATCHED = X.assign(batch=np.where(np.arange(48) % 5 < 2, "early", "late"))
each_setting = pytest.mark.parametrize(
    "setting", [{"enable_metadata_routing": True}, {"transform_output": "pandas"}], ids=str
)


@each_setting
def test_a_report_with_a_batch_and_permutations(setting, tmp_path):
    model = mx.MSDA(0.3, adjust_for=["batch"]).fit(BATCHED, y)
    expected = evaluate(model, BATCHED, y, permutations=19)
    with config_context(**setting):
        found = evaluate(model, BATCHED, y, permutations=19)
        mx.write_results(model, tmp_path, BATCHED, y)
    assert found.p_value == 0.05 and found.statement == expected.statement
    assert "beats chance" in (tmp_path / "report.html").read_text(encoding="utf-8")


@each_setting
@pytest.mark.parametrize("kind, options", [(mx.MSDACV, {"n_lambdas": 5}), (mx.AutoMSDA, {})])
def test_nested_folds_with_groups_weights_and_a_scorer(kind, options, setting):
    def fit():
        model = kind(2, nested=True, scoring="neg_log_loss", adjust_for=["batch"], **options)
        return model.fit(BATCHED, y, groups=GROUPS, sample_weight=1 + np.arange(48) % 2)

    expected = fit()
    with config_context(**setting):
        found = fit()
    assert (found.nested_error_, found.lam_) == (expected.nested_error_, expected.lam_)


@pytest.mark.parametrize("routing", [False, True])
def test_compare_passes_groups_to_the_estimators_that_use_them(routing):
    class NeedsGroups(mx.MSDACV):
        def fit(self, X, y, *, groups=None):
            assert len(groups) == len(y)
            return super().fit(X, y, groups=groups)

    search = GridSearchCV(LinearDiscriminantAnalysis(), {"tol": [1e-4]}, cv=GroupKFold(2))
    estimators = {
        "alone": NeedsGroups(2, n_lambdas=4),
        "pipeline": make_pipeline(StandardScaler(), NeedsGroups(2, n_lambdas=4)),
        "splitter": make_pipeline(StandardScaler(), NeedsGroups(GroupKFold(2), n_lambdas=4)),
        "search": make_pipeline(StandardScaler(), search),
        "no use": make_pipeline(StandardScaler(), mx.MSDA(0.3)),
        "no routing": AdaBoostClassifier(n_estimators=2),
    }
    with config_context(enable_metadata_routing=routing):
        records = mx.compare(estimators, X, y, groups=GROUPS, cv=2).records
    assert records["message"].dropna().tolist() == [] and records["error"].count() == 12


def test_workers_keep_the_configuration():
    by_name = make_column_transformer(("passthrough", ["g0", "g1"]))
    estimators = {"m": make_pipeline(StandardScaler(), by_name, LinearDiscriminantAnalysis())}
    with config_context(transform_output="pandas"):
        one, two = (mx.compare(estimators, X, y, n_jobs=jobs).records["error"] for jobs in (1, 2))
    assert one.count() == 5 and one.equals(two)
