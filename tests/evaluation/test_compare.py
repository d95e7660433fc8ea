import sys
from contextlib import contextmanager
from types import SimpleNamespace

import joblib
import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.dummy import DummyClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import msdacvx as mx
from msdacvx.evaluation import compare as scoring

POPULATION = mx.theory.Population(np.eye(3, 8) * 2 + 1, np.eye(8))
X, y = POPULATION.sample(15, seed=0)
PAIR = {"lda": LDA(), "knn": KNeighborsClassifier()}


class Fragile(LDA):
    def fit(self, data, labels):
        if X[0, 0] not in data:
            raise RuntimeError("no first sample")
        return super().fit(data, labels)


def test_splits_and_corrected_errors_agree_with_scikit_learn():
    result = mx.compare(PAIR, X, y, n_repeats=2, baseline="knn")
    cv = [s for r in (0, 1) for s in StratifiedKFold(5, shuffle=True, random_state=r).split(X, y)]
    lda, knn = (1 - cross_validate(m, X, y, cv=cv)["test_score"] for m in PAIR.values())
    factor, row = np.sqrt(1 / 10 + 9 / 36), result.table.loc["lda"]
    assert row[["error", "error_se", "error_diff", "error_diff_se"]].tolist() == pytest.approx(
        [lda.mean(), lda.std(ddof=1) * factor, np.mean(lda - knn), (lda - knn).std(ddof=1) * factor]
    )
    assert row["features"] == 8 and np.isnan(result.table.loc["knn", "features"])
    assert "Nadeau" in repr(result) and "differences from knn" in repr(result)


def test_the_brier_score_counts_a_class_that_training_lacked():
    result = mx.compare({"prior": DummyClassifier()}, X, y, cv=[(y < 3, y == 3)])
    assert result.table.loc["prior", "brier"] == pytest.approx(1.5)


def test_a_population_gives_exact_errors_only_for_linear_rules():
    piped = make_pipeline(StandardScaler(), SelectKBest(k=4), LDA())
    search = GridSearchCV(piped, {"selectkbest__k": [5]})
    estimators = {"search": search, "svm": SVC(kernel="linear"), "msda": mx.MSDA(1.0)} | PAIR
    result = mx.compare(estimators, population=POPULATION, n_per_class=15, n_draws=2)
    first = result.records.query("split == 0").set_index("estimator")
    assert first["exact"].tolist() == [True, False, True, True, False]
    assert first.loc["search", ["features", "true", "false"]].tolist() == [5, 3, 2]
    test = POPULATION.sample(30_000, seed=1)
    for name, estimator in estimators.items():
        error, tolerance = 1 - estimator.fit(X, y).score(*test), 0.006
        assert abs(first.loc[name, "error"] - error) < tolerance * (4 - 3 * first["exact"][name])
    errors = result.records.query("estimator == 'lda'")["error"]
    assert result.table.loc["lda", "error_se"] == pytest.approx(errors.sem())
    assert "not exact: svm, knn" in repr(result)


def test_a_failure_is_reported_and_loses_nothing_else():
    result = mx.compare({"lda": LDA(), "fragile": Fragile(), "bad": LDA(solver="?")}, X, y)
    assert result.table["failures"].tolist() == [0, 1, 5]
    assert result.table.loc["fragile", "error_diff"] == 0
    assert result.table.loc["lda", "error"] == mx.compare(PAIR, X, y).table.loc["lda", "error"]
    assert "fragile failed on 1 of 5: RuntimeError: no first sample" in repr(result)
    hopeless = mx.compare({"bad": LDA(solver="?")}, population=POPULATION, n_draws=2)
    assert "failed on 2 of 2" in repr(hopeless)
    with pytest.raises(ValueError, match="Every fit failed"):
        hopeless.plot()


def test_names_sparse_matrices_and_groups_reach_the_estimators():
    frame = pd.DataFrame(X, columns=list("abcdefgh"), index=np.arange(45)[::-1])
    named = make_pipeline(make_column_transformer(("passthrough", list("abc"))), LDA())
    errors = mx.compare({"m": named}, frame, pd.Series(y).map(str)).records["error"]
    assert errors.equals(mx.compare({"m": LDA()}, X[:, :3], y).records["error"])
    dense, thin = (mx.compare({"m": mx.MSDA(1.0)}, A, y).table for A in (X, sparse.coo_array(X)))
    assert thin.loc["m", "brier"] == pytest.approx(dense.loc["m", "brier"], abs=1e-4)
    inner = make_pipeline(GridSearchCV(RidgeClassifier(), {"alpha": [1]}, cv=GroupKFold(2)))
    assert mx.compare({"m": inner}, X, y, groups=np.arange(45) % 5).records["error"].count() == 5


