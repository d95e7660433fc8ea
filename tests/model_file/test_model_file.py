import json
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx._utils import writing
from msdacvx.model_file.opening import checksum
from tests.helpers import ROOT
from tests.user_penalties import WithProx

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def saved(wide, tmp_path):
    X, y = pd.DataFrame(wide[0]).add_prefix("g"), np.array(["a", "b", "c"])[wide[1]]
    mx.save_model(mx.MSDACV().fit(X, y), tmp_path / "model.json", X, y)
    return tmp_path / "model.json", X, y


@pytest.mark.parametrize(
    "model",
    [
        mx.MSDACV(standardize=True, screen=40, reference=2, priors=[0.5, 0.3, 0.2]),
        mx.MSDA(penalty=mx.AdaptiveGroupLasso(), contrast="symmetric"),
        mx.MSDA(1, mx.GroupElasticNet(0.1, weights=[0, np.inf] + [1] * 78)),
        mx.MSDA(penalty=mx.SparseGroupLasso(0.5)),
        mx.MSDA(penalty=mx.GroupSCAD()),
        mx.MSDA(0.1, mx.GroupSLOPE([2, 1]).with_ridge(0.5)),
        mx.MSDA(0.1, mx.GroupMCP(ridge=0.2).with_ridge(0.5)),
        mx.MSDA(penalty=mx.AdaptiveGroupLasso().with_ridge(0.5), height=0.3),
        mx.MSDA(100),
        mx.AutoMSDA(),
        mx.AutoMSDA(max_features=5, scoring="balanced_error"),
    ],
    ids=range(11),
)
def test_a_loaded_model_predicts_identically_and_rechecks_with_no_solver(
    wide, tmp_path, monkeypatch, model
):
    X, y = wide
    mx.save_model(model.fit(X, y), tmp_path / "m.json", X, y)
    loaded = mx.load_model(tmp_path / "m.json")
    for method in ("predict", "predict_proba", "transform"):
        assert np.array_equal(getattr(loaded, method)(X), getattr(model, method)(X))
    assert np.array_equal(loaded.solution_.theta, model.solution_.theta)
    assert repr(loaded.solution_.certificate) == repr(model.solution_.certificate)
    mx.save_model(loaded, tmp_path / "again.json", X, y)
    assert (tmp_path / "again.json").read_text() == (tmp_path / "m.json").read_text()
    monkeypatch.setattr("msdacvx.solvers.path.driver.choose_solver", None)
    assert mx.check_model(tmp_path / "m.json", sparse.csr_array(X[::-1]), y[::-1]).faults == ()


def test_a_users_penalty_is_saved_without_its_code(wide, tmp_path):
    model = mx.MSDA(2, WithProx()).fit(*wide)
    mx.save_model(model, tmp_path / "m.json", *wide)
    assert np.array_equal(
        mx.load_model(tmp_path / "m.json").predict(wide[0]), model.predict(wide[0])
    )
    assert mx.check_model(tmp_path / "m.json", *wide, penalty=WithProx()).ok
    with pytest.raises(ValueError, match="custom penalty"):
        mx.check_model(tmp_path / "m.json", *wide)


def test_a_version_1_file_opens():
    data = mx.read_table(FIXTURES / "training.csv", "class")
    model = mx.load_model(FIXTURES / "model_v1.json")
    expected = pd.read_csv(FIXTURES / "model_v1_predictions.csv")
    assert model.predict(data.X).tolist() == expected["predicted"].tolist()
    np.testing.assert_allclose(model.predict_proba(data.X), expected.iloc[:, 2:], atol=1e-12)
    assert mx.check_model(FIXTURES / "model_v1.json", data.X, data.y).ok


def test_a_version_3_file_opens_and_its_ridge_is_checked(tmp_path):
    data, path = mx.read_table(FIXTURES / "training.csv", "class"), FIXTURES / "model_v3.json"
    model, expected = mx.load_model(path), pd.read_csv(FIXTURES / "model_v3_predictions.csv")
    np.testing.assert_allclose(model.predict_proba(data.X), expected, atol=1e-12)
    assert (model.lam, model.height, model.penalty.ridge) == (None, 0.3, 0.5)
    assert mx.check_model(path, data.X, data.y, penalty=mx.GroupLinf().with_ridge(0.5))
    assert not mx.check_model(path, data.X, data.y, penalty=mx.GroupLinf())
    document = json.loads(path.read_text())
    del document["checksum"], document["penalty"]["added_ridge"], document["height"]
    (tmp_path / "m").write_text(json.dumps(document | {"checksum": checksum(document)}))
    assert mx.load_model(tmp_path / "m").height is None
    assert not mx.check_model(tmp_path / "m", data.X, data.y).certificate


def test_the_height_that_cross_validation_chose_is_kept(saved):
    path, X, y = saved
    assert mx.load_model(path).height_ == pytest.approx(mx.MSDACV().fit(X, y).height_)


@pytest.mark.parametrize(
    "route, change",
    [
        (["lam"], lambda value: value * 1.001),
        (["objective"], lambda value: value - 0.01),
        (["theta", "rows", 0, 0], lambda value: value + 0.001),
        (["dual", "rows", 0, 0], lambda value: value + 0.001),
        (["rule", "slopes", 0, 0], lambda value: value + 0.01),
        (["rule", "intercepts", 0], lambda value: value + 0.01),
        (["priors"], lambda value: [0.5, 0.25, 0.25]),
        (["classes"], lambda value: value[::-1]),
        (["feature_names"], lambda value: value[::-1]),
        (["preprocessing", "reference"], lambda value: 1),
        (["preprocessing", "standardize"], lambda value: True),
    ],
)
def test_tampering_is_caught_even_with_a_forged_checksum_and_tolerance(saved, route, change):
    path, X, y = saved
    document = parent = json.loads(path.read_text())
    for key in route[:-1]:
        parent = parent[key]
    parent[route[-1]] = change(parent[route[-1]])
    document["certificate"]["tol"] = 0.5
    del document["checksum"]
    path.write_text(json.dumps(document | {"checksum": checksum(document)}))
    result = mx.check_model(path, X, y)
    assert not result.ok and "edited" not in result.faults[0]


