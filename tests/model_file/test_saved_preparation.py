"""Saving, rechecking and reporting fits with covariates, normal scores, weights and moments."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import msdacvx as mx
from msdacvx.model_file import document as model_file
from msdacvx.model_file.opening import checksum
from tests.estimators.test_preparation import table
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::msdacvx.FloorWarning")
BOTH = {"covariates": ["age"], "adjust_for": ["batch"]}
WEIGHTS = np.random.default_rng(0).integers(4, size=90) * 0.7


def diagonal(X, y):
    pooled = mx.Problem.from_data(X, y)
    return mx.Problem.from_moments(np.diag(np.diag(pooled.sigma)), pooled.delta)


def faults(document, tmp_path, X, y, **options):
    """Of a document whose checksum has been put right."""
    document = {key: value for key, value in document.items() if key != "checksum"}
    (tmp_path / "m").write_text(json.dumps(document | {"checksum": checksum(document)}))
    return " ".join(mx.check_model(tmp_path / "m", X, y, **options).faults)


@pytest.fixture(scope="module")
def document():
    X, y = table()
    model = mx.MSDA(0.3, normal_scores="within-class", moments=mx.moments.Total(0.5), **BOTH)
    model.fit(X, y, sample_weight=WEIGHTS)
    return json.loads(model_file.model_text(model, X, y, sample_weight=WEIGHTS))


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["unweighted", "weighted"])
@pytest.mark.parametrize(
    "model",
    [
        mx.MSDA(reference=2, standardize=True, screen=6, **BOTH),
        mx.MSDA(1e3, normal_scores=True, **BOTH),
        mx.MSDA(normal_scores="within-class", covariates=["batch", "age"], contrast="symmetric"),
        mx.MSDA(moments=mx.moments.Total(), **BOTH),
        mx.MSDA(moments=mx.moments.Shrunk(), screen=8, **BOTH),
        mx.MSDA(moments=mx.moments.Kronecker((3, 4)), standardize=True, screen=8, **BOTH),
        mx.MSDACV(cv=3, n_lambdas=5, normal_scores=True, **BOTH),
        mx.AutoMSDA(cv=3, normal_scores=True, **BOTH),
    ],
    ids=range(8),
)
def test_a_loaded_model_predicts_identically_and_rechecks(tmp_path, model, weights):
    (X, y), new, path = table(), table(seed=1)[0], tmp_path / "m.json"
    mx.save_model(model.fit(X, y, sample_weight=weights), path, X, y, sample_weight=weights)
    loaded = mx.load_model(path)
    for method in ("predict", "predict_proba", "transform"):
        assert np.array_equal(getattr(loaded, method)(new), getattr(model, method)(new))
    assert np.array_equal(loaded.selected_features_, model.selected_features_)
    assert model_file.model_text(loaded, X, y, sample_weight=weights) == path.read_text()
    backwards = None if weights is None else weights[::-1]
    assert mx.check_model(path, X.iloc[::-1, ::-1], y[::-1], sample_weight=backwards).faults == ()
    if type(model) is mx.MSDA:
        refit = clone(loaded).fit(X, y, sample_weight=weights)
        np.testing.assert_allclose(refit.predict_proba(new), model.predict_proba(new), atol=1e-4)


def test_a_saved_file_with_every_optional_step_opens():
    fixtures = ROOT / "tests" / "fixtures"
    training, path = pd.read_csv(fixtures / "training.csv"), fixtures / "model_v3_adjusted.json"
    X = training.filter(like="gene").assign(batch=list("uuvv") * 6)
    expected = pd.read_csv(fixtures / "model_v3_adjusted_predictions.csv")
    np.testing.assert_allclose(mx.load_model(path).predict_proba(X), expected, atol=1e-12)
    assert mx.check_model(path, X, training["class"], sample_weight=[1, 1.5] * 12).faults == ()


def test_auto_msda_keeps_a_request_for_normal_scores_that_its_ridge_did_not_use(tmp_path):
    generator, y = np.random.default_rng(0), np.arange(60) % 2
    X = generator.standard_normal((60, 1)) + 0.02 * generator.standard_normal((60, 6))
    X[:, 0] += 0.15 * y
    model = mx.AutoMSDA(normal_scores=True).fit(X, y)
    mx.save_model(model, tmp_path / "m", X, y)
    loaded = mx.load_model(tmp_path / "m")
    assert loaded.normal_scores and loaded.ridge_ == 0.003 and mx.check_model(tmp_path / "m", X, y)
    assert np.array_equal(loaded.predict_proba(X), model.predict_proba(X))


def test_a_users_moments_are_saved_without_their_code(tmp_path):
    (X, y), path = table(), tmp_path / "m.json"
    model = mx.MSDA(moments=diagonal, **BOTH).fit(X, y)
    mx.save_model(model, path, X, y)
    assert np.array_equal(mx.load_model(path).predict_proba(X), model.predict_proba(X))
    assert mx.check_model(path, X[::-1], y[::-1], moments=diagonal).faults == ()
    assert not mx.check_model(path, X, y, moments=mx.Problem.from_data)
    with pytest.raises(ValueError, match="custom moments"):
        mx.check_model(path, X, y)
    with pytest.raises(ValueError, match="set_params"):
        mx.load_model(path).fit(X, y)


@pytest.mark.parametrize(
    "part",
    [f"normal_scores.{name}" for name in ("knots", "scores")]
    + [f"adjustment.{name}" for name in ("centre", "slopes", "varies")]
    + [f"adjustment.class_{name}" for name in ("slopes", "intercepts")],
)
def test_an_edit_to_any_part_of_the_map_is_refused(document, tmp_path, part):
    assert not faults(document, tmp_path, *table(), sample_weight=WEIGHTS)
    step, name = part.split(".")
    for entry, change in ((0, -1e-4), (-1, 1e-4)):
        edited, values = copy.deepcopy(document), np.array(document["feature_map"][step][name])
        values.flat[entry] += change
        edited["feature_map"][step][name] = values.tolist()
        assert name in faults(edited, tmp_path, *table(), sample_weight=WEIGHTS)


@pytest.mark.filterwarnings("ignore:The covariate")
@pytest.mark.parametrize(
    "edit",
    [
        lambda d: d["covariates"][0].update(predicts=False),
        lambda d: d["covariates"][1].update(predicts=True),
        lambda d: d["covariates"][0].update(position=1),
        lambda d: d["covariates"][1].update(position=6),
        lambda d: d["covariates"][1].update(levels=list("abcz")),
        lambda d: d.update(normal_scores=True),
        lambda d: d["moments"]["parameters"].update(weight=0.6),
        lambda d: d["moments"]["parameters"].update(weight=-1),
        lambda d: d["preprocessing"].update(covariance="pooled"),
        lambda d: d.update(counts=[count + 0.01 for count in d["counts"]]),
    ],
)
def test_an_edited_setting_is_refused(document, tmp_path, edit):
    edit(edited := copy.deepcopy(document))
    assert faults(edited, tmp_path, *table(), sample_weight=WEIGHTS)


@pytest.mark.parametrize(
    "edits",
    [
        {"feature_map": None},
        {"normal_scores": False},
        {"moments": None},
        {"covariates": []},
        {"weighted": False},
    ],
)
def test_keys_that_disagree_are_damage(document, tmp_path, edits):
    with pytest.raises(ValueError, match="damaged"):
        faults(document | edits, tmp_path, *table())


def test_other_covariates_weights_or_moments_fail(document, tmp_path):
    X, y = table()
    for other in (
        X.assign(age=X.age + 1e-3),
        X.assign(age="old"),
        X.assign(batch=np.roll(X.batch, 1)),
        X.assign(batch=np.array(list("abc"))[y]),
        X.drop(columns="batch"),
    ):
        assert "not the data" in faults(document, tmp_path, other, y, sample_weight=WEIGHTS)
    assert "not the data" in faults(document, tmp_path, X, y, sample_weight=np.roll(WEIGHTS, 3))
    assert "with sample_weight" in faults(document, tmp_path, X, y)
    options = {"sample_weight": WEIGHTS, "moments": mx.moments.Total()}
    assert "The model's moments are" in faults(document, tmp_path, X, y, **options)


@pytest.mark.parametrize(
    ("fitted", "given"), [(WEIGHTS, None), (None, WEIGHTS), (WEIGHTS, 2 * WEIGHTS)]
)
def test_saving_needs_the_weights_of_the_fit(tmp_path, fitted, given):
    X, y = table()
    model = mx.MSDA(**BOTH).fit(X, y, sample_weight=fitted)
    with pytest.raises(ValueError, match="sample_weight must be"):
        mx.save_model(model, tmp_path / "m", X, y, sample_weight=given)


def test_the_map_is_stored_only_for_the_selected_features(document):
    selected, stored = len(document["rule"]["features"]), document["feature_map"]
    assert 0 < selected < 12
    assert (
        len(stored["normal_scores"]["knots"]) == len(stored["adjustment"]["slopes"][0]) == selected
    )


def test_the_report_names_the_rows_of_theta_and_says_what_was_done(tmp_path):
    X, y = table()
    model = mx.MSDACV(cv=3, n_lambdas=5, normal_scores=True, moments=mx.moments.Total(), **BOTH)
    model.fit(X, y, sample_weight=WEIGHTS)
    mx.write_results(model, tmp_path, X, y, sample_weight=WEIGHTS)
    page = (tmp_path / "report.html").read_text("utf-8")
    rows = pd.read_csv(tmp_path / "selected_features.csv", index_col=0)
    theta = pd.DataFrame(model.solution_.theta, X.filter(regex="^g").columns)
    assert set(rows.index) == set(theta.index[theta.any(axis=1)])
    np.testing.assert_allclose(rows.filter(like="theta"), theta.loc[rows.index], rtol=1e-5)
    for words in ("of 12 features", "adjusted for age, batch", "normal scores", "from Total()"):
        assert words in page
    assert "Reference class" not in page