@pytest.mark.parametrize("cost", ["import", "compilation"])
def test_a_first_import_or_compilation_is_not_timed(cost, monkeypatch):
    clock, kernel = [0], numba.njit(lambda: 1)

    class Slow(DummyClassifier):
        def fit(self, X, y):
            if clock[0] == 0:
                clock[0] += 100
                kernel() if cost == "compilation" else monkeypatch.setitem(sys.modules, "_new", sys)
            clock[0] += 1
            return super().fit(X, y)

    numba.njit(lambda: 0)()  # So that compiling imports nothing more.
    monkeypatch.setattr(scoring, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    assert mx.compare({"m": Slow()}, X, y).records["seconds"].tolist() == [1] * 5


def test_batch_codes_are_categories_in_every_split():
    generator, codes = np.random.default_rng(0), np.arange(60) // 2
    labels, features = np.arange(60) % 2, generator.normal(size=(60, 4))
    features += 20 * generator.normal(size=(30, 4))[codes] + 2 * labels[:, None]
    numbered = pd.DataFrame(features).add_prefix("g").assign(lot=codes)
    named = numbered.assign(lot=[f"lot {code}" for code in codes])
    model = {"adjusted": mx.MSDA(0.1, adjust_for="lot")}
    first, second = (mx.compare(model, table, labels, cv=3).records for table in (numbered, named))
    assert first["message"].isna().all()
    np.testing.assert_allclose(first["brier"], second["brier"])


def test_progress_counts_every_fit(monkeypatch):
    seen = []
    monkeypatch.setattr(
        "msdacvx._utils.errors.progress", contextmanager(lambda *_: (yield seen.append))
    )
    mx.compare(PAIR, X, y, cv=2)
    assert seen == [1, 2, 3, 4]


def test_dask_gives_the_serial_results():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    sources = [{"X": X, "y": y}, {"population": POPULATION, "n_draws": 3, "n_test": 100}]
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        spread = [mx.compare(PAIR, n_jobs=-1, **source) for source in sources]
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for source, result in zip(sources, spread, strict=True):
        pair = (r.records.drop(columns="seconds") for r in (result, mx.compare(PAIR, **source)))
        pd.testing.assert_frame_equal(*pair)


def test_the_plot_draws_the_table_with_names_as_plain_text():
    result = mx.compare({r"$\nonsense$": LDA(), "_knn": KNeighborsClassifier()}, X, y)
    figure = result.plot("error")
    figure.canvas.draw()
    for ax, column in zip(figure.axes, ["error", "error_diff"], strict=True):
        assert [label.get_text() for label in ax.get_yticklabels()] == list(result.table.index)
        assert list(ax.lines[0].get_xdata()) == result.table[column].tolist()
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": [LDA()]}, "must be a dict"),
        ({"estimators": {}}, "empty"),
        ({"estimators": {"m": LDA}}, "'m' is not a scikit-learn classifier"),
        ({"estimators": {"m": LinearRegression()}}, "not a classifier"),
        ({"y": None}, "both X and y"),
        ({"y": y[1:]}, "differ in length"),
        ({"X": X[:, 0]}, "one row for each sample"),
        ({"population": POPULATION}, "X, y cannot be used"),
        ({"X": None, "y": None, "population": POPULATION, "n_per_class": 0}, "n_per_class"),
        ({"X": None, "y": None, "population": POPULATION, "n_per_class": [5, 5]}, "3 classes"),
        ({"n_validation": 5}, "n_validation cannot be used"),
        ({"X": None, "y": None, "population": POPULATION, "n_validation": 0}, "n_validation"),
        ({"X": None, "y": None, "population": {}}, "population is empty"),
        ({"X": None, "y": None, "population": {1: POPULATION}}, "population's name"),
        ({"X": None, "y": None, "population": {"a": X}}, "Population"),
        ({"n_draws": 3}, "n_draws cannot be used"),
        ({"baseline": "svm"}, "baseline must be one of"),
        ({"cv": 1}, "at least 2"),
        ({"cv": 0.2}, "number of folds"),
        ({"cv": 50}, "cannot split"),
        ({"cv": []}, "no splits"),
        ({"cv": [([0, 1, 20], [1])]}, "a sample in both"),
        ({"cv": list(StratifiedKFold().split(X, y)), "groups": np.arange(45) % 2}, "a group in"),
        ({"cv": StratifiedKFold(), "n_repeats": 2}, "n_repeats needs"),
        ({"groups": [1, 2]}, "one entry per sample"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mx.compare(**{"estimators": PAIR, "X": X, "y": y} | options)