@pytest.mark.parametrize("transform", ["log2", "log-cpm"])
@pytest.mark.parametrize("kind", [mx.MSDA, mx.MSDACV, mx.AutoMSDA])
def test_a_transform_is_saved_and_applied(wide, tmp_path, kind, transform):
    counts, y = np.round(np.exp(wide[0])), wide[1]
    totals = counts.sum(axis=1, keepdims=True) / 1e6 if transform == "log-cpm" else 1
    logs = np.log2(1 + counts / totals)
    model = kind(log_transform=transform).fit(sparse.csr_array(counts), y)
    mx.save_model(model, tmp_path / "m.json", counts, y)
    expected = kind().fit(logs, y).predict_proba(logs)
    loaded = mx.load_model(tmp_path / "m.json")
    np.testing.assert_allclose(loaded.predict_proba(counts), expected, atol=1e-4)
    assert mx.check_model(tmp_path / "m.json", counts, y)
    with pytest.raises(ValueError, match="negative values.*log scale"):
        loaded.predict(wide[0])


@pytest.mark.parametrize(
    "route, value",
    [(["auto", "calibration"], 0.3), (["preprocessing", "transform"], "log2"), (["lam"], 0.1)],
)
def test_a_version_2_file_opens_and_tampering_is_caught(tmp_path, route, value):
    data, path = mx.read_table(FIXTURES / "training.csv", "class"), FIXTURES / "model_v2.json"
    X = np.exp(data.X).round(3)
    expected = pd.read_csv(FIXTURES / "model_v2_predictions.csv")
    np.testing.assert_allclose(mx.load_model(path).predict_proba(X), expected, atol=1e-12)
    assert mx.check_model(path, X, data.y)
    document = json.loads(path.read_text())
    (document[route[0]] if route[1:] else document)[route[-1]] = value
    del document["checksum"]
    (tmp_path / "m").write_text(json.dumps(document | {"checksum": checksum(document)}))
    assert not mx.check_model(tmp_path / "m", X, data.y)


def test_an_edited_figure_or_other_data_fail(saved):
    path, X, y = saved
    assert mx.check_model(path, X[X.columns[::-1]].assign(extra=1), y).ok
    changed = X.copy()
    changed.iloc[0, -1] += 1e-4  # Too little to disturb the certificate.
    for other in [(changed, y), (X[1:], y[1:]), (X, np.roll(y, 1)), (X.iloc[:, 1:], y)]:
        assert "not the data" in mx.check_model(path, *other).faults[0]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"cv_error": 0.123}))
    assert "edited" in mx.check_model(path, X, y).faults[0]


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[:500].encode(), "truncated"),
        (lambda text: pickle.dumps(print), "not a model file"),
        (lambda text: b"[" * 100_000, "not a model file"),
        (lambda text: b'{"a": 1}', "not an msdacvx model"),
        (lambda text: text.replace('"version": 4', '"version": 5').encode(), "version 5.*Upgrade"),
        (lambda text: text.replace('"GroupLasso"', '"os.system"').encode(), "damaged"),
        (lambda text: text.replace('"slopes"', '"other"').encode(), "damaged"),
        (lambda text: text.replace('"n_features": 80', '"n_features": 2').encode(), "damaged"),
    ],
)
def test_bad_files_are_refused(saved, damage, message):
    path = saved[0]
    path.write_bytes(damage(path.read_text()))
    if message == "damaged":  # The fields are checked too, whatever the checksum says.
        document = json.loads(path.read_text())
        del document["checksum"]
        path.write_text(json.dumps(document | {"checksum": checksum(document)}))
        message = "is damaged"
    with pytest.raises(ValueError, match=message):
        mx.load_model(path)


def test_nothing_is_overwritten_unasked_or_half_written(saved, monkeypatch):
    path, X, y = saved
    before, other = path.read_text(), mx.MSDA(100).fit(X, y)
    with pytest.raises(FileExistsError):
        mx.save_model(other, path, X, y)

    def full_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(writing.os, "fsync", full_disk)
    for target in (path, path.parent / "new" / "model.json"):
        with pytest.raises(OSError, match="No space"):
            mx.save_model(other, target, X, y, overwrite=True)
    assert path.read_text() == before and list(path.parent.iterdir()) == [path]


def test_a_loaded_custom_penalty_is_not_refitted_as_the_group_lasso(tall, tmp_path):
    class Lasso(mx.Penalty):
        def expression(self, theta):
            return cp.sum(cp.abs(theta))

    mx.save_model(mx.MSDA(0.5, Lasso()).fit(*tall), tmp_path / "model.json", *tall)
    with pytest.raises(ValueError, match="set_params"):
        mx.load_model(tmp_path).fit(*tall)


def test_the_file_names_the_release_that_wrote_it(tall, tmp_path):
    mx.save_model(mx.MSDA(0.5).fit(*tall), tmp_path / "model.json", *tall)
    document = json.loads((tmp_path / "model.json").read_text(encoding="utf-8"))
    assert (document["package_version"], document["version"]) == (mx.__version__, 4)
